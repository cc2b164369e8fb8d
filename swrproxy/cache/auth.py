"""Asks an `auth` route's endpoint who a client is, before the request gets anything.

A request on such a route has no key until `keys.admit` gives it one, so no path can serve a copy
to a client that was not let in here.
"""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

from swrproxy import limits
from swrproxy.origin.errors import OriginError
from swrproxy.origin.exchange import Exchanges
from swrproxy.origin.response import OriginResponse
from swrproxy.policy.cache_status import LOCAL
from swrproxy.policy.messages import auth, replies, response_headers
from swrproxy.policy.messages.replies import Reply
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests import keys
from swrproxy.policy.requests.request import Request
from swrproxy.policy.syntax.fields import Headers
from swrproxy.stores.bounded import Bounded
from swrproxy.tasks import Clock
from swrproxy.telemetry.log import Log

_LOG_PAUSE = 60.0  # between lines about one fault on one route
_VERDICT_OVERHEAD = 800


class _Verdict(NamedTuple):
    identity: Headers
    since: float
    until: float


class Auth:
    def __init__(self, exchanges: Exchanges, via: bytes, log: Log, clock: Clock) -> None:
        self._exchanges, self._via, self._log, self._clock = exchanges, via, log, clock
        self._verdicts: Bounded[bytes, _Verdict] = Bounded(
            limits.AUTH_VERDICT_BYTES, lambda verdict: clock() >= verdict.until
        )
        self._checks = 0

    def recall(self, request: Request) -> None:
        """Let the request in, if the check has lately said yes to its like."""
        if request.route.settings.auth.ttl:
            verdict = self._verdicts.get(auth.verdict_key(request))
            if verdict and verdict.since <= self._clock() < verdict.until:
                keys.admit(request, verdict.identity)

    async def check(self, request: Request, respond: Callable[[], Awaitable[Reply]]) -> Reply:
        """`respond` is called only if the client is let in."""
        asked = self._clock()
        try:
            response = await self._ask(request)
            if not 200 <= response.answer.status < 300:
                return self._refusal(request, response)
            identity = auth.identity(request, response.answer.headers)
        except (OriginError, LookupError) as error:
            if self._log.is_news((request.route.name, "auth", str(error)), _LOG_PAUSE):
                self._log.event("auth-failed", "warning", route=request.route.name, error=error)
            return response_headers.apply(request, replies.error(503, Reason.AUTH_FAILED, asked))
        if request.route.settings.auth.ttl:
            verdict = _Verdict(identity, asked, auth.verdict_end(request, identity, asked))
            size = _VERDICT_OVERHEAD + sum(map(len, identity.values()))
            self._verdicts.put(auth.verdict_key(request), verdict, size)
        keys.admit(request, identity)
        reply = await respond()
        reply.fields += [f for f in response.answer.fields if f[0].lower() == b"set-cookie"]
        return reply

    async def _ask(self, request: Request) -> OriginResponse:
        """A refusal is still to be read. Raises OriginError unless the answer is a yes or a no."""
        settings = request.route.settings
        url, timeout = settings.auth.url, settings.auth.timeout
        assert url is not None
        if self._checks >= limits.AUTH_CHECKS:
            raise OriginError(Reason.AUTH_FAILED, f"{self._checks} checks are under way already")
        self._checks += 1
        try:
            headers = auth.question(request, self._via)
            response = await self._exchanges.ask_endpoint(settings, url, headers, timeout=timeout)
            if 300 <= (status := response.answer.status) < 500:
                return response
            try:
                if not 200 <= status < 300:
                    raise OriginError(Reason.AUTH_FAILED, f"it answered with status {status}")
                await response.peek(64 * limits.KIB)  # so that its connection can be used again
            finally:
                response.close()
            return response
        finally:
            self._checks -= 1

    def _refusal(self, request: Request, response: OriginResponse) -> Reply:
        reply = replies.passed(request, response.answer, response, Reason.AUTH_REFUSED, LOCAL)
        return response_headers.apply(request, reply)
