"""The admin routes that look back at recent traffic, and each worker's part in them."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from aiohttp import web

from swrproxy import limits
from swrproxy.admin import copies, listing, messages
from swrproxy.admin.member import Team
from swrproxy.entries.tiers import Tiers
from swrproxy.insight import advice, waits
from swrproxy.insight.traffic import Traffic
from swrproxy.policy.reasons import RefusedError
from swrproxy.policy.requests.routing import Router
from swrproxy.tasks import Clock
from swrproxy.telemetry import history

_ROWS, _MOST_ROWS = 10, 100


def questions(
    traffic: Traffic,
    waited: waits.WaitCounts,
    past: history.History,
    tiers: Tiers,
    router: Router,
    clock: Clock,
) -> dict[str, Callable[..., Awaitable[Any]]]:
    """What a worker answers for these routes."""
    memory = tiers.memory

    async def tell_traffic() -> dict[str, Any]:
        is_too_small = memory.table.evictions and tiers.shared is None
        full = memory.table.capacity if is_too_small else None
        return traffic.report() | {"full_memory": full, "waits": waited.report()}

    async def tell_history() -> list[Any]:
        return list(past.points)

    async def tell_copies(path: bytes) -> list[str]:
        return await copies.urls_like(path, memory, router)

    async def tell_entries(wanted: dict[str, str], after: bytes, limit: int) -> dict[str, Any]:
        return await listing.Lister(memory, router).rows(wanted, after, limit, clock())

    return {
        "traffic": tell_traffic,
        "history": tell_history,
        "copies": tell_copies,
        "entries": tell_entries,
    }


class Insights:
    def __init__(self, team: Team, router: Router, clock: Clock) -> None:
        self._team, self._router, self._clock = team, router, clock
        self._listing = asyncio.Lock()  # each holds a list of all the keys

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/top", self._top),
            web.get("/advice", self._advice),
            web.get("/history", self._history),
            web.get("/entries", self._entries),
        ]

    async def _ask(self, question: str) -> list[Any]:
        return [answer for answer in await self._team.ask_all(question) if answer]

    async def _top(self, request: web.Request) -> web.Response:
        rows = messages.count(request.query, "rows", _ROWS, _MOST_ROWS)
        return web.json_response(advice.top(advice.merged(await self._ask("traffic")), rows))

    async def _advice(self, _: web.Request) -> web.Response:
        reports, router = await self._ask("traffic"), self._router
        memory = next(filter(None, (report["full_memory"] for report in reports)), None)
        waited = waits.by_route([report["waits"] for report in reports])
        found = advice.advise(
            advice.merged(reports), waited, router.routes, router.trusted_proxies, memory
        )
        return web.json_response({"advice": found})

    async def _entries(self, request: web.Request) -> web.Response:
        try:
            async with asyncio.timeout(limits.LISTING_WAIT):
                await self._listing.acquire()
        except TimeoutError:
            raise RefusedError(503, "Too many lists are being made. Try again.") from None
        try:
            return web.json_response(await listing.page(request.query, self._team))
        finally:
            self._listing.release()

    async def _history(self, _: web.Request) -> web.Response:
        return web.json_response(history.summed(await self._ask("history"), self._clock()))
