"""Which GraphQL hashes have been seen with the text of a query, here or on another node."""

from contextlib import suppress

from swrproxy import limits
from swrproxy.entries.records import VERSION, store_name
from swrproxy.stores.contract import ORDINARY, Store, StoreError

_KEPT_TIME = 30 * 86400.0


class PersistedQueries:
    def __init__(self, store: Store | None, namespace: str) -> None:
        self._store, self._namespace = store, namespace
        self._known: dict[bytes, None] = {}  # least recently used first

    async def learn(self, name: bytes) -> None:
        if not self._use(name) and self._store:
            with suppress(StoreError):
                await self._store.set(self._key(name), VERSION, _KEPT_TIME, ORDINARY)

    async def knows(self, name: bytes) -> bool:
        if name not in self._known:
            try:
                if not self._store or (await self._store.get((self._key(name),)))[0] != VERSION:
                    return False
            except StoreError:
                return False
        self._use(name)
        return True

    def _use(self, name: bytes) -> bool:
        """Whether it was known here already."""
        was_known = self._known.pop(name, False) is None
        self._known[name] = None
        if len(self._known) > limits.PERSISTED_QUERIES:
            del self._known[next(iter(self._known))]
        return was_known

    def _key(self, name: bytes) -> str:
        return store_name(self._namespace, name) + ":query"
