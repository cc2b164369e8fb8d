"""Writes a body, as it arrives, into slices that follow one another."""

from collections import deque
from collections.abc import Awaitable, Callable

from swrproxy import limits
from swrproxy.disk.folder import DATA_START, Claim
from swrproxy.disk.volume import Volume, name_of
from swrproxy.origin.errors import broken
from swrproxy.policy.entry import Slices
from swrproxy.stores.contract import worth_of


class Writer:
    """It claims the slices that a reader would fetch ahead, so that no reader fetches them too.

    Its methods raise DiskError. However it ends, it must be closed.
    """

    def __init__(
        self, volume: Volume, slices: Slices, start: int, end: int | None, began: float
    ) -> None:
        """`start` is that of a slice. With no `end`, the last slice is the first that is short.

        `began` is when the origin was asked, from which the slices' cost is counted.
        """
        self.offset, self._start, self._began = start, start, began
        self.spared = ""  # a generation that it raises SparedError rather than evict
        self._volume, self._slices, self._end = volume, slices, end
        self._next: int | None = start // limits.SLICE  # to claim; None when there is no more
        self._claims: deque[Claim] = deque()
        self._sign: Claim | None = None
        self.is_open = True
        volume.users[self] = slices.generation

    @property
    def is_done(self) -> bool:
        """It has come to its end, or to a slice that is there already or in other hands."""
        return not self._claims

    async def begin(self) -> None:
        if not self._slices.validator or (self._end or 0) - self.offset > limits.SLICE:
            # It tells readers that all the rest is on its way.
            self._sign = await self._claim("run", 0)
        await self._claim_ahead()

    async def _claim(self, number: int | str, length: int) -> Claim | None:
        name = name_of(self._slices, number)
        return await self._volume.call(self._volume.folder.claim, name, length, self.spared)

    async def _claim_ahead(self) -> None:
        most = 2 + limits.SLICES_AHEAD if self._slices.validator else 1
        while self._next is not None and len(self._claims) < most:
            left = limits.SLICE if self._end is None else self._end - self._next * limits.SLICE
            claim = await self._claim(self._next, min(left, limits.SLICE)) if left > 0 else None
            self._claims += [claim] if claim else []
            self._next = self._next + 1 if claim else None

    async def write(self, data: bytes | memoryview) -> None:
        view = memoryview(data)
        while view and self._claims:
            claim = self._claims[0]
            piece, view = view[: limits.SLICE - claim.length], view[limits.SLICE - claim.length :]
            await self._volume.call(claim.write, piece)
            self.offset += len(piece)
            self._volume.wake(self._slices)
            if claim.length == limits.SLICE or self.offset == self._end:
                await self.finish_slice()

    async def finish_slice(self) -> None:
        volume, is_last = self._volume, self._claims[0].length < limits.SLICE
        worth = worth_of(volume.clock() - self._began, self.offset - self._start + DATA_START)
        await volume.call(volume.folder.finish, self._claims[0], worth)
        self._claims.popleft()
        if not self._slices.validator and (is_last or self.offset == self._end):
            # None of them is of use without the others.
            names = [name_of(self._slices, n) for n in range(-(-self.offset // limits.SLICE))]
            await volume.call(volume.folder.record, lambda index: index.rate(names, worth))
        self._volume.wake(self._slices)
        if not is_last:
            await self._claim_ahead()

    async def take(self, read: Callable[[], Awaitable[bytes]]) -> None:
        """Write a body of known length until it is done. Also raises OriginError."""
        while not self.is_done:
            if not (piece := await read()):
                raise broken("the origin's body was cut short")
            await self.write(piece)

    def close(self) -> None:
        if left := [*self._claims, *filter(None, (self._sign,))]:
            self._volume.leave(self._volume.folder.give_up, left)
        self._claims.clear()
        self._sign, self.is_open = None, False
