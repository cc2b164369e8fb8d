"""Finds where a request's body ends, so that the connection can return to the lane there.

It only counts: aiohttp is given the same bytes, and decodes them.
"""

import re

from swrproxy import limits
from swrproxy.front.head import FIELD
from swrproxy.policy.reasons import RefusedError

_CHUNK_SIZE = re.compile(rb"([0-9A-Fa-f]{1,15})(?:;[\t -~]*)?\r\n")
_TRAILER = re.compile(FIELD)
_LONGEST_LINE = 4 * limits.KIB


def framing_head(length: int | None) -> bytes:
    """All that aiohttp is told of a head, so that the two of us cannot read it differently."""
    framing = b"Transfer-Encoding: chunked" if length is None else b"Content-Length: %d" % length
    return b"POST / HTTP/1.1\r\nHost: -\r\n%b\r\n\r\n" % framing


class Framing:
    def __init__(self, length: int | None) -> None:
        self.is_done = False
        self._is_chunked = length is None
        self._left = length or 0
        self._line = b""
        self._after_data = False
        self._trailers: int | None = None

    def feed(self, data: bytes) -> int:
        """How many of these bytes belong to the body. Raises RefusedError."""
        at = 0
        while at < len(data) and not self.is_done:
            if self._left:
                taken = min(self._left, len(data) - at)
                at, self._left = at + taken, self._left - taken
                self.is_done = not self._left and not self._is_chunked
                continue
            end = data.find(b"\n", at) + 1 or len(data)
            self._line += data[at:end]
            at = end
            if len(self._line) > _LONGEST_LINE:
                raise RefusedError(400, "A line in the chunked body is too long.")
            if self._line.endswith(b"\n"):
                if not self._take(self._line):
                    raise RefusedError(400, "The chunked body is malformed.")
                self._line = b""
        return at

    def _take(self, line: bytes) -> bool:
        if self._after_data:
            self._after_data = False
            return line == b"\r\n"
        if self._trailers is not None:
            self._trailers += 1
            self.is_done = line == b"\r\n"
            return self.is_done or (self._trailers <= 16 and bool(_TRAILER.fullmatch(line)))
        if size := _CHUNK_SIZE.fullmatch(line):
            self._left = int(size[1], 16)
            self._after_data, self._trailers = (True, None) if self._left else (False, 0)
        return bool(size)
