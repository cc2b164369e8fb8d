"""Finds the content of a request's body, and its end. The origin gets it framed anew."""

import re
from enum import Enum, auto

from swrproxy import limits
from swrproxy.front.http1.head import FIELD
from swrproxy.policy.reasons import RefusedError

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
