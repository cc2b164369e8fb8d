"""Sends a request to a route's origin, within its limit, failing over between its servers."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from ssl import SSLContext

from swrproxy import limits
from swrproxy.config.settings import RouteSettings
from swrproxy.origin import internals
from swrproxy.origin.client import Client, Upload
from swrproxy.origin.health import Health
from swrproxy.origin.limiter import CLIENT, Limiter, OverloadedError, Ranked, SharedSlots
from swrproxy.origin.response import OriginError, OriginResponse
from swrproxy.policy import forwarding
from swrproxy.policy.fields import Headers, combine
from swrproxy.policy.reasons import Reason
from swrproxy.policy.request import Request, Route
from swrproxy.policy.storing import Answer, is_failure
from swrproxy.tasks import Clock, Tasks
from swrproxy.telemetry.log import Log
from swrproxy.telemetry.metrics import Counts, Sample

_SERVER_IS_DOWN = (502, 503, 504)


class _ForClient:
    rank = CLIENT


_FOR_CLIENT = _ForClient()


class Origin:
    """The servers behind one or more routes, and the limit that they share."""

    def __init__(self, servers: list[Health], limiter: Limiter) -> None:
        self.servers, self.limiter = servers, limiter

    @property
    def is_down(self) -> bool:
        return all(server.is_down for server in self.servers)

    def allowance(self, now: float) -> int:
        """How many background refreshes may run; never so many that clients cannot queue."""
        return min(max(server.allowance(now) for server in self.servers), 2 * self.limiter.size)


class Origins:
    def __init__(
        self,
        via: bytes,
        log: Log,
        counts: Counts,
        clock: Clock,
        slots: Callable[[str, int], SharedSlots | None],
    ) -> None:
        self.client = Client(via)
        self._log, self._counts, self._clock, self._slots = log, counts, clock, slots
        self._tasks = Tasks()
        self._by_route: dict[str, Origin] = {}
        self._origins: dict[tuple[str, int | None], Origin] = {}

    def configure(self, routes: list[Route], tls: dict[Path | None, SSLContext]) -> None:
        """An origin that stays keeps its health and its count of requests in flight."""
        self.client.tls |= tls
        self._by_route = {route.name: self._origin(route.settings) for route in routes}
        in_use = set(self._by_route.values())
        self._origins = {key: origin for key, origin in self._origins.items() if origin in in_use}

    def of(self, route: Route) -> Origin:
        origin = self._by_route.get(route.name)
        if origin is None or len(origin.servers) != len(route.settings.origin):
            return self._origin(route.settings)  # a request from before a reload
        return origin

    def _origin(self, settings: RouteSettings) -> Origin:
        names = [f"{url.scheme}://{url.authority}" for url in settings.origin]
        name, size = key = " ".join(names), settings.max_concurrency
        if key not in self._origins:
            shared = self._slots(name, size) if size else None
            limiter = Limiter(size or limits.ORIGIN_REQUESTS, shared, self._tasks)
            self._origins[key] = Origin([Health(name, self._log) for name in names], limiter)
        return self._origins[key]

    async def send(
        self,
        request: Request,
        method: bytes,
        target: bytes,
        headers: Headers,
        body: bytes | Upload | None = None,
        asker: Ranked = _FOR_CLIENT,
    ) -> OriginResponse:
        """Raises OriginError. The caller must close the response or read it to its end."""
        origin, timeout = self.of(request.route), request.route.settings.origin_timeout
        try:
            release = await origin.limiter.acquire(asker, timeout)
        except OverloadedError:
            raise OriginError(Reason.OVERLOADED) from None
        try:
            response, requested = await self._ask_in_turn(
                origin, request, method, target, headers, body
            )
            answer = self._answer(request, response, requested)
            return OriginResponse(answer, response, timeout, release)
        except BaseException:
            release()
            raise

    async def _ask_in_turn(
        self,
        origin: Origin,
        request: Request,
        method: bytes,
        target: bytes,
        headers: Headers,
        body: bytes | Upload | None,
    ) -> tuple[internals.Response, float]:
        route, order = request.route, self._order(origin)
        repeatable = method in forwarding.SAFE_METHODS and body is None
        while True:
            number = order.pop(0)
            url, health = route.settings.origin[number], origin.servers[number]
            requested, began = self._clock(), time.monotonic()
            try:
                response = await self.client.send(request, url, method, target, headers, body)
            except OriginError as error:
                unsent = error.reason is Reason.ORIGIN_UNREACHABLE
                if unsent or body is None or isinstance(body, bytes):  # else maybe the client's
                    health.failed(None if unsent else target, str(error), self._clock())
                    self._counts.add("origin_failures_total", route.name, error.reason)
                if not (order and (unsent or repeatable)):
                    raise
            else:
                self._counts.routes[route.name].origin_seconds.observe(time.monotonic() - began)
                works = self._record(route, health, target, response.status)
                if works or not (order and repeatable):
                    return response, requested
                response.close()

    def _order(self, origin: Origin) -> list[int]:
        if len(origin.servers) == 1:
            return [0]
        now = self._clock()
        return sorted(
            range(len(origin.servers)), key=lambda n: not origin.servers[n].claim_trial(now)
        )

    def _record(self, route: Route, health: Health, target: bytes, status: int) -> bool:
        """Count an answer, and say whether its server seems to work."""
        if is_failure(status):
            self._counts.add("origin_failures_total", route.name, Reason.ORIGIN_STATUS)
        if status in _SERVER_IS_DOWN:
            health.failed(target, f"status {status}", self._clock())
            return False
        health.succeeded()
        return True

    def _answer(self, request: Request, response: internals.Response, requested: float) -> Answer:
        now, headers = self._clock(), response.headers
        fields = forwarding.client_fields(request, response.raw_headers, now)
        phrase = forwarding.printable((response.reason or "").encode("utf-8", "surrogateescape"))
        digits = None if "Transfer-Encoding" in headers else headers.get("Content-Length")
        # The parser has checked its value, but int() refuses thousands of leading zeros.
        length = None if digits is None else int(digits.strip().lstrip("0") or 0)
        return Answer(response.status, phrase, fields, combine(fields), length, requested, now)

    def samples(self) -> Iterator[Sample]:
        for origin in self._origins.values():
            yield "origin_requests", ("in-flight",), origin.limiter.in_flight
            yield "origin_requests", ("waiting",), len(origin.limiter.waiting)
            for server in origin.servers:
                yield "origin_up", (server.name,), int(not server.is_down)

    async def close(self) -> None:
        await self._tasks.cancel()
        await self.client.close()
