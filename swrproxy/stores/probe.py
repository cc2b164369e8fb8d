"""Proves that a store server can do our work, by doing each operation on a key of our own."""

import secrets
from collections.abc import Awaitable, Callable

from swrproxy.stores.contract import Server, StoreError

_PROBE_TIME = 10.0
Attempt = Callable[[Callable[[], Awaitable[object]]], Awaitable[object]]


def probe_key(namespace: str, beside: str = "") -> str:
    """In the namespace, where an ACL allows us; and on the same shard as the key `beside`."""
    tag = beside.partition("{")[2].partition("}")[0] or "purges"
    return f"{namespace}:{{{tag}}}:probe:{secrets.token_hex(6)}"


async def probe(attempt: Attempt, server: Server, key: str) -> None:
    """`attempt` runs each step within a deadline of its own. Raises StoreError."""

    async def read_back() -> None:
        if await server.get((key,)) != [b"1"]:
            raise StoreError("a value that was just written is not there")

    async def swap() -> None:
        if not await server.swap(key, b"1", b"2", _PROBE_TIME):
            raise StoreError("compare-and-swap always fails; memcached must run without -C")

    await attempt(lambda: server.set(key, b"1", _PROBE_TIME))
    await attempt(read_back)
    await attempt(lambda: server.touch(key, _PROBE_TIME))
    await attempt(swap)
    await attempt(lambda: server.delete(key))
