"""Redis: by itself, with replicas, behind sentinels or as a cluster."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any

from redis.asyncio import Redis, RedisCluster
from redis.exceptions import NoPermissionError, OutOfMemoryError, ResponseError

from swrproxy import limits
from swrproxy.config.addresses import StoreUrl
from swrproxy.stores.contract import (
    VITAL,
    StoreError,
    StoreFullError,
    StoreRefusedError,
    Usage,
)
from swrproxy.stores.redis_finder import ERRORS, Finder

# Each value is sent behind one byte, so that an empty one differs from none.
_SWAP = """
local current = redis.call('GET', KEYS[1])
if (current and '=' .. current or '') ~= ARGV[1] then return 0 end
if ARGV[2] == '' then redis.call('DEL', KEYS[1])
else redis.call('SET', KEYS[1], string.sub(ARGV[2], 2), 'PX', ARGV[3]) end
return 1
"""


class RedisStore:
    depth = 4 * limits.STORE_CONNECTIONS  # each has a connection

    def __init__(self, url: StoreUrl) -> None:
        self.name = str(url)
        self._finder = Finder(url, 2 * self.depth)
        self._client: Redis | RedisCluster | None = None
        self._connecting = asyncio.Lock()

    async def get(self, keys: Sequence[str]) -> list[bytes | None]:
        found = await self.run(lambda redis: getattr(redis, "mget_nonatomic", redis.mget)(keys))
        return list(found)

    async def set(self, key: str, value: bytes, seconds: float, worth: float = VITAL) -> None:
        await self.run(lambda redis: redis.set(key, value, px=_milliseconds(seconds)))

    async def touch(self, key: str, seconds: float, worth: float = VITAL) -> bool:
        return bool(await self.run(lambda redis: redis.pexpire(key, _milliseconds(seconds))))

    async def swap(
        self, key: str, old: bytes | None, new: bytes | None, seconds: float, worth: float = VITAL
    ) -> bool:
        values = [b"" if value is None else b"=" + value for value in (old, new)]
        expiry = _milliseconds(seconds)
        return bool(await self.run(lambda redis: redis.eval(_SWAP, 1, key, *values, expiry)))

    async def delete(self, key: str) -> None:
        await self.run(lambda redis: redis.delete(key))

    async def usage(self) -> Usage:
        """Zero for a user who may not run INFO."""

        async def ask(redis: Any) -> Any:
            try:
                if not isinstance(redis, RedisCluster):
                    return [await redis.info()]
                await redis.initialize()
                return [await redis.info(target_nodes=node) for node in redis.get_primaries()]
            except ResponseError:
                return []

        servers = await self.run(ask)
        totals = (
            sum(info.get(name, 0) for info in servers) for name in ("used_memory", "evicted_keys")
        )
        return Usage(*totals)

    async def verify(self) -> None:
        await self.run(self._finder.verify)

    async def reset(self) -> None:
        """A new client resolves the listed names again, and so also finds a cluster that moved."""
        client, self._client = self._client, None
        with suppress(*ERRORS):
            if client:
                await client.aclose()

    async def close(self) -> None:
        await self.reset()
        await self._finder.close()

    async def run(self, work: Callable[[Any], Awaitable[Any]], *, is_optional: bool = False) -> Any:
        """Call `work` with the client, and turn its errors into the contract's.

        The cache can do without optional work, so a missing right to it is no outage.
        """
        try:
            return await work(self._client or await self._connect())
        except ERRORS as error:
            cause = str(error) or repr(error)
            if isinstance(error, OutOfMemoryError) or "'maxmemory'" in cause:
                raise StoreFullError(cause) from None
            is_forbidden = isinstance(error, NoPermissionError) or "can't run this command" in cause
            if is_forbidden:
                cause += "; docs/stores.md lists the rights that the Redis user needs"
            raise (StoreRefusedError if is_forbidden and is_optional else StoreError)(
                cause
            ) from None

    async def _connect(self) -> Redis | RedisCluster:
        async with self._connecting:
            if self._client is None:
                self._client = await self._finder.connect()
            return self._client


def _milliseconds(seconds: float) -> int:
    return max(1, math.ceil(seconds * 1000))
