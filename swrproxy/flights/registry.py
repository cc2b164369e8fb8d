"""Starts flights, one per key, and knows those that are under way."""

import asyncio
from collections.abc import Callable, Iterator

from swrproxy.entries.markers import Markers
from swrproxy.entries.memory import MemoryTier
from swrproxy.flights.fetch import Fetch
from swrproxy.flights.flight import Cause, Flight, Purpose
from swrproxy.flights.results import Result, Retry
from swrproxy.policy.entry import Entry, Version
from swrproxy.policy.requests.request import Request
from swrproxy.policy.requests.variants import flight_key
from swrproxy.tasks import Clock, Tasks

_ATTEMPTS = 3


class Flights:
    def __init__(
        self, memory: MemoryTier, markers: Markers, fetch: Callable[[Flight], Fetch], clock: Clock
    ) -> None:
        self.tasks = Tasks()
        self._memory, self._markers, self._fetch, self._clock = memory, markers, fetch, clock
        self._open: dict[bytes, Flight] = {}
        self._running: dict[Flight, asyncio.Task[None]] = {}

    def __iter__(self) -> Iterator[Flight]:
        return iter(self._running)

    def __len__(self) -> int:
        return len(self._running)

    def find(self, request: Request) -> Flight | None:
        return self._open.get(flight_key(self._memory.key_of(request), request))

    def start(self, request: Request, purpose: Purpose, copy: Entry | None = None) -> Flight:
        """`copy` is what was stored and would not do."""
        key = self._memory.key_of(request)
        lease = None if purpose.is_solo else self._markers.lease(request)
        flight = Flight(request, key, purpose, lease, self._clock(), self._open)
        flight.copy = copy
        self._running[flight] = self.tasks.spawn(self._fetch(flight).run())
        self._running[flight].add_done_callback(lambda _: self._running.pop(flight))
        return flight

    def when_over(self, flight: Flight, call: Callable[[], None]) -> None:
        self._running[flight].add_done_callback(lambda _: call())

    async def fill(self, request: Request, replaces: Version | None, cause: Cause) -> Result:
        """Fetch now, here, after any flight that is under way, and wait until it is stored."""
        is_manual = cause is Cause.MANUAL
        skips_markers = is_manual or cause is Cause.WARM
        purpose = Purpose(cause, replaces, is_forced=is_manual, skips_markers=skips_markers)
        for _ in range(_ATTEMPTS):
            if earlier := self.find(request):
                result, entry = await earlier.finished(), self._memory.get(request)
                if not is_manual and entry and entry.version != replaces:
                    return result
            flight = self.find(request) or self.start(request, purpose)
            flight.is_awaited = True
            await flight.wait()
            if not isinstance(result := await flight.finished(), Retry):
                break
        return result
