"""Sends a request to a route's origin, within its limit, failing over between its servers."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterator
from pathlib import Path
from ssl import SSLContext
from typing import Protocol

import aiohttp
from yarl import URL

from swrproxy import limits
from swrproxy.config.addresses import Url
from swrproxy.config.settings import RouteSettings
from swrproxy.origin import internals
from swrproxy.origin.health import Health
from swrproxy.origin.limiter import CLIENT, Limiter, OverloadedError, Ranked, SharedSlots
from swrproxy.origin.response import OriginError, OriginResponse
from swrproxy.policy import forwarding
from swrproxy.policy.fields import Headers
from swrproxy.policy.reasons import Reason
from swrproxy.policy.request import Request, Route
from swrproxy.policy.storing import Answer, is_failure
from swrproxy.tasks import Clock, Tasks
from swrproxy.telemetry.log import Log
from swrproxy.telemetry.metrics import Counts, Sample

_SERVER_IS_DOWN = (502, 503, 504)


class Upload(Protocol):
    """A request body that is still arriving."""

    def pieces(self, progress: Callable[[], None]) -> AsyncIterator[bytes]: ...


class _Client:
    rank = CLIENT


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
        log: Log,
        counts: Counts,
        clock: Clock,
        slots: Callable[[str, int], SharedSlots | None],
    ) -> None:
        self.via = b"1.1 swrproxy"
        self._log, self._counts, self._clock, self._slots = log, counts, clock, slots
        self._tasks = Tasks()
        self._tls: dict[Path | None, SSLContext] = {}
        self._by_route: dict[str, Origin] = {}
        self._origins: dict[tuple[str, int | None], Origin] = {}
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, ttl_dns_cache=int(limits.DNS_TIME)),
            timeout=aiohttp.ClientTimeout(total=None, connect=limits.ORIGIN_CONNECT_TIME),
            cookie_jar=aiohttp.DummyCookieJar(),
            skip_auto_headers=("Accept", "Accept-Encoding", "User-Agent", "Content-Type"),
            response_class=internals.Response,
            auto_decompress=False,
            read_bufsize=64 * limits.KIB,
            max_line_size=limits.REQUEST_LINE,
            max_field_size=limits.REQUEST_HEAD,
            max_headers=2 * limits.HEADER_COUNT,
        )

    def configure(self, routes: list[Route], tls: dict[Path | None, SSLContext]) -> None:
        """An origin that stays keeps its health and its count of requests in flight."""
        self._tls |= tls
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
        asker: Ranked = _Client(),  # noqa: B008
    ) -> OriginResponse:
        """Raises OriginError. The caller must close the response or read it to its end."""
        route = request.route
        origin, timeout = self.of(route), route.settings.origin_timeout
        try:
            release = await origin.limiter.acquire(asker, timeout)
        except OverloadedError:
            raise OriginError(Reason.OVERLOADED) from None
        try:
            repeatable = method in forwarding.SAFE_METHODS and body is None
            order = self._order(origin)
            for number in order:
                url, health, is_last = (
                    route.settings.origin[number],
                    origin.servers[number],
                    number == order[-1],
                )
                requested, began = self._clock(), time.monotonic()
                try:
                    response = await self._attempt(request, url, method, target, headers, body)
                except OriginError as error:
                    unsent = error.reason is Reason.ORIGIN_UNREACHABLE
                    if unsent or body is None or isinstance(body, bytes):  # else maybe the client's
                        health.failed(None if unsent else target, str(error), self._clock())
                        self._counts.add("origin_failures_total", route.name, error.reason)
                    if is_last or not (unsent or repeatable):
                        raise
                    continue
                self._counts.routes[route.name].origin_seconds.observe(time.monotonic() - began)
                if (
                    self._record(route, health, target, response.status)
                    or is_last
                    or not repeatable
                ):
                    break
                response.close()
            return OriginResponse(
                self._answer(request, response, requested), response, timeout, release
            )
        except BaseException:
            release()
            raise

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

    async def _attempt(
        self,
        request: Request,
        origin: Url,
        method: bytes,
        target: bytes,
        headers: Headers,
        body: bytes | Upload | None,
    ) -> internals.Response:
        settings, loop = request.route.settings, asyncio.get_running_loop()
        path = forwarding.origin_target(request, target, origin).decode("utf-8", "surrogateescape")
        sent = forwarding.origin_headers(request, headers, origin, self.via)
        waiting = True

        def progress() -> None:
            # While a body flows, the wait for the answer has not begun.
            if waiting and not deadline.expired():
                deadline.reschedule(loop.time() + settings.origin_timeout)

        try:
            async with asyncio.timeout(settings.origin_timeout) as deadline:
                response = await self._session.request(
                    method.decode(),
                    URL.build(
                        scheme=origin.scheme, authority=origin.authority, path=path, encoded=True
                    ),
                    headers=[
                        (name.title().decode(), value.decode("utf-8", "surrogateescape"))
                        for name, value in sent.items()
                    ],
                    data=body if body is None or isinstance(body, bytes) else body.pieces(progress),
                    allow_redirects=False,
                    ssl=self._tls[settings.origin_ca] if origin.scheme == "https" else True,
                )
        except (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError) as error:
            cause = getattr(error, "certificate_error", None) or error.__cause__ or error
            raise OriginError(Reason.ORIGIN_UNREACHABLE, str(cause) or "no answer") from None
        except TimeoutError:
            raise OriginError(Reason.ORIGIN_TIMEOUT) from None
        except (aiohttp.ClientError, OSError) as error:
            # Its words would hold the URL, and so perhaps a secret.
            raise OriginError(Reason.ORIGIN_BROKEN, type(error).__name__) from None
        finally:
            waiting = False
        assert isinstance(response, internals.Response)
        if response.status < 200 and not (response.status == 101 and b"upgrade" in headers):
            response.close()
            raise OriginError(Reason.ORIGIN_BROKEN, f"status {response.status}")
        return response

    def _answer(self, request: Request, response: internals.Response, requested: float) -> Answer:
        now, headers = self._clock(), response.headers
        fields = forwarding.client_fields(request, response.raw_headers, now)
        phrase = forwarding.printable((response.reason or "").encode("utf-8", "surrogateescape"))
        length = None if "Transfer-Encoding" in headers else response.content_length
        return Answer(response.status, phrase, fields, length, requested, now)

    def samples(self) -> Iterator[Sample]:
        for origin in self._origins.values():
            yield "origin_requests", ("in-flight",), origin.limiter.in_flight
            yield "origin_requests", ("waiting",), len(origin.limiter.waiting)
            for server in origin.servers:
                yield "origin_up", (server.name,), int(not server.is_down)

    async def close(self) -> None:
        await self._tasks.cancel()
        await self._session.close()
