"""The parts of a body that a client asked for, taken from it as it arrives."""

from collections import deque

from swrproxy.origin.errors import broken
from swrproxy.policy.messages.replies import Stream
from swrproxy.policy.reuse.conditions import Span


class RangeStream:
    def __init__(self, whole: Stream, parts: list[bytes | Span]) -> None:
        """`parts` are spans of the body, in rising order, and the text between them."""
        self._whole, self._parts = whole, deque(parts)
        self._piece, self._offset = b"", 0  # the last that was read, and where it begins

    async def read(self) -> bytes:
        if not self._parts:
            return b""
        if isinstance(part := self._parts.popleft(), bytes):
            return part
        start, end = part
        while start >= self._offset + len(self._piece):
            self._offset += len(self._piece)
            self._piece = await self._whole.read()
            if not self._piece:
                raise broken("the origin's body was cut short")
        wanted = self._piece[start - self._offset : end - self._offset]
        if start + len(wanted) < end:
            self._parts.appendleft((start + len(wanted), end))
        return wanted

    def close(self) -> None:
        self._whole.close()
