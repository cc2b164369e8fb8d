"""What flights write to the log and the metrics. A miss is in the access log, so it adds little."""

from swrproxy.flights.flight import Cause, Flight
from swrproxy.origin.errors import OriginError
from swrproxy.policy.entry import Entry
from swrproxy.policy.reasons import Reason
from swrproxy.telemetry.log import Log, redacted
from swrproxy.telemetry.metrics import Counts


class Reporter:
    def __init__(self, log: Log, counts: Counts) -> None:
        self._log, self._counts = log, counts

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

    def first_failure(self, flight: Flight, error: OriginError) -> None:
        if flight.cause is Cause.MISS:
            url = redacted(flight.request.url)
            self._log.event("fetch-failed", "warning", key=url, reason=error.reason, error=error)

    def not_stored(self, flight: Flight, reason: Reason) -> None:
        if reason is Reason.SELF_REDIRECT:
            self._log.advise(flight.request.route.name, reason, url=redacted(flight.request.url))
