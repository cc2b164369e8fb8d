"""What flights tell the log, the metrics and the summary of traffic."""

from swrproxy.entries.memory import MemoryTier
from swrproxy.flights.flight import Cause, Flight
from swrproxy.flights.results import LookAgain, Shared
from swrproxy.insight.traffic import Traffic
from swrproxy.origin.errors import OriginError
from swrproxy.policy.entry import Entry
from swrproxy.policy.reasons import Outcome, Reason
from swrproxy.policy.storage.storing import Answer
from swrproxy.telemetry.log import Log, redacted
from swrproxy.telemetry.metrics import Counts


class Reporter:
    def __init__(self, log: Log, counts: Counts, traffic: Traffic, memory: MemoryTier) -> None:
        self._log, self._counts, self._traffic, self._memory = log, counts, traffic, memory

    def refresh(self, flight: Flight, event: str, **facts: object) -> None:
        if flight.cause is not Cause.MISS:
            route, url = flight.request.route.name, redacted(flight.request.url)
            self._counts.add("refreshes_total", route, event)
            level = "warning" if event == "failed" else "info"
            self._log.event(
                f"refresh-{event}", level, route=route, key=url, cause=flight.cause, **facts
            )

    def fetched(self, entry: Entry) -> None:
        self._counts.routes[entry.route].fetched(entry.received - entry.requested)

    def finished(self, flight: Flight, seconds: float, answer: Answer | None) -> None:
        """The flight has asked the origin."""
        request, result, traffic = flight.request, flight.failure or flight.result, self._traffic
        if result is None or isinstance(result, LookAgain) or not traffic.looks_at_next():
            return
        is_refresh = flight.cause is not Cause.MISS
        traffic.asked(request, result.reason, seconds, answer, is_refresh=is_refresh)
        if flight.cause is Cause.STALE and result.reason.outcome is Outcome.MISS:
            traffic.went_stale(request)
        elif (
            answer
            and isinstance(result, Shared)
            and result.reason is Reason.STORED
            and not (is_refresh or result.entry.slices)
        ):
            known = self._memory.variants(request)
            variants = len(known.keys) if known else 0
            traffic.stored(request, result.entry, answer, variants, self._memory.purges.position)

    def first_failure(self, flight: Flight, error: OriginError) -> None:
        if flight.cause is Cause.MISS:
            url = redacted(flight.request.url)
            self._log.event("fetch-failed", "warning", key=url, reason=error.reason, error=error)

    def not_stored(self, flight: Flight, reason: Reason) -> None:
        if reason is Reason.SELF_REDIRECT:
            self._log.advise(flight.request.route.name, reason, url=redacted(flight.request.url))
