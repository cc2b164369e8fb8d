"""Frees the slices that no record leads to any more.

The index says until when each generation is needed: at first for a moment, and once it is stored,
for as long as its record. A later generation of its key cuts that short, as does a purge of
everything. Each worker prolongs those that it has open, or has in its memory tier.
"""

from collections.abc import Callable
from contextlib import suppress

from swrproxy.disk.index import Index
from swrproxy.disk.volume import DiskError, Volume
from swrproxy.entries.ledger import Ledger, shared_position
from swrproxy.entries.memory import MemoryTier
from swrproxy.entries.records import store_name
from swrproxy.entries.shared import expiry
from swrproxy.policy.entry import Entry, Slices
from swrproxy.policy.requests.request import Request
from swrproxy.policy.requests.variants import variant_key
from swrproxy.tasks import Clock

_GRACE_TIME = 10.0  # in which every worker has its turn to prolong a generation
_PROLONGED_TIME = 600.0
_LOOKED_AT = 2000
_WATCHED = 16_384  # copies; the slices of others last only as long as their records in the store


class Sweeper:
    def __init__(self, volume: Volume, memory: MemoryTier, ledger: Ledger, clock: Clock) -> None:
        self._volume, self._memory, self._ledger, self._clock = volume, memory, ledger, clock
        self._keys: dict[str, bytes] = {}  # in the memory tier, by generation; oldest first

    async def begin(self, slices: Slices) -> None:
        until = self._clock() + _GRACE_TIME
        await self._record(lambda index: index.begin(slices.generation, until))

    async def keep(self, request: Request, entry: Entry) -> None:
        """It has been stored."""
        assert entry.slices is not None
        self.watch(request, entry)
        generation, key = entry.slices.generation, store_name("", variant_key(request, entry.vary))
        position, until = shared_position(entry.position), expiry(entry, self._clock())
        await self._record(lambda index: index.keep(generation, key, position, until))

    def watch(self, request: Request, entry: Entry) -> None:
        """The memory tier may hold it after the store has let go, and a 304 can then renew it."""
        assert entry.slices is not None
        key = self._keys.pop(entry.slices.generation, None) or variant_key(request, entry.vary)
        self._keys[entry.slices.generation] = key
        if len(self._keys) > _WATCHED:
            del self._keys[next(iter(self._keys))]

    async def sweep(self) -> None:
        volume, now = self._volume, self._clock()
        with suppress(DiskError):
            ending = await volume.call(
                volume.folder.record, lambda index: index.ending(now + _GRACE_TIME, _LOOKED_AT)
            )
            held = [generation for generation in ending if self._is_held(generation)]
            in_use = {generation for user, generation in volume.users.items() if user.is_open}

            def update(index: Index) -> None:
                index.prolong(held, now + _PROLONGED_TIME, self._ledger.cleared)
                index.cut_short(self._ledger.cleared, now + _GRACE_TIME)
                index.prolong(in_use, now + _GRACE_TIME)

            await volume.call(volume.folder.record, update)
            await volume.call(volume.folder.sweep, now)

    def _is_held(self, generation: str) -> bool:
        entry = self._memory.entry_at(self._keys.get(generation, b""))
        return bool(entry and entry.slices and entry.slices.generation == generation)

    async def _record(self, change: Callable[[Index], None]) -> None:
        with suppress(DiskError):
            await self._volume.call(self._volume.folder.record, change)
