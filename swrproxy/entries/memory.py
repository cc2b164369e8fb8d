"""The memory tier: one worker's entries, and the lists of their variants, within `memory`.

No entry that a known purge has removed comes out of here for a request.
"""

from collections.abc import Callable, Iterator

from swrproxy import limits
from swrproxy.entries.ghosts import Ghosts
from swrproxy.policy.entry import Entry, Marker, Variants
from swrproxy.policy.purging.index import PurgeIndex
from swrproxy.policy.requests.request import Request
from swrproxy.policy.requests.variants import variant_key
from swrproxy.policy.storage import encodings
from swrproxy.policy.storage.sharing import is_trusted
from swrproxy.stores.bounded import Bounded
from swrproxy.stores.contract import ORDINARY, worth_of
from swrproxy.tasks import Clock
from swrproxy.telemetry.metrics import Sample

# What Python needs beside an item's own bytes; `make bench ARGS=entries` measures the sum.
_ENTRY_OVERHEAD = 950
SMALL_OVERHEAD = 450

Table = Bounded[bytes, Entry | Variants | Marker]


class MemoryTier:
    def __init__(self, capacity: int, purges: PurgeIndex, clock: Clock) -> None:
        self.table: Table = Bounded(capacity, self._has_expired)
        self.purges, self.ghosts, self._clock = purges, Ghosts(), clock
        self.before_put: Callable[[], None] = lambda: None  # to count uses that happened elsewhere

    def get(self, request: Request) -> Entry | None:
        """The request's entry, of any age. This counts as a use."""
        key = request.key
        found = self.table.get(key)
        if type(found) is Variants:
            key = variant_key(request, found.vary)
            found = self.table.get(key)
        if type(found) is not Entry:
            return None
        if found.position < self.purges.position and not self.is_valid(found, request):
            if found.position < self.purges.position:
                self.table.delete(key)
                self.ghosts.purge(key)
            return None
        return found if not request.route.checks_copies or is_trusted(found, request) else None

    def peek(self, request: Request) -> Entry | None:
        """As `get`, but it does not count as a use."""
        entry = self.entry_at(self.key_of(request))
        return entry if entry and self.is_valid(entry, request) else None

    def latest(self, request: Request, loaded: Entry | None) -> Entry | None:
        """As `get`; or else one that was loaded for this request, and found no room here."""
        return self.get(request) or (loaded if loaded and self.is_valid(loaded, request) else None)

    def entry_at(self, key: bytes) -> Entry | None:
        """The entry under a variant's key, even if it has been purged."""
        found = self.table.peek(key)
        return found if type(found) is Entry else None

    def is_valid(self, entry: Entry, request: Request) -> bool:
        """Whether no purge has removed the entry, and the route's rules let it count."""
        return self.purges.keeps(entry, request, self._clock()) and is_trusted(entry, request)

    def key_of(self, request: Request) -> bytes:
        """The request's key, or its variant's once `Vary` is known."""
        found = self.table.peek(request.key)
        return variant_key(request, found.vary) if type(found) is Variants else request.key

    def variants(self, request: Request) -> Variants | None:
        found = self.table.peek(request.key)
        return found if type(found) is Variants else None

    def other_variants(self, request: Request) -> Iterator[Entry]:
        """The list of variants outlives those that are purged or evicted."""
        if known := self.variants(request):
            own = variant_key(request, known.vary)
            entries = (self.entry_at(key) for key in known.keys if key != own)
            yield from (entry for entry in entries if entry and self.is_valid(entry, request))

    def learn_vary(self, request: Request, vary: tuple[bytes, ...]) -> None:
        """Let requests find their variant's flight before any variant is whole."""
        if vary and self.table.peek(request.key) is None:
            self._put_variants(request.key, Variants(vary), ORDINARY)

    def put(self, request: Request, entry: Entry) -> bool:
        """False if it is too large."""
        self.before_put()
        key, known = variant_key(request, entry.vary), self.variants(request)
        listed = known.keys if known else ()
        kept: tuple[bytes, ...] = ()
        if entry.vary:
            others = listed if known and known.vary == entry.vary else ()
            others = tuple(other for other in others if other != key)
            if len(others) >= limits.VARIANTS:
                least_used = min(others, key=self.table.uses)
                others = tuple(other for other in others if other != least_used)
            kept = (*others, key)
            worth = max([worth_of(entry.cost, size_of(key, entry)), *map(self.table.worth, others)])
            self._put_variants(request.key, Variants(entry.vary, kept), worth)
            self.ghosts.add(request.key, entry)  # in case the list of variants goes too
        for other in listed:
            if other not in kept:
                self.table.delete(other)
        self.ghosts.add(key, entry)
        old = self.entry_at(key)
        if old and old.encoded and entry.is_compressible and old.body == entry.body:
            entry.encoded = {
                coding: form and encodings.make(entry, coding, form.body, form.checksum)
                for coding, form in old.encoded.items()
            }
        return self.put_at(key, entry)

    def put_at(self, key: bytes, entry: Entry) -> bool:
        size = size_of(key, entry)
        return self.table.put(key, entry, size, worth_of(entry.cost, size))

    def remove(self, request: Request, entry: Entry) -> None:
        """Unless another has taken its place."""
        if self.table.peek(key := variant_key(request, entry.vary)) is entry:
            self.table.delete(key)

    def _put_variants(self, key: bytes, variants: Variants, worth: float) -> None:
        """The list is worth as much as the dearest variant, which cannot be found without it."""
        size = (len(key) + 80) * (len(variants.keys) + 1) + SMALL_OVERHEAD
        self.table.put(key, variants, size, worth)

    def _has_expired(self, held: Entry | Variants | Marker) -> bool:
        """Whether it can be neither served nor renewed by a 304, however dear it was."""
        if type(held) is not Entry:
            return False
        renewable_for = limits.RENEWAL_TIME if held.etag else limits.RENEWAL_BY_DATE_TIME
        return self._clock() > held.usable_until + renewable_for or self.purges.clears(held)

    def samples(self) -> Iterator[Sample]:
        yield "memory_bytes", (), self.table.size
        yield "memory_limit_bytes", (), self.table.capacity
        yield "memory_entries", (), len(self.table)
        yield "memory_evictions_total", (), self.table.evictions


def size_of(key: bytes, entry: Entry) -> int:
    size = len(key) + len(entry.head) + len(entry.body) + _ENTRY_OVERHEAD
    for form in filter(None, (entry.encoded or {}).values()):
        size += len(form.head) + len(form.body) + SMALL_OVERHEAD
    texts = entry.tags + entry.vary[:4]  # longer lists are shared
    return size + sum(map(len, texts)) + 48 * len(texts)
