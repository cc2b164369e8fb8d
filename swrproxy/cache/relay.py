"""Requests that go to the origin for one client, and answers that stream back unstored."""

import time

from swrproxy.cache.caller import Caller
from swrproxy.cache.invalidation import Invalidation
from swrproxy.entries.markers import Markers
from swrproxy.entries.tiers import Tiers
from swrproxy.flights import checks
from swrproxy.insight.traffic import Traffic
from swrproxy.origin.errors import OriginError, UploadCutError
from swrproxy.origin.exchange import Question
from swrproxy.origin.gate import Gate
from swrproxy.origin.origins import Origins
from swrproxy.policy.entry import Entry, Marker
from swrproxy.policy.messages import replies
from swrproxy.policy.messages.forwarding import is_safe, pass_headers
from swrproxy.policy.messages.replies import Reply
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests.keys import normalised_headers
from swrproxy.policy.requests.locations import REDIRECTS
from swrproxy.policy.requests.request import Request
from swrproxy.policy.reuse.serving import may_serve_on_error
from swrproxy.policy.storage import sessions, storing
from swrproxy.refresh.backlog import Backlog
from swrproxy.tasks import Clock, Tasks
from swrproxy.telemetry.log import Log, redacted

_LOG_PAUSE = 60.0  # between lines about one fault on one route


