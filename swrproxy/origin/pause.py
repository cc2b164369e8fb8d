"""After a 429 with Retry-After, no node sends a route's requests until that time."""

import asyncio
import itertools
from collections.abc import Iterator
from contextlib import suppress

from swrproxy import limits
from swrproxy.entries.records import Codec
from swrproxy.origin.limiter import POLL_TIME, Release
from swrproxy.stores.contract import Store, StoreError
from swrproxy.tasks import Clock

_TIMES: Codec[float] = Codec(float)
_ATTEMPTS = 4
_CLOCK_SKEW = 1.0


class Pause:
    """To a Limiter it is slots of which there are none until it ends, and then any number."""

    def __init__(self, store: Store | None, name: str, clock: Clock) -> None:
        self._store, self._key, self._clock = store, f"{name}:pause", clock
        self._until = 0.0

    @property
    def wait(self) -> float:
        """As far as this worker knows."""
        return self._left(self._until)

    def _left(self, until: float) -> float:
        """A time that lies further ahead than any pause lasts is from a clock that was wrong."""
        left = until - self._clock()
        return left if 0 < left <= limits.RETRY_AFTER_TIME + _CLOCK_SKEW else 0.0

    def waits(self) -> Iterator[float]:
        return itertools.repeat(self.wait)

    async def take(self, rank: int) -> Release | None:
        if not (wait := self.wait):
            return lambda: None
        await asyncio.sleep(min(wait, POLL_TIME))
        return None

    async def begin(self, seconds: float) -> None:
        ends = self._clock() + min(seconds, limits.RETRY_AFTER_TIME)
        self._until = max(self._until, ends, key=self._left)
        await self.sync()

    async def sync(self) -> None:
        """Take the store's pause, or give it ours if that lasts longer."""
        if self._store is None:
            return
        with suppress(StoreError):
            for _ in range(_ATTEMPTS):
                (stored,) = await self._store.get((self._key,))
                shared = _TIMES.load(self._key, stored) or 0.0
                self._until = max(shared, self._until, key=self._left)
                if self._until == shared or not (wait := self.wait):
                    return
                record = _TIMES.dump(self._key, self._until)
                if await self._store.swap(self._key, stored, record, wait):
                    return
