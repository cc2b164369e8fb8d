"""Which copies a worker holds of a URL, and of URLs that somebody may have meant by it.

The memory tier has no index by URL, so this reads all its keys, a few at a time.
"""

import asyncio
from contextlib import suppress

from swrproxy.config import addresses
from swrproxy.entries.memory import MemoryTier
from swrproxy.policy.entry import Entry
from swrproxy.policy.reasons import RefusedError
from swrproxy.policy.requests.routing import Router

_SEARCHED_AT_ONCE = 2000
_MOST_FOUND = 50


async def urls_like(path: bytes, memory: MemoryTier, router: Router) -> list[str]:
    """Those with this path, but for its case and a trailing slash; on any host, with any query."""
    wanted, keys, found = _folded(path), memory.table.keys(), dict[str, None]()
    for start in range(0, len(keys), _SEARCHED_AT_ONCE):
        for key in keys[start : start + _SEARCHED_AT_ONCE]:
            if wanted in key.lower() and memory.entry_at(key):
                own, mark, _ = key.split()[1].split(b"/", 3)[3].partition(b"?")
                if _folded(b"/" + own) != wanted or (mark and len(found) >= _MOST_FOUND):
                    continue
                if kept(key, memory, router):
                    found[key.split()[1].decode()] = None
        if len(found) >= 2 * _MOST_FOUND:
            break
        await asyncio.sleep(0)
    return list(found)


def kept(key: bytes, memory: MemoryTier, router: Router) -> Entry | None:
    """The key's entry, unless a purge has removed it or a reload has left it with no route."""
    with suppress(ValueError, RefusedError):
        request = router.request_for(addresses.url(key.split()[1].decode()))
        entry = memory.entry_at(key)
        if entry and key.startswith(request.route.fingerprint) and memory.is_valid(entry, request):
            return entry
    return None


def _folded(path: bytes) -> bytes:
    return path.rstrip(b"/").lower()