class Relay:
    def __init__(
        self,
        *,
        origins: Origins,
        gate: Gate,
        tiers: Tiers,
        markers: Markers,
        invalidation: Invalidation,
        backlog: Backlog,
        tasks: Tasks,
        log: Log,
        traffic: Traffic,
        clock: Clock,
    ) -> None:
        self._origins, self._tiers, self._markers = origins, tiers, markers
        self._invalidation, self._tasks, self._log, self._clock = invalidation, tasks, log, clock
        self._gate, self._traffic, self._backlog = gate, traffic, backlog

    async def forward(
        self,
        request: Request,
        caller: Caller,
        reason: Reason,
        how: bytes,
        *,
        is_noted: bool = False,
        marker: Marker | None = None,
    ) -> Reply:
        """`is_noted` if the request passes because the key's last answer could not be stored.

        A `marker` of that which is still true is renewed only once a second.
        """
        if request.route.has_rates and (limited := await self.limit(request, caller, None, how)):
            return limited
        question = Question(
            request.method,
            request.target,
            pass_headers(request),
            caller.upload,
            caller.inform,
            caller.tie,
            is_safe=is_safe(request),
        )
        began = time.monotonic()
        is_member = request.route.is_anonymous and reason in (Reason.COOKIE, Reason.AUTHORIZATION)
        is_member &= not request.passes
        try:
            response = await self._origins.send(request, question)
        except OriginError as error:
            self._observe(request, caller, error.reason, began, None)
            is_origins = not isinstance(error, UploadCutError)
            if is_origins and self._log.is_news((request.route.name, error.cause), _LOG_PAUSE):
                url = redacted(request.url)
                self._log.event("pass-failed", "warning", key=url, reason=error.reason, error=error)
            stale = self.fall_back(request, None, how) if is_noted or is_member else None
            return stale or replies.error(error.status, error.reason, self._clock(), how=how)
        answer = response.answer
        body = caller.upload if isinstance(caller.upload, bytes) else b""
        self._invalidation.after(request, body, answer)
        reason = self._review(request, answer, reason, marker) if is_noted else reason
        self._observe(request, caller, reason, began, answer)
        if is_member:
            self._backlog.follow_member(request, answer)
        if (is_noted or is_member) and storing.has_failed(answer):
            said = how + b"; fwd-status=%d" % answer.status
            if stale := self.fall_back(request, None, said):
                response.close()
                return stale
        return replies.passed(request, answer, response, reason, how)

    def _observe(
        self,
        request: Request,
        caller: Caller,
        reason: Reason,
        began: float,
        answer: storing.Answer | None,
    ) -> None:
        if self._traffic.looks_at_next():
            self._traffic.asked(
                request, reason, time.monotonic() - began, answer, body=caller.upload
            )

    async def limit(
        self, request: Request, caller: Caller, copy: Entry | None, how: bytes
    ) -> Reply | None:
        """What a request gets in place of the origin's answer if a rate is spent. Counts once."""
        if caller.is_counted or not request.route.has_rates:
            return None
        caller.is_counted = True
        if self._gate.is_over_its_rate(request.route) and (stale := self._stand_in(request, copy)):
            return stale
        if not (wait := await self._gate.count_client(request)):
            return None
        if stale := self._stand_in(request, copy):
            return stale
        if self._traffic.looks_at_next():
            self._traffic.asked(request, Reason.CLIENT_RATE, 0, None)
        return replies.error(429, Reason.CLIENT_RATE, self._clock(), how=how, retry=wait)

    def _stand_in(self, request: Request, copy: Entry | None) -> Reply | None:
        stale = self.fall_back(request, copy, b"hit", Reason.STALE_IF_LIMITED) if copy else None
        if stale and copy and self._gate.is_over_its_rate(request.route):
            self._backlog.consider(request, copy, self._clock())
        return stale

    def fall_back(
        self,
        request: Request,
        loaded: Entry | None,
        how: bytes,
        reason: Reason = Reason.STALE_IF_ERROR,
    ) -> Reply | None:
        """The origin has failed: the stale copy, if there is one that this request may have."""
        copy, now = self._tiers.memory.latest(request, loaded), self._clock()
        if copy and may_serve_on_error(copy, request, now):
            body = self._tiers.body_of(request, copy)
            return replies.stale(request, copy, now, reason, how, body)
        return None

    def _largest(self, request: Request, answer: storing.Answer) -> int:
        largest, disk = self._tiers.largest_body(request), self._tiers.disk
        is_sliced = checks.may_be_sliced(request, answer)
        return max(largest, disk.largest) if disk and is_sliced else largest

    def _review(
        self, request: Request, answer: storing.Answer, noted: Reason, marker: Marker | None
    ) -> Reason:
        """Keep the marker for as long as it is true. Returns the reason as it is now."""
        if storing.has_failed(answer):
            return Reason.ORIGIN_STATUS
        says_nothing = answer.status in (202, 206, 304, 412, 416, *storing.BLAMES_THE_REQUEST)
        says_nothing |= answer.status in REDIRECTS and bool(request.route.settings.follow_redirects)
        if says_nothing or noted is Reason.GRAPHQL_ERRORS:
            return noted
        markers, tiers = self._markers, self._tiers
        if normalised_headers(request) and (last := markers.get(request)) and last.status == 406:
            return noted  # a fill, which asks in the route's spelling, would be refused again
        verdict = storing.assess(request, answer)
        if isinstance(verdict, Entry) and (answer.length or 0) > self._largest(request, answer):
            verdict = Reason.TOO_LARGE
        if request.sent_cookie and (noted is Reason.SET_COOKIE or isinstance(verdict, Reason)):
            return noted  # a fill, which lacks those cookies, may be answered otherwise
        if not isinstance(verdict, Entry):
            is_recent = marker and answer.received < marker.at + 1
            if not (
                marker and is_recent and (marker.reason, marker.status) == (verdict, answer.status)
            ):
                markers.uncacheable(request, verdict, answer.status, storing.cause(verdict, answer))
            if outdated := tiers.invalidate(request, tiers.memory.get(request)):
                self._tasks.spawn(tiers.delete(request, outdated))
            return verdict
        is_unsized = noted is Reason.TOO_LARGE and answer.length is None
        is_in_page = noted is Reason.NEW_SESSION and sessions.is_html(answer.headers)
        if is_unsized or is_in_page or noted in (Reason.TOO_SLOW, Reason.DISK_FAILED):
            return noted  # the head cannot tell, so the marker runs out and a fill tries again
        markers.erase(request)
        return Reason.WAS_UNCACHEABLE
