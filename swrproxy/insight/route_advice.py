"""Advice about one route. What could change who gets what is left to `swrproxy audit`."""

import shlex
from collections.abc import Iterator
from math import ceil
from typing import Any

from swrproxy import limits
from swrproxy.insight import writing
from swrproxy.insight.finding import ENOUGH, SHOWN, Advice, listed, sums
from swrproxy.insight.signs import Sign
from swrproxy.insight.tally import Row
from swrproxy.insight.wait_advice import WaitAdviser
from swrproxy.insight.waits import Waits
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests.request import Route

# Reasons for a pass that `audit` can find settings against.
_AUDITED = (Reason.COOKIE, Reason.SET_COOKIE, Reason.NO_STORE, Reason.PRIVATE, Reason.SELF_REDIRECT)


class RouteAdviser:
    def __init__(self, route: Route, rows: dict[Sign, list[Row]]) -> None:
        self._route, self._settings = route, route.settings
        self._rows = {
            sign: [(name[1:], count, time) for name, count, time in each if name[0] == route.name]
            for sign, each in rows.items()
        }

    def advice(self, waits: Waits, memory: int | None) -> Iterator[Advice]:
        yield from filter(None, (self._host(),))
        if not self._settings.cache:
            return
        by_cause = {"pass": self._passes(), "variant": self._variants()}
        ours = sum(count for (who,), count, _ in self._rows[Sign.STALE_TIME] if who == "route")
        stored = sum(row[1] for row in self._rows[Sign.STALE_TIME])
        adviser = WaitAdviser(self._settings, waits, ours / stored if stored else 1, memory)
        if largest := adviser.advice(by_cause):
            by_cause[largest[0]] = largest[1]
        yield from filter(None, (*by_cause.values(), self._too_large()))
        yield from filter(None, (self._compression(), self._staleness(), *self._posts()))

    def _often(self, sign: Sign) -> list[Row]:
        return [row for row in self._rows[sign] if row[1] >= ENOUGH]

    def _make(
        self, title: str, evidence: str, risk: str, rows: list[Row], **settings: Any
    ) -> Advice:
        toml = writing.in_route(self._settings, **settings)
        return Advice(title, evidence, risk, toml, *sums(rows), self._route.name)

    def _to_test(self, title: str, evidence: str, remedy: str, rows: list[Row]) -> Advice:
        origin = self._settings.origin[0]
        address = f"http://HOST:PORT{origin.target}" if origin.socket else str(origin)
        command = shlex.join(("swrproxy", "audit", address))
        risk = "Traffic cannot show what changes a page. The command tries it, and prints settings."
        if origin.socket:
            risk += " It cannot ask a Unix socket, so let the origin listen on a port too."
        return Advice(title, evidence, risk, "", *sums(rows), self._route.name, remedy, command)

    def _in_words(
        self, title: str, evidence: str, remedy: str, risk: str, rows: list[Row]
    ) -> Advice:
        return Advice(title, evidence, risk, "", *sums(rows), self._route.name, remedy)

    def _host(self) -> Advice | None:
        rows, pages = self._rows[Sign.SELF_REDIRECT], self._rows[Sign.OWN_ADDRESS]
        evidence = [f"The origin redirected a URL to itself {ceil(n)} times." for _, n, _ in rows]
        if pages:
            evidence.append(
                f"The origin's own address is in {listed([row[0][0] for row in pages])}."
            )
        if not evidence:
            return None
        return self._make(
            "Send the origin your visitors' Host",
            " ".join(evidence),
            "An origin that serves several sites, or checks Host, must know the public name.",
            rows + pages,
            preserve_host=True,
        )

    def _passes(self) -> Advice | None:
        rows = [row for row in self._rows[Sign.NOT_CACHED] if row[0][1] in _AUDITED]
        if sums(rows)[0] < ENOUGH:
            return None
        reason, cookies = Reason(rows[0][0][1]), [row[0][0] for row in self._often(Sign.COOKIE)]
        urls = list(dict.fromkeys(row[0][0] for row in rows))
        evidence = f"{sums(rows)[0]} requests passed, for {listed(urls)}. {reason.words}"
        evidence += f" The cookies were {listed(cookies)}." if cookies else ""
        return self._to_test("Find out what can be shared", evidence, reason.advice, rows)

    def _variants(self) -> Advice | None:
        if not (rows := self._often(Sign.VARIANTS)[:1]):
            return None
        return self._to_test(
            f"Find out whether pages follow {rows[0][0][0]}",
            f"Its answers vary by that, and {ceil(rows[0][1])} new values came for URLs "
            f"that had {limits.VARIANTS // 2} variants or more already.",
            'accept = "kind" and languages keep fewer copies. A header that changes no page can '
            "be given one value in origin_headers.",
            rows,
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

    def _too_large(self) -> Advice | None:
        if not (rows := [r for r in self._rows[Sign.NOT_CACHED] if r[0][1] == Reason.TOO_LARGE]):
            return None
        return self._in_words(
            "Make room for large answers",
            f"{sums(rows)[0]} answers were too large to store: {listed([r[0][0] for r in rows])}.",
            "Name a folder as disk in [store], or raise disk_size, or max_object_size.",
            "They will take that disk or memory.",
            rows,
        )

    def _has_writes(self, path: str) -> bool:
        """Whether a route with this path would take any."""
        writes = (row[0][0] + "/" for row in self._rows[Sign.WRITE])
        return any(written.startswith(path.rstrip("/") + "/") for written in writes)

    def _posts(self) -> Iterator[Advice]:
        for row in self._often(Sign.POST)[:SHOWN]:
            path, kind = row[0]
            if kind == "graphql" or not self._has_writes(path):
                yield self._in_words(
                    f"The same POST comes to {path} again and again",
                    f"{ceil(row[1])} repeated an earlier body, and took {row[2]:.1f} s in all.",
                    f'If they only read, give that path a route with post = "{kind}".',
                    "A mutation always passes, and purges the copies of that URL."
                    if kind == "graphql"
                    else "A repeat is not sent on, so no POST on that route may change anything.",
                    [row],
                )
