"""Large answers, as the rest of a worker sees them: an entry in the tiers, and its slices here."""

import asyncio
from contextlib import suppress
from typing import TypeVar

from swrproxy import limits
from swrproxy.disk.folder import DATA_START, Whole
from swrproxy.disk.reader import SliceReader
from swrproxy.disk.source import NoRangesError, Source
from swrproxy.disk.sweeper import Sweeper
from swrproxy.disk.volume import DiskError, Volume, name_of
from swrproxy.entries.switches import Switches
from swrproxy.entries.tiers import Tiers
from swrproxy.origin.origins import Origins
from swrproxy.policy.bodies import Body, CutError
from swrproxy.policy.entry import Entry, Slices
from swrproxy.policy.requests.keys import with_credentials_of
from swrproxy.policy.requests.request import Request

K = TypeVar("K")
V = TypeVar("V")

_REMEMBERED = 1024


class LargeAnswers:
    def __init__(
        self,
        *,
        volume: Volume,
        sweeper: Sweeper,
        tiers: Tiers,
        origins: Origins,
        switches: Switches,
    ) -> None:
        self.volume, self.sweeper = volume, sweeper
        volume.chores.append(sweeper.sweep)
        # Each slice has a header, and one more may be reserved than is written.
        self.largest = volume.folder.capacity * 99 // 100 - limits.SLICE
        self._tiers, self._origins, self._switches = tiers, origins, switches
        self.fetches: dict[str, asyncio.Task[Exception | None]] = {}
        self._places: dict[str, int] = {}  # the slice last read, by generation
        self._renamed: dict[bytes, bool] = {}  # keys whose ranges could not be joined

    def body(self, request: Request, entry: Entry) -> Body:
        self.sweeper.watch(request, entry)
        if request.credentials:
            request = with_credentials_of(request, entry.filled_with, entry.vary)

        async def forget(is_only_renamed: bool) -> None:
            if is_only_renamed:
                _remember(self._renamed, request.key, True)
            self._tiers.invalidate(request, entry)
            await self._tiers.delete(request, entry)

        source = Source(
            request, entry, self._origins, lambda: not self._switches.is_offline, forget
        )
        patience = request.route.settings.origin_timeout
        return SliceReader(self.volume, source, self._fetch, self._move_to, patience)

    def must_read_whole(self, request: Request) -> bool:
        """Once, after a range had another validator: some origins give each range its own."""
        return self._renamed.pop(request.key, False)

    async def can_serve(self, slices: Slices) -> bool:
        """What cannot be fetched in parts must be all here, or be on its way."""
        if slices.validator:
            return True
        return await self.is_arriving(slices) or await self.is_whole(slices)

    async def is_arriving(self, slices: Slices) -> bool:
        with suppress(DiskError):
            return await self.volume.call(self.volume.folder.is_claimed, name_of(slices, "run"))
        return False

    async def is_whole(self, slices: Slices) -> bool:
        return slices.length is not None and await self.bytes_of(slices) == slices.length

    async def bytes_of(self, slices: Slices) -> int:
        """How many of its bytes are here. Of one that is still arriving, none are counted."""
        folder, (full, rest) = self.volume.folder, divmod(slices.length or 0, limits.SLICE)

        def count() -> int:
            size = limits.SLICE * folder.count(name_of(slices, number) for number in range(full))
            return size + rest * folder.count([name_of(slices, full)])

        try:
            return await self.volume.call(count)
        except DiskError:
            return 0

    async def read(self, slices: Slices, start: int, most: int) -> bytes | None:
        """Bytes that are here, without the origin."""

        def read() -> bytes | None:
            number, offset = divmod(start, limits.SLICE)
            found = self.volume.folder.find(name_of(slices, number), offset, most)
            if isinstance(found, Whole):
                with found.file as file:
                    file.seek(DATA_START + offset)
                    return file.read(most)
            return found if isinstance(found, bytes) else None

        try:
            return await self.volume.call(read) or None
        except DiskError:
            return None

    def _fetch(self, source: Source, number: int) -> asyncio.Task[Exception | None] | None:
        """A fetch belongs to no reader. None if too many are under way."""

        async def fetch() -> Exception | None:
            try:
                await source.fetch_slice(self.volume, number)
            except (CutError, DiskError, NoRangesError) as error:
                return error
            finally:
                del self.fetches[name]
                self.volume.wake(source.slices)
            return None

        name = name_of(source.slices, number)
        if name not in self.fetches and len(self.fetches) < limits.SLICE_FETCHES:
            self.fetches[name] = self.volume.tasks.spawn(fetch())
        return self.fetches.get(name)

    def _move_to(self, generation: str, number: int) -> int | None:
        return _remember(self._places, generation, number)


def _remember(table: dict[K, V], key: K, value: V) -> V | None:
    """Returns the value that it had. The oldest key makes way."""
    last = table.pop(key, None)
    table[key] = value
    if len(table) > _REMEMBERED:
        del table[next(iter(table))]
    return last
