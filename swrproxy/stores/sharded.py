"""Several servers as one store, by rendezvous hashing.

A key's server depends only on the list of names, in any order, and never on which servers are up:
moving keys off a dead server would bring old values back when it returned.
"""

import asyncio
from collections.abc import Mapping, Sequence
from hashlib import blake2b

from swrproxy.stores.contract import VITAL, Store


class Sharded:
    def __init__(self, servers: Mapping[str, Store]) -> None:
        self._servers = servers

    def _server(self, key: str) -> Store:
        tag = key.partition("{")[2].partition("}")[0] or key
        name = max(self._servers, key=lambda name: blake2b(f"{name} {tag}".encode()).digest())
        return self._servers[name]

    async def get(self, keys: Sequence[str]) -> list[bytes | None]:
        groups: dict[Store, list[str]] = {}
        for key in keys:
            groups.setdefault(self._server(key), []).append(key)
        found: dict[str, bytes | None] = {}
        for server, own in groups.items():
            found.update(zip(own, await server.get(own), strict=True))
        return [found[key] for key in keys]

    async def set(self, key: str, value: bytes, seconds: float, worth: float = VITAL) -> None:
        await self._server(key).set(key, value, seconds, worth)

    async def touch(self, key: str, seconds: float, worth: float = VITAL) -> bool:
        return await self._server(key).touch(key, seconds, worth)

    async def swap(
        self, key: str, old: bytes | None, new: bytes | None, seconds: float, worth: float = VITAL
    ) -> bool:
        return await self._server(key).swap(key, old, new, seconds, worth)

    async def delete(self, key: str) -> None:
        await self._server(key).delete(key)

    async def close(self) -> None:
        await asyncio.gather(*(server.close() for server in self._servers.values()))
