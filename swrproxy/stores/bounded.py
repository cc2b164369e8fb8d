"""A table bounded in bytes, which keeps what spares the most waiting for its room.

It evicts by GreedyDual-Size-Frequency (Cherkasova, 1998). An item's priority is the table's floor,
plus its worth times its uses. The lowest goes, and the floor rises to it, so that what was once
dear or popular makes way in the end.

- A read only bumps a counter. The item is ranked anew when it would otherwise be evicted.
- Worth times uses is rounded to a power of `_STEP`, and each power has a queue. The floor never
  falls, so a queue is in order of priority, and the lowest item is at the head of one.
- The newest tenth is on probation, where nothing is evicted. A key that leaves it unused, and was
  not evicted lately, counts for a fraction of a use and raises no floor. So a crawl of one-off keys
  displaces only what is far cheaper, however long it goes on.
- An item in steady use makes way for such keys only until they have a quarter of the table. A large
  file from a quick origin is worth next to nothing for its room, but must outlast a crawl.
"""

from collections import deque
from collections.abc import Callable, Hashable
from math import log
from typing import Any, Generic, TypeVar

from msgspec import Struct

from swrproxy.stores.contract import ORDINARY

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")

_PROBATION_SHARE = 0.1
_STEP = 2**0.5
_MOST_USES = 2
_UNUSED = 0.1  # of a use
_UNUSED_SHARE = 0.25
_REPRIEVES = 128  # in one eviction; then the lowest of those goes, used or not
_ON_PROBATION = -1.0  # as a priority
_GONE: Any = object()  # as the key of an item that is still in a queue


class Item(Struct, Generic[K, V], gc=False):
    key: K
    value: V
    size: int
    worth: float
    uses: int = 0  # since it was last ranked
    priority: float = _ON_PROBATION
    is_unused: bool = False  # as it was ranked
    busy_until: int = 0  # it is in steady use until so many bytes have been added


_Rank = tuple[int, bool]  # a power of `_STEP`, and whether its items are unused


