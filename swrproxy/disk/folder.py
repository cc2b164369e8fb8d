"""Slices as files, shared by a node's workers. Every method blocks, and may raise OSError.

What must stay true:

- A slice is written as NAME.part, by the one process that has that file locked, and is renamed when
  it is whole. It never changes after that. A lock ends with its process, however that ends.
- Room is reserved before the first byte is written.
- No byte of a finished slice is given out before this process has written or checked all of it.
- Only files that are named as slices are, in a folder of our own, are ever removed.
"""

import errno
import fcntl
import os
import re
import shutil
import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from enum import Enum, auto
from io import FileIO
from pathlib import Path
from typing import NamedTuple, TypeVar
from zlib import crc32

from swrproxy import limits
from swrproxy.disk.index import Index

T = TypeVar("T")

MAGIC = b"swrproxy slice\n\x01"  # its last byte is the format's version
DATA_START = 4096  # a whole page, so that the data's pages are the file's
_HEADER = struct.Struct(">16sQI48s")  # the magic, the data's length and CRC-32, and the name
_NAME = re.compile(r"([0-9a-f]{32}-(?:[0-9]{1,12}|run))(?:\.part)?")
_CHECKED_AT_ONCE = 256 * limits.KIB
_EVICTED_AT_ONCE = 2000
_SWEPT_AT_ONCE = 256
_SLICES_LEFT_FREE = 5  # on the file system, for the index and for slices that are only claimed


class Whole(NamedTuple):
    file: FileIO
    length: int
    checksum: int


class Lack(Enum):
    UNWRITTEN = auto()  # somebody is writing the slice, and has not come so far
    MISSING = auto()


class SparedError(Exception):
    """There is no room but that of the generation which was to be spared."""


class Claim:
    """The right to write one slice."""

    def __init__(self, name: str, file: FileIO, reserved: int) -> None:
        self.name, self.file, self.reserved = name, file, reserved
        self.length = self.checksum = 0

    def write(self, data: bytes | memoryview) -> None:
        view = memoryview(data)
        self.checksum = crc32(view, self.checksum)
        while view:
            written = os.pwrite(self.file.fileno(), view, DATA_START + self.length)
            view, self.length = view[written:], self.length + written


