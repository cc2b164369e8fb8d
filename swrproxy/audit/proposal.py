"""Writes a configuration from the record, and makes it stricter until the replay finds nothing."""

import os
import re
from contextlib import suppress
from ipaddress import ip_address
from typing import Any

from swrproxy import limits
from swrproxy.audit import signs
from swrproxy.audit.asker import ADDRESS
from swrproxy.audit.crawl import parameters
from swrproxy.audit.judgement import IS_PLAIN_NAME, Effect, Judgement
from swrproxy.audit.likeness import Verdict
from swrproxy.audit.record import Change, Page, Record
from swrproxy.audit.replay import Mistake, Replay
from swrproxy.config.addresses import Url
from swrproxy.config.build import bare_route, build
from swrproxy.config.settings import Config
from swrproxy.config.source import Document
from swrproxy.config.text import ConfigError
from swrproxy.insight import writing
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests import cookies
from swrproxy.policy.requests.request import Route
from swrproxy.policy.storage import varying
from swrproxy.policy.syntax.directives import parse_directives, seconds

_IS_SELECTOR = re.compile(r"[\w.-]+(=[\w.:%+/-]*)?", re.ASCII).fullmatch
_ROUNDS = 6
_HOUR = 3600
_IMAGES = [".png", ".svg", ".gif", ".jpg", ".webp", ".ico"]
_FORBIDDEN = {Reason.NO_STORE, Reason.PRIVATE}


def config_of(settings: dict[str, Any]) -> Config:
    """Raises ConfigError."""
    return build(Document("audit", os.getcwd(), as_toml(settings), {}))


def as_toml(settings: dict[str, Any]) -> str:
    server = {name: value for name, value in settings.items() if name.startswith("server.")}
    route = {name: value for name, value in settings.items() if name not in server}
    routes = [route]
    if route.get("ttl") == 0:  # that is meant for pages, and web servers give images no time either
        routes.append({"suffix": _IMAGES} | {name: route[name] for name in route if name != "ttl"})
    tables = (writing.lines(server), *("[[route]]\n" + writing.lines(each) for each in routes))
    return "\n".join(filter(None, tables))


