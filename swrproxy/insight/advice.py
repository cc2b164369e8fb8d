"""From the workers' evidence to changes of setting, each with its evidence and its risk.

Traffic cannot show what changes a page, so advice that would share more is never TOML to paste.
"""

import ipaddress
from collections.abc import Iterator
from dataclasses import asdict
from math import ceil
from typing import Any

from swrproxy.insight.finding import ENOUGH, SHOWN, Advice, listed, sums
from swrproxy.insight.route_advice import RouteAdviser
from swrproxy.insight.signs import Sign, tallies
from swrproxy.insight.tally import Row, Tally
from swrproxy.insight.waits import Waits
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests.proxies import Networks
from swrproxy.policy.requests.request import Route


def merged(reports: list[dict[str, Any]]) -> dict[Sign, Tally]:
    summed = tallies()
    for report in reports:
        for sign, tally in summed.items():
            tally.add_rows(report[sign])
    return summed


def top(summed: dict[Sign, Tally], count: int) -> dict[str, Any]:
    def table(sign: Sign) -> list[dict[str, Any]]:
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

    return {"costly": table(Sign.COSTLY), "not_cached": table(Sign.NOT_CACHED)}


def advise(
    summed: dict[Sign, Tally],
    waits: dict[str, Waits],
    routes: list[Route],
    trusted: Networks,
    memory: int | None,
) -> list[dict[str, Any]]:
    """Best first. `memory` is a worker's, if it has had to evict and has no store behind it."""
    rows = {sign: tally.rows() for sign, tally in summed.items()}
    found = [*_about_proxies(rows[Sign.PROXY], trusted)]
    for route in routes:
        found += RouteAdviser(route, rows).advice(waits.get(route.name, Waits()), memory)
    found.sort(key=_gain, reverse=True)
    return [asdict(advice) for advice in found]


def _about_proxies(rows: list[Row], trusted: Networks) -> Iterator[Advice]:
    """Anybody can send X-Forwarded-For, so only an address of one's own network is suggested."""
    rows = [row for row in rows if row[1] >= ENOUGH and _is_near(row[0][1], trusted)]
    if addresses := list(dict.fromkeys(row[0][1] for row in rows))[:SHOWN]:
        yield Advice(
            "Declare the proxy in front",
            f"{sums(rows)[0]} requests from {listed(addresses)} named another client in "
            "X-Forwarded-For or Forwarded. The origin was told the proxy's address and scheme.",
            "Whoever connects from there can claim any address, host and scheme.",
            "",
            *sums(rows),
            remedy="If that is your own proxy, add its address to trusted_proxies in [server].",
        )


def _is_near(text: str, trusted: Networks) -> bool:
    try:
        address = ipaddress.ip_address(text)
    except ValueError:
        return False
    return address.is_private and not any(address in network for network in trusted)


def _gain(advice: Advice) -> tuple[float, ...]:
    """Visitors' waiting comes before the origin's time."""
    return (1, advice.requests) if advice.effect else (0, advice.seconds, advice.requests)
