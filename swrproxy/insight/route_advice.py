"""Advice about one route. It never suggests ignoring what looks like a session."""

import re
import textwrap
from collections.abc import Iterator
from math import ceil
from typing import Any

from swrproxy import limits
from swrproxy.config import kinds
from swrproxy.insight import writing
from swrproxy.insight.finding import ENOUGH, SHOWN, Advice, listed, sums
from swrproxy.insight.signs import Sign
from swrproxy.insight.tally import Row
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests.request import Route

_IS_PLAIN_NAME = re.compile(r"[\w.-]+", re.ASCII).fullmatch  # and so no pattern


class RouteAdviser:
    def __init__(self, route: Route, rows: dict[Sign, list[Row]]) -> None:
        self._route, self._settings = route, route.settings
        self._rows = {
            sign: [(name[1:], count, time) for name, count, time in each if name[0] == route.name]
            for sign, each in rows.items()
        }

    def advice(self) -> Iterator[Advice]:
        preset = self._preset()
        yield from filter(None, (preset or self._host(),))
        if not self._settings.cache:
            return
        compression = None if preset else self._compression()
        others = self._cookies(), self._splitting(), self._variants(), self._set_cookie()
        yield from filter(None, (*others, compression, self._staleness()))
        yield from filter(None, (self._forbidden(),))
        yield from self._posts()

    def _often(self, sign: Sign) -> list[Row]:
        return [row for row in self._rows[sign] if row[1] >= ENOUGH]

    def _make(
        self, title: str, evidence: str, risk: str, rows: list[Row], **settings: Any
    ) -> Advice:
        toml = writing.in_route(self._settings, **settings)
        return Advice(title, evidence, risk, toml, *sums(rows), self._route.name)

    def _preset(self) -> Advice | None:
        signs, trackers = self._rows[Sign.APPLICATION][:1], self._rows[Sign.TRACKER]
        if not signs and (self._settings.preset or sums(trackers)[0] < ENOUGH):
            return None
        name = signs[0][0][0] if signs else "site"
        evidence = [f"The origin's headers or cookies are those of {name}."] if signs else []
        evidence += [f"It {what} {ceil(n)} times." for (what,), n, _ in self._rows[Sign.WRONG_HOST]]
        if trackers:
            evidence.append(f"Hits were lost to {listed([row[0][0] for row in trackers])}.")
        return self._make(
            f"Use the {name} preset",
            " ".join(evidence),
            "The origin will be sent your visitors' Host, and must accept it. "
            f"`swrproxy preset {name}` prints the rest.",
            max(signs, trackers, key=sums),
            preset=name,
        )

    def _host(self) -> Advice | None:
        if not (rows := self._rows[Sign.WRONG_HOST]):
            return None
        return self._make(
            "Send the origin your visitors' Host",
            " ".join(f"The origin {what} {ceil(count)} times." for (what,), count, _ in rows),
            "An origin that serves several sites, or checks Host, must know the public name.",
            rows,
            preserve_host=True,
        )

    def _own(self, name: str, otherwise: Any) -> Any:
        return writing.own_settings(self._settings).get(name, otherwise)

    def _cookies(self) -> Advice | None:
        sessions = {row[0] for row in self._rows[Sign.SESSION]}
        rows = [row for row in self._often(Sign.COOKIE) if row[0] not in sessions]
        rows = [row for row in rows if _IS_PLAIN_NAME(row[0][0])][:SHOWN]
        if not (found := [row[0][0] for row in rows]):
            return None
        return self._make(
            "Ignore cookies that cost hits",
            f"Up to {ceil(rows[0][1])} requests passed for {listed(found)}, and had no session.",
            "If a page depends on one of them, all will get the page without it: key it instead.",
            rows,
            ignore_cookies=[*self._own("ignore_cookies", []), *found],
        )

    def _splitting(self) -> Advice | None:
        matters = {row[0] for row in self._rows[Sign.MATTERS]}
        doubts = {name: count for name, count, _ in self._rows[Sign.MAY_MATTER]}
        key, rows = self._own("key", {}), []
        for row in self._often(Sign.SPLITS)[:SHOWN]:
            kind, name = row[0]
            if row[0] in matters or row[1] < 2 * doubts.get(row[0], 0) or not _IS_PLAIN_NAME(name):
                continue
            if kind == "parameter":
                key["ignore_query"] = [*key.get("ignore_query", []), name]
                rows.append(row)
            elif kind == "cookie" and name in key.get("cookies", ()) and key["cookies"][1:]:
                key["cookies"] = [other for other in key["cookies"] if other != name]
                rows.append(row)
        if not rows:
            return None
        changed = listed([f"the {kind} {name}" for (kind, name), _, _ in rows])
        return self._make(
            "Take out of the key what makes no difference",
            f"The answer stayed the same when {changed} changed, up to {ceil(rows[0][1])} times.",
            "The origin will not be sent them. Another page may depend on them.",
            rows,
            key=key,
        )

    def _variants(self) -> Advice | None:
        for row in self._often(Sign.VARIANTS):
            (name,) = row[0]
            if _IS_PLAIN_NAME(name) and not self._route.is_credential(name.encode()):
                fixed = {
                    name.title(): {"accept": "*/*", "accept-language": "en"}.get(name, "swrproxy")
                }
                toml = writing.in_route(self._settings, origin_headers=fixed)
                if self._settings.origin_headers:  # whose values are not to be shown
                    place = writing.toml(self._route.name)
                    toml = f"# Add to origin_headers in the route {place}:\n" + writing.lines(fixed)
                return Advice(
                    f"Send the origin one {name.title()}",
                    f"Its answers vary by that header, and {ceil(row[1])} new values came for URLs "
                    f"that had {limits.VARIANTS // 2} variants or more already.",
                    "Everyone will get the page for that one value, so choose it with care.",
                    toml,
                    *sums([row]),
                    self._route.name,
                )
        return None

    def _set_cookie(self) -> Advice | None:
        settings, rows = self._settings, self._often(Sign.SET_COOKIE)
        uses_cookies = self._rows[Sign.SESSION] or settings.key.cookies or settings.bypass.cookies
        if not rows or uses_cookies or self._rows[Sign.APPLICATION]:
            return None
        return self._make(
            "Drop a cookie that keeps pages from being stored",
            f"{ceil(rows[0][1])} answers were not stored because they set "
            f"{listed([row[0][0] for row in rows])}. No session was seen on this route.",
            "No cookie will pass in either direction. Any sign-in needs a route of its own.",
            rows,
            cookies="strip",
        )

    def _compression(self) -> Advice | None:
        if not (rows := self._often(Sign.UNCOMPRESSED)):
            return None
        return self._make(
            "Compress",
            f"{sums(rows)[0]} large text answers were stored uncompressed for clients that accept "
            "gzip or Brotli.",
            "The route starts empty, and the compressed forms take memory too.",
            rows,
            compress=True,
        )

    def _staleness(self) -> Advice | None:
        if not (rows := self._often(Sign.STALE)):
            return None
        return self._make(
            "Refresh popular keys before they go stale",
            f"{listed([row[0][0] for row in rows])} went stale in use {sums(rows)[0]} times.",
            "The origin is asked a little more often.",
            rows,
            refresh_ahead=True,
        )

    def _forbidden(self) -> Advice | None:
        """No setting helps, but it may be the whole reason for a lack of hits."""
        if not (rows := self._often(Sign.FORBIDDEN)):
            return None
        reason = Reason(rows[0][0][1])
        return Advice(
            "Have the origin allow caching",
            f"{sums(rows)[0]} requests with no credential passed, for "
            f"{listed([row[0][0] for row in rows])}. {reason.words}",
            "The origin may mean it: a page with a form or a token must not be shared.",
            "".join(f"# {line}\n" for line in textwrap.wrap(reason.advice)),
            *sums(rows),
            self._route.name,
        )

    def _has_writes(self, path: str) -> bool:
        """Whether a route with this path would take any. One for the whole site surely would."""
        below = path.rstrip("/") + "/"
        writes = (row[0][0] + "/" for row in self._rows[Sign.WRITE])
        return below == "/" or any(written.startswith(below) for written in writes)

    def _posts(self) -> Iterator[Advice]:
        for row in self._often(Sign.POST)[:SHOWN]:
            written, kind = row[0]
            if kind == "cache" and self._has_writes(written):
                continue
            try:
                path = kinds.PATH.parse(written)
                if path == self._settings.path:
                    toml = writing.in_route(self._settings, post=kind)
                else:
                    toml = writing.new_route(self._settings, written, post=kind)
            except ValueError:  # no route can have that path
                continue
            yield Advice(
                f"Cache the POSTs to {path}",
                f"{ceil(row[1])} of them repeated an earlier body, and took {row[2]:.1f} s in all.",
                "A mutation always passes, and purges the copies of that URL."
                if kind == "graphql"
                else "A repeat is not sent on, so no POST on that route may change anything.",
                toml,
                *sums([row]),
                self._route.name,
            )
