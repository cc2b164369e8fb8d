"""Every request that the lane did not answer: aiohttp reads it, the cache replies, this sends.

The reply is written as bytes, not through an aiohttp response, which would add headers of its own
and drop bytes that are not UTF-8.
"""

import asyncio
import logging
import time
from contextlib import suppress

from aiohttp import web

from swrproxy import limits
from swrproxy.cache import Cache
from swrproxy.front.connection import Connection
from swrproxy.front.head import Head
from swrproxy.front.upload import SMALL_BODY, Upload
from swrproxy.origin.response import OriginError, OriginResponse
from swrproxy.policy import replies
from swrproxy.policy.forwarding import SAFE_METHODS
from swrproxy.policy.reasons import Reason, RefusedError
from swrproxy.policy.replies import Reply
from swrproxy.policy.request import Request
from swrproxy.tasks import Clock
from swrproxy.telemetry.log import Log, Unrouted
from swrproxy.telemetry.metrics import Counts

_PIECE = 256 * limits.KIB
_logger = logging.getLogger("swrproxy")


class _Sent(web.StreamResponse):
    """Tells aiohttp that the reply has been written, and leaves closing to the connection."""

    keep_alive = True

    async def prepare(self, request: web.BaseRequest) -> None:
        pass

    async def write_eof(self, data: bytes = b"") -> None:
        pass


class _Protocol(web.RequestHandler):
    connection: Connection

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        self.connection.refuse(
            RefusedError(400, "The request's method or syntax is not known here.")
        )
        return _Sent()


class Handler:
    def __init__(self, cache: Cache, log: Log, counts: Counts, clock: Clock, via: bytes) -> None:
        self.cache, self.log, self.counts, self.clock, self.via = cache, log, counts, clock, via
        self.is_draining = False
        self._server = web.Server(self._handle)
        self._sent = _Sent()
        self._uploads = 0

    def protocol(self, connection: Connection) -> asyncio.Protocol:
        # The connection has enforced the limits, and keeps every deadline.
        protocol = _Protocol(
            self._server,
            loop=asyncio.get_running_loop(),
            access_log=None,  # type: ignore[arg-type]
            auto_decompress=False,
            keepalive_timeout=10**8,
            lingering_time=0,
            read_bufsize=64 * limits.KIB,
            max_line_size=limits.REQUEST_HEAD,
            max_field_size=limits.REQUEST_HEAD,
            max_headers=2 * limits.HEADER_COUNT,
        )
        protocol.connection = connection
        return protocol

    def refusal(self, connection: Connection, refusal: RefusedError) -> replies.Pieces:
        """The bytes that refuse a request which could not be read."""
        now = self.clock()
        reply = replies.error(refusal.status, refusal.reason, now, str(refusal))
        self._record(
            Unrouted(b"-", b"", b"-", connection.peer.address), reply, reply.length or 0, 0
        )
        return reply.head, b"Connection: close\r\n\r\n", *reply.body

    async def _handle(self, raw: web.BaseRequest) -> web.StreamResponse:
        assert isinstance(raw.protocol, _Protocol)
        connection = raw.protocol.connection
        if (head := connection.head) and not connection.is_closing:
            keep_alive = False
            try:
                keep_alive = await self._exchange(connection, head, raw)
            except (ConnectionError, OriginError):
                connection.abort()  # a cut body must never look whole
            except asyncio.CancelledError:
                if not connection.is_closing:
                    raise
            except Exception:
                _logger.exception("a request failed")
                connection.refuse(RefusedError(500, reason=Reason.INTERNAL_ERROR))
            connection.finish(keep_alive=keep_alive)
        if not raw.content.is_eof():
            # Left open, it would make aiohttp close before the connection has lingered.
            raw.content.set_exception(ConnectionResetError())
            raw.content.feed_eof()
        return self._sent

    async def _exchange(self, connection: Connection, head: Head, raw: web.BaseRequest) -> bool:
        began = time.monotonic()
        # An unsafe request is seen through even if its client goes, so that it still invalidates.
        connection.task = asyncio.current_task() if head.method in SAFE_METHODS else None
        request: Request | Unrouted = Unrouted(
            head.method, b"", head.target, connection.peer.address
        )
        try:
            if self.via in head.headers.get(b"via", b""):
                raise RefusedError(508, reason=Reason.LOOP)
            request = self.cache.router.resolve(
                head.method, head.target, head.headers, connection.peer
            )
            if head.length == 0:
                reply = await self.cache.respond(request, None)
            else:
                reply = await self._respond_with_body(
                    request, head, Upload(connection, head, raw.content)
                )
        except RefusedError as refusal:
            reply = replies.error(refusal.status, refusal.reason, self.clock(), str(refusal))
        waited = time.monotonic() - began
        connection.task = asyncio.current_task()
        sender = _Sender(connection, head, reply, self.is_draining or not raw.content.at_eof())
        try:
            await sender.send()
        finally:
            if reply.stream:
                reply.stream.close()
            self._record(request, reply, sender.sent, waited)
        return sender.keep_alive

    async def _respond_with_body(self, request: Request, head: Head, upload: Upload) -> Reply:
        if head.length is not None and head.length <= SMALL_BODY:
            return await self.cache.respond(request, await upload.whole())
        if self._uploads >= limits.STREAMED_UPLOADS:
            raise RefusedError(503, "Too many uploads are under way.", Reason.OVERLOADED)
        self._uploads += 1
        try:
            reply = await self.cache.respond(request, upload)
        finally:
            self._uploads -= 1
        if upload.failure and not reply.stream:
            raise upload.failure
        return reply

    def _record(self, request: Request | Unrouted, reply: Reply, sent: int, waited: float) -> None:
        self.counts.request(request.route.name, reply, waited)
        if self.log.logs_requests:
            self.log.request(self.clock(), request, reply, sent, waited)


