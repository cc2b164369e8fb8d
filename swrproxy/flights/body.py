"""A body that one fetch writes and any number of clients read, each at its own pace.

While it may still be stored, all of it is kept and the fetch waits for nobody. Once it is too
large, only a window is kept, which moves with the fastest reader. A reader that falls out of the
window fetches the body again for itself, and checks that it begins with what it has had.
"""

import asyncio
from collections.abc import Awaitable, Callable
from zlib import crc32

from swrproxy import limits
from swrproxy.origin.errors import OriginError
from swrproxy.origin.response import OriginResponse
from swrproxy.policy.bodies import Body
from swrproxy.policy.reasons import Reason

_PIECE = 256 * limits.KIB
_PIECE_OVERHEAD = 150
_WINDOW = 4 * limits.MIB


class Budget:
    """The bytes that all bodies in flight hold together."""

    used = 0

    @property
    def is_spent(self) -> bool:
        return self.used > limits.FLIGHT_BYTES


class SharedBody:
    def __init__(self, budget: Budget, length: int | None) -> None:
        self.length = length
        self.end = 0
        self.is_whole = False
        self.reserved = 0  # bytes that count against the budget before they have come
        # If it is also written to disk: at most so many bytes from an offset, if they are there.
        self.read_behind: Callable[[int, int], Awaitable[bytes | None]] | None = None
        self._budget, self._charged = budget, 0
        self._pieces: dict[int, bytes] = {}  # by offset
        self._joined: bytes | None = None  # takes their place once all have come
        self._start = 0
        self._is_over = False
        self._readers: set[Reader] = set()
        self._poured: OriginResponse | None = None
        self._grew, self._was_read = asyncio.Event(), asyncio.Event()

    @property
    def is_open(self) -> bool:
        return bool(self._readers)

    def append(self, piece: bytes) -> None:
        self._pieces[self.end] = piece
        self.end += len(piece)
        self._recharge()
        self._grew.set()

    def reserve(self) -> bool:
        """Whether there is room for all that it says will come. Small bodies always have some."""
        if (self.length or 0) > _PIECE:
            if self._budget.used - self._charged + (self.length or 0) > limits.FLIGHT_BYTES:
                return False
            self.reserved = self.length or 0
            self._recharge()
        return True

    def let_go_before(self, offset: int) -> None:
        """All up to here is on disk, so only a window of it need stay."""
        self._move_start(offset - _WINDOW)

    def _move_start(self, offset: int) -> None:
        while self._start < offset and self._start + len(self._pieces[self._start]) <= offset:
            self._start += len(self._pieces.pop(self._start))
        self._recharge()

    def contents(self) -> bytes:
        self._joined = b"".join(self._pieces.values())
        self._pieces.clear()
        return self._joined

    def finish(self, *, is_whole: bool) -> None:
        if not self._is_over:
            self._is_over, self.is_whole = True, is_whole
            self._recharge()
            self._grew.set()

    async def pour(self, response: OriginResponse) -> None:
        """Pass the rest through the window, for as long as anybody reads it."""
        self.reserved, self._poured = 0, response
        while not self._is_over and (offsets := [reader.offset for reader in self._readers]):
            self._move_start(max(min(offsets), max(offsets) - _WINDOW))
            if self.end - max(offsets) >= _PIECE:
                self._was_read.clear()
                await self._was_read.wait()
            elif piece := await response.read():
                self.append(piece)
            else:
                return self.finish(is_whole=True)
        return None

    def join(self, reader: "Reader") -> None:
        self._readers.add(reader)

    def leave(self, reader: "Reader") -> None:
        self._readers.discard(reader)
        if self._poured and not self._readers:  # a quiet stream may send no next piece for an hour
            self._poured.close()
        self._was_read.set()
        self._recharge()

    async def read(self, offset: int) -> bytes | None:
        """None if the window has moved past `offset`."""
        while offset == self.end and not self._is_over:
            self._grew.clear()
            await self._grew.wait()
        if offset < self._start:
            self._was_read.set()
            most = min(self._start - offset, _PIECE)  # so that it ends where a piece here begins
            return await self.read_behind(offset, most) if self.read_behind else None
        if offset == self.end and not self.is_whole:
            raise OriginError(Reason.ORIGIN_BROKEN)
        self._was_read.set()
        if self._joined is not None:
            return self._joined[offset : offset + _PIECE]
        return self._pieces.get(offset, b"")

    def _recharge(self) -> None:
        held = max(self.end - self._start, self.reserved) + _PIECE_OVERHEAD * len(self._pieces)
        held = held if self._readers or not self._is_over else 0
        self._budget.used += held - self._charged
        self._charged = held


class Reader(Body):
    def __init__(
        self, body: SharedBody, fetch_again: Callable[[], Awaitable[OriginResponse]]
    ) -> None:
        self.length = body.length
        self.offset = self._checksum = 0
        self._body, self._fetch_again = body, fetch_again
        self._own: OriginResponse | None = None
        body.join(self)

    async def read(self) -> bytes:
        if self._own:
            return await self._own.read()
        if (piece := await self._body.read(self.offset)) is None:
            return await self._catch_up()
        self.offset += len(piece)
        self._checksum = crc32(piece, self._checksum)
        return piece

    async def _catch_up(self) -> bytes:
        self._body.leave(self)
        self._own = await self._fetch_again()
        left, checksum, rest = self.offset, 0, b""
        while left and (piece := await self._own.read()):
            had, rest = piece[:left], piece[left:]
            left, checksum = left - len(had), crc32(had, checksum)
        if left or checksum != self._checksum:
            raise OriginError(Reason.ORIGIN_BROKEN, "the body changed between two fetches")
        return rest or await self._own.read()

    def close(self) -> None:
        self._body.leave(self)
        if self._own:
            self._own.close()
