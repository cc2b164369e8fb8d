"""Which copies a worker holds of a URL, and of URLs that somebody may have meant by it.

The memory tier has no index by URL, so this reads all its keys, a few at a time.
"""

import asyncio
from contextlib import suppress

from swrproxy.config import addresses
from swrproxy.entries.tiers import Tiers
from swrproxy.policy.reasons import RefusedError
from swrproxy.policy.requests.routing import Router

_SEARCHED_AT_ONCE = 2000
_MOST_FOUND = 50


async def urls_like(path: bytes, tiers: Tiers, router: Router) -> list[str]:
    """Those with this path, but for its case and a trailing slash; on any host, with any query."""
    wanted, keys, found = _folded(path), tiers.memory_keys(), dict[str, None]()
    for start in range(0, len(keys), _SEARCHED_AT_ONCE):
        for key in keys[start : start + _SEARCHED_AT_ONCE]:
            if wanted in key.lower() and (entry := tiers.held_under(key)):
                url = key.split()[1]
                own, mark, _ = url.split(b"/", 3)[3].partition(b"?")
                if _folded(b"/" + own) != wanted or (mark and len(found) >= _MOST_FOUND):
                    continue
                with suppress(ValueError, RefusedError):
                    request = router.request_for(addresses.url(url.decode()))
                    if key.startswith(request.route.fingerprint) and tiers.keeps(entry, request):
                        found[request.url] = None
        if len(found) >= 2 * _MOST_FOUND:
            break
        await asyncio.sleep(0)
    return list(found)


def _folded(path: bytes) -> bytes:
    return path.rstrip(b"/").lower()
