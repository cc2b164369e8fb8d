"""Starts flights, one per key, and knows those that are under way."""

import asyncio
from collections.abc import Iterator

from swrproxy.policy.request import Request
from swrproxy.refresh.fetch import Fetch
from swrproxy.refresh.flight import Cause, Flight, LookAgain, Result, flight_key
from swrproxy.refresh.ground import Ground
from swrproxy.tasks import Tasks

_ATTEMPTS = 3


class Flights:
    def __init__(self, ground: Ground) -> None:
        self.ground = ground
        self.tasks = Tasks()
        self._running: dict[Flight, asyncio.Task[None]] = {}

    def __iter__(self) -> Iterator[Flight]:
        return iter(self._running)

    def __len__(self) -> int:
        return len(self._running)

    def find(self, request: Request) -> Flight | None:
        return self.ground.board.get(flight_key(self.ground.tiers.key_of(request), request))

    def start(
        self,
        request: Request,
        seen: tuple[float, float] | None,
        cause: Cause,
        *,
        solo: bool = False,
    ) -> Flight:
        """The flight runs from the next turn of the loop, so the caller can still adjust it."""
        ground = self.ground
        flight = Flight(request, ground.tiers.key_of(request), seen, cause, ground.clock())
        flight.is_solo = solo
        ground.board.list_also(flight, flight.key)
        self._running[flight] = self.tasks.spawn(Fetch(flight, ground).run())
        self._running[flight].add_done_callback(lambda _: self._running.pop(flight))
        return flight

    def when_over(self, flight: Flight) -> asyncio.Task[None]:
        return self._running[flight]

    async def fill(
        self, request: Request, seen: tuple[float, float] | None, cause: Cause
    ) -> Result:
        """Fetch now, here, after any flight that is under way, and wait until it is stored."""
        result: Result = LookAgain()
        for _ in range(_ATTEMPTS):
            if earlier := self.find(request):
                await earlier.landed.wait()
                entry = self.ground.tiers.peek(request)
                if cause is not Cause.MANUAL and entry and entry.version != seen and earlier.result:
                    return earlier.result
            flight = self.find(request) or self.start(request, seen, cause)
            flight.may_queue = False
            flight.heeds_notes = cause not in (Cause.MANUAL, Cause.WARM)
            result = await flight.wait()
            await flight.landed.wait()
            if not isinstance(result, LookAgain):
                return flight.failure or result
        return result