class Proposal:
    def __init__(
        self, record: Record, judged: list[Judgement], origin: Url, preset: str | None
    ) -> None:
        self._record, self._origin = record, origin
        preset = preset or self._preset()
        self._known = Route(bare_route(preset))
        self.settings: dict[str, Any] = {"origin": origin.server, "preset": preset}
        if record.site.authority != origin.authority and not self._known.settings.preserve_host:
            self.settings["preserve_host"] = True  # as in the experiments
        self._least, self.why_uncached = dict(self.settings), ""
        self.sessions: list[str] = []  # cookies that every stranger is given, and can do without
        self.expects_purges = False
        self.slow: list[Page] = []  # of those that are stored
        self._html = [page for page in record.pages if page.is_html and page.answer.status == 200]
        tried = record.probes(Change.ADDRESS)
        differing = (page for page, probe in tried if probe.likeness.verdict is Verdict.DIFFERENT)
        self.by_address = list(dict.fromkeys(differing))
        for name in record.credential:
            if not self._known.is_credential(name):
                self._add("credential_headers", name.decode().title())
        for cookie in sorted(record.signing_in | {name for _, name in record.for_members}):
            if self._known.cookies.role(cookie.encode("latin-1")) is cookies.Role.IGNORED:
                self._add("bypass.cookies", cookie)
        for each in judged:
            self._apply(each)
        unfit = [
            p for p in record.pages if p.is_erratic or p.form_tokens or p.target in record.skipped
        ]
        self._fit = [page for page in record.pages if page not in unfit]
        for page in unfit:
            self._bypass(page)
        for page, probe in record.probes(Change.HEADER, ADDRESS.decode()):
            if not probe.is_usual:  # many things were changed, and none was found to be the cause
                self._bypass(page)
        for _, probe in record.probes(Change.HEADER, "accept-language"):
            is_said = b"accept-language" in varying.named_by_vary(probe.answer.headers)
            if probe.likeness.verdict is Verdict.DIFFERENT and not is_said:
                self._add("vary", "Accept-Language")  # no trial could find all its languages
        self._bypass_by_address()
        try:
            self._do_without_sessions(judged)
            self._force_if_all_is_private()
            self._accept_purges()
            self.replay = self._mended()
            self._spare_the_waiting()
            if 2 * sum(page.is_html for page in self.by_address) > len(self._html) > 0:
                self.replay = self._uncached("most pages follow the client's address")
        except ConfigError:
            self.replay = self._uncached("the site has a name or path that no setting can hold")

    def _preset(self) -> str:
        pages, named = self._record.pages, [name.encode("latin-1") for name in self._record.cookies]
        shown = (signs.preset_for(page.answer.headers, named) for page in pages)
        return next(filter(None, shown), "site" if any(page.is_html for page in pages) else "api")

    def _add(self, setting: str, item: str) -> bool:
        """Whether it is new."""
        items = self.settings.setdefault(setting, [])
        items += [item] * (is_new := item not in items)
        return is_new

    def _path(self, page: Page) -> str:
        return re.sub(r"[;*].*", "*", self._record.scrubbed(page.path, "*"))

    def _bypass(self, page: Page) -> bool:
        """By its query where that tells it from pages that can be shared. Whether that is new."""
        others = [other for other in self._fit if other is not page]
        pairs = [pair for other in others for pair in parameters(other.target)]
        common = {name for name, _ in pairs} | {f"{name}={value}" for name, value in pairs}
        own = [each for each in page.selectors if each not in common]
        if not page.form_tokens and any(other.path == page.path for other in others):
            own = [name for name, _ in parameters(page.target) if name not in common]
        own = [
            self._record.scrubbed(each.replace("+", "%20"), "*")
            for each in own
            if _IS_SELECTOR(each)
        ]
        if not own:
            return self._add("bypass.paths", self._path(page))
        if is_new := {*own}.isdisjoint(self.settings.get("bypass.query", ())):
            self.settings.setdefault("bypass.query", []).extend(dict.fromkeys(own))
        return is_new

    def _bypass_by_address(self) -> None:
        for page in self.by_address:  # with its neighbours, which were not all sampled
            self._add("bypass.paths", re.sub(r"(?<=.[/:])[^/:]*$", "*", self._path(page)))
        unlabelled = {page for page in self._html if b"cache-control" not in page.answer.headers}
        if unlabelled and unlabelled <= {*self.by_address}:
            self.settings["ttl"] = 0  # such a page may have other URLs too

    def _apply(self, judged: Judgement) -> None:
        name, known = judged.name, self._known
        if judged.change is Change.PARAMETER:
            is_ignored = known.ignored_query and known.ignored_query.match(name)
            if judged.effect is Effect.HARMLESS and judged.holds_for_the_site and not is_ignored:
                self._add("key.ignore_query", name)
            return
        role = known.cookies.role(name.encode("latin-1"))
        if role is cookies.Role.BYPASS or not IS_PLAIN_NAME(name):
            return
        if judged.effect is Effect.HARMLESS:
            if role is not cookies.Role.IGNORED:
                self._add("ignore_cookies", name)
            if len(self._pages_that_set(name)) > 1:
                self._add("strip_cookies", name)
        elif judged.is_a_choice and judged.effect is Effect.MATTERS:
            self._add("key.cookies", name)
            if not known.settings.ignore_cookies:  # or all the others would be ignored
                self._add("ignore_cookies", "_ga")

    def _pages_that_set(self, name: str) -> list[Page]:
        sets = name.encode("latin-1")
        return [p for p in self._record.pages if sets in cookies.names_set_by(p.answer.fields)]

    def _do_without_sessions(self, judged: list[Judgement]) -> None:
        """Where every page starts a session, those that make no use of it can be shared."""
        record, free = self._record, list[Page]()
        pages = set(self._html)
        for each in judged if len(pages) > 1 and not record.stopped else ():
            if (
                each.change is not Change.COOKIE
                or each.is_a_choice
                or each.effect is Effect.HARMLESS
            ):
                continue
            using = {page for page in record.pages if each.name in page.uses or page.form_tokens}
            is_everywhere = pages <= {*self._pages_that_set(each.name)}
            if is_everywhere and pages - using and IS_PLAIN_NAME(each.name):
                free += pages - using
                self.sessions.append(each.name)
                # A hash in a name is usually of the site's address, which the proxy changes.
                self._add("strip_cookies", re.sub(r"(?<=.)[0-9a-f]{32}$", "*", each.name))
                for page in sorted(using, key=record.pages.index):
                    self._bypass(page)
        outcomes = {why for page, why in self._replay().outcomes.items() if page in free}
        if Reason.STORED not in outcomes and outcomes & _FORBIDDEN:
            self.settings["origin_cache_control"] = "force"

    def _force_if_all_is_private(self) -> None:
        """A label that is on every page says nothing of any, unless some page deserves it."""
        outcomes = self._replay().outcomes
        found = [outcomes.get(page) for page in self._html if not page.form_tokens]
        is_everywhere = sum(why in _FORBIDDEN for why in found) > 1 and Reason.STORED not in found
        is_in_doubt = self.by_address or self._record.stopped or self._record.is_thinned
        if is_everywhere and not is_in_doubt:
            self.settings["origin_cache_control"] = "force"

    def _accept_purges(self) -> None:
        """An origin that gives proxies hours and browsers no time means to purge its pages."""
        said = [parse_directives(p.answer.headers.get(b"cache-control")) for p in self._html]
        self.expects_purges = any(
            (seconds(each.get(b"s-maxage")) or 0) >= _HOUR and seconds(each.get(b"max-age")) == 0
            for each in said
        )
        if self.expects_purges:
            self.settings["ttl"] = 0  # it would not purge a page that it gave no time
            with suppress(ValueError):  # a name says nothing sure of where its purges come from
                host = self._origin.host.replace("localhost", "127.0.0.1").strip("[]")
                self.settings["server.purge_from"] = [str(ip_address(host))]

    def _spare_the_waiting(self) -> None:
        """Only a copy that the origin lets be served stale can stand in for a slow page."""
        self.slow = [page for page in self.replay.copies if page.seconds >= limits.AUDIT_SLOW_PAGE]
        if any(self.replay.copies[page].stale_if_error for page in self.slow):
            self.settings |= {"max_wait": "500ms", "stale_if_error": "30d"}

    def _replay(self) -> Replay:
        return Replay(config_of(self.settings), self._record, self._origin)

    def _mended(self) -> Replay:
        for _ in range(_ROUNDS):
            if not (replay := self._replay()).mistakes:
                return replay
            causes = {
                (m.odd_one.change, m.odd_one.names): m for m in replay.mistakes if m.is_certain
            }
            if not sum(map(self._mend, causes.values())):
                for page in dict.fromkeys(mistake.page for mistake in replay.mistakes):
                    if not self._bypass(page):
                        self._add("bypass.paths", self._path(page))
        return self._uncached("every setting that was tried still gave a wrong page")

    def _uncached(self, why: str) -> Replay:
        self.settings, self.why_uncached = self._least | {"cache": False}, why
        self.slow = []
        return self._replay()

    def _mend(self, mistake: Mistake) -> bool:
        """For the whole site, since pages that were not sampled may do the same."""
        change, named = mistake.odd_one.change, mistake.odd_one.names
        if change is Change.ADDRESS:
            return False
        if named == ("accept",) and "kind" not in (
            self._known.settings.accept,
            self.settings.get("accept"),
        ):
            self.settings["accept"] = "kind"
            return True
        if change is Change.CREDENTIAL:
            added = [("bypass.cookies", name) for name in sorted(self._record.signing_in)]
            added += [("key.headers", name.title()) for name in named if name != "cookie"]
        elif change is Change.HEADER:
            added = [("vary", name.title()) for name in named]
        else:
            added = [
                ("bypass.cookies" if change is Change.COOKIE else "bypass.query", n) for n in named
            ]
        return sum(self._add(*each) for each in added) > 0
