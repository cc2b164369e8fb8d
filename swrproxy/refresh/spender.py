"""The one process that spends a `keep_fresh` budget: a refresh in each turn, if there is room."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass

from swrproxy import limits
from swrproxy.config.addresses import Url
from swrproxy.entries.switches import Switches
from swrproxy.entries.tiers import Tiers
from swrproxy.flights.flight import Cause
from swrproxy.flights.registry import Flights
from swrproxy.flights.results import Retry
from swrproxy.origin.gate import Gate
from swrproxy.origin.origins import Origins
from swrproxy.policy.entry import Entry
from swrproxy.policy.purging.index import PurgeIndex
from swrproxy.policy.reasons import Outcome, Reason
from swrproxy.policy.requests.request import Request, Route
from swrproxy.policy.requests.routing import Router
from swrproxy.policy.reuse.ranking import Page, is_renewable
from swrproxy.policy.reuse.renewing import put_off
from swrproxy.refresh import uses
from swrproxy.refresh.budget_store import BudgetStore
from swrproxy.refresh.candidates import Candidate, Candidates
from swrproxy.refresh.sitemaps import Sitemaps
from swrproxy.stores.contract import Store
from swrproxy.tasks import Clock, Tasks
from swrproxy.telemetry.log import Log, redacted

_LATENESS = 0.5  # a turn that is not taken up within this time has lapsed
_SAVE_PAUSE = 0.005  # for each page of the record
_SITEMAP_TIME, _SITEMAP_RETRY_TIME = 86400.0, 60.0
_TRIAL_TIME = 300.0  # with no visitors, nothing else would ever close the breaker


@dataclass(frozen=True, slots=True)
class Services:
    router: Router
    flights: Flights
    tiers: Tiers
    purges: PurgeIndex
    origins: Origins
    gate: Gate
    switches: Switches
    store: Store
    namespace: str
    report_bytes: int  # that the store can take at once
    count_lane_hits: Callable[[], None]
    log: Log
    clock: Clock


class Pause:
    """It also ends if the clock is set back."""

    def __init__(self, clock: Clock) -> None:
        self._clock, self._from, self._until = clock, 0.0, 0.0

    def begin(self, seconds: float) -> None:
        self._from = self._clock()
        self._until = self._from + seconds

    @property
    def is_over(self) -> bool:
        return not self._from - limits.LEASE_TIME <= self._clock() < self._until


class Spender:
    def __init__(
        self, record: list[Page], store: BudgetStore, tasks: Tasks, services: Services
    ) -> None:
        self._services, self._store, self._tasks = services, store, tasks
        clock = self._clock = services.clock
        self.pages = Candidates(1, services.tiers, services.purges, self._request_for, clock)
        self.pages.add(record)
        self.running = 0
        self._routes: list[Route] = []
        self._sitemaps: list[Url] = []
        self._listed: dict[Url, list[str]] = {}
        self._sitemap_failures, self._is_reading = 0, False
        self._has_news = self._was_down = False
        self._idle_at = clock()
        self._turn_pause, self._save_pause = Pause(clock), Pause(clock)
        self._sitemap_pause, self._trial_pause = Pause(clock), Pause(clock)

    def configure(self, turn: float, routes: list[Route]) -> None:
        self.pages.turn, self._routes = turn, routes
        self._turn_pause.begin(0)
        sitemaps = [route.settings.sitemap for route in routes]
        if (wanted := list(dict.fromkeys(filter(None, sitemaps)))) != self._sitemaps:
            self._sitemaps = wanted
            self._sitemap_pause.begin(0)

    def add(self, report: list[Page]) -> None:
        self.pages.add(report)
        self._has_news |= bool(report)

    async def tick(self) -> None:
        self.add(await self._store.collect())
        if self._sitemap_pause.is_over and not self._is_reading and self._has_room():
            self._is_reading = True
            self._sitemap_pause.begin(_SITEMAP_TIME)
            self._tasks.spawn(self._read_sitemaps())
        while self._turn_pause.is_over and await self._spend_a_turn():
            await asyncio.sleep(0)
        if self._save_pause.is_over:
            await self.save()

    async def save(self) -> None:
        if self._has_news:
            record = self.pages.record()
            self._save_pause.begin(_SAVE_PAUSE * len(record))
            await self._store.save(record)
            self._has_news = False

    def _request_for(self, page: Page) -> Request | None:
        request = uses.request_for(page, self._services.router)
        return request if request and request.route in self._routes else None

    def _has_room(self) -> bool:
        """Spare refreshes start only while no client is waiting, and take half of the slots."""
        origins, gate = self._services.origins, self._services.gate
        if self._services.switches.holds_refreshes or self._rests():
            return False
        for route in self._routes:
            origin = origins.of(route)
            most = min(origin.allowance(self._clock()), max(1, origin.limiter.size // 2))
            if origin.limiter.waiting or self.running >= most or gate.is_over_its_rate(route):
                return False
        return True

    def _rests(self) -> bool:
        if not any(self._services.origins.of(route).is_down for route in self._routes):
            self._was_down = False
            return False
        if not self._was_down:
            self._was_down = True
            self._trial_pause.begin(_TRIAL_TIME)
        return not self._trial_pause.is_over

    async def _spend_a_turn(self) -> bool:
        best = await self.pages.best() if self._has_room() else None
        now = self._clock()
        if best is None:
            self._idle_at = now  # turns are not saved up
            return False
        candidate, request, entry = best
        if self._services.flights.find(request):  # a visitor has seen to it
            candidate.rests_until = now + self.pages.turn
            return True
        if moment := put_off(request.route, entry, now):
            candidate.rests_until = moment
            return True
        since = max(self._idle_at, now - _LATENESS)
        is_paid, due = await self._store.take_turn(self.pages.turn, since, now)
        self._turn_pause.begin(due - self._clock())
        if is_paid:
            self.running += 1
            self._was_down = False
            self.pages.started(candidate)
            self._tasks.spawn(self._renew(candidate, request, entry))
        return is_paid

    async def _renew(self, candidate: Candidate, request: Request, old: Entry | None) -> None:
        seen = old.version if old else None
        try:
            outcome = await self._services.flights.fill(request, seen, Cause.KEEP_FRESH)
            entry = await self._services.tiers.load(request)
        finally:
            self.running -= 1
        reason = Reason.COLLAPSED if isinstance(outcome, Retry) else outcome.reason
        is_unstorable = reason.outcome is Outcome.PASS and reason is not Reason.PURGED
        if not is_renewable(entry) if entry else is_unstorable:
            self.pages.forget(candidate)
        else:
            self.pages.saw(candidate, request, entry)
            self.pages.ended(candidate, has_failed=entry is None or entry.version == seen)

    async def _read_sitemaps(self) -> None:
        """One that cannot be read keeps the pages that it had."""
        reader, log = Sitemaps(self._services.router, self._services.origins), self._services.log
        listed, failures = {}, 0
        try:
            for url in self._sitemaps:
                try:
                    listed[url] = await reader.pages(url)
                except ValueError as error:
                    listed[url], failures = self._listed.get(url, []), self._sitemap_failures + 1
                    log.event("sitemap-failed", "warning", cause=redacted(str(error)))
                else:
                    log.event("sitemap-read", url=redacted(str(url)), pages=len(listed[url]))
            self._listed, self._sitemap_failures = listed, failures
            pages = [page for pages in listed.values() for page in pages]
            await self.pages.list_pages(pages[: limits.SITEMAP_URLS])
            if failures:
                retry = _SITEMAP_RETRY_TIME * 2 ** min(failures - 1, 10)
                self._sitemap_pause.begin(retry)
        finally:
            self._is_reading = False
