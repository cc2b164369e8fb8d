"""`max_client_rate`.

A rate is kept as one time: that at which its whole burst will be free again. Each request moves
that on by its share of the period, and is allowed if it is then no more than a period away.
"""

import asyncio
import ipaddress
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import lru_cache

from swrproxy import limits
from swrproxy.config.units import Rate
from swrproxy.tasks import Clock

# Takes a client's turn, as `ClientRates.spend` does, for the whole node.
Spend = Callable[[str, int, float], Awaitable[float]]


def spent(free_at: float, rate: Rate, now: float) -> tuple[float, float]:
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
        later, wait = spent(free_at, Rate(count, seconds), now)
        self._free_at[client] = free_at if wait else later
        if len(self._free_at) > limits.RATED_CLIENTS:
            self._free_at.popitem(last=False)
        return wait
