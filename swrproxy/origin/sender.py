"""One request to one of a route's servers, in the proxy's own name.

It carries the route's credential. A 401 or a 429 that is about the proxy is dealt with here.
"""

from functools import partial
from typing import TYPE_CHECKING

from msgspec.structs import replace

from swrproxy.config.addresses import Url
from swrproxy.config.settings import Party, RouteSettings
from swrproxy.origin.errors import OriginError
from swrproxy.origin.exchange import Exchanges, Question
from swrproxy.origin.gate import Permit
from swrproxy.origin.response import OriginResponse
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests import blame
from swrproxy.policy.requests.request import Request, Route
from swrproxy.policy.syntax.directives import retry_after
from swrproxy.tasks import Clock, Tasks
from swrproxy.telemetry.log import Log

if TYPE_CHECKING:
    from swrproxy.origin.credential import Credential

_LOG_PAUSE = 60.0


class Sender:
    def __init__(self, exchanges: Exchanges, log: Log, tasks: Tasks, clock: Clock) -> None:
        self._exchanges, self._log, self._tasks, self._clock = exchanges, log, tasks, clock
        self._credentials: dict[object, Credential] = {}

    def configure(self, routes: list[Route]) -> None:
        """A credential that stays keeps its token."""
        names = {_credential_name(route.settings) for route in routes}
        self._credentials = {name: own for name, own in self._credentials.items() if name in names}

    async def ask(
        self, request: Request, permit: Permit, question: Question, server: Url
    ) -> OriginResponse:
        """Raises OriginError."""
        route = request.route
        await permit.acquire()
        if not (route.owns_its_quota and route.settings.has_server(server)):
            return await self._exchanges.ask(request, question, server, permit)
        if route.settings.origin_auth:
            response = await self._ask_signed_in(request, permit, question, server)
        else:
            response = await self._exchanges.ask(request, question, server, permit)
        answer, sent = response.answer, question.headers
        if answer.status == 401:
            answer.refuses_the_proxy = blame.refuses_the_proxy(
                route, question.target, sent, answer.headers
            )
        elif answer.status == 403 and route.settings.origin_auth:  # as many APIs refuse a key
            answer.refuses_the_proxy = not blame.names_a_client(route, sent, answer.headers)
        elif answer.status == 429 and not blame.names_a_client(route, sent, answer.headers):
            await self._pause(route, permit, response)
        return response

    async def _ask_signed_in(
        self, request: Request, permit: Permit, question: Question, server: Url
    ) -> OriginResponse:
        """A request that got a 401 was not acted on, so whatever its method it may be repeated."""
        route, ask = request.route, partial(self._exchanges.ask, request)
        credential = self._credential(route)
        value = await credential.current()
        response = await ask(replace(question, credential=value), server, permit)
        if response.answer.status != 401 or question.method == b"TRACE":
            return response
        try:
            other = await credential.other_than(value)
        except BaseException:
            response.close()
            raise
        if other and isinstance(question.body, bytes | None):
            response.close()
            response = await ask(replace(question, credential=other), server, permit)
            if response.answer.status != 401:
                return response
            credential.doubt()
        if blame.names_a_client(route, question.headers, response.answer.headers):
            return response
        response.close()  # its body may quote the token
        raise OriginError(Reason.ORIGIN_AUTH, "origin_auth: the origin answers the token with 401")

    async def _pause(self, route: Route, permit: Permit, response: OriginResponse) -> None:
        if seconds := retry_after(response.answer.headers, self._clock()):
            self._warn("origin-paused", route, f"429 with a Retry-After of {seconds:.0f} s")
            try:
                await permit.pause(seconds)
            except BaseException:
                response.close()
                raise

    def _credential(self, route: Route) -> "Credential":
        if (name := _credential_name(route.settings)) not in self._credentials:
            from swrproxy.origin.credential import Credential

            warn = partial(self._warn, "origin-auth-failed", route)
            self._credentials[name] = Credential(
                route.settings, self._exchanges, warn, self._tasks, self._clock
            )
        return self._credentials[name]

    def _warn(self, event: str, route: Route, cause: str) -> None:
        if self._log.is_news((route.name, event), _LOG_PAUSE):
            self._log.event(event, "warning", route=route.name, cause=cause)


def _credential_name(settings: RouteSettings) -> object:
    """Routes for which this is the same share a token."""
    return settings.origin_auth, settings.origin_proxy, settings.trust(Party.TOKEN_ENDPOINT)
