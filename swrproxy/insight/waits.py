"""Who has waited, and why, since the settings last changed."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any

from swrproxy.tasks import Clock
from swrproxy.telemetry.metrics import Counts

CAUSES = {
    "first": "The proxy had not seen the page before.",
    "expired": "The copy was too old to be served at once.",
    "evicted": "The copy had been evicted to make room.",
    "purged": "The copy had been purged.",
    "variant": "The page was stored, but not the variant that the request needed.",
    "pass": "The request or its answer could not be cached.",
}
_ALL = "all"


@dataclass
class Waits:
    """One route's, over all workers."""

    requests: int = 0
    causes: Counter[str] = field(default_factory=Counter)
    hours: float = 0.0  # that they were counted for


class WaitCounts:
    """It only reads the metrics, and so costs a request nothing."""

    def __init__(self, counts: Counts, clock: Clock) -> None:
        self._counts, self._clock = counts, clock
        self.clear()

    def clear(self) -> None:
        self._since, self._before = self._clock(), self._totals()

    def report(self) -> dict[str, Any]:
        counted = self._totals() - self._before
        rows = [(route, cause, count) for (route, cause), count in counted.items()]
        return {"seconds": self._clock() - self._since, "rows": rows}

    def _totals(self) -> Counter[tuple[str, str]]:
        totals = Counter[tuple[str, str]]()
        for name, labels, number in self._counts.samples():
            if name in ("waits_total", "requests_total"):
                totals[labels[0], labels[1] if name == "waits_total" else _ALL] += int(number)
        return totals


def by_route(reports: list[dict[str, Any]]) -> dict[str, Waits]:
    routes = defaultdict[str, Waits](Waits)
    for report in reports:
        for route, cause, count in report["rows"]:
            waits = routes[route]
            waits.hours = max(waits.hours, report["seconds"] / 3600)
            if cause == _ALL:
                waits.requests += count
            else:
                waits.causes[cause] += count
    return routes
