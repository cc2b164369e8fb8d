"""Counts a worker's uses of the pages that `keep_fresh` may renew, until it reports them.

What must stay true:

- A page is counted only if a request made from its URL and a few harmless headers leads to the
  same copy. So nothing here holds a credential or a body.
- Counting a hit on a known copy is one lookup.
- Misses have less room than hits, so a crawl cannot keep hits from being counted.
"""

from collections import deque
from collections.abc import Callable
from functools import partial
from hashlib import blake2b

from swrproxy import limits
from swrproxy.config import addresses
from swrproxy.policy.entry import Entry
from swrproxy.policy.reasons import Outcome, Reason, RefusedError
from swrproxy.policy.requests import negotiation
from swrproxy.policy.requests.request import FINGERPRINT_LENGTH, Request
from swrproxy.policy.requests.routing import Router
from swrproxy.policy.requests.variants import accepted_encodings, variant_key
from swrproxy.policy.reuse.ranking import Page, is_renewable
from swrproxy.policy.syntax.fields import Headers
from swrproxy.refresh.queue import HARMLESS_HEADERS
from swrproxy.refresh.warming import HEADERS
from swrproxy.telemetry.log import redacted

_HITS = frozenset(reason for reason in Reason if reason.outcome in (Outcome.HIT, Outcome.STALE))
_PAGE_OVERHEAD = 60  # in a report, beside its URL and headers
_FORGET_TIME = 10.0


class Uses:
    def __init__(self, router: Router) -> None:
        self._router = router
        self._unreported: deque[Page] = deque()
        self._pages: dict[tuple[bytes, int, float, int], Page | None] = {}  # by copy
        self._forgotten_at = 0.0

    def __len__(self) -> int:
        return len(self._unreported)

    def count(self, request: Request, entry: Entry, reason: Reason) -> None:
        """The request has been answered with this entry."""
        if reason in _HITS:
            try:
                page = self._pages[request.key, id(entry), entry.requested, request.credentials]
            except KeyError:
                is_full = len(self._pages) >= limits.REPORTED_PAGES
                page = None if is_full else self._page_of(request, entry)
            if page is None:
                return
            if page.uses:
                page.uses += 1
            else:
                self._add(page, 1)
        elif (
            reason.outcome in (Outcome.MISS, Outcome.COLLAPSED)
            and len(self._unreported) < limits.PAGES_USED_ONCE
            and (page := self._describe(request, entry))
        ):
            self._add(page, 1)

    def counter_for(self, request: Request, entry: Entry) -> Callable[[int], None] | None:
        page = self._page_of(request, entry)
        return partial(self._add, page) if page else None

    def _page_of(self, request: Request, entry: Entry) -> Page | None:
        copy = request.key, id(entry), entry.requested, request.credentials
        if copy in self._pages:
            return self._pages[copy]
        page = self._describe(request, entry)
        if len(self._pages) < limits.REPORTED_PAGES:
            self._pages[copy] = page
        return page

    def _add(self, page: Page, uses: int) -> None:
        if not page.uses:
            if len(self._unreported) >= limits.REPORTED_PAGES:
                return
            self._unreported.append(page)
        page.uses += uses

    def take(self, room: int, now: float) -> list[Page]:
        """A report of at most this many bytes. What does not fit is first in the next."""
        report = []
        while self._unreported and (room := room - size_of(self._unreported[0])) >= 0:
            page = self._unreported.popleft()
            report.append(
                Page(page.name, page.url, page.headers, page.uses, now, now, page.uses > 1)
            )
            page.uses = 0
        is_full = len(self._pages) >= limits.REPORTED_PAGES
        if is_full and abs(now - self._forgotten_at) >= _FORGET_TIME:
            self._pages, self._forgotten_at = {}, now
        return report

    def put_back(self, report: list[Page]) -> None:
        for page in report:
            uses, page.uses = int(page.uses), 0
            self._add(page, uses)

    def _describe(self, request: Request, entry: Entry) -> Page | None:
        # What only members have been seen to get, a stranger may be refused.
        is_for_members = request.credentials and entry.filled_with
        if request.body or is_for_members or not is_renewable(entry):
            return None
        key, url = variant_key(request, entry.vary), request.url
        name = blake2b(key[FINGERPRINT_LENGTH:], digest_size=12).digest()
        page = Page(name, url, _headers_to_keep(request, entry))
        if size_of(page) > limits.PAGE_BYTES or redacted(url) != url:
            return None
        again = request_for(page, self._router)
        return page if again and variant_key(again, entry.vary) == key else None


def request_for(page: Page, router: Router) -> Request | None:
    """A stranger's GET. None if that would not use the cache."""
    try:
        request = router.request_for(addresses.url(page.url), HEADERS | page.headers)
    except (ValueError, RefusedError):
        return None
    return None if request.passes or request.credentials else request


def size_of(page: Page) -> int:
    headers = sum(len(name) + len(value) + 6 for name, value in page.headers.items())
    return _PAGE_OVERHEAD + len(page.url.encode()) + headers


def _headers_to_keep(request: Request, entry: Entry) -> Headers:
    """What selects the variant. An origin may heed Accept and not say so, so its kind is kept."""
    route, sent = request.route, request.headers
    kept = {
        b"accept": negotiation.kind(sent.get(b"accept")),
        b"accept-encoding": accepted_encodings(sent.get(b"accept-encoding")),
    }
    for name in sent.keys() & {*entry.vary, *route.key_headers} - {b"accept-encoding"}:
        is_a_presets = name in route.vary_as_sent and name not in route.own_vary
        if name in HARMLESS_HEADERS or is_a_presets:
            kept[name] = sent[name]
    return kept
