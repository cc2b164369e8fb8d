"""Every metric, and the plain numbers behind them.

Labels come only from the configuration and from enumerations, never from a request.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from swrproxy.policy.messages.replies import Reply
from swrproxy.policy.reasons import Reason

BUCKETS = (0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 120.0)

# A name, its label values, and a number. A histogram has one more label: a bucket, or "sum".
Sample = tuple[str, tuple[str, ...], float]
Totals = dict[str, dict[tuple[str, ...], float]]


class Metric(NamedTuple):
    kind: str
    labels: tuple[str, ...]
    words: str
    merge: Callable[[Iterable[float]], float] = sum  # over workers


METRICS = {
    "requests_total": Metric("counter", ("route", "outcome", "reason"), "Requests answered."),
    "waits_total": Metric("counter", ("route", "cause"), "Requests that waited, or got a 202."),
    "request_seconds": Metric("histogram", ("route",), "Time until a client's answer began."),
    "origin_seconds": Metric("histogram", ("route",), "Time until the origin's answer began."),
    "origin_failures_total": Metric("counter", ("route", "reason"), "Failed origin requests."),
    "origin_seconds_saved_total": Metric("counter", ("route",), "Origin time that hits saved."),
    "served_age_seconds_total": Metric("counter", ("route",), "Age of the copies that hits gave."),
    "origin_up": Metric("gauge", ("origin",), "0 while an origin is taken to be down.", min),
    "origin_requests": Metric("gauge", ("state",), "Origin requests in flight and waiting."),
    "refreshes_total": Metric("counter", ("route", "event"), "Background refreshes, by event."),
    "refresh_backlog": Metric("gauge", (), "Refreshes waiting for their turn."),
    "keep_fresh_pages": Metric(
        "gauge", (), "Pages that `keep_fresh` knows, on the node that spends."
    ),
    "flights": Metric("gauge", (), "Fetches for the cache that are under way."),
    "queue_depth": Metric("gauge", ("priority",), "Jobs on the refresh queue.", max),
    "queue_workers": Metric("gauge", (), "Live `swrproxy worker` processes.", max),
    "purges_total": Metric("counter", ("by",), "Purges and invalidations."),
    "store_up": Metric("gauge", ("store",), "0 while a store server is unreachable or full.", min),
    "store_errors_total": Metric("counter", ("store",), "Failed store operations."),
    "store_bytes": Metric("gauge", ("store",), "Bytes that a store server holds.", max),
    "store_evictions_total": Metric("counter", ("store",), "Keys that it evicted.", max),
    "memory_bytes": Metric("gauge", (), "Bytes in the memory tier."),
    "memory_limit_bytes": Metric("gauge", (), "Size of the memory tier."),
    "memory_entries": Metric("gauge", (), "Items in the memory tier."),
    "memory_evictions_total": Metric("counter", (), "Items evicted from the memory tier."),
    "disk_bytes": Metric("gauge", (), "Bytes of slices on disk.", max),
    "disk_limit_bytes": Metric("gauge", (), "Room for slices.", max),
    "disk_slices": Metric("gauge", (), "Slices on disk.", max),
    "disk_evictions_total": Metric("counter", (), "Slices evicted."),
    "disk_errors_total": Metric("counter", (), "Failed disk operations."),
    "lane_hits_total": Metric("counter", (), "Hits that the compiled lane answered."),
    "lane_replies": Metric("gauge", (), "Replies that the compiled lane has ready."),
    "connections": Metric("gauge", (), "Open client connections."),
    "tasks": Metric("gauge", (), "asyncio tasks."),
    "workers": Metric("gauge", (), "Workers that reported."),
    "reloads_total": Metric("counter", ("result",), "Reloads of the configuration.", max),
    "log_dropped_total": Metric("counter", (), "Log lines lost to a blocked output."),
}


class Histogram:
    __slots__ = ("counts", "total")

    def __init__(self) -> None:
        self.counts = [0] * (len(BUCKETS) + 1)
        self.total = 0.0

    def observe(self, seconds: float) -> None:
        self.counts[bisect_left(BUCKETS, seconds)] += 1
        self.total += seconds

    def samples(self, name: str, route: str, instant: int = 0) -> Iterator[Sample]:
        so_far = instant
        for bound, count in zip((*BUCKETS, "+Inf"), self.counts, strict=True):
            so_far += count
            yield name, (route, str(bound)), so_far
        yield name, (route, "sum"), self.total


class RouteCounts:
    __slots__ = ("age", "origin_seconds", "request_seconds", "requests", "saved")

    def __init__(self) -> None:
        self.requests: defaultdict[Reason, int] = defaultdict(int)
        self.request_seconds, self.origin_seconds = Histogram(), Histogram()
        self.saved = 0.0
        self.age = 0.0  # the sum over hits, fresh and stale


class Counts:
    def __init__(self) -> None:
        self.routes: defaultdict[str, RouteCounts] = defaultdict(RouteCounts)
        self._others: defaultdict[tuple[str, tuple[str, ...]], int] = defaultdict(int)
        # An alert on its increase would miss a counter that first appears as 1.
        self._others["reloads_total", ("failed",)] = 0

    def request(self, route: str, reply: Reply, seconds: float = 0.0) -> None:
        """Count a request. One that waited for nothing is not timed, and counts as instant."""
        counts = self.routes[route]
        counts.requests[reply.reason] += 1
        counts.saved += reply.saved
        counts.age += reply.age
        if seconds:
            counts.request_seconds.observe(seconds)

    def add(self, name: str, *labels: str) -> None:
        self._others[name, labels] += 1

    def samples(self) -> Iterator[Sample]:
        for route, counts in self.routes.items():
            for reason, count in counts.requests.items():
                yield "requests_total", (route, reason.outcome.value, reason.value), count
            instant = sum(counts.requests.values()) - sum(counts.request_seconds.counts)
            yield from counts.request_seconds.samples("request_seconds", route, instant)
            yield from counts.origin_seconds.samples("origin_seconds", route)
            yield "origin_seconds_saved_total", (route,), counts.saved
            yield "served_age_seconds_total", (route,), counts.age
        for (name, labels), count in self._others.items():
            yield name, tuple(map(str, labels)), count


def merge(samples: Iterable[Sample]) -> Totals:
    gathered: defaultdict[tuple[str, tuple[str, ...]], list[float]] = defaultdict(list)
    for name, labels, value in samples:
        gathered[name, tuple(labels)].append(value)
    totals: Totals = {name: {} for name in METRICS}
    for (name, labels), values in gathered.items():
        totals[name][labels] = METRICS[name].merge(values)
    return totals


def lasting(samples: Iterable[Sample]) -> list[Sample]:
    """What must outlive a worker, so that no counter ever goes down."""
    return [
        (name, labels, value)
        for name, values in merge(samples).items()
        if METRICS[name].kind != "gauge"
        for labels, value in values.items()
    ]
