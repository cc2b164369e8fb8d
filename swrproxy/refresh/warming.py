"""Filling the cache before anybody asks: a route's `warm` list, and an operator's URLs."""

import asyncio
from collections.abc import Iterator

from swrproxy import limits
from swrproxy.config import addresses
from swrproxy.config.addresses import Url
from swrproxy.origin.response import OriginError
from swrproxy.policy import documents
from swrproxy.policy.entry import Entry
from swrproxy.policy.reasons import RefusedError
from swrproxy.policy.request import Request
from swrproxy.policy.routing import Router
from swrproxy.policy.serving import ahead_time, says_pass
from swrproxy.refresh.backlog import Backlog
from swrproxy.refresh.flight import Cause, Result
from swrproxy.refresh.flights import Flights

TICK_TIME = 0.25
_ENCODINGS = (b"br, gzip", b"gzip", b"identity")
_HEADERS = {b"accept": b"*/*", b"user-agent": b"swrproxy"}


class Warmer:
    def __init__(self, flights: Flights, backlog: Backlog) -> None:
        self._flights, self._backlog, self._ground = flights, backlog, flights.ground

    def requests(self, router: Router, url: Url) -> Iterator[Request]:
        """A browser's request; then, if its answer varies by encoding, other clients' too."""
        for encoding in _ENCODINGS:
            request = router.request_for(url, _HEADERS | {b"accept-encoding": encoding})
            if request.passes:
                raise RefusedError(409, reason=request.passes)
            yield request
            variants = self._ground.tiers.variants(request)
            if not variants or b"accept-encoding" not in variants.vary:
                return

    async def keep_warm(self, router: Router) -> None:
        for route in router.routes:
            for url in route.settings.warm:
                try:
                    self.add(router, url)
                except RefusedError:
                    continue  # a more specific route that does not cache has it
                await asyncio.sleep(0)

    def add(self, router: Router, url: Url) -> bool:
        """Have a URL filled in the background, unless it is fresh. False if there is no room."""
        now, fitted = self._ground.clock(), True
        for request in self.requests(router, url):
            entry = self._ground.tiers.peek(request)
            if _is_due(entry, request, now) and not says_pass(self._ground.notes.get(request), now):
                seen = entry.version if entry else None
                fitted &= self._backlog.add(request, seen, Cause.WARM, now)
        return fitted

    async def fill(self, router: Router, url: Url, cause: Cause) -> list[Result]:
        """Fetch a URL now, and wait. Only a manual refresh fetches what is fresh."""
        results = []
        for request in self.requests(router, url):
            entry = await self._ground.tiers.load(request)
            if cause is Cause.MANUAL or not entry or self._ground.clock() >= entry.fresh_until:
                seen = entry.version if entry else None
                results.append(await self._flights.fill(request, seen, cause))
        return results

    async def read_sitemap(self, router: Router, url: Url) -> list[str]:
        """The pages in a sitemap, and in those it lists. Raises ValueError or RefusedError."""
        pages: dict[str, None] = {}
        sitemaps = [url]
        for sitemap in sitemaps:
            try:
                body = await self._download(router.request_for(sitemap, _HEADERS))
                listed, further = await asyncio.to_thread(documents.read_sitemap, body)
            except (ValueError, OriginError, RefusedError) as error:
                raise ValueError(f"cannot read the sitemap {sitemap}: {error}") from None
            pages |= dict.fromkeys(listed)
            if len(pages) > limits.SITEMAP_URLS or len(further) > limits.SITEMAP_FILES:
                raise ValueError(f"{url} lists too much; warm its sitemaps one at a time")
            sitemaps += [
                new for new in dict.fromkeys(map(addresses.url, further)) if new not in sitemaps
            ]
            if len(sitemaps) > limits.SITEMAP_FILES + 1:
                raise ValueError(f"{url} leads to more than {limits.SITEMAP_FILES} sitemaps")
        return list(pages)

    async def _download(self, request: Request) -> bytes:
        response = await self._ground.origins.send(request, b"GET", request.target, request.headers)
        try:
            if response.answer.status != 200:
                raise ValueError(f"the origin answered {response.answer.status}")
            body = bytearray()
            while piece := await response.read():
                body += piece
                if len(body) > limits.SITEMAP_BYTES:
                    raise ValueError(f"it is larger than {limits.SITEMAP_BYTES} bytes")
            return bytes(body)
        finally:
            response.close()


def _is_due(entry: Entry | None, request: Request, now: float) -> bool:
    if entry is None:
        return True
    if entry.fresh_until <= entry.received:  # it was never fresh, and no refresh will make it so
        return now >= entry.received + limits.NOTE_TIME
    return now + TICK_TIME >= ahead_time(entry, hash(request.key) % 100 / 100)