class Bounded(Generic[K, V]):
    def __init__(self, capacity: int, has_expired: Callable[[V], bool] = lambda _: False) -> None:
        """A value that has expired is worth nothing, and is evicted first if it is noticed."""
        self.capacity, self._has_expired = capacity, has_expired
        self.size = self.evictions = 0
        self.on_removal: Callable[[K, V], None] | None = None  # also when a value is replaced
        self._items: dict[K, Item[K, V]] = {}
        self._probation: deque[Item[K, V]] = deque()
        self._queues: dict[_Rank, deque[Item[K, V]]] = {}  # none is empty
        self._floor = 0.0
        self._may_age = False  # whether the last to leave probation had been used
        self._probation_size = self._unused_size = self._added = self._gone = 0
        # Hashes of keys that were evicted lately, in two generations.
        self._ghosts: set[int] = set()
        self._older_ghosts: set[int] = set()

    def __len__(self) -> int:
        return len(self._items)

    def keys(self) -> list[K]:
        return list(self._items)

    def get(self, key: K) -> V | None:
        item = self._items.get(key)
        if item is None:
            return None
        if item.uses < _MOST_USES:
            item.uses += 1
        return item.value

    def peek(self, key: K) -> V | None:
        """A look that does not count as a use."""
        item = self._items.get(key)
        return item.value if item else None

    def uses(self, key: K) -> int:
        """How often it was used lately, up to a few; -1 if it is not here."""
        item = self._items.get(key)
        return item.uses if item else -1

    def worth(self, key: K) -> float:
        item = self._items.get(key)
        return item.worth if item else 0.0

    def count_uses(self, key: K, uses: int) -> None:
        if item := self._items.get(key):
            item.uses = min(item.uses + uses, _MOST_USES)

    def charge(self, size: int) -> None:
        """Count bytes that are held elsewhere, less than half the capacity. It may be negative."""
        self.size += size
        while size > 0 and self.size > self.capacity and self._items:
            self._evict()

    def put(self, key: K, value: V, size: int, worth: float = ORDINARY) -> bool:
        """False if it is over half the capacity; then the key has no value."""
        item, old = Item(key, value, size, worth), self._items.get(key)
        if old:
            item.uses, item.busy_until = old.uses, old.busy_until
            self._remove(old)
        elif hash(key) in self._ghosts or hash(key) in self._older_ghosts:
            item.uses = 1
        if size > self.capacity // 2:
            return False
        is_new = not old or old.priority == _ON_PROBATION
        room = self.capacity * _PROBATION_SHARE - size * is_new
        while self._probation and self._probation_size > room:
            self._end_probation()
        while self.size + size > self.capacity and self._items:
            self._evict()
        self._items[key] = item
        self.size += size
        if is_new:
            self._probation.append(item)
            self._probation_size += size
            self._added += size
        else:
            self._rank(item, item.uses or 1)
        return True

    def delete(self, key: K) -> None:
        if item := self._items.get(key):
            self._remove(item)

    def _remove(self, item: Item[K, V]) -> None:
        """It keeps its place in a queue, without its value, until that is noticed."""
        key, value, item.key, item.value = item.key, item.value, _GONE, _GONE
        del self._items[key]
        self.size -= item.size
        if item.priority == _ON_PROBATION:
            self._probation_size -= item.size
        elif item.is_unused:
            self._unused_size -= item.size
        self._gone += 1
        if self._gone > len(self._items) + 1000:
            self._compact()
        if self.on_removal:
            self.on_removal(key, value)

    def _compact(self) -> None:
        def present(queue: deque[Item[K, V]]) -> deque[Item[K, V]]:
            return deque([item for item in queue if item.key is not _GONE])

        self._probation, self._gone = present(self._probation), 0
        self._queues = {n: left for n, queue in self._queues.items() if (left := present(queue))}

    def _end_probation(self) -> None:
        item = self._probation.popleft()
        if item.key is _GONE:
            self._gone -= 1
            return
        self._probation_size -= item.size
        self._may_age = item.uses > 0
        self._rank(item, 1 if item.uses else _UNUSED)
        item.uses = 0

    def _rank(self, item: Item[K, V], uses: float) -> None:
        power, is_unused = round(log(item.worth * uses, _STEP)), uses < 1
        self._unused_size += item.size * (is_unused - item.is_unused)
        item.priority, item.is_unused = self._floor + _STEP**power, is_unused
        if item.uses >= (1 if item.busy_until > self._added else _MOST_USES):
            item.busy_until = self._added + self.capacity
        if (queue := self._queues.get((power, is_unused))) is None:
            queue = self._queues[power, is_unused] = deque()
        queue.append(item)

    def _evict(self) -> None:
        item = self._expired() or self._lowest()
        if len(self._ghosts) > len(self._items) // 2:
            self._ghosts, self._older_ghosts = set(), self._ghosts
        self._ghosts.add(hash(item.key))
        self.evictions += 1
        self._remove(item)

    def _expired(self) -> Item[K, V] | None:
        """Each eviction looks at the oldest item of one queue, in turn."""
        if self._queues:
            rank = next(iter(self._queues))
            self._queues[rank] = self._queues.pop(rank)
            if (item := self._head(rank)) and item.uses:  # it would hide those behind it
                self._reprieve(rank)
            elif item and self._has_expired(item.value):
                return item
        return None

    def _lowest(self) -> Item[K, V]:
        reprieved: list[Item[K, V]] = []
        has_met_a_busy_one = False
        while len(reprieved) < _REPRIEVES:
            if not self._queues:
                self._end_probation()
                continue
            is_crawled = self._unused_size > self.capacity * _UNUSED_SHARE
            heads = [(queue[0].priority, rank) for rank, queue in self._queues.items()]
            if is_crawled and has_met_a_busy_one:
                heads = [(priority, rank) for priority, rank in heads if rank[1]]
            _, rank = min(heads)
            was_gone = self._queues[rank][0].key is _GONE
            item = self._head(rank)
            if was_gone or item is None:
                continue
            if self._may_age and not item.is_unused:
                self._floor = max(self._floor, item.priority)
            if item.uses:
                reprieved.append(item)
                self._reprieve(rank)
            elif is_crawled and item.busy_until > self._added:
                has_met_a_busy_one = True
            else:
                return item
        return min(reprieved, key=lambda item: item.priority)

    def _head(self, rank: _Rank) -> Item[K, V] | None:
        queue = self._queues[rank]
        while queue and queue[0].key is _GONE:
            queue.popleft()
            self._gone -= 1
        if not queue:
            del self._queues[rank]
        return queue[0] if queue else None

    def _reprieve(self, rank: _Rank) -> None:
        item = self._queues[rank].popleft()
        self._head(rank)
        self._rank(item, item.uses)
        item.uses = 0
