"""`max_concurrency` over all nodes: N leases in the store, one for each request in flight.

A worker that finds none free leaves a wish with its rank. Others of no better rank then leave it
the next free slot, so clients go before refreshes across nodes, and equals take turns.
"""

import asyncio
import random
import secrets
import time
from contextlib import suppress

from swrproxy.entries.lease import Lease
from swrproxy.entries.records import store_name
from swrproxy.origin.limiter import Release
from swrproxy.stores.contract import Store, StoreError
from swrproxy.tasks import Tasks

_WISH_TIME = 1.0
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.002, 0.05


class Slots:
    def __init__(self, store: Store, namespace: str, origin: str, size: int, tasks: Tasks) -> None:
        name = store_name(namespace, origin.encode())
        self._store, self._tasks = store, tasks
        self._keys = [f"{name}:slot:{number}" for number in range(size)]
        self._wish_key, self._me = f"{name}:wish", secrets.token_hex(8).encode()
        self._pause, self._renew_at = _SHORTEST_PAUSE, 0.0
        self._freed = asyncio.Event()

    async def take(self, rank: int) -> Release | None:
        try:
            return await self._take(b"%d" % rank)
        except StoreError:
            return lambda: None  # without the store, the limit holds per worker

    async def _take(self, rank: bytes) -> Release | None:
        self._freed.clear()
        *holders, wish = await self._store.get((*self._keys, self._wish_key))
        free = [key for key, holder in zip(self._keys, holders, strict=True) if holder is None]
        is_mine = wish is not None and wish.endswith(self._me)
        must_yield = wish is not None and not is_mine and wish[:1] <= rank
        if len(free) > must_yield:
            lease = Lease(self._store, random.choice(free), self._tasks)
            self._pause = _SHORTEST_PAUSE
            if not await lease.take():
                return None
            if is_mine:  # not before, or another worker would see the slot free and unwanted
                with suppress(StoreError):
                    await self._store.swap(self._wish_key, wish, None, 0)
            return lambda: self._give_back(lease)
        if not must_yield and (wish != rank + self._me or time.monotonic() > self._renew_at):
            self._renew_at = time.monotonic() + _WISH_TIME / 2
            await self._store.swap(self._wish_key, wish, rank + self._me, _WISH_TIME)
        with suppress(TimeoutError):
            async with asyncio.timeout(self._pause):
                await self._freed.wait()
        self._pause = min(1.5 * self._pause, _LONGEST_PAUSE)
        return None

    def _give_back(self, lease: Lease) -> None:
        self._tasks.spawn(lease.release()).add_done_callback(lambda _: self._freed.set())
