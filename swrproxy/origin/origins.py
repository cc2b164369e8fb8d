"""Sends a request to a route's origin, within its limit, failing over between its servers."""

import time
from collections.abc import Callable, Iterator
from zlib import crc32

from swrproxy import limits
from swrproxy.config.settings import OriginTls, RouteSettings
from swrproxy.config.units import Rate
from swrproxy.origin.errors import OriginError
from swrproxy.origin.exchange import Exchanges, Question
from swrproxy.origin.health import Health
from swrproxy.origin.limiter import (
    CLIENT,
    Ahead,
    Limiter,
    OverloadedError,
    Ranked,
    Release,
    SharedSlots,
)
from swrproxy.origin.rates import ClientRates, OriginRate, client_of
from swrproxy.origin.redirects import followed
from swrproxy.origin.response import OriginResponse
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests.request import Request, Route
from swrproxy.policy.storage.encodings import may_unpack
from swrproxy.policy.storage.storing import is_failure
from swrproxy.tasks import Clock, Tasks
from swrproxy.telemetry.log import Log
from swrproxy.telemetry.metrics import Counts, Sample

_SERVER_IS_DOWN = (502, 503, 504)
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
    def __init__(
        self,
        via: bytes,
        log: Log,
        counts: Counts,
        clock: Clock,
        slots: Callable[[str, int], SharedSlots | None],
        rates: Callable[[str, Rate], OriginRate],
        clients: ClientRates,
    ) -> None:
        self._exchanges = Exchanges(via, clock)
        self._log, self._counts, self._clock, self._slots = log, counts, clock, slots
        self._make_rate, self.clients = rates, clients
        self._rates: dict[tuple[str, Rate], tuple[OriginRate, Limiter]] = {}
        self._tasks = Tasks()
        self._tasks.every(_SWEEP_TIME, self._exchanges.pool.sweep)
        self._by_route: dict[str, Origin] = {}
        self._origins: dict[tuple[str, int | None], Origin] = {}

    def configure(self, routes: list[Route], tls: OriginTls) -> None:
        """An origin that stays keeps its health and its count of requests in flight."""
        self._exchanges.tls |= tls
        self._by_route = {route.name: self._origin(route.settings) for route in routes}
        rated = {(_name(route.settings), route.settings.max_rate) for route in routes}
        self._rates = {key: rate for key, rate in self._rates.items() if key in rated}
        in_use = set(self._by_route.values())
        self._origins = {key: origin for key, origin in self._origins.items() if origin in in_use}

    def of(self, route: Route) -> Origin:
        origin = self._by_route.get(route.name)
        if origin is None or len(origin.servers) != len(route.settings.origin):
            return self._origin(route.settings)  # a request from before a reload
        return origin

    def _origin(self, settings: RouteSettings) -> Origin:
        names = [url.server for url in settings.origin]
        name, size = key = _name(settings), settings.max_concurrency
        if key not in self._origins:
            shared = self._slots(name, size) if size else None
            limiter = Limiter(size or limits.ORIGIN_REQUESTS, shared, self._tasks)
            self._origins[key] = Origin([Health(name, self._log) for name in names], limiter)
        return self._origins[key]

    def _rate(self, settings: RouteSettings, most: Rate) -> tuple[OriginRate, Limiter]:
        if (key := (_name(settings), most)) not in self._rates:
            rate = self._make_rate(*key)
            self._rates[key] = rate, Limiter(1, rate, self._tasks)
        return self._rates[key]

    def is_over_its_rate(self, route: Route) -> bool:
        most = route.settings.max_rate
        return most is not None and self._rate(route.settings, most)[0].is_spent

    async def clients_wait(self, request: Request) -> float:
        """Zero if its client may ask the origin now, which counts; or how long until it may."""
        settings = request.route.settings
        if (most := settings.max_client_rate) is None:
            return 0.0
        client = f"{client_of(request.chain)} {crc32(f'{_name(settings)} {most}'.encode()):x}"
        return await self.clients.spend(client, most.count, most.seconds)

    async def send(
        self, request: Request, question: Question, asker: Ranked = _FOR_CLIENT
    ) -> OriginResponse:
        """Raises OriginError. The caller must close the response or read it to its end."""
        origin, settings = self.of(request.route), request.route.settings
        if settings.max_rate:
            release = await self._turn_and_slot(origin, request, asker, settings.max_rate)
        else:
            release = origin.limiter.take_if_free() or await _admitted(
                origin.limiter, request, asker, Reason.OVERLOADED
            )
        try:
            response = await self._ask_in_turn(origin, request, question)
            if question.follows:
                first = response.server
                response = await followed(self._exchanges, request, question, response)
                response.server = first
        except BaseException:
            release()
            raise
        response.hold(release)
        if (
            question.unpacks
            and response.answer.status != 206
            and may_unpack(question.target, response.answer.headers)
        ):
            response.unpack_gzip()
        return response

    async def _turn_and_slot(
        self, origin: Origin, request: Request, asker: Ranked, most: Rate
    ) -> Release:
        """The turn comes first, since other routes may be waiting for the slot.

        Only one request at a time has the one and lacks the other. Turns would otherwise pile up
        behind a stalled origin, and all be used at once.
        """
        _, queue = self._rate(request.route.settings, most)
        make_way = await _admitted(queue, request, asker, Reason.ORIGIN_RATE)
        try:
            return await _admitted(origin.limiter, request, Ahead(asker, queue), Reason.OVERLOADED)
        finally:
            make_way()

    async def _ask_in_turn(
        self, origin: Origin, request: Request, question: Question
    ) -> OriginResponse:
        route, urls = request.route, request.route.settings.origin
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
                response = await self._exchanges.ask(request, question, urls[number])
            except BaseException as error:
                health.one_fewer()
                if not isinstance(error, OriginError):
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
        for _, queue in self._rates.values():
            yield "origin_requests", ("waiting",), len(queue.waiting)
        for origin in self._origins.values():
            yield "origin_requests", ("in-flight",), origin.limiter.in_flight
            yield "origin_requests", ("waiting",), len(origin.limiter.waiting)
            for server in origin.servers:
                yield "origin_up", (server.name,), int(not server.is_down)

    async def close(self) -> None:
        await self._tasks.cancel()
        await self._exchanges.close()


def _name(settings: RouteSettings) -> str:
    return " ".join(url.server for url in settings.origin)


async def _admitted(limiter: Limiter, request: Request, asker: Ranked, refusal: Reason) -> Release:
    try:
        return await limiter.acquire(
            asker, client_of(request.chain), request.route.settings.origin_timeout
        )
    except OverloadedError:
        raise OriginError(refusal) from None
