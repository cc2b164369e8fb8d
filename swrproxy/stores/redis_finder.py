"""Finds the Redis server to use: a listed primary, a cluster, or the one that sentinels name."""

import asyncio
import logging
import ssl
from collections import Counter
from contextlib import suppress
from typing import Any

from redis.asyncio import BlockingConnectionPool, Redis, RedisCluster
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import AuthenticationError, RedisClusterException, RedisError, ResponseError

from swrproxy import limits
from swrproxy.config.addresses import Address, StoreUrl
from swrproxy.stores.contract import StoreError

ERRORS = (RedisError, RedisClusterException, OSError)
_ASK_TIME = 0.4 * limits.STORE_TIME  # so that one frozen server leaves time for the others

# The guard reports an outage once. This client would also log each of its own failed attempts.
logging.getLogger("redis.asyncio.cluster").setLevel(logging.CRITICAL)


class Finder:
    def __init__(self, url: StoreUrl, connections: int) -> None:
        self._url, self._connections = url, connections
        self._service, _, database = url.path[1:].partition("/")
        self._has_sentinels = url.scheme.endswith("+sentinel")
        self._database = database if self._has_sentinels else self._service
        self._sentinels: dict[Address, Redis] = {}
        self._found: Address | None = None

    async def connect(self) -> Redis | RedisCluster:
        """Raises StoreError, or one of ERRORS."""
        servers = [await self._named_primary()] if self._has_sentinels else self._url.servers
        clients = [self._client(server, self._url.userinfo, self._database) for server in servers]
        chosen, faults = None, []
        try:
            patience = _ASK_TIME if clients[1:] else None
            roles = await asyncio.gather(
                *(asyncio.wait_for(_role(client), patience) for client in clients),
                return_exceptions=True,
            )
            for server, client, role in zip(servers, clients, roles, strict=True):
                if role == "cluster":
                    return self._cluster(server)
                if role == "master":
                    chosen, self._found = client, server
                    return chosen
                fault = _ROLE_FAULTS.get(str(role)) or str(role) or "no answer"
                faults.append(fault if str(server) in fault else f"{server}: {fault}")
            raise StoreError("; ".join(faults))
        finally:
            for client in clients:
                if client is not chosen:
                    await client.aclose()

    async def verify(self, client: Redis | RedisCluster) -> None:
        """A replaced primary may go on answering reads, and even writes. Raises StoreError."""
        if isinstance(client, RedisCluster):
            return
        if await _role(client) != "master":
            raise StoreError(f"{self._found}: {_ROLE_FAULTS['replica']}")
        named = self._found
        if self._has_sentinels:
            with suppress(StoreError):  # without its sentinels, the primary is still the primary
                named = await self._named_primary()
        if named != self._found:
            raise StoreError(f"the sentinels name {named} as the primary now")

    async def _named_primary(self) -> Address:
        asking = (asyncio.wait_for(self._ask(each), _ASK_TIME) for each in self._url.servers)
        answers = await asyncio.gather(*asking, return_exceptions=True)
        if votes := Counter(answer for answer in answers if isinstance(answer, Address)):
            return votes.most_common(1)[0][0]
        if None in answers:
            raise StoreError(f"no sentinel knows the service {self._service!r}")
        raise StoreError(f"no sentinel answers: {str(answers[0]) or 'no answer'}")

    async def _ask(self, sentinel: Address) -> Address | None:
        """A sentinel is given the servers' password only if it has none of its own, and asks."""
        question = ("SENTINEL", "GET-MASTER-ADDR-BY-NAME", self._service)
        own = self._url.sentinel_userinfo
        client: Any = self._sentinels.get(sentinel) or self._client(sentinel, own, "")
        self._sentinels[sentinel] = client
        try:
            named = await client.execute_command(*question)
        except AuthenticationError:
            if own:
                raise
            await client.aclose()
            client = self._sentinels[sentinel] = self._client(sentinel, self._url.userinfo, "")
            named = await client.execute_command(*question)
        return Address(named[0].decode(), int(named[1])) if named else None

    def _client(self, server: Address, userinfo: str, database: str) -> Redis:
        text, options = self._settings(server, userinfo, database)
        pool = BlockingConnectionPool.from_url(text, timeout=limits.STORE_TIME, **options)
        return Redis.from_pool(pool)

    def _cluster(self, server: Address) -> RedisCluster:
        text, options = self._settings(server, self._url.userinfo, self._database)
        return RedisCluster.from_url(text, **options)

    def _settings(
        self, server: Address, userinfo: str, database: str
    ) -> tuple[str, dict[str, Any]]:
        scheme, login = self._url.scheme.partition("+")[0], f"{userinfo}@" if userinfo else ""
        options: dict[str, Any] = {
            "socket_connect_timeout": limits.STORE_TIME,
            "socket_timeout": None,  # every caller has a deadline of its own
            "max_connections": self._connections,
            "protocol": 2,
            # Once, for a connection that dates from before a restart.
            "retry": Retry(NoBackoff(), 1),
        }
        if scheme == "rediss":  # as for origins, in config/build.py
            options["ssl_exclude_verify_flags"] = [ssl.VERIFY_X509_STRICT]
            options["ssl_include_verify_flags"] = [ssl.VERIFY_X509_PARTIAL_CHAIN]
        return f"{scheme}://{login}{server}/{database}?{self._url.query}", options

    async def close(self) -> None:
        while self._sentinels:
            await self._sentinels.popitem()[1].aclose()


_ROLE_FAULTS = {
    "replica": "it is a replica; list the primary too, or use redis+sentinel://",
    "sentinel": "it is a sentinel; write the URL as redis+sentinel://HOSTS/SERVICE",
}


async def _role(client: Any) -> str:
    """By HELLO, which no ACL can forbid."""
    try:
        said = await client.execute_command("HELLO", 2)
    except AuthenticationError:
        raise StoreError("it wants a password, or another one") from None
    except ResponseError:  # a proxy in front of Redis
        return "master"
    facts = dict(zip(said[::2], said[1::2], strict=True))
    mode = facts.get(b"mode")
    return str(
        (mode if mode in (b"cluster", b"sentinel") else facts.get(b"role", b"master")).decode()
    )
