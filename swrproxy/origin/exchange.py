"""One request to one origin server."""

import asyncio
import dataclasses
from collections.abc import Awaitable, Callable, Iterable
from functools import partial
from typing import Self

from aiohttp.http import RawResponseMessage
from msgspec import Struct

from swrproxy.config.addresses import Url
from swrproxy.config.outbound import ForwardProxy
from swrproxy.config.settings import OriginTls, Party, RouteSettings
from swrproxy.origin import forward_proxy
from swrproxy.origin.connection import Content, OnInterim, OriginConnection
from swrproxy.origin.dialer import Dialer, Way
from swrproxy.origin.errors import NoAnswerError, OriginError, broken
from swrproxy.origin.gate import Permit
from swrproxy.origin.pool import Pool, Tie
from swrproxy.origin.response import OriginResponse
from swrproxy.policy.messages import forwarding
from swrproxy.policy.messages.replies import Reply, interim
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests.credentials import signs_in_connection
from swrproxy.policy.requests.request import Request
from swrproxy.policy.storage.answers import Answer
from swrproxy.policy.syntax.fields import HOP_BY_HOP, Fields, Headers, combine, without
from swrproxy.tasks import Clock

Inform = Callable[[Reply], None]  # sends a client a 1xx answer
Ask = Callable[["Question", Url], Awaitable[OriginResponse]]  # one more request, to this server


class Question(Struct):
    """What the origin is asked, on behalf of a request."""

    method: bytes
    target: bytes
    headers: Headers
    body: Content = None
    inform: Inform | None = None
    tie: Tie | None = None
    is_safe: bool = False  # it changes nothing, whatever its method
    unpacks: bool = False  # if the origin sends gzip although it was not asked to
    follows: bool = False  # redirects, to the hosts that its route lists
    is_onward: bool = False  # it follows one, and its target is as that gave it
    avoids: frozenset[int] = frozenset()  # servers, by number, that are asked only if all else fail
    credential: bytes = b""  # the value of `origin_auth`'s header
    on_send: Callable[[], None] | None = None  # it is past the gate

    @classmethod
    def fill(cls, request: Request, validators: Headers, inform: Inform | None = None) -> Self:
        """The whole answer, for everyone: what is keyed, and no more."""
        headers, settings = forwarding.fill_headers(request, validators), request.route.settings
        method, body = (request.method, request.body.data) if request.body else (b"GET", None)
        return cls(
            method,
            request.key_target,
            headers,
            body,
            inform,
            is_safe=True,
            unpacks=settings.compress,
            # The other host cannot know that what it sends is for one client.
            follows=bool(settings.follow_redirects) and not (request.credentials or request.body),
        )

    @property
    def is_repeatable(self) -> bool:
        return self.is_safe and isinstance(self.body, bytes | None)


