"""Reads a request's body. This is the only reading: the origin gets it framed anew."""

import asyncio
import re
from collections.abc import Callable
from enum import Enum, auto

from swrproxy import limits
from swrproxy.front.http1.head import FIELD
from swrproxy.policy.reasons import RefusedError

# A body up to this size is read before the origin is asked, so that one which drips in slowly
# holds no connection to it.
SMALL_BODY = 16 * limits.KIB
_READ_AHEAD = 128 * limits.KIB
_CHUNK_SIZE = re.compile(rb"([0-9A-Fa-f]{1,15})(?:;[\t -~]*)?\r\n")
_TRAILER = re.compile(FIELD + rb"\r\n")
_LONGEST_LINE = 4 * limits.KIB
_MOST_TRAILERS = 16


class _Next(Enum):
    DATA = auto()
    CHUNK_SIZE = auto()
    CHUNK_END = auto()
    TRAILER = auto()
    NOTHING = auto()


class Decoder:
    def __init__(self, length: int | None) -> None:
        """`length` is None for a chunked body."""
        self._next = _Next.CHUNK_SIZE if length is None else _Next.DATA
        self._after_data = _Next.CHUNK_END if length is None else _Next.NOTHING
        self._left = length or 0
        self._line = b""
        self._trailers = 0

    @property
    def is_done(self) -> bool:
        return self._next is _Next.NOTHING

    def feed(self, data: bytes) -> tuple[bytes, bytes]:
        """The content in these bytes, and what follows the body. Raises RefusedError."""
        at, content = 0, []
        while at < len(data) and not self.is_done:
            if self._next is _Next.DATA:
                content.append(piece := data[at : at + self._left])
                at, self._left = at + len(piece), self._left - len(piece)
                self._next = _Next.DATA if self._left else self._after_data
                continue
            end = data.find(b"\n", at) + 1 or len(data)
            self._line, at = self._line + data[at:end], end
            if len(self._line) > _LONGEST_LINE:
                raise RefusedError(400, "A line in the chunked body is too long.")
            if self._line.endswith(b"\n"):
                self._next, self._line = self._after(self._line), b""
        return b"".join(content), data[at:]

    def _after(self, line: bytes) -> _Next:
        if self._next is _Next.CHUNK_SIZE:
            if size := _CHUNK_SIZE.fullmatch(line):
                self._left = int(size[1], 16)
                return _Next.DATA if self._left else _Next.TRAILER
        elif line == b"\r\n":
            return _Next.CHUNK_SIZE if self._next is _Next.CHUNK_END else _Next.NOTHING
        elif self._next is _Next.TRAILER:
            self._trailers += 1
            if self._trailers <= _MOST_TRAILERS and _TRAILER.fullmatch(line):
                return _Next.TRAILER
        raise RefusedError(400, "The chunked body is malformed.")


class Upload:
    """A body on its way. The connection feeds it, and stops reading while it is full."""

    def __init__(self, length: int | None, wants_more: Callable[[], None]) -> None:
        self.length = length
        self.failure: RefusedError | None = None
        self._decoder, self._wants_more = Decoder(length), wants_more
        self._content = bytearray()
        self._room = _READ_AHEAD
        self._changed = asyncio.Event()

    @property
    def has_arrived(self) -> bool:
        return self._decoder.is_done

    @property
    def is_full(self) -> bool:
        return len(self._content) > self._room

    def feed(self, data: bytes) -> bytes:
        """Returns what follows the body. Raises RefusedError."""
        content, rest = self._decoder.feed(data)
        self._content += content
        self._changed.set()
        return rest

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
