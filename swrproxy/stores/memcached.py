"""One memcached server. pymemcache blocks, so each of a few threads has a connection of its own."""

import asyncio
import math
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from pymemcache.client.base import Client
from pymemcache.exceptions import MemcacheError, MemcacheServerError, MemcacheUnexpectedCloseError

from swrproxy import limits
from swrproxy.config.addresses import Address
from swrproxy.stores.contract import VITAL, StoreError, StoreFullError, Usage

T = TypeVar("T")
_LONGEST_RELATIVE_EXPIRY = 30 * 86400


class MemcachedStore:
    depth = 8 * limits.STORE_CONNECTIONS  # so that no thread idles while the event loop is busy

    def __init__(self, address: Address) -> None:
        self.name = f"memcached://{address}"
        self._address = address
        self._threads = ThreadPoolExecutor(limits.STORE_CONNECTIONS, "swrproxy-memcached")
        self._clients: dict[int, Client] = {}
        self._outdated: set[int] = set()  # threads that are to connect again

    async def get(self, keys: Sequence[str]) -> list[bytes | None]:
        found = await self._run(lambda client: client.get_many(keys))
        return [found.get(key) for key in keys]

    async def set(self, key: str, value: bytes, seconds: float, worth: float = VITAL) -> None:
        await self._run(lambda client: client.set(key, value, _expiry(seconds)))

    async def touch(self, key: str, seconds: float, worth: float = VITAL) -> bool:
        return bool(await self._run(lambda client: client.touch(key, _expiry(seconds))))

    async def swap(
        self, key: str, old: bytes | None, new: bytes | None, seconds: float, worth: float = VITAL
    ) -> bool:
        def swap(client: Client) -> object:
            if old is None and new is not None:
                return client.add(key, new, _expiry(seconds))
            current, version = client.gets(key)
            if current != old or current is None:
                return current == old
            return client.cas(key, new or b"", version, -1 if new is None else _expiry(seconds))

        return bool(await self._run(swap))

    async def delete(self, key: str) -> None:
        await self._run(lambda client: client.delete(key))

    async def usage(self) -> Usage:
        stats = await self._run(lambda client: client.stats())
        return Usage(int(stats.get(b"bytes", 0)), int(stats.get(b"evictions", 0)))

    async def verify(self) -> None:
        """It has no replicas."""

    async def reset(self) -> None:
        self._outdated.update(list(self._clients))

    async def close(self) -> None:
        await asyncio.to_thread(self._threads.shutdown, cancel_futures=True)
        for client in self._clients.values():
            client.close()

    async def _run(self, work: Callable[[Client], T]) -> T:
        try:
            return await asyncio.get_running_loop().run_in_executor(self._threads, self._call, work)
        except TimeoutError:  # the socket's is the same fault as the caller's own deadline
            raise StoreError(f"no answer in {limits.STORE_TIME:g} s") from None
        except (MemcacheError, OSError, ValueError) as error:
            is_full = type(error) is MemcacheServerError
            raise (StoreFullError if is_full else StoreError)(str(error) or repr(error)) from None

    def _call(self, work: Callable[[Client], T]) -> T:
        if (client := self._clients.get(threading.get_ident())) is None:
            client = self._clients[threading.get_ident()] = Client(
                (self._address.host, self._address.port),
                connect_timeout=limits.STORE_TIME,
                timeout=limits.STORE_TIME,
                no_delay=True,
                default_noreply=False,  # or a losing `add` would say that it won
            )
        elif threading.get_ident() in self._outdated:
            self._outdated.discard(threading.get_ident())
            client.close()
        try:
            return work(client)
        except (MemcacheUnexpectedCloseError, ConnectionResetError, BrokenPipeError):
            return work(client)  # the connection dated from before a restart


def _expiry(seconds: float) -> int:
    """An item may go a second early, and more than 30 days is read as a timestamp."""
    whole = max(1, math.ceil(seconds)) + 1
    return whole if whole <= _LONGEST_RELATIVE_EXPIRY else min(int(time.time()) + whole, 2**31 - 1)
