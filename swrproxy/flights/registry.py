"""Starts flights, one per key, and knows those that are under way."""

import asyncio
from collections.abc import Callable, Iterator

from swrproxy.entries.memory import MemoryTier
from swrproxy.flights.fetch import Fetch
from swrproxy.flights.flight import Cause, Flight
from swrproxy.flights.results import LookAgain, Result
from swrproxy.origin.exchange import Inform
from swrproxy.policy.entry import Entry
from swrproxy.policy.requests.keys import flight_key
from swrproxy.policy.requests.request import Request
from swrproxy.policy.reuse.serving import client_directives
from swrproxy.tasks import Clock, Tasks

_ATTEMPTS = 3


class Flights:
    def __init__(self, memory: MemoryTier, fetch: Callable[[Flight], Fetch], clock: Clock) -> None:
        self.tasks = Tasks()
        self._memory, self._fetch, self._clock = memory, fetch, clock
        self._open: dict[bytes, Flight] = {}
        self._running: dict[Flight, asyncio.Task[None]] = {}

    def __iter__(self) -> Iterator[Flight]:
        return iter(self._running)

    def __len__(self) -> int:
        return len(self._running)

    def find(self, request: Request) -> Flight | None:
        return self._open.get(flight_key(self._memory.key_of(request), request))

    def start_for_client(
        self, request: Request, copy: Entry | None, inform: Inform | None, *, solo: bool
    ) -> Flight:
        """`copy` is what was stored and would not do. Only this client is sent 1xx answers."""
        seen, is_forced = copy.version if copy else None, bool(copy and client_directives(request))
        return self._start(request, Cause.MISS, seen, copy, is_forced, solo, inform)

    def start_refresh(
        self, request: Request, seen: tuple[float, float] | None, cause: Cause
    ) -> Flight:
        return self._start(request, cause, seen, None, cause is Cause.MANUAL, False)

    def _start(
        self,
        request: Request,
        cause: Cause,
        seen: tuple[float, float] | None,
        copy: Entry | None,
        is_forced: bool,
        solo: bool,
        inform: Inform | None = None,
    ) -> Flight:
        key, now = self._memory.key_of(request), self._clock()
        flight = Flight(
            request,
            key,
            cause,
            now,
            self._open,
            seen=seen,
            copy=copy,
            is_forced=is_forced,
            is_solo=solo,
        )
        self._running[flight] = self.tasks.spawn(self._fetch(flight).run(inform))
        self._running[flight].add_done_callback(lambda _: self._running.pop(flight))
        return flight

    def when_over(self, flight: Flight, call: Callable[[], None]) -> None:
        self._running[flight].add_done_callback(lambda _: call())

    async def fill(
        self, request: Request, seen: tuple[float, float] | None, cause: Cause
    ) -> Result:
        """Fetch now, here, after any flight that is under way, and wait until it is stored."""
        result: Result = LookAgain()
        for _ in range(_ATTEMPTS):
            if earlier := self.find(request):
                await earlier.wait_until_finished()
                entry = self._memory.get(request)
                if cause is not Cause.MANUAL and entry and entry.version != seen and earlier.result:
                    return earlier.result
            flight = self.find(request) or self.start_refresh(request, seen, cause)
            flight.keep_off_the_queue()
            if cause in (Cause.MANUAL, Cause.WARM):
                flight.ignore_markers()
            result = await flight.wait()
            await flight.wait_until_finished()
            if not isinstance(result, LookAgain):
                return flight.failure or result
        return result
