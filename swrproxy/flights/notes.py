"""What came of a key's last fetch when it stored nothing.

Each worker keeps notes in its memory tier. Other nodes find one where the key's lease was.
"""

import random
from contextlib import suppress

from swrproxy import limits
from swrproxy.entries.lease import Lease
from swrproxy.entries.memory import SMALL_OVERHEAD
from swrproxy.entries.tiers import Tiers
from swrproxy.flights.flight import flight_key
from swrproxy.policy.entry import Note
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests.keys import variant_key
from swrproxy.policy.requests.request import Request
from swrproxy.policy.reuse.serving import backoff
from swrproxy.stores.contract import Store, StoreError
from swrproxy.tasks import Clock, Tasks


class Notes:
    def __init__(self, tiers: Tiers, store: Store, tasks: Tasks, clock: Clock) -> None:
        self._tiers, self._store, self._tasks, self._clock = tiers, store, tasks, clock

    def lease(self, key: bytes, request: Request) -> Lease | None:
        if self._tiers.shared is None:
            return None
        name = f"{self._tiers.shared.name(key)}:lease:{request.credentials}"
        return Lease(self._store, name, self._tasks)

    def get(self, request: Request) -> Note | None:
        """This worker's note, however old."""
        note = self._tiers.memory.table.get(self._key(request))
        return note if type(note) is Note and applies(note, request) else None

    def set(self, request: Request, note: Note | None) -> None:
        key, table = self._key(request), self._tiers.memory.table
        if note:
            table.put(key, note, len(key) + SMALL_OVERHEAD)
        else:
            table.delete(key)

    async def recall(self, request: Request) -> Note | None:
        """The later of this worker's note and the store's."""
        if lease := self.lease(self._tiers.memory.key_of(request), request):
            with suppress(StoreError):
                self.adopt(request, (await lease.look()).note)
        return self.get(request)

    def adopt(self, request: Request, note: Note | None) -> None:
        if note and applies(note, request) and note.at >= (self.get(request) or note).at:
            self.set(request, note)

    def erase(self, request: Request) -> None:
        """The key has proved cacheable after all."""
        self.set(request, None)
        if lease := self.lease(self._tiers.memory.key_of(request), request):
            self._tasks.spawn(_erase(lease))

    def uncacheable(self, request: Request, reason: Reason, status: int, cause: str = "") -> Note:
        now = self._clock()
        note = Note(
            reason, now, now + limits.NOTE_TIME, status, rules=request.route.rules, cause=cause
        )
        self.set(request, note)
        return note

    def failed(
        self, request: Request, reason: Reason, status: int, retry_after: float = 0, cause: str = ""
    ) -> Note:
        now, last = self._clock(), self.get(request)
        failures = 1 + (last.failures if last and is_recent(last, now) else 0)
        until = now + backoff(failures, retry_after, random.random())
        self.set(request, note := Note(reason, now, until, status, failures, cause=cause))
        return note

    def _key(self, request: Request) -> bytes:
        key = self._tiers.memory.key_of(request)
        if request.route.vary and key == request.key:  # the route's variants are known beforehand
            key = variant_key(request, tuple(sorted(request.route.vary)))
        return flight_key(key, request)


def applies(note: Note, request: Request) -> bool:
    return bool(note.failures) or note.rules == request.route.rules


def is_recent(note: Note, now: float) -> bool:
    return now < note.until + limits.NOTE_TIME


async def _erase(lease: Lease) -> None:
    with suppress(StoreError):
        if (await lease.look()).note and await lease.take():
            await lease.release()
