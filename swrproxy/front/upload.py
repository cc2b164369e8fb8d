"""A request's body on its way from the client, in any protocol."""

import asyncio
from collections.abc import Callable

from swrproxy import limits
from swrproxy.policy.reasons import RefusedError

# A body up to this size is read before the origin is asked, so that one which drips in slowly
# holds no connection to it.
SMALL_BODY = 16 * limits.KIB
_READ_AHEAD = 128 * limits.KIB


class Upload:
    """A body on its way. The connection feeds it, and stops reading while it is full."""

    def __init__(self, length: int | None, wants_more: Callable[[], None]) -> None:
        self.length = length
        self.failure: RefusedError | None = None
        self.has_arrived = False
        self._wants_more = wants_more
        self._content = bytearray()
        self._room = _READ_AHEAD
        self._changed = asyncio.Event()

    @property
    def is_full(self) -> bool:
        return len(self._content) > self._room

    def add(self, content: bytes, *, is_last: bool) -> None:
        self._content += content
        self.has_arrived = is_last
        self._changed.set()

    def cut(self) -> None:
        """No more will come. A body that has not arrived must never look whole."""
        if not self.has_arrived:
            self.failure = self.failure or RefusedError(400, "The request's body was cut short.")
            self._changed.set()

    async def read(self) -> bytes:
        """The next piece, or nothing at the end. Raises RefusedError."""
        while self.failure or not (self._content or self.has_arrived):
            await self._wait()
        return self._take()

    async def whole(self, most: int) -> bytes | None:
        """The body; or None if it is larger, and then it can still be read. Raises RefusedError."""
        self._room = max(most, _READ_AHEAD)
        while len(self._content) <= most and not self.has_arrived:
            await self._wait()
        self._room = _READ_AHEAD
        return self._take() if len(self._content) <= most else None

    def _take(self) -> bytes:
        was_full, piece = self.is_full, bytes(self._content)
        self._content.clear()
        if was_full:
            self._wants_more()
        return piece

    async def _wait(self) -> None:
        if not self.failure:
            self._changed.clear()
            self._wants_more()
            try:
                async with asyncio.timeout(limits.STALL_TIME):
                    await self._changed.wait()
            except TimeoutError:
                words = f"The request's body stalled for {limits.STALL_TIME:g} s."
                self.failure = RefusedError(408, words)
        if self.failure:
            raise self.failure