class _Sender:
    """Frames one reply for its client, and writes it no faster than the client reads."""

    def __init__(self, connection: Connection, head: Head, reply: Reply, must_close: bool) -> None:
        self._connection, self._request, self._reply = connection, head, reply
        self._is_chunked = reply.length is None and not head.is_http10
        can_end = reply.length is not None or self._is_chunked
        self.keep_alive = head.keeps_alive and can_end and not must_close and reply.status != 101
        self.sent = 0

    async def send(self) -> None:
        reply, send = self._reply, self._connection.send
        if isinstance(reply.stream, OriginResponse):
            self._connection.is_endless = reply.stream.is_endless
            if reply.stream.tunnel:
                await send(reply.head, b"\r\n")
                return await self._tunnel(reply.stream)
        ending = b"Transfer-Encoding: chunked\r\n\r\n" if self._is_chunked else b"\r\n"
        if not self.keep_alive:
            ending = b"Connection: close\r\n" + ending
        elif self._request.is_http10:
            ending = b"Connection: keep-alive\r\n" + ending
        if self._request.method == b"HEAD":
            return await send(reply.head, ending)
        if reply.stream:
            await send(reply.head, ending)
            return await self._stream(reply.stream)
        if (reply.length or 0) <= _PIECE:
            self.sent = reply.length or 0
            return await send(reply.head, ending, *reply.body)
        await send(reply.head, ending)
        return await self._in_pieces(reply.body)

    async def _in_pieces(self, body: replies.Pieces) -> None:
        views = [memoryview(part) for part in body]
        whole = max(views, key=len).obj
        self._connection.sending = whole if isinstance(whole, bytes) else None
        for view in views:
            for start in range(0, len(view), _PIECE):
                await self._connection.send(piece := view[start : start + _PIECE])
                self.sent += len(piece)
                await asyncio.sleep(0)

    async def _stream(self, stream: replies.Stream) -> None:
        send = self._connection.send
        while piece := await stream.read():
            await (
                send(b"%x\r\n" % len(piece), piece, b"\r\n") if self._is_chunked else send(piece)
            )
            self.sent += len(piece)
        if self._is_chunked:
            await send(b"0\r\n\r\n")

    async def _tunnel(self, response: OriginResponse) -> None:
        async def upwards() -> None:
            assert response.tunnel is not None
            with suppress(OSError):
                while True:
                    await response.tunnel.write(await self._connection.receive())
                    response.keep_waiting()

        pump = asyncio.create_task(upwards())
        try:
            await self._stream(response)
        finally:
            pump.cancel()
