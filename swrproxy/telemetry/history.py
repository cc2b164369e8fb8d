"""The last minutes of a worker's counts, so that the dashboard opens with its charts drawn."""

from collections import Counter, defaultdict, deque
from typing import Any

from swrproxy.tasks import Clock
from swrproxy.telemetry.metrics import Counts

STEP = 2
SPAN = 300
TICK_TIME = 0.25


class History:
    def __init__(self, counts: Counts, clock: Clock) -> None:
        self._counts, self._clock = counts, clock
        self._last: tuple[float, dict[str, float]] = clock(), {}
        self.points: deque[tuple[int, dict[str, float]]] = deque(maxlen=SPAN // STEP)

    async def tick(self) -> None:
        """A point holds the rates of one step of the clock, so that workers' can be summed."""
        now, (then, before) = self._clock(), self._last
        if now // STEP == then // STEP:
            return
        totals: defaultdict[str, float] = defaultdict(float)
        for route in self._counts.routes.values():
            for reason, count in route.requests.items():
                totals[reason.outcome.value] += count
            totals["request_seconds"] += route.request_seconds.total
            totals["origin_seconds"] += route.origin_seconds.total
            totals["origin_requests"] += sum(route.origin_seconds.counts)
        self._last = now, totals
        if now > then:
            rates = {name: (n - before.get(name, 0)) / (now - then) for name, n in totals.items()}
            self.points.append((int(now // STEP * STEP), rates))


def summed(histories: list[list[Any]], now: float) -> dict[str, Any]:
    """Only the points that every worker has had time to add."""
    points: defaultdict[int, Counter[str]] = defaultdict(Counter)
    for history in histories:
        for at, rates in history:
            if now - SPAN <= at <= now - 2 * TICK_TIME:
                points[at].update(rates)
    listed = [{"seconds_ago": round(now - at, 1), **points[at]} for at in sorted(points)]
    return {"span": SPAN, "points": listed}
