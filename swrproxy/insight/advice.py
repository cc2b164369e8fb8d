"""From the workers' evidence to changes of setting, each with its evidence, its risk and its TOML.

Advice is only ever shown. It never suggests ignoring what looks like a session.
"""

import ipaddress
import re
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from math import ceil
from typing import Any

from swrproxy import limits
from swrproxy.config import kinds
from swrproxy.insight import names, writing
from swrproxy.insight.tally import Row, Tally
from swrproxy.insight.traffic import Sign, tallies
from swrproxy.policy.proxies import Networks
from swrproxy.policy.reasons import Reason
from swrproxy.policy.request import Route

_ENOUGH = 3  # sightings, before anything is said
_SHOWN = 5
_IS_PLAIN_NAME = re.compile(r"[\w.-]+", re.ASCII).fullmatch  # and so no pattern


@dataclass(frozen=True)
class Advice:
    title: str
    evidence: str
    risk: str
    toml: str
    requests: int  # that it would have changed
    seconds: float  # of the origin's that those took
    route: str | None = None


def merged(reports: list[dict[str, Any]]) -> dict[Sign, Tally]:
    summed = tallies()
    for report in reports:
        for sign, tally in summed.items():
            tally.add_rows(report[sign])
    return summed


def top(summed: dict[Sign, Tally], count: int) -> dict[str, Any]:
    def listed(sign: Sign) -> list[dict[str, Any]]:
        return [
            {
                "url": url,
                "route": route,
                "reason": reason,
                "why": Reason(reason).words,
                "requests": ceil(requests),
                "origin_seconds": round(seconds, 3),
            }
            for (route, url, reason), requests, seconds in summed[sign].rows()[:count]
        ]

    return {"costly": listed(Sign.COSTLY), "not_cached": listed(Sign.NOT_CACHED)}


def advise(
    summed: dict[Sign, Tally], routes: list[Route], trusted: Networks, memory: int | None
) -> list[dict[str, Any]]:
    """Best first. `memory` is a worker's, if it has had to evict."""
    rows = {sign: tally.rows() for sign, tally in summed.items()}
    found = [*_about_proxies(rows[Sign.PROXY], trusted), *_about_memory(rows[Sign.EVICTED], memory)]
    for route in routes:
        found += _RouteAdviser(route, rows).advice()
    found.sort(key=lambda advice: (-advice.seconds, -advice.requests))
    return [asdict(advice) for advice in found]


def _sums(rows: list[Row]) -> tuple[int, float]:
    return ceil(sum(row[1] for row in rows)), round(sum(row[2] for row in rows), 3)


def _listed(words: list[str]) -> str:
    return ", ".join(words[:_SHOWN]) + (" and others" if words[_SHOWN:] else "")


def _about_proxies(rows: list[Row], trusted: Networks) -> Iterator[Advice]:
    """Anybody can send X-Forwarded-For, so only an address of one's own network is suggested."""
    rows = [row for row in rows if row[1] >= _ENOUGH and _is_near(row[0][1], trusted)]
    if addresses := list(dict.fromkeys(row[0][1] for row in rows))[:_SHOWN]:
        yield Advice(
            "Declare the proxy in front",
            f"{_sums(rows)[0]} requests from {_listed(addresses)} named another client in "
            "X-Forwarded-For or Forwarded. The origin was told the proxy's address and scheme.",
            "Whoever connects from there can claim any address, host and scheme.",
            "# In [server]:\n" + writing.lines({"trusted_proxies": [*trusted, *addresses]}),
            *_sums(rows),
        )


def _is_near(text: str, trusted: Networks) -> bool:
    try:
        address = ipaddress.ip_address(text)
    except ValueError:
        return False
    return address.is_private and not any(address in network for network in trusted)


