"""Requests that go to the origin for one client, and answers that stream back unstored."""

from swrproxy.entries.ledger import Ledger
from swrproxy.origin.client import Origins, Upload
from swrproxy.origin.response import OriginError, OriginResponse
from swrproxy.policy import replies
from swrproxy.policy.forwarding import changed_targets
from swrproxy.policy.keys import key_target
from swrproxy.policy.purges import By, Purge, selector
from swrproxy.policy.reasons import Reason, RefusedError
from swrproxy.policy.replies import Reply
from swrproxy.policy.request import Request
from swrproxy.policy.routing import Router
from swrproxy.tasks import Clock
from swrproxy.telemetry.metrics import Counts

Body = bytes | Upload | None


class Relay:
    def __init__(self, origins: Origins, ledger: Ledger, counts: Counts, clock: Clock) -> None:
        self._origins, self._ledger, self._counts, self._clock = origins, ledger, counts, clock

    async def send(self, router: Router, request: Request, body: Body) -> OriginResponse:
        """Raises OriginError."""
        response = await self._origins.send(
            request, request.method, request.target, request.headers, body
        )
        for target in changed_targets(request, response.answer.status, response.answer.fields):
            self._invalidate(router, request, target)
        return response

    def _invalidate(self, router: Router, request: Request, target: bytes) -> None:
        try:
            route = router.route_of(request.scheme, request.authority, target)
        except RefusedError:
            return
        if route.settings.cache:
            url = request.authority + key_target(route, target)
            self._ledger.add(Purge(By.URL, selector(By.URL, url), self._clock()))
            self._counts.add("purges_total", "unsafe-method")

    def reply(
        self, request: Request, response: OriginResponse, reason: Reason, how: bytes
    ) -> Reply:
        answer = response.answer
        reply = replies.passed(answer.status, answer.phrase, answer.fields, reason, how)
        if response.tunnel:
            reply.head += b"Connection: Upgrade\r\nUpgrade: websocket\r\n"
            reply.stream = response
            return reply
        replies.streamed(request, reply, answer.length, response)
        if (
            reply.stream
            and answer.length is not None
            and (whole := response.take_whole()) is not None
        ):
            reply.body, reply.stream = (whole,), None
        return reply

    def error(self, error: OriginError, how: bytes) -> Reply:
        return replies.error(error.status, error.reason, self._clock(), how=how)
