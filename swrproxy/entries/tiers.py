"""Moves entries between the memory tier and the shared store behind it.

No StoreError comes out of here: without its store, a worker goes on with its memory tier.
"""

from contextlib import suppress
from typing import Protocol

from swrproxy import limits
from swrproxy.entries.ledger import Ledger
from swrproxy.entries.memory import MemoryTier
from swrproxy.entries.records import EntryRecord, VariantsRecord
from swrproxy.entries.shared import SharedEntries
from swrproxy.policy.bodies import Body
from swrproxy.policy.entry import Entry, Slices
from swrproxy.policy.requests.request import Request
from swrproxy.policy.requests.variants import variant_key
from swrproxy.policy.storage.answers import is_failure
from swrproxy.policy.storage.freshness import shorten
from swrproxy.policy.storage.storing import outranks
from swrproxy.policy.storage.varying import interned
from swrproxy.stores.contract import StoreError
from swrproxy.tasks import Clock


class Disk(Protocol):
    largest: int

    def body(self, request: Request, entry: Entry) -> Body: ...

    async def can_serve(self, slices: Slices) -> bool: ...

    async def bytes_of(self, slices: Slices) -> int: ...


class Tiers:
    def __init__(
        self, memory: MemoryTier, shared: SharedEntries | None, ledger: Ledger, clock: Clock
    ) -> None:
        self.memory, self.shared = memory, shared
        self.disk: Disk | None = None
        self._ledger, self._clock = ledger, clock

    def largest_body(self, request: Request) -> int:
        """That is kept in memory and in the store."""
        most = limits.LARGEST_IN_MEMORY if self.disk else limits.FLIGHT_BYTES
        largest = min(request.route.settings.max_object_size, most)
        return largest if self.shared else min(largest, self.memory.table.capacity // 2)

    def body_of(self, request: Request, entry: Entry) -> Body | None:
        """None if the entry has its own."""
        return self.disk.body(request, entry) if entry.slices and self.disk else None

    async def load(self, request: Request) -> Entry | None:
        """The newer of the store's entry and the memory tier's."""
        if self.shared and self._ledger.is_known:
            with suppress(StoreError):
                if entry := await self._read(self.shared, request):
                    return entry
        entry = self.memory.get(request)
        if entry and entry.slices and not await self._can_serve(entry):
            self.memory.remove(request, entry)
            return None
        return entry

    async def _read(self, shared: SharedEntries, request: Request) -> Entry | None:
        name = shared.name(request.key)
        record = await shared.read(name)
        if isinstance(record, VariantsRecord):
            self.memory.learn_vary(request, record.vary)
            name = shared.name(variant_key(request, record.vary))
            record = await shared.read(name)
        if not isinstance(record, EntryRecord):
            return None
        entry = record.entry
        entry.position, entry.vary = self._ledger.position_of(entry.position), interned(entry.vary)
        shorten(request, entry)  # it may have been stored under other settings
        if not (self._is_newer(request, entry) and await self._can_serve(entry)):
            return None
        body = await shared.read_body(name, record)
        if body is None or not self._is_newer(request, entry):  # a purge may have come meanwhile
            return None
        entry.body = body
        self.memory.put(request, entry)
        return entry

    def _is_newer(self, request: Request, entry: Entry) -> bool:
        own, now = self.memory.peek(request), self._clock()
        if own and outranks(own, entry, now):
            return False
        if own and own.version >= entry.version and not outranks(entry, own, now):
            return False
        if not (is_valid := self.memory.is_valid(entry, request)):
            self.memory.ghosts.purge(variant_key(request, entry.vary))
        return is_valid

    async def _can_serve(self, entry: Entry) -> bool:
        """Its slices may be on another node, or have been evicted."""
        return not entry.slices or bool(self.disk and await self.disk.can_serve(entry.slices))

    def admit(self, request: Request, entry: Entry) -> bool:
        """Put a fetched entry in the memory tier. False if it has nowhere to stay."""
        own, now = self.memory.peek(request), self._clock()
        if own and (entry.requested < own.requested <= now or outranks(own, entry, now)):
            return True
        return self.memory.put(request, entry) or self.shared is not None

    async def save(self, request: Request, entry: Entry, *, same_body: bool = False) -> None:
        """Write a fetched entry to the store."""
        stored = await self.load(request) if is_failure(entry.status) else None
        if stored and outranks(stored, entry, self._clock()):
            return
        if self.shared and self._ledger.is_known:
            key, known = variant_key(request, entry.vary), self.memory.variants(request)
            in_use = [k for k in known.keys if self.memory.table.uses(k) > 0] if known else []
            with suppress(StoreError):
                if not await self.shared.write(request.key, key, entry, same_body, in_use):
                    await self.load(request)

    def invalidate(self, request: Request, copy: Entry | None) -> Entry | None:
        """The request's answer may not be stored. Returns the copy if that outdates it.

        It is then gone from memory, and is for the caller to `delete` from the store. What the
        origin tells one signed-in client says nothing about the copy that others get.
        """
        if copy is None or request.credentials & ~copy.filled_with:
            return None
        self.memory.remove(request, copy)
        return copy

    async def delete(self, request: Request, entry: Entry) -> None:
        if self.shared:
            with suppress(StoreError):
                await self.shared.remove(variant_key(request, entry.vary), entry.requested)
