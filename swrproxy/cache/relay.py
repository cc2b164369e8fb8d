"""Requests that go to the origin for one client, and answers that stream back unstored."""

import time
from dataclasses import dataclass

from swrproxy.cache.caller import Caller
from swrproxy.cache.invalidation import Invalidation
from swrproxy.entries.markers import Markers
from swrproxy.entries.tiers import Tiers
from swrproxy.flights import checks
from swrproxy.insight.traffic import Traffic
from swrproxy.origin.errors import OriginError, UploadCutError
from swrproxy.origin.exchange import Question
from swrproxy.origin.origins import Origins
from swrproxy.policy.cache_status import CacheStatus
from swrproxy.policy.messages import replies
from swrproxy.policy.messages.forwarding import is_safe, pass_headers
from swrproxy.policy.messages.replies import Reply
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests.request import Request
from swrproxy.policy.reuse.serving import Pass, Refuse, Serve, is_member, stale_if_error
from swrproxy.policy.storage import hit_for_pass, storing
from swrproxy.policy.storage.answers import Answer, has_failed
from swrproxy.refresh.backlog import Backlog
from swrproxy.tasks import Clock, Tasks
from swrproxy.telemetry.log import Log, redacted

_LOG_PAUSE = 60.0  # between lines about one fault on one route


@dataclass(slots=True)
class Relay:
    origins: Origins
    tiers: Tiers
    markers: Markers
    invalidation: Invalidation
    backlog: Backlog
    tasks: Tasks
    log: Log
    traffic: Traffic
    clock: Clock

    async def forward(self, request: Request, caller: Caller, step: Pass) -> Reply | Serve | Refuse:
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
        try:
            response = await self.origins.send(request, question)
        except OriginError as error:
            if self.traffic.looks_at_next():
                seconds = time.monotonic() - began
                self.traffic.asked(request, error.reason, seconds, None, body=caller.upload)
            is_origins = not isinstance(error, UploadCutError)
            if is_origins and self.log.is_news((request.route.name, error.cause), _LOG_PAUSE):
                url = redacted(request.url)
                self.log.event("pass-failed", "warning", key=url, reason=error.reason, error=error)
            refusal = Refuse(error.status, error.reason, step.cache, error.retry_after)
            return self._stale(request, step, 0) or refusal
        answer = response.answer
        body = caller.upload if isinstance(caller.upload, bytes) else b""
        self.invalidation.after(request, body, answer)
        reason = self._review(request, answer, step.reason) if step.is_hit_for_pass else step.reason
        if self.traffic.looks_at_next():
            seconds = time.monotonic() - began
            self.traffic.asked(request, reason, seconds, answer, body=caller.upload)
        if is_member(request, step):
            self.backlog.follow_member(request, answer)
        if has_failed(answer) and (stale := self._stale(request, step, answer.status)):
            response.close()
            return stale
        return replies.passed(request, answer, response, reason, step.cache)

    def _stale(self, request: Request, step: Pass, status: int) -> Serve | None:
        if not (step.is_hit_for_pass or is_member(request, step)):
            return None
        cache = CacheStatus(step.cache.fwd, status)
        return stale_if_error(request, self.tiers.memory.get(request), self.clock(), cache)

    def _review(self, request: Request, answer: Answer, reason: Reason) -> Reason:
        """Keep the marker for as long as it is true. Returns the reason as it is now."""
        if has_failed(answer):
            return Reason.ORIGIN_STATUS
        last, tiers = self.markers.get(request), self.tiers
        fits = checks.fits(tiers, request, answer)
        verdict = hit_for_pass.review(request, answer, reason, last, fits=fits)
        if verdict is Reason.WAS_UNCACHEABLE:
            self.markers.erase(request)
        elif verdict:
            is_same = last and (last.reason, last.status) == (verdict, answer.status)
            if not (last and is_same and answer.received < last.at + 1):  # once a second will do
                cause = storing.cause(request.route, verdict, answer)
                self.markers.uncacheable(request, verdict, answer.status, cause)
            if outdated := tiers.invalidate(request, tiers.memory.get(request)):
                self.tasks.spawn(tiers.delete(request, outdated))
        return verdict or reason
