"""`GET /entries`: what the workers' memory tiers hold, a page at a time in the order of URLs.

An index by URL would cost every fill time and memory, so each page reads all the keys, a few at a
time. A page may be short and still have a `next`, where many of its copies had been purged.
URLs are ordered as they are shown, with their secrets masked, so `next` holds none either.
"""

import asyncio
import base64
from collections.abc import Iterator, Mapping
from typing import Any

from swrproxy import limits
from swrproxy.admin import copies, messages
from swrproxy.admin.member import Team
from swrproxy.config import addresses
from swrproxy.entries.memory import MemoryTier
from swrproxy.policy.entry import Entry
from swrproxy.policy.reasons import RefusedError
from swrproxy.policy.requests.credentials import JWT_START
from swrproxy.policy.requests.request import FINGERPRINT_LENGTH
from swrproxy.policy.requests.routing import Router
from swrproxy.telemetry.log import masked

FILTERS = ("prefix", "contains", "route", "tag")
_AT_ONCE = 1000  # keys between two turns of the event loop
_EXAMINED = 2000  # copies of which it is asked whether a purge has removed them
_URL = FINGERPRINT_LENGTH + 1  # where it starts in a key
_PAST_ITS_COPIES = b" \xff"
_END = b"\xff"


async def page(query: Mapping[str, str], team: Team) -> dict[str, Any]:
    """Raises ValueError or RefusedError."""
    if unknown := query.keys() - {*FILTERS, "after", "limit"}:
        raise ValueError(f"Unknown: {min(unknown)}. Give {', '.join(FILTERS)}, after or limit.")
    limit = messages.count(query, "limit", 50, limits.LISTED)
    try:
        after = base64.b64decode(query.get("after", ""), b"-_", validate=True)
    except ValueError:
        raise ValueError("after must be the next of an earlier page.") from None
    wanted = {name: query[name] for name in FILTERS if query.get(name)}
    if prefix := wanted.get("prefix"):
        is_path = prefix.startswith("/")
        wanted["prefix"] = (
            addresses.encode_target(prefix) if is_path else str(addresses.url(prefix))
        )
    answers = await team.ask_all("entries", wanted, after, limit)
    if not all(answers):
        raise RefusedError(503, "A worker did not answer in time.")
    reached = min(answer["reached"] for answer in answers)
    rows = sorted(
        (row for answer in answers for row in answer["rows"]), key=lambda row: -row["age"]
    )
    newest = {row["url"]: row for row in rows if row["url"].encode() < reached}
    if len(urls := sorted(newest)) > limit:
        del urls[limit:]
        reached = urls[-1].encode() + _PAST_ITS_COPIES
    return {
        "entries": [newest[url] for url in urls],
        "next": None if reached == _END else base64.urlsafe_b64encode(reached).decode(),
    }


class Lister:
    """One worker's part."""

    def __init__(self, memory: MemoryTier, router: Router) -> None:
        self._memory, self._router = memory, router

    async def rows(
        self, wanted: dict[str, str], after: bytes, limit: int, now: float
    ) -> dict[str, Any]:
        """Its first URLs after that place, and the place up to which they are all there are."""
        keys = await self._first_keys(wanted, after)
        rows: dict[bytes, dict[str, Any]] = {}
        reached = _END if len(keys) < _EXAMINED else keys[-1][0] + _PAST_ITS_COPIES
        for number, (url, key) in enumerate(keys):
            if url not in rows and len(rows) == limit:
                reached = next(reversed(rows)) + _PAST_ITS_COPIES
                break
            if entry := copies.kept(key, self._memory, self._router):
                rows[url] = _row(url, entry, now, rows[url]["copies"] + 1 if url in rows else 1)
            if number % 50 == 0:
                await asyncio.sleep(0)
        return {"rows": list(rows.values()), "reached": reached}

    async def _first_keys(self, wanted: dict[str, str], after: bytes) -> list[tuple[bytes, bytes]]:
        """Each with its URL before it."""
        keys, first, bound = self._memory.table.keys(), list[tuple[bytes, bytes]](), _END
        # Keys often lie in runs. With the lowest runs first, few others get under the bound.
        starts = range(0, len(keys), _AT_ONCE)
        for start in sorted(starts, key=lambda start: keys[start][_URL:]):
            some = _near(keys[start : start + _AT_ONCE], after, bound)
            urls = ((masked(key.split(None, 2)[1]), key) for key in self._matching(some, wanted))
            first += [(url, key) for url, key in urls if after < url <= bound]
            if len(first) >= 2 * _EXAMINED:
                first = sorted(first)[:_EXAMINED]
                bound = first[-1][0]
            await asyncio.sleep(0)
        return sorted(first)[:_EXAMINED]

    def _matching(self, keys: list[bytes], wanted: dict[str, str]) -> Iterator[bytes]:
        prefix, part, tag = (
            wanted.get(name, "").encode() for name in ("prefix", "contains", "tag")
        )
        route, held = wanted.get("route"), self._memory.entry_at
        for key in keys:
            if prefix not in key or (part and part.lower() not in key[_URL:].lower()):
                continue
            entry = held(key)
            if entry is None or (tag and tag not in entry.tags) or (route and route != entry.route):
                continue
            start = key.index(b"/", _URL + len("https://")) if prefix[:1] == b"/" else _URL
            if key.startswith(prefix, start):
                yield key


def _near(keys: list[bytes], after: bytes, bound: bytes) -> list[bytes]:
    """Those whose URLs may be in this range once they are masked, which is slow."""
    if JWT_START in b"".join(keys):
        return keys
    # Without a JWT, a URL is as it was up to its first "=".
    least, most = after.partition(b"=")[0], bound.partition(b"=")[0] + _END
    return [key for key in keys if least <= key[_URL:] <= most]


def _row(url: bytes, entry: Entry, now: float, count: int) -> dict[str, Any]:
    is_fresh, is_usable = now < entry.fresh_until, now < entry.usable_until
    return {
        "url": url.decode(),
        "route": entry.route,
        "status": entry.status,
        "state": "fresh" if is_fresh else "stale" if is_usable else "expired",
        "age": round(now - entry.born, 1),
        "bytes": entry.slices.length if entry.slices else len(entry.body),
        "copies": count,
    }
