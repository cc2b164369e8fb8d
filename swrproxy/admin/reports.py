"""The workers' numbers, as Prometheus text and as the JSON of /stats."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from prometheus_client import generate_latest
from prometheus_client.metrics_core import Metric as Family

from swrproxy.insight.waits import CAUSES
from swrproxy.policy.reasons import Outcome, Reason
from swrproxy.policy.requests.request import Route
from swrproxy.telemetry.metrics import METRICS, Totals


class _Collector:
    def __init__(self, totals: Totals) -> None:
        self._totals = totals

    def collect(self) -> Iterator[Family]:
        for short_name, metric in METRICS.items():
            name = f"swrproxy_{short_name}"
            family = Family(name.removesuffix("_total"), metric.words, metric.kind)
            for values, number in self._totals[short_name].items():
                labels = dict(zip(metric.labels, values, strict=False))
                if metric.kind != "histogram":
                    family.add_sample(name, labels, number)
                elif values[-1] == "sum":
                    family.add_sample(f"{name}_sum", labels, number)
                else:
                    family.add_sample(f"{name}_bucket", labels | {"le": values[-1]}, number)
                    if values[-1] == "+Inf":
                        family.add_sample(f"{name}_count", labels, number)
            yield family


def prometheus_text(totals: Totals) -> bytes:
    return generate_latest(_Collector(totals))


def stats(totals: Totals, routes: list[Route]) -> dict[str, Any]:
    def one(name: str) -> int:
        return int(sum(totals[name].values()))

    regions = {route.name: route.settings.region for route in routes}
    reasons: Counter[Reason] = Counter()
    for (_, outcome, reason), count in totals["requests_total"].items():
        if outcome in (Outcome.PASS, Outcome.ERROR):
            reasons[Reason(reason)] += int(count)
    causes: Counter[str] = Counter()
    for (_, cause), count in totals["waits_total"].items():
        causes[cause] += int(count)
    return {
        "total": _summary(totals, {labels[0] for labels in totals["requests_total"]} | {*regions}),
        "routes": {
            name: {"region": region, **_summary(totals, [name])} for name, region in regions.items()
        },
        "regions": {
            region: _summary(totals, [name for name in regions if regions[name] == region])
            for region in sorted(filter(None, set(regions.values())))
        },
        "waits": [
            {"cause": cause, "count": count, "why": CAUSES[cause]}
            for cause, count in (+causes).most_common()
        ],
        "not_cached": [
            {"reason": reason.value, "count": count, "why": reason.words, "advice": reason.advice}
            for reason, count in reasons.most_common()
        ],
        "origins": {name: {"up": bool(up)} for (name,), up in totals["origin_up"].items()},
        "stores": {
            labels[0]: {
                "up": bool(up),
                "bytes": totals["store_bytes"][labels],
                "evictions": totals["store_evictions_total"][labels],
                "errors": totals["store_errors_total"][labels],
            }
            for labels, up in totals["store_up"].items()
        },
        "memory": {
            "bytes": one("memory_bytes"),
            "limit": one("memory_limit_bytes"),
            "entries": one("memory_entries"),
            "evictions": one("memory_evictions_total"),
        },
        "disk": {
            "bytes": one("disk_bytes"),
            "limit": one("disk_limit_bytes"),
            "slices": one("disk_slices"),
            "evictions": one("disk_evictions_total"),
            "errors": one("disk_errors_total"),
        }
        if totals["disk_limit_bytes"]
        else None,
        **{name: one(name) for name in ("workers", "connections", "tasks", "refresh_backlog")},
    }


def _summary(totals: Totals, routes: Iterable[str]) -> dict[str, Any]:
    chosen = set(routes)

    def count(name: str, second_label: str | None = None) -> float:
        return sum(
            number
            for labels, number in totals[name].items()
            if labels[0] in chosen and second_label in (None, *labels[1:2])
        )

    outcomes = {outcome.value: int(count("requests_total", outcome)) for outcome in Outcome}
    requests = sum(outcomes.values())
    served = outcomes["hit"] + outcomes["stale"]
    waited = int(count("waits_total"))
    events = ("started", "succeeded", "failed", "dropped")
    return {
        "requests": requests,
        **outcomes,
        "hit_ratio": round(served / requests, 4) if requests else None,
        "waited": waited,
        "wait_ratio": round(min(waited / requests, 1), 4) if requests else None,
        "mean_age": round(count("served_age_seconds_total") / served, 3) if served else None,
        "request_seconds": count("request_seconds", "sum"),
        "origin_requests": int(count("origin_seconds", "+Inf")),
        "origin_seconds": count("origin_seconds", "sum"),
        "origin_failures": int(count("origin_failures_total")),
        "origin_seconds_saved": round(count("origin_seconds_saved_total"), 3),
        "refreshes": {event: int(count("refreshes_total", event)) for event in events},
    }
