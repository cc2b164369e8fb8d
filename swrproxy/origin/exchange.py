"""One request to one origin server."""

from collections.abc import Callable
from functools import partial
from typing import Self

from aiohttp.http import RawResponseMessage
from msgspec import Struct

from swrproxy.config.addresses import Url
from swrproxy.config.settings import OriginTls
from swrproxy.origin.connection import Content, OriginConnection
from swrproxy.origin.dialer import Dialer
from swrproxy.origin.errors import NoAnswerError, broken
from swrproxy.origin.pool import Pool, Tie
from swrproxy.origin.response import OriginResponse
from swrproxy.policy.messages import forwarding
from swrproxy.policy.messages.replies import Reply, interim
from swrproxy.policy.requests.request import Request
from swrproxy.policy.storage.storing import Answer
from swrproxy.policy.syntax.fields import Headers, combine
from swrproxy.tasks import Clock

Inform = Callable[[Reply], None]  # sends a client a 1xx answer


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

    async def ask(self, request: Request, question: Question, server: Url) -> OriginResponse:
        """Returns once the answer's head has come. Raises OriginError."""
        settings, tie, requested = request.route.settings, question.tie, self._clock()
        trust = settings.origin_ca, question.is_onward
        place = server, self.tls[trust] if server.scheme == "https" else None
        head, chunked = self._head(request, question, server)
        inform = question.inform and partial(self._pass_on, request, question.inform)
        connection = self.pool.take(place, tie) or await self._dialer.connect(*place)
        while True:
            try:
                message = await connection.ask(
                    head,
                    question.body,
                    chunked=chunked,
                    timeout=settings.origin_timeout,
                    on_interim=inform,
                )
                break
            except NoAnswerError:
                # The origin may have closed an idle connection just as the request set out.
                if connection.exchanges < 2 or not question.is_repeatable:
                    raise
                connection = await self._dialer.connect(*place)
        if message.code == 101 and b"upgrade" not in question.headers:
            connection.abort()
            raise broken("the origin switched protocols unasked")
        answer = self._answer(request, message, connection, requested)
        give_back = partial(self.pool.give_back, connection, place, tie)
        response = OriginResponse(answer, connection, settings.origin_timeout, give_back)
        if question.follows:
            response.url = (
                f"{server.scheme}://{server.authority}{head.split(b' ', 2)[1].decode('latin-1')}"
            )
            response.location = combine(message.raw_headers).get(b"location", b"")
        return response

    def _head(self, request: Request, question: Question, server: Url) -> tuple[bytes, bool]:
        """The request's head, and whether its body is chunked."""
        body, method = question.body, question.method
        if question.is_onward and all(
            server.server != own.server for own in request.route.settings.origin
        ):
            headers = forwarding.onward_headers(question.headers, server, self._via)
        else:
            headers = forwarding.origin_headers(request, question.headers, server, self._via)
        if isinstance(body, bytes) or (body is None and method not in forwarding.SAFE_METHODS):
            headers[b"content-length"] = b"%d" % len(body or b"")
        if chunked := body is not None and b"content-length" not in headers:
            headers[b"transfer-encoding"] = b"chunked"
        names = b"\n".join(headers).title().split(b"\n")  # no name holds a line feed
        fields = b"\r\n".join(map(b": ".join, zip(names, headers.values(), strict=True)))
        target = question.target
        target = target if question.is_onward else forwarding.origin_target(request, target, server)
        return b"%b %b HTTP/1.1\r\n%b\r\n\r\n" % (method, target, fields), chunked

    def _answer(
        self,
        request: Request,
        message: RawResponseMessage,
        connection: OriginConnection,
        requested: float,
    ) -> Answer:
        now = self._clock()
        fields = forwarding.client_fields(request, message.raw_headers, now)
        length = None if message.code == 101 else connection.length
        return Answer(
            message.code, _phrase(message), fields, combine(fields), length, requested, now
        )

    def _pass_on(self, request: Request, inform: Inform, message: RawResponseMessage) -> None:
        fields = forwarding.client_fields(request, message.raw_headers, self._clock())
        inform(interim(message.code, _phrase(message), fields))

    async def close(self) -> None:
        self.pool.close()
        await self._dialer.close()


def _phrase(message: RawResponseMessage) -> bytes:
    return message.reason.encode("utf-8", "surrogateescape")
