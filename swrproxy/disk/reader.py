"""A large answer's body, or parts of it, for one client.

Each byte comes from the first of these that has it: a whole slice; a slice that some worker is
writing; a slice that is fetched for it; the origin, with no disk in between. So trouble with the
disk costs a fetch and no more. Whatever the origin sends must prove to be of the same version.
"""

import asyncio
import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from zlib import crc32

from swrproxy import limits
from swrproxy.disk.folder import DATA_START, Lack, Whole
from swrproxy.disk.source import NoRangesError, OddRequestError, Source, Stretch
from swrproxy.disk.volume import DiskError, Volume, name_of
from swrproxy.origin.errors import broken
from swrproxy.policy.bodies import Body, FileSpan, Part, Piece, Span, size_of

_PIECE = 256 * limits.KIB
_UNKNOWN_END = 2**62
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.002, 0.05
_BRIEF_PATIENCE = 1.0  # for a few bytes in a slice that a slow fill has yet to reach
_FETCHES = 2  # of one slice, before the disk is left out
_LOCATED_AT_ONCE = 32  # slices, before other clients have their turn on the thread

Fetch = Callable[[Source, int], asyncio.Task[Exception | None] | None]


class SliceReader(Body):
    is_on_disk = True

    def __init__(
        self,
        volume: Volume,
        source: Source,
        fetch: Fetch,
        move_to: Callable[[str, int], int | None],
        patience: float,
    ) -> None:
        """`move_to` is told of each slice that is read, and says which was read last, by anyone."""
        self._volume, self._source, self._slices = volume, source, source.slices
        self._fetch, self._move_to, self._patience = fetch, move_to, patience
        self._in_order: int | None = None  # the slice that goes on from an earlier request's
        self.length = length = source.slices.length
        self._parts: deque[Part] = deque([(0, _UNKNOWN_END if length is None else length)])
        self._held: Piece | FileSpan | None = None
        self._text: Part | None = None  # that comes before what is held
        self._ahead = range(0)  # slices to fetch, if nobody has
        self._number = -1  # of the slice that it is in
        self._whole: Whole | None = None  # that slice
        self._located: list[int] = []  # the checksums of the slices that `locate_more` has given
        self._direct: Body | None = None
        self._has_waited = False
        self._trusts_disk = True  # with no validator, not after bytes from another fetch
        self._sent: list[Stretch] = []  # kept only where no validator can vouch for them
        self.is_open = True
        volume.users[self] = self._slices.generation

    def can_select(self, spans: list[Span]) -> bool:
        return True

    def select(self, parts: list[Part]) -> Body:
        self._parts, self.length = deque(parts), size_of(parts)
        return self

    def _wanted(self) -> set[int]:
        spans = [part for part in self._parts if not isinstance(part, bytes)]
        return {n for start, end in spans if end < _UNKNOWN_END for n in _numbers(start, end)}

    async def needs_the_origin(self) -> bool:
        if not self._slices.validator:  # it is all there or on its way, or it would not be found
            return False
        try:
            return bool(await self._volume.call(self._lacking, self._wanted()))
        except DiskError:
            return True

    async def prepare(self) -> bool:
        numbers = self._wanted()
        is_there = not self._slices.validator  # or it would not have been found
        gaps, is_running = list[int](), False
        with suppress(DiskError):
            if len(numbers) > 1 and not is_there:
                gaps, is_running = await self._volume.call(self._gaps, numbers)
                is_there = not gaps
        text = self._parts.popleft() if isinstance(self._parts[0], bytes) else None
        self._held = await self.read_or_locate()
        self._text = text
        if not (is_running or self._direct) and (later := set(gaps) - {self._number}):
            await self._confirm(min(later))
        return (is_there or (len(numbers) == 1 and not self._has_waited)) and self._direct is None

    def _gaps(self, numbers: Iterable[int]) -> tuple[list[int], bool]:
        """On a thread: those that are not whole, and whether one fetch is writing them all."""
        folder, slices = self._volume.folder, self._slices
        is_running = folder.is_claimed(name_of(slices, "run"))
        return [n for n in numbers if not folder.count([name_of(slices, n)])], is_running

    async def _confirm(self, number: int) -> None:
        """Have the origin begin a missing slice now. A client that is cut may resume blindly."""
        with suppress(NoRangesError):  # which says that the version is the same
            with suppress(DiskError, OddRequestError):
                if await self._wait_for(number, 0, 1) is not None:
                    return
            await self._source.confirm()

    async def read(self) -> Piece:
        found = await self.read_or_locate()
        if not isinstance(found, FileSpan):
            return found
        file, start, length = found
        if length > _PIECE:
            self._held = FileSpan(file, start + _PIECE, length - _PIECE)
        try:
            data = await self._volume.call(
                lambda: os.pread(file.fileno(), min(length, _PIECE), start)
            )
        except DiskError:
            data = b""
        if len(data) != min(length, _PIECE):
            raise broken("a slice was lost while it was being sent")
        return data

    def locate_more(self) -> Iterator[FileSpan]:
        """Whole slices, for as long as there is none to fetch ahead of them."""
        part = self._parts[0] if self._parts else b""
        if isinstance(part, bytes) or part[0] % limits.SLICE:
            return
        folder, slices, ahead = self._volume.folder, self._slices, limits.SLICES_AHEAD
        with suppress(OSError):  # `read_or_locate` will meet it too
            for number in _numbers(*part)[:-ahead][:_LOCATED_AT_ONCE]:
                if not folder.count([name_of(slices, number + ahead)]):
                    return
                found = folder.find(name_of(slices, number), 0, 0)
                if not isinstance(found, Whole) or found.length != limits.SLICE:
                    return
                self._located.append(found.checksum)
                yield FileSpan(found.file, DATA_START, found.length)

    async def read_or_locate(self) -> Piece | FileSpan:
        if isinstance(text := self._text, bytes):
            self._text = None
            return text
        if (held := self._held) is not None:
            self._held = None
            return held
        if not self._parts:
            return b""
        if isinstance(part := self._parts.popleft(), bytes):
            return part
        start, end = part
        for checksum in self._located:
            self._fetch_ahead(start // limits.SLICE, end)
            self._use(start, limits.SLICE, checksum)
            start += limits.SLICE
        self._located.clear()
        found = await self._next(start, end)
        size = found.length if isinstance(found, FileSpan) else len(found)
        if not size and end < _UNKNOWN_END:
            raise broken("the origin's body was cut short")
        if size and start + size < end:
            self._parts.appendleft((start + size, end))
        else:
            self._close_direct()
        return found if size else b""

    async def _next(self, start: int, end: int) -> Piece | FileSpan:
        if self._direct is None:
            with suppress(DiskError, NoRangesError, OddRequestError):  # it may be another's
                if self._trusts_disk and (found := await self._from_disk(start, end)) is not None:
                    return found
            self._has_waited, self._trusts_disk = True, bool(self._slices.validator)
            known = end if end < _UNKNOWN_END else None
            self._direct = await self._source.stream(start, known, sorted(set(self._sent)))
        piece = await self._direct.read()
        if start + len(piece) >= end == self._slices.length:
            await self._source.check_end(self._direct, start + len(piece) - end)
        piece = piece[: end - start]
        self._note(start, start + len(piece), piece)
        return piece

    async def _from_disk(self, start: int, end: int) -> bytes | FileSpan | None:
        number, offset = divmod(start, limits.SLICE)
        if number != self._number:
            self._fetch_ahead(number, end)
            self._number, self._whole = number, None
        found = self._whole or await self._wait_for(number, offset, min(end - start, _PIECE))
        if isinstance(found, bytes):
            self._note(start, start + len(found), found)
        if not isinstance(found, Whole):
            return found
        if found is not self._whole:
            self._whole = found
            self._use(start - offset, found.length, found.checksum)
        return FileSpan(found.file, DATA_START + offset, min(end - start, found.length - offset))

    def _use(self, start: int, length: int, checksum: int) -> None:
        """Of a whole slice."""
        self._volume.use(name_of(self._slices, start // limits.SLICE))
        if not self._slices.validator:
            self._sent = [each for each in self._sent if not 0 <= each[0] - start < limits.SLICE]
            self._sent.append((start, start + length, checksum))

    def _note(self, start: int, end: int, data: Piece) -> None:
        if self._slices.validator:
            return
        follows_on = self._sent and self._sent[-1][1] == start and start % limits.SLICE
        begin, _, checksum = self._sent.pop() if follows_on else (start, start, 0)
        self._sent.append((begin, end, crc32(data, checksum)))

    def _fetch_ahead(self, number: int, end: int) -> None:
        if self._slices.validator:
            last = self._move_to(self._slices.generation, number)
            if self._number < 0 and last is not None:
                self._in_order = last + 1
            if goes_on := number == self._in_order:
                self._in_order = number + 1
            self._ahead = _numbers(
                (number + 1) * limits.SLICE, (self._slices.length or 0) if goes_on else end
            )[: limits.SLICES_AHEAD]

    async def _wait_for(self, number: int, offset: int, most: int) -> Whole | bytes | None:
        """None if the disk is not going to have it."""
        volume, slices, pause = self._volume, self._slices, _SHORTEST_PAUSE
        began, fetches = time.monotonic(), list[asyncio.Task[Exception | None]]()
        is_small = slices.validator and (self.length or _UNKNOWN_END) <= _PIECE
        while (waited := time.monotonic() - began) < self._patience:
            if is_small and not fetches and waited > _BRIEF_PATIENCE:
                break
            written, ahead, self._ahead = volume.next_write(slices), self._ahead, range(0)
            found, lacking = await volume.call(self._look, number, offset, most, ahead)
            self._has_waited |= not isinstance(found, Whole)
            if found is Lack.MISSING and (not fetches or fetches[-1].done()):
                if fetches and (error := fetches[-1].result()):
                    raise error
                may_fetch = slices.validator and len(fetches) < _FETCHES
                if not (fetch := self._fetch(self._source, number) if may_fetch else None):
                    return None
                fetches.append(fetch)
            for later in lacking:
                self._fetch(self._source, later)
            if not isinstance(found, Lack):
                return found
            with suppress(TimeoutError):
                async with asyncio.timeout(pause):
                    await written.wait()
            pause = min(1.5 * pause, _LONGEST_PAUSE)
        return None

    def _look(
        self, number: int, offset: int, most: int, ahead: range
    ) -> tuple[Whole | bytes | Lack, list[int]]:
        """On a thread: that slice, and which of those ahead are lacking."""
        folder, slices = self._volume.folder, self._slices
        is_running = not slices.validator and folder.is_claimed(name_of(slices, "run"))
        found = folder.find(name_of(slices, number), offset, most)
        found = Lack.UNWRITTEN if found is Lack.MISSING and is_running else found
        return found, self._lacking(ahead)

    def _lacking(self, numbers: Iterable[int]) -> list[int]:
        """On a thread: those that nobody has or is fetching."""
        folder, names = self._volume.folder, ((n, name_of(self._slices, n)) for n in numbers)
        return [n for n, name in names if not (folder.count([name]) or folder.is_claimed(name))]

    def _close_direct(self) -> None:
        if self._direct:
            self._direct.close()
            self._direct = None

    def close(self) -> None:
        """A file closes when the last thread has let go of it."""
        self._close_direct()
        self._held = self._whole = None
        self.is_open = False


def _numbers(start: int, end: int) -> range:
    return range(start // limits.SLICE, -(-end // limits.SLICE))