class Folder:
    def __init__(self, path: Path, capacity: int) -> None:
        self.capacity, self.evictions = capacity, 0
        self._home, self._slices = path, str(path / "slices")
        self._index = Index(path / "slices.db", capacity, self._found)
        self._checked: dict[tuple[int, int, int], None] = {}  # oldest first

    def _path(self, name: str) -> str:
        return f"{self._slices}/{name[:2]}/{name}"

    def _found(self) -> Iterator[tuple[str, int, float]]:
        for path in Path(self._slices).glob("??/*"):
            if (named := _NAME.fullmatch(path.name)) and path.name[:2] == path.parent.name:
                with suppress(FileNotFoundError):
                    facts = path.stat()
                    yield named[1], _room_for(facts.st_size - DATA_START), facts.st_mtime

    # Reading

    def find(self, name: str, offset: int, most: int) -> Whole | bytes | Lack:
        """The slice; or, while it is being written, what it has from this offset."""
        path = self._path(name)
        if whole := self._open(name):
            return whole
        with suppress(FileNotFoundError), FileIO(path + ".part") as part:
            if _is_locked(part):
                return os.pread(part.fileno(), most, DATA_START + offset) or Lack.UNWRITTEN
        return self._open(name) or Lack.MISSING  # it may have been finished just now

    def _open(self, name: str) -> Whole | None:
        try:
            file = FileIO(self._path(name))
        except FileNotFoundError:
            return None
        header = os.pread(file.fileno(), _HEADER.size, 0).ljust(_HEADER.size)
        magic, length, checksum, own_name = _HEADER.unpack(header)
        if (magic, own_name.rstrip(b"\0")) == (MAGIC, name.encode()):
            facts = _facts(file)
            if facts[1] == DATA_START + length and (
                facts in self._checked or _sum(file) == checksum
            ):
                self._remember(facts)
                return Whole(file, length, checksum)
        file.close()
        with self._index.changing():
            self._remove(name)
        return None

    def _remember(self, facts: tuple[int, int, int]) -> None:
        self._checked[facts] = None
        if len(self._checked) > limits.CHECKED_SLICES:
            for oldest in list(self._checked)[: limits.CHECKED_SLICES // 2]:
                self._checked.pop(oldest, None)

    def count(self, names: Iterable[str]) -> int:
        """How many of these are whole."""
        return sum(os.path.exists(self._path(name)) for name in names)

    def is_claimed(self, name: str) -> bool:
        with suppress(FileNotFoundError), FileIO(self._path(name) + ".part") as part:
            return _is_locked(part)
        return False

    # Writing

    def claim(self, name: str, length: int, spared: str = "") -> Claim | None:
        """None if the slice is there, or somebody else is writing it. Also raises SparedError."""
        path, room = self._path(name), _room_for(length)
        kept = name.partition("-")[0], spared  # its own generation is the last to go
        with self._index.changing():
            if os.path.exists(path) or self.is_claimed(name):
                return None
            lacking = _SLICES_LEFT_FREE * limits.SLICE - shutil.disk_usage(self._home).free
            is_free = self._evict(lacking, kept) or not spared
            self._remove(name)  # what a crash has left
            is_free &= self._evict(self._index.total()[0] + room - self.capacity, kept)
            if not (is_free or spared):
                is_free = self._evict(self._index.total()[0] + room - self.capacity)
            if is_free:
                os.makedirs(os.path.dirname(path), exist_ok=True)
                self._index.add(name, room)
                file = FileIO(path + ".part", "x+")
                fcntl.flock(file, fcntl.LOCK_EX)
        if not is_free and spared:
            raise SparedError
        if not is_free:
            raise OSError(errno.ENOSPC, "all of disk_size is being written")
        return Claim(name, file, room)

    def finish(self, claim: Claim, worth: float) -> None:
        path, header = (
            self._path(claim.name),
            (MAGIC, claim.length, claim.checksum, claim.name.encode()),
        )
        os.pwrite(claim.file.fileno(), _HEADER.pack(*header).ljust(DATA_START, b"\0"), 0)
        with self._index.changing():
            self._index.add(claim.name, _room_for(claim.length))
            self._index.rate([claim.name], worth)
            os.rename(path + ".part", path)
        self._remember(_facts(claim.file))
        claim.file.close()

    def give_up(self, claims: Iterable[Claim]) -> None:
        unfinished = [claim for claim in claims if not claim.file.closed]
        try:
            with suppress(OSError), self._index.changing():
                for claim in unfinished:
                    self._remove(claim.name)
        finally:
            for claim in unfinished:
                claim.file.close()

    # Room

    def tidy(self, used: Iterable[str], extra: int = 0) -> tuple[int, int]:
        """Record these uses, and free what is over the capacity, and `extra` bytes more."""
        with self._index.changing():
            self._evict(extra)  # first, since a full disk has no room to record anything
            self._index.use(used)
            self._evict(self._index.total()[0] - self.capacity)
            return self._index.total()

    def record(self, change: Callable[[Index], T]) -> T:
        with self._index.changing():
            return change(self._index)

    def sweep(self, now: float) -> None:
        """Remove the generations whose time is up, or as much of them as takes a moment."""
        left = _SWEPT_AT_ONCE
        with self._index.changing():
            for generation in self._index.ending(now, left):
                names = self._index.slices_of(generation, left)
                self._remove(*(name for name in names if not self.is_claimed(name)))
                if not (left := left - len(names)):
                    return
                self._index.forget(generation)

    def _evict(self, size: int, spared: tuple[str, str] = ("", "")) -> bool:
        """Whether so much could be freed."""
        for count in (8, _EVICTED_AT_ONCE):
            names = []
            for name, room in self._index.lowest(count, spared) if size > 0 else ():
                if size > 0 and not self.is_claimed(name):
                    names.append(name)
                    size -= room
            self._unlink(names)
            for name in names:
                self._index.evict(name)
            self.evictions += len(names)
        return size <= 0

    def _remove(self, *names: str) -> None:
        self._unlink(names)
        for name in names:
            self._index.remove(name)

    def _unlink(self, names: Iterable[str]) -> None:
        """The files go first: a crash then leaves none uncounted, and the index has room."""
        for name in filter(_NAME.fullmatch, names):
            for path in (self._path(name), self._path(name) + ".part"):
                with suppress(FileNotFoundError):
                    os.unlink(path)

    def close(self) -> None:
        self._index.close()


def _room_for(length: int) -> int:
    """In whole blocks, with its header and its share of the index."""
    return DATA_START + -(-max(0, length) // 4096) * 4096 + 512


def _is_locked(file: FileIO) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    return False


def _facts(file: FileIO) -> tuple[int, int, int]:
    """Any write to a file changes these."""
    facts = os.fstat(file.fileno())
    return facts.st_ino, facts.st_size, facts.st_ctime_ns


def _sum(file: FileIO) -> int:
    checksum, offset = 0, DATA_START
    while piece := os.pread(file.fileno(), _CHECKED_AT_ONCE, offset):
        checksum, offset = crc32(piece, checksum), offset + len(piece)
    return checksum
