"""Fetches a sitemap, and those that it lists, from the routes' origins and nowhere else."""

import asyncio
from urllib.parse import urljoin

from swrproxy import limits
from swrproxy.config import addresses
from swrproxy.config.addresses import Url
from swrproxy.origin.errors import OriginError
from swrproxy.origin.exchange import Question
from swrproxy.origin.limiter import RANKS
from swrproxy.origin.origins import Origins
from swrproxy.origin.response import OriginResponse
from swrproxy.policy.reasons import RefusedError
from swrproxy.policy.requests.locations import REDIRECTS
from swrproxy.policy.requests.routing import Router
from swrproxy.policy.storage import documents
from swrproxy.policy.syntax.fields import Headers
from swrproxy.refresh.warming import HEADERS


class _InTheBackground:
    rank = RANKS["normal"]


class Sitemaps:
    def __init__(self, router: Router, origins: Origins) -> None:
        self._router, self._origins = router, origins

    async def pages(self, url: Url) -> list[str]:
        """The pages in a sitemap, and in those it lists. Raises ValueError or RefusedError."""
        pages: dict[str, None] = {}
        sitemaps = [url]
        for sitemap in sitemaps:
            try:
                body, headers = await self._download(sitemap)
                listed, further = await asyncio.to_thread(documents.read_sitemap, body, headers)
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

    async def _download(self, url: Url) -> tuple[bytes, Headers]:
        for _ in range(limits.SITEMAP_REDIRECTS + 1):
            request = self._router.request_for(url, HEADERS)
            response = await self._origins.send(
                request,
                Question(b"GET", request.target, request.headers, is_safe=True),
                _InTheBackground(),
            )
            answer = response.answer
            try:
                if answer.status == 200:
                    return await _read_whole(response), answer.headers
                if answer.status not in REDIRECTS or b"location" not in answer.headers:
                    raise ValueError(f"the origin answered {answer.status}")
                url = self._followed(url, answer.headers[b"location"].decode())
            finally:
                response.close()
        raise ValueError(f"it redirects more than {limits.SITEMAP_REDIRECTS} times")

    def _followed(self, url: Url, location: str) -> Url:
        """A route with no host would take any name, but another site's sitemap is not its own."""
        new = addresses.url(urljoin(str(url), location))
        is_same_site = new.host.removeprefix("www.") == url.host.removeprefix("www.")
        if not (is_same_site or self._router.request_for(new).route.settings.host):
            raise ValueError(f"it redirects to {new.host}, which no route names")
        return new


async def _read_whole(response: OriginResponse) -> bytes:
    body = bytearray()
    while piece := await response.read():
        body += piece
        if len(body) > limits.SITEMAP_BYTES:
            raise ValueError(f"it is larger than {limits.SITEMAP_BYTES} bytes")
    return bytes(body)