def _about_memory(rows: list[Row], memory: int | None) -> Iterator[Advice]:
    if memory and _sums(rows)[0] >= 3 * _ENOUGH:
        yield Advice(
            "Give the memory tier more room",
            f"At least {_sums(rows)[0]} copies were evicted and fetched again while still fresh.",
            "Each worker can grow by that much. It takes a restart.",
            "# In [store]:\n" + writing.lines({"memory": f"{ceil(2 * memory / limits.MIB)}MiB"}),
            *_sums(rows),
        )


class _RouteAdviser:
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
        yield from self._posts()  # last, since they add routes

    def _often(self, sign: Sign) -> list[Row]:
        return [row for row in self._rows[sign] if row[1] >= _ENOUGH]

    def _make(
        self, title: str, evidence: str, risk: str, rows: list[Row], **settings: Any
    ) -> Advice:
        toml = writing.in_route(self._settings, **settings)
        return Advice(title, evidence, risk, toml, *_sums(rows), self._route.name)

    def _preset(self) -> Advice | None:
        signs, trackers = self._rows[Sign.APPLICATION][:1], self._rows[Sign.TRACKER]
        if not signs and (self._settings.preset or _sums(trackers)[0] < _ENOUGH):
            return None
        name = signs[0][0][0] if signs else "site"
        evidence = [f"The origin's headers or cookies are those of {name}."] if signs else []
        evidence += [f"It {what} {ceil(n)} times." for (what,), n, _ in self._rows[Sign.WRONG_HOST]]
        if trackers:
            evidence.append(f"Hits were lost to {_listed([row[0][0] for row in trackers])}.")
        return self._make(
            f"Use the {name} preset",
            " ".join(evidence),
            "The origin will be sent your visitors' Host, and must accept it. "
            f"`swrproxy preset {name}` prints the rest.",
            max(signs, trackers, key=_sums),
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
        rows = [row for row in self._often(Sign.COOKIE) if _IS_PLAIN_NAME(row[0][0])][:_SHOWN]
        if not (found := [row[0][0] for row in rows]):
            return None
        return self._make(
            "Ignore cookies that cost hits",
            f"Up to {ceil(rows[0][1])} requests passed for {_listed(found)}, and had no session.",
            "If a page depends on one of them, all will get the page without it: key it instead.",
            rows,
            ignore_cookies=[*self._own("ignore_cookies", []), *found],
        )

    def _splitting(self) -> Advice | None:
        matters = {row[0] for row in self._rows[Sign.MATTERS]}
        doubts = {name: count for name, count, _ in self._rows[Sign.MAY_MATTER]}
        key, rows = self._own("key", {}), []
        for row in self._often(Sign.SPLITS)[:_SHOWN]:
            kind, name = row[0]
            if row[0] in matters or row[1] < 2 * doubts.get(row[0], 0) or not _IS_PLAIN_NAME(name):
                continue
            if kind == "parameter" and not names.may_be_a_session(name.encode(), b""):
                key["ignore_query"] = [*key.get("ignore_query", []), name]
                rows.append(row)
            elif kind == "cookie" and name in key.get("cookies", ()) and key["cookies"][1:]:
                key["cookies"] = [other for other in key["cookies"] if other != name]
                rows.append(row)
        if not rows:
            return None
        changed = _listed([f"the {kind} {name}" for (kind, name), _, _ in rows])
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
                    *_sums([row]),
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
            f"{_listed([row[0][0] for row in rows])}. No session was seen on this route.",
            "No cookie will pass in either direction. Any sign-in needs a route of its own.",
            rows,
            cookies="strip",
        )

    def _compression(self) -> Advice | None:
        if not (rows := self._often(Sign.UNCOMPRESSED)):
            return None
        return self._make(
            "Compress",
            f"{_sums(rows)[0]} large text answers were stored uncompressed for clients that accept "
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
            f"{_listed([row[0][0] for row in rows])} went stale in use {_sums(rows)[0]} times.",
            "The origin is asked a little more often.",
            rows,
            refresh_ahead=True,
        )

    def _posts(self) -> Iterator[Advice]:
        for row in self._often(Sign.POST)[:_SHOWN]:
            written, kind = row[0]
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
                *_sums([row]),
                self._route.name,
            )
