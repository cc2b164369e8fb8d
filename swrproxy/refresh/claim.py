"""Among all nodes, is it for this flight to ask the origin?"""

import asyncio
import random
import time

from swrproxy import limits
from swrproxy.policy.entry import Entry, Note
from swrproxy.policy.keys import variant_key
from swrproxy.policy.reasons import Outcome, Reason
from swrproxy.policy.serving import is_open, may_serve_on_error
from swrproxy.refresh.flight import Cause, Failed, Flight, LookAgain, Private, Result, Shared
from swrproxy.refresh.ground import Ground
from swrproxy.refresh.lease import Lease
from swrproxy.refresh.notes import applies
from swrproxy.stores.contract import StoreError

_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.005, 0.1
_CLOCK_SKEW = 2.0


class Claim:
    def __init__(self, flight: Flight, lease: Lease, ground: Ground) -> None:
        self._flight, self._request, self._lease = flight, flight.request, lease
        self._tiers, self._notes, self._ledger = ground.tiers, ground.notes, ground.ledger
        self._queue, self._board, self._clock = ground.queue, ground.board, ground.clock
        self._has_waited = self._has_queued = False

    async def settle(self) -> Result | None:
        """None if this flight is to fetch: it has the lease, or cannot get it in any fair time."""
        try:
            return await self._settle()
        except StoreError:
            return None

    async def _settle(self) -> Result | None:
        flight, pause = self._flight, _SHORTEST_PAUSE
        # The holder may take origin_timeout for each of a slot, the head and the body.
        patience = 3 * self._request.route.settings.origin_timeout + 2 * limits.LEASE_TIME
        deadline = time.monotonic() + patience
        while time.monotonic() < deadline:
            state = await self._lease.look()
            if state.owner is None:
                # A client's own look in the store was only a moment ago.
                has_looked = flight.cause is Cause.MISS and not self._has_waited
                if not has_looked and (result := await self._look_in_store()):
                    return result
                if state.note and (result := self._heed(state.note)):
                    return result
                if not await self._is_with_a_worker():
                    if not await self._lease.take():
                        continue
                    await self._ledger.sync()
                    return await self._look_in_store()
            if not self._is_worth_watching():
                return LookAgain()  # the next request will
            self._has_waited = True
            await asyncio.sleep(pause * random.uniform(0.8, 1))
            pause = min(1.5 * pause, _LONGEST_PAUSE)
        return None

    def _is_worth_watching(self) -> bool:
        """Whether to go on polling the store while the fetch is in other hands.

        After a 202 that only serves to tell pollers the time elapsed, so only a few flights do it.
        """
        if self._flight.waiters:
            return True
        return self._flight.cause is Cause.MISS and len(self._board) <= limits.WATCHING_FLIGHTS

    async def _look_in_store(self) -> Result | None:
        request = self._request
        entry = self._flight.copy = await self._tiers.load(request)
        if entry and self._will_do(entry):
            self._notes.set(request, None)
            return Shared(entry, variant_key(request, entry.vary), Reason.COLLAPSED, 0)
        if self._tiers.key_of(request) != self._flight.key:
            return LookAgain()
        return None

    def _will_do(self, entry: Entry) -> bool:
        flight = self._flight
        if entry.version == flight.seen or not (entry.reusable and is_open(entry, self._request)):
            return False
        if flight.is_forced:
            return entry.requested >= flight.started
        just_came = self._has_waited and entry.received >= flight.started - _CLOCK_SKEW
        return just_came or self._clock() < entry.fresh_until

    def _heed(self, note: Note) -> Result | None:
        """What follows from the note that the lease's last holder left."""
        request, flight, now = self._request, self._flight, self._clock()
        self._notes.adopt(request, note)
        copy = self._tiers.best(request, flight.copy)
        if not flight.heeds_notes or not applies(note, request):
            return None
        if not note.failures:
            if now >= note.until or (copy and copy.received > note.at):
                return None
            self._tiers.withdraw(request, copy)
            return Private(note.reason)
        can_wait = flight.is_background or (copy and may_serve_on_error(copy, request, now))
        is_our_failure = (
            self._has_waited and note.at > flight.started and note.reason.outcome is Outcome.ERROR
        )
        if is_our_failure or (can_wait and now < note.until):
            return Failed(note.reason, note.status)
        return None

    async def _is_with_a_worker(self) -> bool:
        if not (self._queue and self._flight.may_queue):
            return False
        if self._has_queued:
            return await self._queue.still_has(self._flight)
        self._has_queued = True
        return await self._queue.offer(self._flight)
