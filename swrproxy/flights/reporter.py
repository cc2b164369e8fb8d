"""What flights tell the log, the metrics and the summary of traffic."""

from swrproxy.entries.memory import MemoryTier
from swrproxy.flights.flight import Cause, Flight
from swrproxy.flights.results import Failed, Private, Shared, Stored
from swrproxy.insight.traffic import Traffic
from swrproxy.policy.entry import Backoff
from swrproxy.policy.reasons import Outcome, Reason
from swrproxy.telemetry.log import Log, redacted
from swrproxy.telemetry.metrics import Counts


class Reporter:
    def __init__(self, log: Log, counts: Counts, traffic: Traffic, memory: MemoryTier) -> None:
        self._log, self._counts, self._traffic, self._memory = log, counts, traffic, memory

    def refresh(self, flight: Flight, event: str, **facts: object) -> None:
        if not flight.is_miss:
            route, url = flight.request.route.name, redacted(flight.request.url)
            self._counts.add("refreshes_total", route, event)
            level, cause = "warning" if event == "failed" else "info", flight.purpose.cause
            self._log.event(f"refresh-{event}", level, route=route, key=url, cause=cause, **facts)

    def fetched(self, flight: Flight, result: Shared | Private | Failed, seconds: float) -> None:
        """The flight has asked the origin."""
        request, reason, marker = flight.request, result.reason, result.marker
        if not flight.is_miss:
            said = (
                {"error": result.cause} if isinstance(result, Failed) else {"status": result.status}
            )
            event = "succeeded" if isinstance(result, Stored) else "failed"
            self.refresh(flight, event, reason=reason, **said, seconds=round(seconds, 3))
        if reason is Reason.SELF_REDIRECT:
            self._log.advise(request.route.name, reason, url=redacted(request.url))
        is_first = isinstance(marker, Backoff) and marker.failures == 1
        if isinstance(result, Failed) and is_first and flight.is_miss:
            url = redacted(request.url)
            self._log.event("fetch-failed", "warning", key=url, reason=reason, error=result.cause)
        if self._traffic.looks_at_next():
            self._sample(flight, result, seconds)

    def dropped(self, flight: Flight) -> None:
        route, url = flight.request.route.name, redacted(flight.request.url)
        self._log.event("fetch-dropped", route=route, key=url, cause="nobody waits for it")

    def _sample(self, flight: Flight, result: Shared | Private | Failed, seconds: float) -> None:
        request, traffic = flight.request, self._traffic
        answer = flight.response.answer if flight.response else None
        traffic.asked(request, result.reason, seconds, answer, is_refresh=not flight.is_miss)
        if flight.purpose.cause is Cause.STALE and result.reason.outcome is Outcome.MISS:
            traffic.went_stale(request)
        is_new = flight.is_miss and result.reason is Reason.STORED
        if answer and is_new and isinstance(result, Stored) and not result.entry.slices:
            known = self._memory.variants(request)
            variants = len(known.keys) if known else 0
            traffic.stored(request, result.entry, answer, variants)
