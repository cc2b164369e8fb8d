"""Finds a bounded and varied sample of a site's pages, as a stranger."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from statistics import fmean
from urllib.parse import quote

from swrproxy import __version__, limits
from swrproxy.audit.asker import Asker, NoAnswerError, StopError
from swrproxy.audit.likeness import Sample
from swrproxy.audit.markup import Markup
from swrproxy.audit.record import Cookie, Page, Record
from swrproxy.config.addresses import Url
from swrproxy.policy.requests import negotiation
from swrproxy.policy.requests.locations import REDIRECTS
from swrproxy.policy.storage.answers import Answer
from swrproxy.policy.syntax.fields import Headers

AGENT = f"swrproxy-audit/{__version__}".encode()
_STRANGER = {
    b"user-agent": b"Mozilla/5.0 (X11; Linux x86_64) " + AGENT,
    b"accept": negotiation.PAGE,
}
_MOST_WAITING = 5000
_SAYS_MINE = re.compile(r"[/:=](?:[Mm]y(?:[A-Z_/-]|$)|me\b|whoami)").search
_REQUESTS = {False: 20, True: 9}  # that a page's trials take, by whether it is slow


@dataclass
class Found:
    page: Page
    headers: Headers
    first: Sample
    markup: Markup


def parameters(target: str) -> list[tuple[str, str]]:
    pairs = (pair.partition("=") for pair in target.partition("?")[2].split("&") if pair)
    return [(name, value) for name, _, value in pairs if name]


def cookies_set_by(answer: Answer) -> Iterator[tuple[str, str]]:
    for field, line in answer.fields:
        if field.lower() == b"set-cookie":
            name, _, value = line.decode("latin-1").partition(";")[0].partition("=")
            yield name.strip(), value.strip()


def _shape(target: str) -> tuple[str, frozenset[str]]:
    return target.partition("?")[0], frozenset(name for name, _ in parameters(target))


def _traits(target: str) -> set[str]:
    """Pages that share these are probably made by the same code."""
    path, names = _shape(target)
    folder = re.sub(r"\d+", "0", path.split("/")[1])
    return {
        f"/{folder} {path.count('/')}",
        "." + path.rpartition(".")[2][:5] * ("." in path),
        *names,
    }


class Crawler:
    def __init__(self, asker: Asker, record: Record, most_pages: int) -> None:
        self.found: list[Found] = []
        self.values: dict[str, dict[str, None]] = {}  # of each parameter, in links and forms
        self._asker, self._record, self._most = asker, record, most_pages
        self._waiting: dict[bool, dict[str, None]] = {False: {}, True: {}}  # by being an asset
        self._shapes: set[tuple[str, frozenset[str]]] = set()
        self._traits = Counter[str]()
        self._first: dict[str, Sample] = {}  # the answer that showed the name to be right

    async def learn_name(self, target: str) -> None:
        """An origin may know its public name, and answer to no other. It alone is asked."""
        asker, sample = self._asker, await self._asker.get(target, _STRANGER)
        markup, given = self.markup(sample, target), asker.site
        is_redirect = sample.answer.status in REDIRECTS
        named = markup.links[:1] if is_redirect else self._named_by(markup)
        if not named or named[0].server == given.server:
            self._first[target] = sample
            return
        asker.site = replace(named[0], target="")
        with suppress(NoAnswerError):
            has_assets = is_redirect or await self._is_served(named[0].target, is_page=False)
            is_refused = not is_redirect and sample.answer.status != 200  # under either name
            if has_assets and (is_refused or await self._is_served(target, is_page=True)):
                self._record.site = asker.site
                return
        asker.site = given
        if is_redirect:
            raise StopError(f"it redirects to {named[0].server}, which is not asked; audit that")

    def _named_by(self, markup: Markup) -> list[Url]:
        """The assets that may show the site's name. A CDN has assets, but no links lead there."""
        site, linked = self._asker.site, {url.server for url in markup.links}
        if site != self._asker.origin:  # it was given, and only its scheme and port are open
            return [url for url in markup.assets if url.host == site.host]
        return [url for url in markup.assets if url.server in linked]

    async def _is_served(self, target: str, *, is_page: bool) -> bool:
        for _ in range(limits.REDIRECTS):
            sample = await self._asker.get(target, _STRANGER)
            markup = self.markup(sample, target)
            if sample.answer.status not in REDIRECTS:
                return sample.answer.status == 200 and (is_page or not markup.is_html)
            if not (markup.links and self._is_own(markup.links[0])):
                break
            target = markup.links[0].target
        return False

    async def run(self, given: list[str]) -> None:
        for target in given:
            await self._visit(target, is_asset=False)
            if self._record.credential:  # of a member's page, only what it loads
                with suppress(NoAnswerError):
                    own = await self._asker.get(target, _STRANGER | self._record.credential)
                    self._record.hide_cookies(own.answer)
                    self._queue(self.markup(own, target).assets, is_asset=True)
        for is_asset, most in ((False, self._most - len(given)), (True, limits.AUDIT_ASSETS)):
            waiting = self._waiting[is_asset]
            for _ in range(most):
                for target in [t for t in waiting if _shape(t) in self._shapes]:
                    del waiting[target]
                if not waiting:
                    break
                if not self._has_time():
                    self._record.is_thinned = True
                    return
                await self._visit(self._next(waiting), is_asset=is_asset)

    def _next(self, waiting: Iterable[str]) -> str:
        """The least like those so far. But a stranger's "my page" may follow their address."""
        has_one = any(_SAYS_MINE(found.page.target) for found in self.found)
        if not has_one and (mine := next(filter(_SAYS_MINE, waiting), None)):
            return mine
        return min(waiting, key=lambda target: min(self._traits[x] for x in _traits(target)))

    def _has_time(self) -> bool:
        """For the trials on the pages found so far, and on one more."""
        firsts = [found.first for found in self.found]
        costs = [each.seconds * _REQUESTS[self._asker.is_slow(each)] for each in firsts]
        return sum(costs) + fmean(costs or [0]) < self._asker.seconds_left

    async def _visit(self, target: str, *, is_asset: bool) -> None:
        self._shapes.add(_shape(target))
        self._traits.update(_traits(target))
        headers = _STRANGER | ({b"accept": negotiation.ANYTHING} if is_asset else {})
        try:
            sample = self._first.pop(target, None) or await self._asker.get(target, headers)
        except NoAnswerError as error:
            self._record.skipped[target] = str(error)
            return
        markup = self.markup(sample, target)
        page = Page(target, is_asset, is_html=markup.is_html)
        self.found.append(Found(page, headers, sample, markup))
        self.note_cookies(sample)
        self._queue(markup.links, is_asset=False)
        self._queue(markup.assets, is_asset=True)
        for name, options in markup.options.items():
            plain = map(quote, filter(str.isalnum, options))
            self.values.setdefault(name, {}).update(dict.fromkeys(plain))

    def note_cookies(self, sample: Sample) -> None:
        known = self._record.cookies
        for field, line in sample.answer.fields:
            pair, _, attributes = line.decode("latin-1").partition(";")
            name, _, value = (part.strip() for part in pair.partition("="))
            if field.lower() == b"set-cookie" and name and value:
                self._record.hide(value.encode("latin-1"))
                if name in known or len(known) < limits.AUDIT_NAMES:
                    cookie = known.setdefault(name, Cookie())
                    cookie.values = [*dict.fromkeys((*cookie.values, value))][:4]
                    cookie.is_http_only |= "httponly" in attributes.lower()

    def _queue(self, urls: list[Url], *, is_asset: bool) -> None:
        for url in filter(self._is_own, urls):
            if len(self._waiting[is_asset]) < _MOST_WAITING:
                self._waiting[is_asset][url.target] = None
                for name, value in parameters(url.target)[: limits.AUDIT_NAMES]:
                    self.values.setdefault(name, {})[value] = None

    def _is_own(self, url: Url) -> bool:
        return url.server in (self._asker.site.server, self._asker.origin.server)

    def markup(self, sample: Sample, target: str) -> Markup:
        site = self._asker.site
        return Markup(sample, f"{site.scheme}://{site.authority}{target}")
