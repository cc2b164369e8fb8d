"""What came of a key's last fetch when it stored nothing: hit-for-pass, or a backoff.

Each worker keeps markers in its memory tier. Other nodes find one where the key's lease was.
"""

import random
from contextlib import suppress

from swrproxy import limits
from swrproxy.entries.lease import Lease
from swrproxy.entries.memory import SMALL_OVERHEAD, MemoryTier
from swrproxy.entries.records import store_name
from swrproxy.policy.entry import Backoff, HitForPass, Marker
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests.request import Request
from swrproxy.policy.requests.variants import flight_key, variant_key
from swrproxy.policy.reuse.serving import applies, backoff_time, is_recent
from swrproxy.stores.contract import Store, StoreError
from swrproxy.tasks import Clock, Tasks


class Markers:
    def __init__(
        self, memory: MemoryTier, store: Store | None, namespace: str, tasks: Tasks, clock: Clock
    ) -> None:
        self._memory, self._store, self._namespace = memory, store, namespace
        self._tasks, self._clock = tasks, clock

    def lease(self, request: Request) -> Lease | None:
        """The key's lease, not yet taken. It and the marker share one place in the store."""
        if self._store is None:
            return None
        name = store_name(self._namespace, self._memory.key_of(request))
        return Lease(self._store, f"{name}:lease:{request.credentials}", self._tasks, self._clock())

    def get(self, request: Request) -> Marker | None:
        """This worker's marker, however old."""
        marker = self._memory.table.get(self._key(request))
        return marker if isinstance(marker, Marker) and applies(marker, request) else None

    def set(self, request: Request, marker: Marker | None) -> None:
        key, table = self._key(request), self._memory.table
        if marker:
            table.put(key, marker, len(key) + SMALL_OVERHEAD)
        else:
            table.delete(key)

    async def load(self, request: Request) -> Marker | None:
        """The later of this worker's marker and the store's."""
        if lease := self.lease(request):
            with suppress(StoreError):
                self.adopt(request, (await lease.look()).marker)
        return self.get(request)

    def adopt(self, request: Request, marker: Marker | None) -> None:
        if marker and applies(marker, request) and marker.at >= (self.get(request) or marker).at:
            self.set(request, marker)

    def erase(self, request: Request) -> None:
        """The key has proved cacheable after all."""
        self.set(request, None)
        if lease := self.lease(request):
            self._tasks.spawn(_erase(lease))

    def uncacheable(self, request: Request, reason: Reason, status: int, cause: str = "") -> Marker:
        now, rules = self._clock(), request.route.rules
        until = now + limits.MARKER_TIME
        marker = HitForPass(rules, reason=reason, at=now, until=until, status=status, cause=cause)
        self.set(request, marker)
        return marker

    def failed(
        self, request: Request, reason: Reason, status: int, retry_after: float = 0, cause: str = ""
    ) -> Backoff:
        now, last = self._clock(), self.get(request)
        failures = 1 + (last.failures if isinstance(last, Backoff) and is_recent(last, now) else 0)
        until = now + backoff_time(failures, retry_after, random.random())
        marker = Backoff(failures, reason=reason, at=now, until=until, status=status, cause=cause)
        self.set(request, marker)
        return marker

    def _key(self, request: Request) -> bytes:
        key = self._memory.key_of(request)
        if request.route.vary and key == request.key:  # the route's variants are known beforehand
            key = variant_key(request, tuple(sorted(request.route.vary)))
        return flight_key(key, request)


async def _erase(lease: Lease) -> None:
    with suppress(StoreError):
        if (await lease.look()).marker and await lease.take():
            await lease.release()
