"""Filling the cache before anybody asks: a route's `warm` list, and an operator's URLs."""

import asyncio
from collections.abc import Iterator

from swrproxy import limits
from swrproxy.config.addresses import Url
from swrproxy.entries.markers import Markers
from swrproxy.entries.tiers import Tiers
from swrproxy.flights.flight import Cause
from swrproxy.flights.registry import Flights
from swrproxy.flights.results import Result
from swrproxy.policy.entry import Entry
from swrproxy.policy.reasons import RefusedError
from swrproxy.policy.requests import negotiation
from swrproxy.policy.requests.request import Request
from swrproxy.policy.requests.routing import Router
from swrproxy.policy.reuse.renewing import is_outdated, renewal_time
from swrproxy.policy.reuse.serving import says_pass
from swrproxy.refresh.backlog import Backlog
from swrproxy.tasks import Clock

TICK_TIME = 0.25
_ENCODINGS = (b"br, gzip", b"gzip", b"identity")
HEADERS = {b"accept": b"*/*", b"user-agent": b"swrproxy"}


class Warmer:
    def __init__(
        self,
        router: Router,
        flights: Flights,
        backlog: Backlog,
        tiers: Tiers,
        markers: Markers,
        clock: Clock,
    ) -> None:
        self._router, self._flights, self._backlog = router, flights, backlog
        self._tiers, self._markers, self._clock = tiers, markers, clock

    def requests(self, url: Url) -> Iterator[Request]:
        """A browser's request; then, for each way in which its answer varies, other clients'."""
        for accept in self._kinds(url):
            for encoding in _ENCODINGS:
                yield (request := self._request(url, accept, encoding))
                variants = self._tiers.memory.variants(request)
                if not variants or b"accept-encoding" not in variants.vary:
                    break

    def _kinds(self, url: Url) -> Iterator[bytes]:
        yield negotiation.ANYTHING
        request = self._request(url, negotiation.ANYTHING, _ENCODINGS[0])
        if request.route.settings.accept == "kind":
            entry = self._tiers.memory.peek(request)
            said = entry.headers().get(b"content-type", b"") if entry else None
            guess = b"text/html" if said is None else said.lower()
            if (kind := negotiation.asks_for(guess)) != negotiation.ANYTHING:
                yield kind

    def _request(self, url: Url, accept: bytes, encoding: bytes) -> Request:
        asked = HEADERS | {b"accept": accept, b"accept-encoding": encoding}
        request = self._router.request_for(url, asked)
        if request.passes:
            raise RefusedError(409, reason=request.passes)
        return request

    async def keep_warm(self) -> None:
        for route in self._router.routes:
            for url in route.settings.warm:
                try:
                    self.add(url)
                except RefusedError:
                    continue  # a more specific route that does not cache has it
                await asyncio.sleep(0)

    def add(self, url: Url) -> bool:
        """Have a URL filled in the background, unless it is fresh. False if there is no room."""
        now, fitted = self._clock(), True
        for request in self.requests(url):
            entry = self._tiers.memory.get(request)
            if _is_due(entry, request, now) and not says_pass(self._markers.get(request), now):
                seen = entry.version if entry else None
                fitted &= self._backlog.add(request, seen, Cause.WARM, now)
        return fitted

    async def fill(self, url: Url, cause: Cause) -> list[Result]:
        """Fetch a URL now, and wait. Only a manual refresh fetches what is fresh."""
        results = []
        for request in self.requests(url):
            entry = await self._tiers.load(request)
            if cause is Cause.MANUAL or not entry or self._clock() >= entry.fresh_until:
                seen = entry.version if entry else None
                results.append(await self._flights.fill(request, seen, cause))
        return results


def _is_due(entry: Entry | None, request: Request, now: float) -> bool:
    if entry is None or is_outdated(request.route, entry, now):
        return True
    if entry.fresh_until <= entry.received:  # it was never fresh, and no refresh will make it so
        return now >= entry.received + limits.MARKER_TIME
    due = renewal_time(request.route, entry, hash(request.key) % 100 / 100)
    return now >= (due - TICK_TIME if due < entry.fresh_until else due)
