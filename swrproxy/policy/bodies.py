"""An answer's body, wherever it is: in memory, still arriving, or in files.

Whoever has a body reads it to its end or closes it. Reading raises if it was cut, so that a part is
never taken for the whole.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from io import FileIO
from itertools import pairwise
from typing import NamedTuple

from swrproxy import limits

Span = tuple[int, int]  # start and end, as in a slice
Part = bytes | Span  # a span of a body, or text that stands between two
Piece = bytes | memoryview

_PIECE = 256 * limits.KIB


class FileSpan(NamedTuple):
    file: FileIO
    offset: int
    length: int


class CutError(Exception):
    """The rest of a body cannot be had."""


class ChangedError(CutError):
    """The origin has another version by now."""


class Body:
    __slots__ = ()

    length: int | None  # None if only its end will tell
    is_endless = False  # an event stream or a tunnel, which no drain can wait for
    is_on_disk = False

    def at_hand(self) -> Sequence[Piece] | None:
        """All of it, if that takes no waiting. Ask once, before reading."""
        return None

    async def read(self) -> Piece:
        """The next piece, or nothing at the end. Raises CutError."""
        raise NotImplementedError

    async def read_or_locate(self) -> Piece | FileSpan:
        """As `read`, for one who can have the kernel send a file."""
        return await self.read()

    def locate_more(self) -> Iterator[FileSpan]:
        """Some of what follows a span that has just been located. It blocks, so use it on a thread.

        Each span that is taken from it counts as read.
        """
        return iter(())

    async def needs_the_origin(self) -> bool:
        """For a part that nobody is fetching. To ask starts no fetch."""
        return False

    async def prepare(self) -> bool:
        """Wait for its first piece, and say whether the origin is not needed. Raises CutError."""
        return True

    def can_select(self, spans: list[Span]) -> bool:
        """One that is still arriving cannot go back."""
        return all(one[1] <= two[0] for one, two in pairwise(spans))

    def select(self, parts: list[Part]) -> "Body":
        """A body of these parts, which takes this one's place."""
        return _Selection(self, parts)

    def close(self) -> None:
        pass


def size_of(parts: Sequence[Part]) -> int:
    return sum(len(part) if isinstance(part, bytes) else part[1] - part[0] for part in parts)


class InMemory(Body):
    __slots__ = ("_read", "length", "pieces")
    length: int

    def __init__(self, pieces: Sequence[Piece], length: int) -> None:
        self.pieces, self.length, self._read = pieces, length, 0

    def at_hand(self) -> Sequence[Piece]:
        return self.pieces

    async def read(self) -> Piece:
        """In small pieces, so that a slow reader never has a copy of it all queued."""
        start = self._read
        for piece in self.pieces:
            if start < len(piece):
                view = memoryview(piece)[start : start + _PIECE]
                self._read += len(view)
                return view
            start -= len(piece)
        return b""

    def can_select(self, spans: list[Span]) -> bool:
        return True

    def select(self, parts: list[Part]) -> Body:
        whole = memoryview(self.pieces[0])
        pieces = [part if isinstance(part, bytes) else whole[slice(*part)] for part in parts]
        return InMemory(pieces, size_of(parts))


def of(data: bytes) -> InMemory:
    return InMemory((data,), len(data))


NONE = InMemory((), 0)


class _Selection(Body):
    def __init__(self, whole: Body, parts: list[Part]) -> None:
        self.length = size_of(parts)
        self._whole, self._parts = whole, deque(parts)
        self._piece: Piece = b""  # the last that was read
        self._offset = 0  # where that begins

    async def read(self) -> Piece:
        if not self._parts:
            return b""
        if isinstance(part := self._parts.popleft(), bytes):
            return part
        start, end = part
        while start >= self._offset + len(self._piece):
            self._offset += len(self._piece)
            self._piece = await self._whole.read()
            if not self._piece:
                raise CutError
        wanted = self._piece[start - self._offset : end - self._offset]
        if start + len(wanted) < end:
            self._parts.appendleft((start + len(wanted), end))
        return wanted

    def close(self) -> None:
        self._whole.close()
