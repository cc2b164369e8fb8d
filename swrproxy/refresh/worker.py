"""`swrproxy worker`: takes jobs from the queue and runs each as a flight."""

import asyncio
import json
import os
import secrets
import socket
from collections import Counter
from contextlib import suppress
from typing import TYPE_CHECKING

import msgspec

from swrproxy.config import addresses
from swrproxy.entries.switches import Switches
from swrproxy.flights.flight import Cause
from swrproxy.flights.registry import Flights
from swrproxy.origin.origins import Origins
from swrproxy.policy.reasons import RefusedError
from swrproxy.policy.requests.request import Request
from swrproxy.policy.requests.routing import Router
from swrproxy.refresh.queue import Job
from swrproxy.stores.contract import StoreError
from swrproxy.tasks import Clock, Tasks
from swrproxy.telemetry.log import Log
from swrproxy.telemetry.metrics import Counts

if TYPE_CHECKING:
    from swrproxy.stores.streams import Streams, Taken

_POLL_TIME = 0.05
_BEAT_TIME = 0.5
_ALIVE_TIME = 3.0


class QueueWorker:
    def __init__(
        self,
        streams: "Streams",
        flights: Flights,
        switches: Switches,
        router: Router,
        origins: Origins,
        log: Log,
        counts: Counts,
        clock: Clock,
        jobs: int,
    ) -> None:
        self.name = f"{socket.gethostname()}-{os.getpid()}-{secrets.token_hex(2)}"
        self._streams, self._flights, self._switches = streams, flights, switches
        self._router, self._origins, self._size = router, origins, jobs
        self._log, self._counts, self._clock = log, counts, clock
        self._current: dict[Taken, str] = {}
        self._is_stopping = False
        self._taking = asyncio.Lock()
        self._routines, self._jobs = Tasks(), Tasks()

    async def start(self) -> None:
        await self._beat()
        self._routines.every(_BEAT_TIME, self._beat)
        self._routines.every(_POLL_TIME, self._take)

    async def drain(self) -> None:
        """Take no more jobs, and finish those in hand."""
        self._is_stopping = True
        await self._beat()
        await self._jobs.wait()

    async def close(self) -> None:
        """A job that is cut short stays pending, for another worker to take over."""
        await self._routines.cancel()
        await self._jobs.cancel()

    async def _beat(self) -> None:
        done: Counter[str] = Counter()
        for name, labels, count in self._counts.samples():
            if name == "refreshes_total":
                done[labels[1]] += int(count)
        jobs = list(self._current.values())
        report = json.dumps(
            {"name": self.name, "jobs": jobs, "refreshes": done, "sends_chain": True}
        )
        with suppress(StoreError):
            alive = 0 if self._is_stopping else _ALIVE_TIME
            await self._streams.beat(self.name, alive, report.encode(), list(self._current))

    async def _take(self) -> None:
        async with self._taking:
            room = self._size - len(self._current)
            if room <= 0 or self._is_stopping or self._switches.holds_refreshes:
                return
            with suppress(StoreError):
                for taken in await self._streams.take(self.name, room):
                    if taken not in self._current:
                        self._current[taken] = ""
                        self._jobs.spawn(self._work(taken))

    async def _work(self, taken: "Taken") -> None:
        try:
            try:
                job = msgspec.json.decode(taken.job, type=Job)
                request = self._request(job)
            except (ValueError, msgspec.DecodeError, RefusedError) as error:
                self._log.event("job-dropped", "error", cause=error)
            else:
                self._current[taken] = job.url
                if job.cause is Cause.MISS or self._may_refresh(request):
                    await self._flights.fill(request, job.seen, job.cause)
                else:  # the entry's next hit asks again
                    self._counts.add("refreshes_total", job.route, "dropped")
            with suppress(StoreError):
                await self._streams.finish(taken)
        finally:
            del self._current[taken]
        await self._take()

    def _may_refresh(self, request: Request) -> bool:
        """While its breaker is open, an origin gets one refresh now and then."""
        origin = self._origins.of(request.route)
        running = (self._origins.of(flight.request.route) is origin for flight in self._flights)
        return not origin.is_down or sum(running) < origin.allowance(self._clock())

    def _request(self, job: Job) -> Request:
        headers = {name.encode(): value.encode("latin-1") for name, value in job.headers.items()}
        request = self._router.request_for(addresses.url(job.url), headers)
        if request.passes or request.route.name != job.route:
            raise ValueError(f"this worker's configuration has no caching route {job.route!r}")
        request.chain = job.chain.encode() or request.chain
        return request
