"""`keep_fresh`: spends a budget of spare refreshes where they spare visitors the most age.

Every worker counts its uses (uses.py) and reports them to the store (budget_store.py). One process
at a time is the *spender*: it collects the reports, and renews one page in each turn
(spender.py). Without the store nobody spends, since nobody can know what the others do.

Routes share a budget if they have the same origin and the same `keep_fresh`.
"""

import asyncio
import os
import time
from collections.abc import Iterator
from contextlib import suppress

from swrproxy import limits
from swrproxy.config.units import Rate
from swrproxy.policy.requests.request import Route
from swrproxy.refresh import uses
from swrproxy.refresh.budget_store import PART_BYTES, BudgetStore
from swrproxy.refresh.spender import Pause, Services, Spender
from swrproxy.stores.contract import StoreError
from swrproxy.tasks import Tasks
from swrproxy.telemetry.metrics import Sample

_SHORTEST_TICK, _LONGEST_TICK = 0.02, 0.25
_REPORT_PAUSE = 0.001  # for each page in a report, so that reporting takes little of the time


class KeepFresh:
    """A worker's part in every budget."""

    def __init__(self, services: Services) -> None:
        self.budgets: dict[str, Budget] = {}
        self._services, self._closing = services, Tasks()

    def configure(self) -> None:
        """Follow the router's routes. A budget keeps its record when its size changes."""
        shared: dict[str, dict[Rate, list[Route]]] = {}
        for route in sorted(self._services.router.routes, key=lambda route: route.name):
            if (settings := route.settings).cache and settings.keep_fresh:
                origin = " ".join(url.server for url in settings.key.origin or settings.origin)
                shared.setdefault(origin, {}).setdefault(settings.keep_fresh, []).append(route)
        old, self.budgets = self.budgets, {}
        for origin, by_rate in shared.items():
            for number, (rate, routes) in enumerate(by_rate.items()):
                name = f"{origin} {number}"
                self.budgets[name] = old.pop(name) if name in old else Budget(name, self._services)
                self.budgets[name].configure(rate, routes)
        for budget in old.values():
            self._closing.spawn(budget.close())

    async def close(self) -> None:
        budgets, self.budgets = self.budgets, {}
        for budget in budgets.values():
            self._closing.spawn(budget.close())
        await self._closing.wait()

    def samples(self) -> Iterator[Sample]:
        spenders = (budget.spender for budget in self.budgets.values())
        yield "keep_fresh_pages", (), sum(len(each.pages) for each in spenders if each)


class Budget:
    """A worker's part in one budget: it reports its uses, and spends if no other process does."""

    def __init__(self, name: str, services: Services) -> None:
        self.uses = uses.Uses(services.router)
        self.spender: Spender | None = None
        self._services, self._store = (
            services,
            BudgetStore(services.store, services.namespace, name),
        )
        self._turn = self._claim_at = 0.0
        self._routes: list[Route] = []
        self._report_pause = Pause(services.clock)
        self._ticking, self._routine, self._refreshes = asyncio.Lock(), Tasks(), Tasks()
        self._routine.every(_SHORTEST_TICK, self._tick_and_rest)

    def configure(self, rate: Rate, routes: list[Route]) -> None:
        """Half of a route's `max_rate` is left to its clients."""
        quotas = filter(None, (route.settings.max_rate for route in routes))
        turns = [rate.seconds / rate.count, *(2 * each.seconds / each.count for each in quotas)]
        self._turn, self._routes = max(turns), routes
        for route in routes:
            route.uses = self.uses
        if self.spender:
            self.spender.configure(self._turn, routes)

    @property
    def is_fetching(self) -> bool:
        return len(self._refreshes) > 0

    async def _tick_and_rest(self) -> None:
        await self.tick()
        await asyncio.sleep(min(self._turn, _LONGEST_TICK) - _SHORTEST_TICK)

    async def tick(self) -> None:
        async with self._ticking:
            with suppress(StoreError):
                await self._elect()
                if self._report_pause.is_over:
                    await self._report()
                if self.spender:
                    await self.spender.tick()

    async def _elect(self) -> None:
        if time.monotonic() < self._claim_at:
            return
        if not await self._store.claim():
            await self._stop_spending()
        elif self.spender is None:
            record = await self._store.load()
            self.spender = Spender(record, self._store, self._refreshes, self._services)
            self.spender.configure(self._turn, self._routes)
            route = self._routes[0].name
            self._services.log.event("keep-fresh", pid=os.getpid(), route=route, pages=len(record))
        self._claim_at = time.monotonic() + limits.LEASE_TIME / 5

    async def _report(self) -> None:
        self._services.count_lane_hits()
        report = self.uses.take(
            min(PART_BYTES, self._services.report_bytes), self._services.clock()
        )
        self._report_pause.begin(_REPORT_PAUSE * len(report))
        if self.spender:
            self.spender.add(report)
        elif report:
            is_taken = False
            try:
                is_taken = await self._store.report(report)
            finally:
                if not is_taken:
                    self.uses.put_back(report)

    async def _stop_spending(self) -> None:
        self.spender = None
        await self._refreshes.cancel()  # their flights go on

    async def close(self) -> None:
        """Leave what is known to the next spender."""
        await self._routine.cancel()
        await self._refreshes.cancel()
        with suppress(StoreError, TimeoutError):
            async with asyncio.timeout(limits.STORE_TIME):
                await self._report()
                if self.spender:
                    await self.spender.save()
                    await self._store.resign()
        self.spender = None
