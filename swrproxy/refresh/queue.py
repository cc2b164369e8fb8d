"""`refresh = "queue"`, on the proxy's side: which fetches can be jobs, and whether anyone works."""

import json
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Literal

import msgspec

from swrproxy.config import addresses
from swrproxy.entries.memory import MemoryTier
from swrproxy.entries.records import store_name
from swrproxy.entries.switches import Switches
from swrproxy.flights.flight import Cause, Flight
from swrproxy.policy.requests.request import Request
from swrproxy.policy.requests.variants import with_other_spellings
from swrproxy.stores.contract import StoreError
from swrproxy.telemetry.log import Log, redacted
from swrproxy.telemetry.metrics import Sample

if TYPE_CHECKING:
    from swrproxy.stores.streams import Streams

POLL_TIME = 0.5
# Any other header might be a credential, so a fetch that depends on one is not queued.
HARMLESS_HEADERS = (b"accept", b"accept-encoding", b"accept-language", b"origin", b"user-agent")


class Job(msgspec.Struct):
    version: Literal[1]
    url: str
    headers: dict[str, str]
    route: str
    cause: Cause
    seen: tuple[float, float] | None  # the version of the entry that needs replacing
    chain: str = ""  # the client's address, then any trusted proxies'


class Queue:
    def __init__(
        self, streams: "Streams", memory: MemoryTier, switches: Switches, log: Log
    ) -> None:
        self.streams = streams
        self.workers: list[Any] = []
        self.depth: dict[str, int] = {}
        self._memory, self._switches, self._log = memory, switches, log
        self._is_staffed = self._has_warned = False

    async def poll(self) -> None:
        try:
            self.depth, reports = await self.streams.status()
        except StoreError:
            self.depth, reports = {}, []
        self.workers = [json.loads(report) for report in reports]
        # An older worker would claim to be localhost, and so fetch what is for localhost alone.
        self._is_staffed = bool(self.workers) and all("sends_chain" in w for w in self.workers)
        if self._is_staffed and self._has_warned:
            self._has_warned = False
            self._log.event("queue-staffed", workers=len(self.workers))

    async def offer(self, flight: Flight) -> bool:
        """False if the flight is to fetch by itself. Raises StoreError."""
        request = flight.request
        settings = request.route.settings
        if not (settings.refresh == "queue" and self._is_served() and self._fits_a_job(request)):
            return False
        headers = {
            name.decode(): request.headers[name].decode("latin-1")
            for name in HARMLESS_HEADERS
            if name in request.headers
        }
        job = Job(
            1, request.url, headers, settings.name, flight.purpose.cause, flight.purpose.replaces
        )
        job.chain = request.chain.decode()
        return await self.streams.add(settings.priority, _name(flight), msgspec.json.encode(job))

    async def still_has(self, flight: Flight) -> bool:
        return self._is_served() and await self.streams.is_queued(_name(flight))

    def _is_served(self) -> bool:
        if not self._is_staffed and not self._has_warned:
            self._has_warned = True
            effect = "the proxy refreshes by itself until a `swrproxy worker` is running"
            effect += ", and none from before 0.4" if self.workers else ""
            self._log.event("queue-has-no-worker", "warning", effect=effect)
        return self._is_staffed and not self._switches.holds_refreshes

    def _fits_a_job(self, request: Request) -> bool:
        """Whether a job would lead a worker to the same key, and hold no secret."""
        variants, route = self._memory.variants(request), request.route
        needed = (
            *route.key_headers,
            *request.also_keyed,
            *route.vary,
            *(variants.vary if variants else ()),
        )
        needed = with_other_spellings(needed, request.headers)
        return not (
            request.credentials
            or request.body
            or route.has_auth
            or (route.cookies.keyed and b"cookie" in request.headers)
            or any(name in request.headers and name not in HARMLESS_HEADERS for name in needed)
            or not _reads_back(request.url)
            or redacted(request.url) != request.url
        )

    def samples(self) -> Iterator[Sample]:
        yield "queue_workers", (), len(self.workers)
        for priority, jobs in self.depth.items():
            yield "queue_depth", (priority,), jobs


def _reads_back(url: str) -> bool:
    try:
        return str(addresses.url(url)) == url
    except ValueError:
        return False


def _name(flight: Flight) -> str:
    return store_name("job", flight.key)
