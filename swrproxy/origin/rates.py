"""`max_rate` and `max_client_rate`.

A rate is kept as one time: that at which its whole burst will be free again. Each request moves
that on by its share of the period, and is allowed if it is then no more than a period away.
"""

import asyncio
import ipaddress
import random
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import lru_cache

from swrproxy import limits
from swrproxy.config.units import Rate
from swrproxy.origin.limiter import Release
from swrproxy.tasks import Clock

_LONGEST_PAUSE = 0.1

# Changes the time that all nodes share, by a function of it. False if there is no store to ask.
SharedTime = Callable[[Callable[[float], float | None], float], Awaitable[bool]]
# Takes a client's turn, as `ClientRates.spend` does, for the whole node.
Spend = Callable[[str, int, float], Awaitable[float]]


def _spent(free_at: float, rate: Rate, now: float) -> tuple[float, float]:
    """The time after one more request, and how long that request would have to wait."""
    # One from further ahead was written by a clock that is wrong.
    later = min(max(free_at, now), now + rate.seconds) + rate.seconds / rate.count
    return later, max(0.0, round(later - rate.seconds - now, 5))


@lru_cache(maxsize=1024)
def client_of(chain: bytes) -> str:
    """Its address; or with IPv6, the /64 that one subscriber has."""
    address = chain.partition(b",")[0].decode()
    if ":" not in address:
        return address
    parsed = ipaddress.IPv6Address(address)
    return str(parsed.ipv4_mapped or ipaddress.IPv6Address(int(parsed) >> 64 << 64))


class OriginRate:
    """To a Limiter it is the slots that all nodes share, of a kind that time gives back."""

    def __init__(self, rate: Rate, shared: SharedTime | None, workers: int, clock: Clock) -> None:
        self._rate, self._shared, self._clock = rate, shared, clock
        # Without the store, a node keeps to the rate by itself: each worker to its share.
        count = max(1, rate.count // workers)
        self._own_rate = Rate(count, rate.seconds * count * workers / rate.count)
        self._own_free_at = self._next_at = 0.0

    @property
    def is_spent(self) -> bool:
        """As far as this worker knows."""
        return self._wait() > 0

    def _wait(self) -> float:
        """None is longer than one request's share, unless the clock has been set back."""
        wait = self._next_at - self._clock()
        return wait if wait < 2 * self._own_rate.seconds / self._own_rate.count else 0.0

    async def take(self, rank: int) -> Release | None:
        wait = self._wait()
        if wait <= 0 and (wait := await self._try()) <= 0:
            return lambda: None
        await asyncio.sleep(min(wait, _LONGEST_PAUSE) + random.uniform(0, 0.002))
        return None

    async def _try(self) -> float:
        now, wait = self._clock(), 0.0
        self._own_free_at = min(self._own_free_at, now + self._own_rate.seconds)

        def spend(free_at: float, rate: Rate = self._rate) -> float | None:
            nonlocal wait
            later, wait = _spent(free_at, rate, now)
            self._next_at = now + (wait or _spent(later, rate, now)[1])
            return None if wait else later

        if self._shared and await self._shared(spend, self._rate.seconds):
            if not wait:  # so that losing the store frees no new burst
                self._own_free_at = _spent(self._own_free_at, self._own_rate, now)[0]
        else:
            self._own_free_at = spend(self._own_free_at, self._own_rate) or self._own_free_at
        return wait


class ClientRates:
    """One table for a node: its supervisor's, if it has several workers."""

    def __init__(self, clock: Clock, node: Spend | None = None) -> None:
        self._clock, self._node = clock, node
        self._free_at: OrderedDict[str, float] = OrderedDict()  # heard from longest ago first

    def __len__(self) -> int:
        return len(self._free_at)

    async def spend(self, client: str, count: int, seconds: float) -> float:
        """Zero if the client may ask now, which then counts; otherwise how long until it may."""
        if self._node:
            with suppress(TimeoutError, ConnectionError):
                async with asyncio.timeout(limits.STORE_TIME):
                    return await self._node(client, count, seconds)
        now = self._clock()
        free_at = min(self._free_at.pop(client, 0.0), now + seconds)  # the clock may go back
        later, wait = _spent(free_at, Rate(count, seconds), now)
        self._free_at[client] = free_at if wait else later
        if len(self._free_at) > limits.RATED_CLIENTS:
            self._free_at.popitem(last=False)
        return wait
