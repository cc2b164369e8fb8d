"""The memory tier and the shared store behind it, as one place to find and keep entries.

No entry that a known purge has removed comes out of here, and no StoreError: without its store, a
worker goes on with its memory tier.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Protocol

from swrproxy import limits
from swrproxy.entries.ledger import Ledger
from swrproxy.entries.records import EntryRecord, VariantsRecord
from swrproxy.entries.shared import SharedEntries
from swrproxy.policy.bodies import Body
from swrproxy.policy.entry import Entry, Note, Slices, Variants
from swrproxy.policy.requests.keys import variant_key
from swrproxy.policy.requests.request import Request
from swrproxy.policy.storage import encodings
from swrproxy.policy.storage.sharing import is_trusted
from swrproxy.policy.storage.storing import (
    is_failure,
    named_by_vary,
    one_of_each,
    outranks,
    shorten,
)
from swrproxy.stores.bounded import Bounded
from swrproxy.stores.contract import StoreError
from swrproxy.tasks import Clock
from swrproxy.telemetry.metrics import Sample

# What Python needs beside an item's own bytes; `make bench ARGS=entries` measures the sum.
_ENTRY_OVERHEAD = 900
_SMALL_OVERHEAD = 450


class Disk(Protocol):
    largest: int

    def body(self, request: Request, entry: Entry) -> Body: ...

    async def can_serve(self, slices: Slices) -> bool: ...

    async def held(self, slices: Slices) -> int: ...


class Tiers:
    def __init__(
        self, memory: int, shared: SharedEntries | None, ledger: Ledger, clock: Clock
    ) -> None:
        self.shared = shared
        self.disk: Disk | None = None
        self._memory: Bounded[bytes, Entry | Variants | Note] = Bounded(memory)
        self._ledger, self._purges, self._clock = ledger, ledger.index, clock
        self.capacity, self.count_uses = memory, self._memory.count_uses
        self._before_eviction: Callable[[], None] = lambda: None

    def watch(
        self, on_removal: Callable[[bytes], None], before_eviction: Callable[[], None]
    ) -> None:
        """For one who serves entries from outside: it hears when they go, and reports uses."""
        self._memory.on_removal = lambda key, old: None if type(old) is Note else on_removal(key)
        self._before_eviction = before_eviction

    def charge(self, size: int) -> None:
        """Count bytes that are held elsewhere against the memory tier."""
        if self._memory.size + size > self.capacity:
            self._before_eviction()
        self._memory.charge(size)

    @property
    def has_evicted(self) -> bool:
        return self._memory.evictions > 0

    @property
    def purge_position(self) -> int:
        """Where the ledger of purges stands now. No purge so far applies to a later fetch."""
        return self._purges.position

    def largest_body(self, request: Request) -> int:
        """That is kept in memory and in the store."""
        most = limits.LARGEST_IN_MEMORY if self.disk else limits.FLIGHT_BYTES
        largest = min(request.route.settings.max_object_size, most)
        return largest if self.shared else min(largest, self._memory.capacity // 2)

    def body_of(self, request: Request, entry: Entry) -> Body | None:
        """None if the entry has its own."""
        return self.disk.body(request, entry) if entry.slices and self.disk else None

    async def _can_serve(self, entry: Entry) -> bool:
        """Its slices may be on another node, or have been evicted."""
        return not entry.slices or bool(self.disk and await self.disk.can_serve(entry.slices))

    def peek(self, request: Request) -> Entry | None:
        """The memory tier's entry for this request, of any age."""
        key = request.key
        found = self._memory.get(key)
        if type(found) is Variants:
            key = variant_key(request, found.vary)
            found = self._memory.get(key)
        if type(found) is not Entry:
            return None
        if found.position < self._purges.position and not self.keeps(found, request):
            if found.position < self._purges.position:  # it was purged
                self._memory.delete(key)
            return None
        return found if not request.route.checks_copies or is_trusted(found, request) else None

    def best(self, request: Request, loaded: Entry | None) -> Entry | None:
        """The memory tier's entry; or one loaded for this request, which it had no room for."""
        return self.peek(request) or (loaded if loaded and self.keeps(loaded, request) else None)

    def keeps(self, entry: Entry, request: Request) -> bool:
        """Whether no purge has removed the entry, and the route's rules let it count."""
        return self._purges.keeps(entry, request, self._clock()) and is_trusted(entry, request)

    def key_of(self, request: Request) -> bytes:
        """The request's key, or its variant's once `Vary` is known."""
        found = self._memory.peek(request.key)
        return variant_key(request, found.vary) if type(found) is Variants else request.key

    def variants(self, request: Request) -> Variants | None:
        found = self._memory.peek(request.key)
        return found if type(found) is Variants else None

    def holds_a_variant(self, request: Request) -> bool:
        """The list of variants outlives those that are purged or evicted."""
        if not (known := self.variants(request)):
            return False
        listed = map(self._memory.peek, known.keys)
        return any(type(held) is Entry and self.keeps(held, request) for held in listed)

    def varied_by_others(self, request: Request) -> set[bytes]:
        """What the key's other usable variants say that they vary by."""
        known, own, now = self.variants(request), self.key_of(request), self._clock()
        said: set[bytes] = set()
        for key in known.keys if known else ():
            held = self.held_under(key)
            if key != own and held and now < held.usable_until and self.keeps(held, request):
                said.update(named_by_vary(held.headers()))
        return said.intersection(known.vary if known else ())

    async def count_variants(self, request: Request) -> int:
        known = self.variants(request)
        if self.shared:
            with suppress(StoreError):
                listed = await self.shared.read(self.shared.name(request.key))
                if isinstance(listed, VariantsRecord):
                    return len(listed.variants)
        return len(known.keys) if known else 0

    async def load(self, request: Request) -> Entry | None:
        """The newer of the store's entry and the memory tier's."""
        if self.shared and self._ledger.is_known:
            with suppress(StoreError):
                if entry := await self._load(self.shared, request):
                    return entry
        held = self.peek(request)
        if held and held.slices and not await self._can_serve(held):
            if self._memory.peek(key := variant_key(request, held.vary)) is held:
                self._memory.delete(key)
            return None
        return held

    async def _load(self, shared: SharedEntries, request: Request) -> Entry | None:
        name = shared.name(request.key)
        record = await shared.read(name)
        if isinstance(record, VariantsRecord):
            self.learn_vary(request, record.vary)
            name = shared.name(variant_key(request, record.vary))
            record = await shared.read(name)
        if not isinstance(record, EntryRecord):
            return None
        entry = record.entry
        entry.position, entry.vary = (
            self._ledger.position_of(entry.position),
            one_of_each(entry.vary),
        )
        shorten(request, entry)  # it may have been stored under other settings
        if not (self._is_news(request, entry) and await self._can_serve(entry)):
            return None
        body = await shared.read_body(name, record)
        if body is None or not self._is_news(request, entry):  # a purge may have come meanwhile
            return None
        entry.body = body
        self._put(request, entry)
        return entry

    def _is_news(self, request: Request, entry: Entry) -> bool:
        held, now = self.held(request), self._clock()
        if held and outranks(held, entry, now):
            return False
        if held and held.version >= entry.version and not outranks(entry, held, now):
            return False
        return self.keeps(entry, request)

    def held(self, request: Request) -> Entry | None:
        """As `peek`, but it does not count as a use."""
        held = self._memory.peek(self.key_of(request))
        return held if type(held) is Entry and self.keeps(held, request) else None

    def remember(self, request: Request, entry: Entry) -> bool:
        """Put a new entry in the memory tier. False if it has nowhere to stay."""
        held, now = self.held(request), self._clock()
        if held and (entry.requested < held.requested <= now or outranks(held, entry, now)):
            return True
        return self._put(request, entry) or self.shared is not None

    async def share(self, request: Request, entry: Entry, same_body: bool) -> None:
        stored = await self.load(request) if is_failure(entry.status) else None
        if stored and outranks(stored, entry, self._clock()):
            return
        if self.shared and self._ledger.is_known:
            with suppress(StoreError):
                key = variant_key(request, entry.vary)
                known = self.variants(request)
                in_use = [
                    other for other in (known.keys if known else ()) if self._memory.uses(other) > 0
                ]
                if not await self.shared.write(request.key, key, entry, same_body, in_use):
                    await self.load(request)

    def withdraw(self, request: Request, copy: Entry | None) -> Entry | None:
        """The request's answer may not be stored: forget the copy, if that outdates it.

        What the origin tells one signed-in client says nothing about the copy that others get.
        Returns the copy if it is outdated, for `unshare`.
        """
        if copy is None or request.credentials & ~copy.filled_with:
            return None
        key = variant_key(request, copy.vary)
        if self._memory.peek(key) is copy:
            self._memory.delete(key)
        return copy

    async def unshare(self, request: Request, entry: Entry) -> None:
        if self.shared:
            with suppress(StoreError):
                await self.shared.remove(variant_key(request, entry.vary), entry.requested)

    def learn_vary(self, request: Request, vary: tuple[bytes, ...]) -> None:
        """Let requests find their variant's flight before any variant is whole."""
        if vary and not isinstance(self._memory.peek(request.key), Entry | Variants):
            self._put_variants(request.key, Variants(vary))

    def _put(self, request: Request, entry: Entry) -> bool:
        self._before_eviction()
        key, known = variant_key(request, entry.vary), self.variants(request)
        listed = known.keys if known else ()
        kept: tuple[bytes, ...] = ()
        if entry.vary:
            others = listed if known and known.vary == entry.vary else ()
            others = tuple(other for other in others if other != key)
            if len(others) >= limits.VARIANTS:
                least_used = min(others, key=self._memory.uses)
                others = tuple(other for other in others if other != least_used)
            kept = (*others, key)
            self._put_variants(request.key, Variants(entry.vary, kept))
        for other in listed:
            if other not in kept:
                self._memory.delete(other)
        held = self.held_under(key)
        if held and held.encoded and entry.is_compressible and held.body == entry.body:
            entry.encoded = {
                coding: form and encodings.make(entry, coding, form.body, form.checksum)
                for coding, form in held.encoded.items()
            }
        return self._memory.put(key, entry, _size(key, entry))

    def held_under(self, key: bytes) -> Entry | None:
        """The memory tier's entry for a variant's key, even if it has been purged."""
        held = self._memory.peek(key)
        return held if type(held) is Entry else None

    def add_encoded(
        self, key: bytes, body: bytes, coding: bytes, packed: tuple[bytes, int] | None
    ) -> None:
        """Keep a compressed form with the key's entry, if that still has this body."""
        entry = self.held_under(key)
        if entry and entry.is_compressible and entry.body == body:
            room = (
                self._memory.capacity // 2
                - _size(key, entry)
                - 2 * len(entry.head)
                - _SMALL_OVERHEAD
            )
            form = (
                encodings.make(entry, coding, *packed) if packed and len(packed[0]) < room else None
            )
            entry.encoded = (entry.encoded or {}) | {coding: form}
            self._memory.put(key, entry, _size(key, entry))

    def _put_variants(self, key: bytes, variants: Variants) -> None:
        size = (len(key) + 80) * (len(variants.keys) + 1) + _SMALL_OVERHEAD
        self._memory.put(key, variants, size)

    def memory_keys(self) -> list[bytes]:
        return self._memory.keys()

    def note(self, flight_key: bytes) -> Note | None:
        found = self._memory.get(flight_key)
        return found if type(found) is Note else None

    def set_note(self, flight_key: bytes, note: Note | None) -> None:
        if note:
            self._memory.put(flight_key, note, len(flight_key) + _SMALL_OVERHEAD)
        else:
            self._memory.delete(flight_key)

    def samples(self) -> Iterator[Sample]:
        yield "memory_bytes", (), self._memory.size
        yield "memory_limit_bytes", (), self._memory.capacity
        yield "memory_entries", (), len(self._memory)
        yield "memory_evictions_total", (), self._memory.evictions


def _size(key: bytes, entry: Entry) -> int:
    size = len(key) + len(entry.head) + len(entry.body) + _ENTRY_OVERHEAD
    for form in filter(None, (entry.encoded or {}).values()):
        size += len(form.head) + len(form.body) + _SMALL_OVERHEAD
    texts = entry.tags + entry.vary[:4]  # longer lists are shared
    return size + sum(map(len, texts)) + 48 * len(texts)
