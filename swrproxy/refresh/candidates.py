"""The pages that a `keep_fresh` budget may renew, and which of them is next.

What must stay true:

- Pages that were used once, or are only in a sitemap, displace no popular page. They get at most
  one turn in three while a popular page has expired. So a crawl cannot take the budget.
- What is believed of a copy errs on the side of renewing it, and the copy itself is looked up
  before a turn is spent. So nothing has to tell this process of other processes' fetches.
"""

import asyncio
import heapq
import math
from collections.abc import Callable, Iterable
from itertools import islice

from msgspec import Struct
from msgspec.structs import replace

from swrproxy import limits
from swrproxy.entries.tiers import Tiers
from swrproxy.policy.entry import Entry
from swrproxy.policy.purging.index import PurgeIndex
from swrproxy.policy.requests import negotiation
from swrproxy.policy.requests.request import Request
from swrproxy.policy.reuse import ranking
from swrproxy.policy.reuse.ranking import Page
from swrproxy.tasks import Clock

_BROWSER = {b"accept": negotiation.PAGE, b"accept-encoding": b"br, gzip"}
_VARY_BY_BROWSER = (b"accept", b"accept-language", b"user-agent")
_SITEMAP_USES = 0.5
_POPULAR_TURNS = 2  # between two of the others'
_LOOKUPS = 64  # in one search of one line
_AT_ONCE = 512  # pages that are ranked without a pause
_TAGS = 16  # a copy with more is looked up again after any purge
# For each page. A ranking then stands for some tens of times as long as it took.
_TIME_TO_RANK, _TIME_TO_CHECK = 0.0001, 0.001


class Copy(Struct, gc=False):
    """What was last seen of a page's copy."""

    born: float
    fresh_until: float
    served_until: float  # a visitor then has to wait
    outdated_at: float  # by `expires_at`, or a soft purge
    outline: Entry  # as little as a purge needs to select it
    has_all_tags: bool


class Candidate(Struct, gc=False):
    page: Page
    copy: Copy | None = None  # None if it is missing, or not known
    lasts: float = math.inf  # how long its last copy could be served
    rests_until: float = 0.0
    failures: int = 0


_Line = list[tuple[float, int, Candidate]]  # a heap, the most valuable first


