"""What each worker of a node answers, so that an admin request speaks for all of them."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from itertools import islice
from typing import Any, Protocol

import msgspec

from swrproxy.entries.ledger import Ledger
from swrproxy.entries.switches import Setting, Switches
from swrproxy.flights.registry import Flights
from swrproxy.policy.purging.index import Purge
from swrproxy.stores.contract import StoreError
from swrproxy.stores.guard import Guard
from swrproxy.tasks import Clock
from swrproxy.telemetry.log import redacted
from swrproxy.telemetry.metrics import Sample

_FLIGHTS_SHOWN = 50


class Team(Protocol):
    async def ask_all(self, question: str, *arguments: object) -> list[Any]:
        """Every worker's answer, this one's too. None for a worker that gave none in time."""


class Member:
    """Also the whole team, where there is one worker. Arguments and answers are plain data."""

    def __init__(
        self,
        flights: Flights,
        ledger: Ledger,
        clock: Clock,
        switches: Switches,
        stores: list[Guard],
        samples: Callable[[], Iterable[Sample]],
    ) -> None:
        self._flights, self._switches, self._samples = flights, switches, samples
        self._ledger, self._clock = ledger, clock
        self._stores = stores
        self.lane = "none"
        self.is_draining = False
        self.questions: dict[str, Callable[..., Awaitable[Any]]] = {
            answer.__name__: answer
            for answer in (self.health, self.report, self.learn_purges, self.switch)
        }

    async def ask_all(self, question: str, *arguments: object) -> list[Any]:
        return [await self.questions[question](*arguments)]

    async def health(self) -> dict[str, str]:
        return {
            "status": "draining" if self.is_draining else "ready",
            "mode": self._switches.setting.mode,
            "store": "down" if any(store.trouble for store in self._stores) else "up",
        }

    async def report(self) -> dict[str, Any]:
        now = self._clock()
        flights = [
            {
                "url": redacted(flight.request.url),
                "route": flight.request.route.name,
                "cause": flight.purpose.cause.value,
                "seconds": round(now - flight.started, 1),
                "waiters": flight.waiters,
            }
            for flight in islice(self._flights, _FLIGHTS_SHOWN)
        ]
        own = [("workers", (), 1), ("tasks", (), len(asyncio.all_tasks()))]
        return {"samples": [*self._samples(), *own], "flights": flights, "lane": self.lane}

    async def learn_purges(self, packed: bytes, are_stored: bool) -> bool:
        if are_stored:
            with suppress(StoreError):
                await self._ledger.sync()
                return True
        for purge in msgspec.msgpack.decode(packed, type=list[Purge]):
            if are_stored:
                self._ledger.add_here(purge)
            elif not self._ledger.owes(purge):  # whichever worker reaches the store first sends it
                self._ledger.add(purge)
        return True

    async def switch(self, mode: str, paused: bool, version: int) -> bool:
        self._switches.adopt(Setting(mode, paused, version))
        return True