class Exchanges:
    def __init__(self, via: bytes, clock: Clock) -> None:
        self.tls: OriginTls = {}
        self.pool, self._dialer = Pool(), Dialer()
        self._via, self._clock = via, clock

    async def ask(
        self, request: Request, question: Question, server: Url, permit: Permit | None = None
    ) -> OriginResponse:
        """Returns once the answer's head has come. Raises OriginError."""
        if question.on_send:
            question.on_send()
        settings, target = request.route.settings, question.target
        if question.is_onward and not settings.has_server(server):
            party = Party.OTHER
            headers = forwarding.onward_headers(question.headers, server, self._via)
        else:
            party = Party.ORIGIN
            headers = forwarding.origin_headers(request, question.headers, server, self._via)
            if settings.origin_auth:
                headers[settings.origin_auth.header_name] = question.credential
            if question.method == b"TRACE":  # its answer repeats the request (RFC 9110 §9.3.8)
                for name in request.route.own_credentials:
                    del headers[name]
        if not question.is_onward:
            target = forwarding.origin_target(request, target, server)
        proxy = settings.origin_proxy.to(server) if settings.origin_proxy else None
        is_tunnelled = bool(proxy) and _needs_a_tunnel(question, headers, server)
        response = await self._exchange(
            self._way(settings, server, party, proxy, is_tunnelled),
            question,
            target,
            headers,
            settings.origin_timeout,
            partial(forwarding.client_fields, request),
            question.inform and partial(self._pass_on, request, question.inform),
            permit,
        )
        response.asked = server, target
        return response

    async def ask_endpoint(
        self,
        settings: RouteSettings,
        url: Url,
        headers: Headers,
        *,
        timeout: float,
        body: bytes | None = None,
        party: Party = Party.OTHER,
    ) -> OriginResponse:
        """A GET, or with a body a POST, to a URL that is not the route's origin.

        It passes no gate, has only these headers, and may be sent twice. `Party.OTHER` is reached
        directly. Raises OriginError. The caller must close the response or read it to its end.
        """
        server, target = dataclasses.replace(url, target=""), url.target.encode() or b"/"
        headers = {b"host": url.authority.encode()} | headers
        tie = Tie() if signs_in_connection(headers) else None
        if tie:
            tie.end()  # its connection would let the next client in
        method, proxies = b"GET" if body is None else b"POST", settings.origin_proxy
        question = Question(method, target, headers, body, tie=tie, is_safe=True)
        proxy = proxies.to(server) if proxies and party is not Party.OTHER else None
        way = self._way(settings, server, party, proxy, needs_a_tunnel=False)
        try:
            async with asyncio.timeout(timeout):
                return await self._exchange(way, question, target, headers, timeout, _end_to_end)
        except TimeoutError:
            raise OriginError(Reason.ORIGIN_TIMEOUT, f"no answer in {timeout:g} s") from None

    def _way(
        self,
        settings: RouteSettings,
        server: Url,
        party: Party,
        proxy: ForwardProxy | None,
        needs_a_tunnel: bool,
    ) -> Way:
        if server.scheme == "http":
            return Way(server, None, "", proxy, bool(proxy) and not needs_a_tunnel)
        name = settings.origin_server_name if party is Party.ORIGIN else None
        return Way(server, self.tls[settings.trust(party)], name or server.host, proxy, False)

    async def _exchange(
        self,
        way: Way,
        question: Question,
        target: bytes,
        headers: Headers,
        timeout: float,
        shown: Callable[[Iterable[tuple[bytes, bytes]], float], Fields],
        inform: OnInterim | None = None,
        permit: Permit | None = None,
    ) -> OriginResponse:
        """`shown` makes the answer's fields from those that came, and the time."""
        requested, (head, chunked) = self._clock(), _head(way, question, target, headers)
        connection = self.pool.take(way, question.tie)
        while True:
            connection = await self._ready(way, connection, permit)
            try:
                message = await connection.ask(
                    head, question.body, chunked=chunked, timeout=timeout, on_interim=inform
                )
                break
            except NoAnswerError:
                # The origin may have closed an idle connection just as the request set out.
                if connection.exchanges < 2 or not question.is_repeatable:
                    raise
                connection = None
        status, now = message.code, self._clock()
        fields = shown(message.raw_headers, now)
        length = None if status == 101 else connection.length
        answer = Answer(status, _phrase(message), fields, combine(fields), length, requested, now)
        if status == 101 and b"upgrade" not in question.headers:
            connection.abort()
            raise broken("the origin switched protocols unasked")
        if way.proxy and way.is_relayed and forward_proxy.is_its_own(status, answer.headers):
            connection.abort()
            raise forward_proxy.refusal(way.proxy, way.server, status)
        give_back = partial(self.pool.give_back, connection, way, question.tie)
        response = OriginResponse(answer, connection, timeout, give_back)
        if b"location" in answer.headers:
            response.location = combine(message.raw_headers)[b"location"]
        return response

    async def _ready(
        self, way: Way, connection: OriginConnection | None, permit: Permit | None
    ) -> OriginConnection:
        """This connection or a new one, at a moment when a request may be sent on it."""
        try:
            while True:
                if permit:
                    await permit.acquire()
                if connection is None or not connection.is_open:
                    connection = await self._dialer.connect(way)
                if permit is None or await permit.use():
                    return connection
        except BaseException:
            if connection:
                connection.close()
            raise

    def _pass_on(self, request: Request, inform: Inform, message: RawResponseMessage) -> None:
        fields = forwarding.client_fields(request, message.raw_headers, self._clock())
        inform(interim(message.code, _phrase(message), fields))

    async def close(self) -> None:
        self.pool.close()
        await self._dialer.close()


def _needs_a_tunnel(question: Question, headers: Headers, server: Url) -> bool:
    """Plain HTTP goes without one if it can, since most proxies allow them only to port 443.

    A proxy that relays a request replaces its Host, and keeps no connection for one client.
    """
    has_other_host = headers[b"host"] != server.authority.encode()
    return has_other_host or b"upgrade" in headers or question.tie is not None


def _head(way: Way, question: Question, target: bytes, headers: Headers) -> tuple[bytes, bool]:
    """The request's head, and whether its body is chunked."""
    body, method = question.body, question.method
    if way.proxy and way.is_relayed:
        target = way.server.server.encode() + (target if target.startswith(b"/") else b"")
        headers[b"connection"] = b"close"
        if way.proxy.authorization:
            headers[b"proxy-authorization"] = way.proxy.authorization
    if isinstance(body, bytes) or (body is None and method not in forwarding.SAFE_METHODS):
        headers[b"content-length"] = b"%d" % len(body or b"")
    if chunked := body is not None and b"content-length" not in headers:
        headers[b"transfer-encoding"] = b"chunked"
    names = b"\n".join(headers).title().split(b"\n")  # no name holds a line feed
    fields = b"\r\n".join(map(b": ".join, zip(names, headers.values(), strict=True)))
    return b"%b %b HTTP/1.1\r\n%b\r\n\r\n" % (method, target, fields), chunked


def _end_to_end(received: Iterable[tuple[bytes, bytes]], _: float) -> Fields:
    return without(list(received), HOP_BY_HOP | {b"content-length"})


def _phrase(message: RawResponseMessage) -> bytes:
    return message.reason.encode("utf-8", "surrogateescape")
