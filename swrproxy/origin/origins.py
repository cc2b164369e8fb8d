"""Sends a request to a route's origin, through the gate, failing over between its servers."""

import time
from collections.abc import Iterator
from functools import partial

from msgspec.structs import replace

from swrproxy.config.settings import OriginTls, RouteSettings
from swrproxy.origin.errors import OriginError
from swrproxy.origin.exchange import Exchanges, Question
from swrproxy.origin.gate import Gate, Permit
from swrproxy.origin.health import Health
from swrproxy.origin.limiter import CLIENT, Limiter, Ranked
from swrproxy.origin.redirects import followed
from swrproxy.origin.response import OriginResponse
from swrproxy.origin.sender import Sender
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests.request import Request, Route
from swrproxy.policy.storage.answers import is_failure
from swrproxy.policy.storage.encodings import may_unpack
from swrproxy.tasks import Clock, Tasks
from swrproxy.telemetry.log import Log
from swrproxy.telemetry.metrics import Counts, Sample

_SERVER_IS_DOWN = (502, 503, 504)
_NOT_THE_SERVERS_FAULT = (Reason.ORIGIN_RATE, Reason.OVERLOADED, Reason.ORIGIN_AUTH)
_SWEEP_TIME = 0.5


class _ForClient:
    rank = CLIENT


_FOR_CLIENT = _ForClient()


class Origin:
    """The servers behind one or more routes, and the limit that they share."""

    def __init__(self, servers: list[Health], limiter: Limiter) -> None:
        self.servers, self.limiter = servers, limiter
        self._turn = 0

    def order(self, balance: str, now: float) -> list[int]:
        """The servers' numbers, in the order to try them. Those that are down come last."""
        numbers = list(range(len(self.servers)))
        if balance == "least-busy":
            self._turn = (self._turn + 1) % len(numbers)  # equals take turns
            numbers = numbers[self._turn :] + numbers[: self._turn]
            numbers.sort(key=lambda number: self.servers[number].load(now))
        return sorted(numbers, key=lambda number: not self.servers[number].claim_trial(now))

    @property
    def is_down(self) -> bool:
        return self.servers[0].is_down and all(server.is_down for server in self.servers)

    def allowance(self, now: float) -> int:
        """How many background refreshes may run; never so many that clients cannot queue."""
        return min(max(server.allowance(now) for server in self.servers), 2 * self.limiter.size)


class Origins:
    def __init__(self, gate: Gate, via: bytes, log: Log, counts: Counts, clock: Clock) -> None:
        self._gate, self.exchanges = gate, Exchanges(via, clock)
        self._log, self._counts, self._clock = log, counts, clock
        self._tasks = Tasks()
        self._tasks.every(_SWEEP_TIME, self.exchanges.pool.sweep)
        self._sender = Sender(self.exchanges, log, self._tasks, clock)
        self._by_route: dict[str, Origin] = {}
        self._origins: dict[tuple[str, int | None], Origin] = {}

    def configure(self, routes: list[Route], tls: OriginTls) -> None:
        """An origin that stays keeps its health and its count of requests in flight."""
        self.exchanges.tls |= tls
        self._by_route = {route.name: self._origin(route.settings) for route in routes}
        self._gate.configure(routes)
        self._sender.configure(routes)
        in_use = set(self._by_route.values())
        self._origins = {key: origin for key, origin in self._origins.items() if origin in in_use}

    def of(self, route: Route) -> Origin:
        origin = self._by_route.get(route.name)
        if origin is None or len(origin.servers) != len(route.settings.origin):
            return self._origin(route.settings)  # a request from before a reload
        return origin

    def _origin(self, settings: RouteSettings) -> Origin:
        if (key := (settings.servers, settings.max_concurrency)) not in self._origins:
            servers = [Health(url.server, self._log) for url in settings.origin]
            self._origins[key] = Origin(servers, self._gate.new_slots(settings))
        return self._origins[key]

    async def send(
        self, request: Request, question: Question, asker: Ranked = _FOR_CLIENT
    ) -> OriginResponse:
        """Raises OriginError. The caller must close the response or read it to its end."""
        origin = self.of(request.route)
        permit = self._gate.permit(request, asker, origin.limiter)
        ask, polls = partial(self._sender.ask, request, permit), request.route.settings.poll
        if polls and question.method == b"POST":  # a second one would start a second job
            question = replace(question, is_safe=False)
        try:
            response = await self._ask_in_turn(origin, request, question, permit)
            first = response.server
            if polls and response.answer.status == 202:
                from swrproxy.origin.polling import polled

                response = await polled(ask, permit.release, request, question, response)
            if question.follows:
                response = await followed(ask, request, question, response)
        except BaseException as error:
            permit.release()
            if isinstance(error, OriginError) and error.reason is Reason.ORIGIN_AUTH:
                self._counts.add("origin_failures_total", request.route.name, error.reason)
            raise
        response.server = first
        response.hold(permit.release)
        if (
            question.unpacks
            and response.answer.status != 206
            and may_unpack(question.target, response.answer.headers)
        ):
            response.unpack_gzip()
        return response

    async def _ask_in_turn(
        self, origin: Origin, request: Request, question: Question, permit: Permit
    ) -> OriginResponse:
        route, urls = request.route, request.route.settings.origin
        await permit.acquire()
        order = origin.order(route.settings.balance, self._clock()) if len(urls) > 1 else [0]
        if question.avoids:
            order.sort(key=question.avoids.__contains__)
        if tie := question.tie:
            order.sort(key=lambda number: urls[number] != tie.server)
        while True:
            number = order.pop(0)
            health, began = origin.servers[number], time.monotonic()
            health.in_flight += 1
            try:
                response = await self._sender.ask(request, permit, question, urls[number])
            except BaseException as error:
                health.one_fewer()
                if not isinstance(error, OriginError) or error.reason in _NOT_THE_SERVERS_FAULT:
                    raise
                unsent = error.reason is Reason.ORIGIN_UNREACHABLE
                # With an upload, the fault may be the client's.
                if unsent or question.body is None or isinstance(question.body, bytes):
                    health.failed(None if unsent else question.target, str(error), self._clock())
                    health.answered(False, self._clock())
                    self._counts.add("origin_failures_total", route.name, error.reason)
                if not (order and (unsent or question.is_repeatable)):
                    raise
            else:
                response.server = number
                response.hold(health.one_fewer)
                self._counts.routes[route.name].origin_seconds.observe(time.monotonic() - began)
                works = self._record(route, health, question.target, response.answer.status)
                if works or not (order and question.is_repeatable):
                    return response
                response.close()
            await permit.acquire()

    def _record(self, route: Route, health: Health, target: bytes, status: int) -> bool:
        """Count an answer, and say whether its server seems to work."""
        health.answered(not is_failure(status), self._clock())
        if is_failure(status):
            self._counts.add("origin_failures_total", route.name, Reason.ORIGIN_STATUS)
        if status in _SERVER_IS_DOWN:
            health.failed(target, f"status {status}", self._clock())
            return False
        health.succeeded()
        return True

    def samples(self) -> Iterator[Sample]:
        yield from self._gate.samples()
        for origin in self._origins.values():
            yield "origin_requests", ("in-flight",), origin.limiter.in_flight
            yield "origin_requests", ("waiting",), len(origin.limiter.waiting)
            for server in origin.servers:
                yield "origin_up", (server.name,), int(not server.is_down)

    async def close(self) -> None:
        await self._tasks.cancel()
        await self._gate.close()
        await self.exchanges.close()
