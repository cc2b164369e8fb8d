"""`max_rate` over all nodes: one time in the store, which each request moves on."""

from collections.abc import Callable
from contextlib import suppress

from swrproxy.entries.records import Codec, store_name
from swrproxy.stores.contract import Store, StoreError

_TIMES: Codec[float] = Codec(float)
_ATTEMPTS = 50


class SharedRate:
    def __init__(self, store: Store, namespace: str, name: str) -> None:
        self._store, self._key = store, store_name(namespace, name.encode()) + ":rate"

    async def __call__(self, change: Callable[[float], float | None], seconds: float) -> bool:
        with suppress(StoreError):
            for _ in range(_ATTEMPTS):
                (stored,) = await self._store.get((self._key,))
                if (new := change(_TIMES.load(self._key, stored) or 0.0)) is None:
                    return True
                record = _TIMES.dump(self._key, new)
                if await self._store.swap(self._key, stored, record, seconds + 2):
                    return True
        return False
