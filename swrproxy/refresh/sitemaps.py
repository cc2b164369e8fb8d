"""Fetches a sitemap, and those that it lists, from the routes' origins and nowhere else."""

import asyncio

from swrproxy import limits
from swrproxy.config import addresses
from swrproxy.config.addresses import Url
from swrproxy.origin.origins import Origins
from swrproxy.origin.response import OriginError
from swrproxy.policy import documents
from swrproxy.policy.reasons import RefusedError
from swrproxy.policy.request import Request
from swrproxy.policy.routing import Router
from swrproxy.refresh.warming import HEADERS


class Sitemaps:
    def __init__(self, router: Router, origins: Origins) -> None:
        self._router, self._origins = router, origins

    async def pages(self, url: Url) -> list[str]:
        """The pages in a sitemap, and in those it lists. Raises ValueError or RefusedError."""
        pages: dict[str, None] = {}
        sitemaps = [url]
        for sitemap in sitemaps:
            try:
                body = await self._download(self._router.request_for(sitemap, HEADERS))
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
        response = await self._origins.send(request, b"GET", request.target, request.headers)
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