class Candidates:
    def __init__(
        self,
        turn: float,
        tiers: Tiers,
        purges: PurgeIndex,
        request_for: Callable[[Page], Request | None],
        clock: Clock,
    ) -> None:
        self.turn = turn
        self._tiers, self._purges = tiers, purges
        self._request_for, self._clock = request_for, clock
        self._popular: dict[bytes, Candidate] = {}
        self._used_once: dict[bytes, Candidate] = {}  # oldest first
        self._listed: dict[str, Candidate] = {}  # by a sitemap
        self._browser = dict(_BROWSER)  # the headers of all those
        self._knows_browser = False
        self._lines: tuple[_Line, _Line] = [], []  # the popular, and the others
        self._ranked_at = self._ranking_stands = 0.0
        self._popular_turns = _POPULAR_TURNS

    def __len__(self) -> int:
        return len(self._popular) + len(self._used_once) + len(self._listed)

    def add(self, report: Iterable[Page]) -> None:
        for page in report:
            if known := self._popular.get(page.name) or self._used_once.pop(page.name, None):
                ranking.add_uses(known.page, page, self.turn)
                known.page.headers = page.headers
                self._popular[page.name] = known
            elif page.uses > 0:
                (self._popular if page.is_popular else self._used_once)[page.name] = Candidate(page)
        extra = max(0, len(self._used_once) - limits.PAGES_USED_ONCE)
        for name in list(islice(self._used_once, extra)):
            del self._used_once[name]
        if len(self._popular) > limits.POPULAR_PAGES:
            for candidate in self._by_use()[limits.POPULAR_PAGES * 9 // 10 :]:
                del self._popular[candidate.page.name]

    async def list_pages(self, urls: list[str]) -> None:
        """These are now the sitemaps' pages."""
        listed, now = {}, self._clock()
        for number, url in enumerate(urls, 1):
            page = Page(b"", url, self._browser, _SITEMAP_USES, now, now)
            listed[url] = self._listed.get(url) or Candidate(page)
            listed[url].page = page
            if number % _AT_ONCE == 0:
                await asyncio.sleep(0)
        self._listed, self._ranking_stands, self._knows_browser = listed, 0.0, False

    def record(self) -> list[Page]:
        """What is worth keeping over a restart, the most used first."""
        return [candidate.page for candidate in (*self._by_use(), *self._used_once.values())]

    def _by_use(self) -> list[Candidate]:
        now = self._clock()
        return sorted(
            self._popular.values(), key=lambda each: -ranking.use_rate(each.page, now, self.turn)
        )

    def forget(self, candidate: Candidate) -> None:
        """Until it is used or listed again."""
        candidate.rests_until = math.inf
        page = candidate.page
        if not page.name:
            self._listed.pop(page.url, None)
        self._popular.pop(page.name, None)
        self._used_once.pop(page.name, None)

    async def best(self) -> tuple[Candidate, Request, Entry | None] | None:
        """The page to renew now, its request and its copy. It stays in line until `started`."""
        if abs(self._clock() - self._ranked_at) >= self._ranking_stands:
            await self._rank()
        popular, others = self._lines
        first = await self._first_of(popular)
        if popular and self._popular_turns < _POPULAR_TURNS:
            return first
        other = await self._first_of(others)
        return other if other and not (first and popular[0] < others[0]) else first

    def started(self, candidate: Candidate) -> None:
        for line in self._lines:
            if line and line[0][2] is candidate:
                heapq.heappop(line)
        candidate.rests_until = math.inf
        self._popular_turns = self._popular_turns + 1 if candidate.page.is_popular else 0

    def ended(self, candidate: Candidate, *, has_failed: bool) -> None:
        """A page that fails is tried ever less often, or it would take every turn."""
        candidate.failures = min(candidate.failures + 1, 6) if has_failed else 0
        candidate.rests_until = self._clock() + has_failed * self.turn * 4**candidate.failures

    def _learn_browser(self) -> None:
        """If the origin varies by language or the like, fill the variant that is used most."""
        pages = (candidate.page for candidate in self._by_use())
        seen = (
            p.headers
            for p in pages
            if negotiation.kind(p.headers.get(b"accept")) == negotiation.PAGE
        )
        if sent := next(seen, None):
            self._knows_browser = True
            varied = {name: sent[name] for name in _VARY_BY_BROWSER if name in sent}
            if _BROWSER | varied != self._browser:
                self._browser.clear()
                self._browser |= _BROWSER | varied
                for candidate in self._listed.values():
                    candidate.copy = None

    async def _rank(self) -> None:
        if self._listed and not self._knows_browser:
            self._learn_browser()
        lines: tuple[_Line, _Line] = [], []
        everyone = (*self._popular.values(), *self._used_once.values(), *self._listed.values())
        now, stands = self._clock(), _TIME_TO_RANK * len(everyone)
        for number, candidate in enumerate(everyone, 1):
            if candidate.copy and candidate.copy.outline.position < self._purges.position:
                self._apply_purges(candidate, candidate.copy, now)
                stands += _TIME_TO_CHECK
            if now - candidate.page.last_used > limits.PAGE_IDLE_TIME:
                self.forget(candidate)
            elif value := self._value(candidate, now):
                heapq.heappush(lines[not candidate.page.is_popular], (-value, number, candidate))
            if number % _AT_ONCE == 0:
                await asyncio.sleep(0)
        self._lines, self._ranked_at, self._ranking_stands = lines, now, stands

    def _apply_purges(self, candidate: Candidate, copy: Copy, now: float) -> None:
        request = self._request_for(candidate.page)
        if not (request and copy.has_all_tags and self._purges.keeps(copy.outline, request, now)):
            candidate.copy = None
        elif copy.outline.fresh_until <= now:
            copy.outdated_at = min(copy.outdated_at, copy.outline.fresh_until)

    def _value(self, candidate: Candidate, now: float) -> float:
        """Zero if it is to be left alone."""
        copy, turn = candidate.copy, self.turn
        if now < candidate.rests_until or (copy and now < min(copy.fresh_until, copy.outdated_at)):
            return 0.0
        rate = ranking.use_rate(candidate.page, now, turn)
        # It may be a few turns before this one is chosen.
        margin = min(3 * turn, candidate.lasts / 10)
        if copy is None or now >= min(copy.outdated_at, copy.served_until - margin):
            return ranking.value_of_replacing(rate, candidate.lasts, turn)
        return ranking.value_of_renewing(rate, max(0.0, now - copy.born))

    async def _first_of(self, line: _Line) -> tuple[Candidate, Request, Entry | None] | None:
        """None if the line is empty, or it has taken too many lookups to find who is first."""
        now = self._clock()
        for _ in range(_LOOKUPS):
            if not line:
                break
            place, number, candidate = heapq.heappop(line)
            if not (believed := self._value(candidate, now)):
                continue
            request = self._request_for(candidate.page)
            entry = await self._tiers.load(request) if request else None
            if request is None or (entry and not ranking.is_renewable(entry)):
                self.forget(candidate)
                continue
            self.saw(candidate, request, entry)
            if value := self._value(candidate, now):
                # The others' values are as of the ranking, so time alone must not move it back.
                heapq.heappush(line, (place * (value / believed), number, candidate))
                if line[0][2] is candidate:
                    return candidate, request, entry
        return None

    def saw(self, candidate: Candidate, request: Request, entry: Entry | None) -> None:
        before, candidate.copy = candidate.copy, None
        if entry is None:
            return
        served_until = entry.fresh_until + entry.stale_while_revalidate
        if request.route.settings.max_wait is not None:
            served_until = entry.usable_until
        is_same = before and before.outline.version == entry.version
        outdated_at = before.outdated_at if before and is_same else math.inf
        if schedule := request.route.schedule:
            outdated_at = min(outdated_at, schedule.next_after(entry.requested))
        tags = entry.tags[:_TAGS]
        outline = replace(
            entry,
            head=b"",
            body=b"",
            not_modified=b"",
            encoded=None,
            tags=tags,
            fresh_until=math.inf,
        )
        has_all_tags = tags == entry.tags
        candidate.lasts = max(0.0, served_until - entry.received)
        candidate.copy = Copy(
            entry.born, entry.fresh_until, served_until, outdated_at, outline, has_all_tags
        )
