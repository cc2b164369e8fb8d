"""Redis, by itself or as a cluster: the first server that answers is asked which."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from redis.asyncio import BlockingConnectionPool, Redis, RedisCluster
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import OutOfMemoryError, RedisClusterException, RedisError

from swrproxy import limits
from swrproxy.config.addresses import Address, StoreUrl
from swrproxy.stores.contract import StoreError, StoreFullError, Usage

# Each value is sent behind one byte, so that an empty one differs from none.
_SWAP = """
local current = redis.call('GET', KEYS[1])
if (current and '=' .. current or '') ~= ARGV[1] then return 0 end
if ARGV[2] == '' then redis.call('DEL', KEYS[1])
else redis.call('SET', KEYS[1], string.sub(ARGV[2], 2), 'PX', ARGV[3]) end
return 1
"""
_ERRORS = (RedisError, RedisClusterException, OSError)


class RedisStore:
    depth = 4 * limits.STORE_CONNECTIONS  # each has a connection

    def __init__(self, url: StoreUrl) -> None:
        self.name = str(url)
        self._url = url
        self._client: Redis | RedisCluster | None = None
        self._connecting = asyncio.Lock()
        self._attempts = 0

    async def get(self, keys: Sequence[str]) -> list[bytes | None]:
        found = await self.run(lambda redis: getattr(redis, "mget_nonatomic", redis.mget)(keys))
        return list(found)

    async def set(self, key: str, value: bytes, seconds: float) -> None:
        await self.run(lambda redis: redis.set(key, value, px=_milliseconds(seconds)))

    async def touch(self, key: str, seconds: float) -> bool:
        return bool(await self.run(lambda redis: redis.pexpire(key, _milliseconds(seconds))))

    async def swap(self, key: str, old: bytes | None, new: bytes | None, seconds: float) -> bool:
        values = [b"" if value is None else b"=" + value for value in (old, new)]
        expiry = _milliseconds(seconds)
        return bool(await self.run(lambda redis: redis.eval(_SWAP, 1, key, *values, expiry)))

    async def delete(self, key: str) -> None:
        await self.run(lambda redis: redis.delete(key))

    async def usage(self) -> Usage:
        async def ask(redis: Any) -> Any:
            if not isinstance(redis, RedisCluster):
                return [await redis.info()]
            await redis.initialize()
            return [await redis.info(target_nodes=node) for node in redis.get_primaries()]

        servers = await self.run(ask)
        totals = (
            sum(info.get(name, 0) for info in servers) for name in ("used_memory", "evicted_keys")
        )
        return Usage(*totals)

    async def close(self) -> None:
        if client := self._client:
            self._client = None
            await client.aclose()

    async def run(self, work: Callable[[Any], Awaitable[Any]]) -> Any:
        """Call `work` with the client, and turn its errors into the contract's."""
        try:
            return await work(self._client or await self._connect())
        except _ERRORS as error:
            is_full = isinstance(error, OutOfMemoryError) or "'maxmemory'" in str(error)
            raise (StoreFullError if is_full else StoreError)(str(error) or repr(error)) from None

    async def _connect(self) -> Redis | RedisCluster:
        async with self._connecting:
            if self._client is None:
                self._attempts += 1
                servers = self._url.servers
                self._client = await self._open(servers[(self._attempts - 1) % len(servers)])
            return self._client

    async def _open(self, server: Address) -> Redis | RedisCluster:
        url = self._url
        login = f"{url.userinfo}@" if url.userinfo else ""
        text = f"{url.scheme}://{login}{server}{url.path}?{url.query}"
        options: dict[str, Any] = {
            "socket_connect_timeout": limits.STORE_TIME,
            "socket_timeout": None,  # every caller has a deadline of its own
            "max_connections": 2 * self.depth,
            "protocol": 2,
            # Once, for a connection that dates from before a restart.
            "retry": Retry(NoBackoff(), 1),
        }
        pool = BlockingConnectionPool.from_url(text, timeout=limits.STORE_TIME, **options)
        single = Redis.from_pool(pool)
        try:
            if not (await single.info("cluster")).get("cluster_enabled"):
                return single
        except BaseException:
            await single.aclose()
            raise
        await single.aclose()
        return RedisCluster.from_url(text, **options)


def _milliseconds(seconds: float) -> int:
    return max(1, math.ceil(seconds * 1000))
