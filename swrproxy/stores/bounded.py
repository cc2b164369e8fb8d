"""A table bounded in bytes, which evicts by S3-FIFO (Yang et al., SOSP 2023).

A new key goes on probation in a small queue and is kept only if it is used there or comes back
soon after, so a crawl of one-off keys cannot flush the popular ones. A read only bumps a counter.
"""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

from msgspec import Struct

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")

_PROBATION_SHARE = 0.1
_MOST_USES = 3


class Item(Struct, Generic[V], gc=False):
    value: V
    size: int
    uses: int = 0


class Bounded(Generic[K, V]):
    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.size = self.evictions = 0
        self.on_removal: Callable[[K, V], None] | None = None  # also when a value is replaced
        self._probation: OrderedDict[K, Item[V]] = OrderedDict()
        self._main: OrderedDict[K, Item[V]] = OrderedDict()
        self._probation_size = 0
        # Hashes of keys that failed probation lately, in two generations.
        self._ghosts: set[int] = set()
        self._older_ghosts: set[int] = set()

    def __len__(self) -> int:
        return len(self._probation) + len(self._main)

    def keys(self) -> list[K]:
        return [*dict.keys(self._probation), *dict.keys(self._main)]  # quicker than in their order

    def get(self, key: K) -> V | None:
        item = self._probation.get(key) or self._main.get(key)
        if item is None:
            return None
        if item.uses < _MOST_USES:
            item.uses += 1
        return item.value

    def peek(self, key: K) -> V | None:
        """A look that does not count as a use."""
        item = self._probation.get(key) or self._main.get(key)
        return item.value if item else None

    def uses(self, key: K) -> int:
        """How often it was used lately, up to a few; -1 if it is not here."""
        item = self._probation.get(key) or self._main.get(key)
        return item.uses if item else -1

    def count_uses(self, key: K, uses: int) -> None:
        if item := self._probation.get(key) or self._main.get(key):
            item.uses = min(item.uses + uses, _MOST_USES)

    def charge(self, size: int) -> None:
        """Count bytes that are held elsewhere, less than half the capacity. It may be negative."""
        self.size += size
        while size > 0 and self.size > self.capacity and len(self):
            self._evict()

    def put(self, key: K, value: V, size: int) -> bool:
        """False if it is over half the capacity; then the key has no value."""
        proven = key in self._main or hash(key) in self._ghosts or hash(key) in self._older_ghosts
        replaced = self._remove(key)
        if size > self.capacity // 2:
            return False
        while self.size + size > self.capacity:
            self._evict()
        item = Item(value, size, replaced.uses if replaced else 0)
        (self._main if proven else self._probation)[key] = item
        self._probation_size += 0 if proven else size
        self.size += size
        return True

    def delete(self, key: K) -> None:
        self._remove(key)

    def _remove(self, key: K) -> Item[V] | None:
        if item := self._probation.pop(key, None):
            self._probation_size -= item.size
        elif not (item := self._main.pop(key, None)):
            return None
        self.size -= item.size
        if self.on_removal:
            self.on_removal(key, item.value)
        return item

    def _evict(self) -> None:
        """Take one step towards freeing room."""
        on_probation = not self._main or self._probation_size > self.capacity * _PROBATION_SHARE
        key, item = (self._probation if on_probation else self._main).popitem(last=False)
        if on_probation:
            self._probation_size -= item.size
        if item.uses:
            item.uses = 0 if on_probation else item.uses - 1
            self._main[key] = item
            return
        self.size -= item.size
        self.evictions += 1
        if self.on_removal:
            self.on_removal(key, item.value)
        if on_probation:
            if len(self._ghosts) > len(self) // 2:
                self._ghosts, self._older_ghosts = set(), self._ghosts
            self._ghosts.add(hash(key))
