"""Of all the workers and nodes that want a key, decides which one asks the origin.

The one that takes the key's lease does. The others poll the store until its answer is there, or a
marker that says why there is none. Without the store, or after a very long wait, each fetches.
"""

import asyncio
import random
import time
from dataclasses import dataclass
from typing import Protocol

from swrproxy import limits
from swrproxy.entries.lease import Lease
from swrproxy.entries.ledger import Ledger
from swrproxy.entries.markers import Markers
from swrproxy.entries.tiers import Tiers
from swrproxy.flights.flight import Flight
from swrproxy.flights.results import Failed, Private, Result, Retry, Shared
from swrproxy.policy.entry import Entry, HitForPass, Marker
from swrproxy.policy.reasons import Outcome, Reason
from swrproxy.policy.reuse.serving import applies, is_open, may_serve_on_error
from swrproxy.stores.contract import StoreError
from swrproxy.tasks import Clock

_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.005, 0.1
_CLOCK_SKEW = 2.0


class JobQueue(Protocol):
    async def offer(self, flight: Flight) -> bool:
        """Whether a queue worker will do the flight's fetch."""

    async def still_has(self, flight: Flight) -> bool: ...


@dataclass
class Election:
    tiers: Tiers
    markers: Markers
    ledger: Ledger
    queue: JobQueue | None
    clock: Clock

    async def run(self, flight: Flight) -> Result | None:
        """The flight's result if it need not ask the origin, and None if it must."""
        try:
            return await self._run(flight, flight.lease) if flight.lease else None
        except StoreError:
            return None

    async def _run(self, flight: Flight, lease: Lease) -> Result | None:
        pause, has_waited, has_offered = _SHORTEST_PAUSE, False, False
        # The holder may take origin_timeout for each of a slot, the head and the body.
        patience = 3 * flight.request.route.settings.origin_timeout + 2 * limits.LEASE_TIME
        deadline, max_wait = time.monotonic() + patience, flight.request.route.settings.max_wait
        while time.monotonic() < deadline:
            state = await lease.look()
            if state.owner is None:
                # A client's own look in the store was only a moment ago.
                has_looked = flight.is_miss and not has_waited
                if not has_looked and (result := await self._look_in_store(flight, has_waited)):
                    return result
                if state.marker and (
                    result := self._apply_marker(flight, state.marker, has_waited)
                ):
                    return result
                is_queued = False
                is_on_this_disk = flight.copy and flight.copy.slices
                if self.queue and not (flight.is_awaited or is_on_this_disk):
                    ask = self.queue.still_has if has_offered else self.queue.offer
                    is_queued, has_offered = await ask(flight), True
                if not is_queued:
                    if not await lease.take():
                        continue
                    await self.ledger.sync()
                    return await self._look_in_store(flight, has_waited)
            elif max_wait and state.since and self.clock() - state.since >= max_wait:
                await flight.declare_overdue()
            if not flight.is_worth_watching:
                if entry := self.tiers.memory.peek(flight.request):
                    entry.is_refreshed_elsewhere = True
                return Retry()  # the key's next request will find what the other has stored
            has_waited = True
            await asyncio.sleep(pause * random.uniform(0.8, 1))
            pause = min(1.5 * pause, _LONGEST_PAUSE)
        return None

    async def _look_in_store(self, flight: Flight, has_waited: bool) -> Result | None:
        request = flight.request
        flight.copy = entry = await self.tiers.load(request)
        if entry and self._is_new_enough(flight, entry, has_waited):
            self.markers.set(request, None)
            return Shared(entry, Reason.COLLAPSED, 0)
        return Retry() if self.tiers.memory.key_of(request) != flight.key else None

    def _is_new_enough(self, flight: Flight, entry: Entry, has_waited: bool) -> bool:
        if entry.version == flight.purpose.replaces:
            return False
        if not (entry.reusable and is_open(entry, flight.request)):
            return False
        if flight.purpose.is_forced:
            return entry.requested >= flight.started
        just_came = has_waited and entry.received >= flight.started - _CLOCK_SKEW
        return just_came or self.clock() < entry.fresh_until

    def _apply_marker(self, flight: Flight, marker: Marker, has_waited: bool) -> Result | None:
        """What follows from the marker that the lease's last holder left."""
        request, now = flight.request, self.clock()
        self.markers.adopt(request, marker)
        copy = self.tiers.memory.latest(request, flight.copy)
        if flight.purpose.skips_markers or not applies(marker, request):
            return None
        if isinstance(marker, HitForPass):
            if now >= marker.until or (copy and copy.received > marker.at):
                return None
            self.tiers.invalidate(request, copy)
            return Private(marker.reason)
        can_wait = flight.is_background or (copy and may_serve_on_error(copy, request, now))
        is_our_failure = (
            has_waited and marker.at > flight.started and marker.reason.outcome is Outcome.ERROR
        )
        if is_our_failure or (can_wait and now < marker.until):
            return Failed(marker.reason, marker.status)
        return None
