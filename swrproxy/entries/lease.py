"""A key in the store that one process holds, renews while it works, and alone releases."""

import asyncio
import secrets
from contextlib import suppress

from swrproxy import limits
from swrproxy.entries.records import LEASES, LeaseRecord
from swrproxy.policy.entry import Marker
from swrproxy.stores.contract import ORDINARY, Store, StoreError
from swrproxy.tasks import Tasks


class Lease:
    def __init__(self, store: Store, key: str, tasks: Tasks, since: float = 0.0) -> None:
        self._store, self._key, self._tasks = store, key, tasks
        self._mine = LEASES.dump(key, LeaseRecord(secrets.token_hex(12), None, since))
        self._seen: bytes | None = None
        self._may_hold = False
        self._timer: asyncio.TimerHandle | None = None
        self._changing = asyncio.Lock()

    async def look(self) -> LeaseRecord:
        """Who else holds it, or what its last holder left. Raises StoreError."""
        (self._seen,) = await self._store.get((self._key,))
        record = None if self._seen == self._mine else LEASES.load(self._key, self._seen)
        return record or LeaseRecord()

    async def take(self) -> bool:
        """Take it, unless it has changed since `look`. Raises StoreError."""
        self._may_hold = True  # even if the store's answer never comes
        if not await self._store.swap(self._key, self._seen, self._mine, limits.LEASE_TIME):
            return False
        self._renew_later()
        return True

    async def confirm(self) -> bool:
        """Renew it, or take it again if it lapsed. False if another process has it now."""
        async with self._changing:
            with suppress(StoreError):
                for old in (self._mine, None) if self._timer else ():
                    if await self._store.swap(self._key, old, self._mine, limits.LEASE_TIME):
                        return True
                return self._timer is None
        return True

    async def release(self, marker: Marker | None = None, seconds: float = 0) -> None:
        """Let go, leaving a marker in its place for this long."""
        if self._timer:
            self._timer.cancel()
            self._timer = None
        if self._may_hold:
            self._may_hold = False
            left = LEASES.dump(self._key, LeaseRecord(None, marker)) if marker else None
            async with self._changing:
                with suppress(StoreError):
                    await self._store.swap(self._key, self._mine, left, seconds, ORDINARY)

    def release_in(self, seconds: float) -> None:
        """Let the others fetch too, if the work takes longer than this."""
        if self._timer:
            self._timer.cancel()
            self._timer = asyncio.get_running_loop().call_later(
                seconds, lambda: self._tasks.spawn(self.release())
            )

    def _renew_later(self) -> None:
        self._timer = asyncio.get_running_loop().call_later(limits.LEASE_TIME / 4, self._renew)

    def _renew(self) -> None:
        self._renew_later()
        if not self._changing.locked():
            self._tasks.spawn(self.confirm())
