"""The store that needs nothing installed. With several workers, their supervisor holds it."""

import time
from collections.abc import Sequence

from swrproxy.stores.bounded import Bounded
from swrproxy.stores.contract import VITAL, StoreFullError, Usage

_OVERHEAD = 400


class MemoryStore:
    name = "memory://"
    depth = 64

    def __init__(self, capacity: int) -> None:
        self._table: Bounded[str, tuple[bytes, float]] = Bounded(capacity, _has_expired)

    async def get(self, keys: Sequence[str]) -> list[bytes | None]:
        return [self._live(key, self._table.get(key)) for key in keys]

    async def set(self, key: str, value: bytes, seconds: float, worth: float = VITAL) -> None:
        size = len(key) + len(value) + _OVERHEAD
        if not self._table.put(key, (value, time.monotonic() + seconds), size, worth):
            raise StoreFullError("a value is larger than half of [store] memory")

    async def touch(self, key: str, seconds: float, worth: float = VITAL) -> bool:
        if (value := self._live(key, self._table.peek(key))) is not None:
            await self.set(key, value, seconds, worth)
        return value is not None

    async def swap(
        self, key: str, old: bytes | None, new: bytes | None, seconds: float, worth: float = VITAL
    ) -> bool:
        if self._live(key, self._table.get(key)) != old:
            return False
        await (self.delete(key) if new is None else self.set(key, new, seconds, worth))
        return True

    async def delete(self, key: str) -> None:
        self._table.delete(key)

    async def usage(self) -> Usage:
        return Usage(self._table.size, self._table.evictions)

    async def verify(self) -> None:
        """It is the only one."""

    async def reset(self) -> None:
        """It has no connections."""

    async def close(self) -> None:
        """There is nothing to let go of."""

    def _live(self, key: str, held: tuple[bytes, float] | None) -> bytes | None:
        if held and not _has_expired(held):
            return held[0]
        self._table.delete(key)
        return None


def _has_expired(held: tuple[bytes, float]) -> bool:
    return held[1] <= time.monotonic()
