"""Every request that the lane did not answer: route it, ask the cache, send the reply."""

import asyncio
import logging
import time

from aiohttp import StreamReader

from swrproxy import limits
from swrproxy.cache import Cache
from swrproxy.front.connection import Connection
from swrproxy.front.head import Head
from swrproxy.front.purges import PublicPurges
from swrproxy.front.sender import Sender
from swrproxy.front.upload import SMALL_BODY, BodyReaders, Upload
from swrproxy.origin.response import OriginError
from swrproxy.policy import replies
from swrproxy.policy.forwarding import SAFE_METHODS
from swrproxy.policy.reasons import Reason, RefusedError
from swrproxy.policy.replies import Reply
from swrproxy.policy.request import Request
from swrproxy.tasks import Clock, Tasks
from swrproxy.telemetry.log import Log, Unrouted
from swrproxy.telemetry.metrics import Counts

_logger = logging.getLogger("swrproxy")


class Handler:
    def __init__(
        self, cache: Cache, purges: PublicPurges, log: Log, counts: Counts, clock: Clock
    ) -> None:
        self.cache, self.log, self.counts, self.clock = cache, log, counts, clock
        self._purges = purges
        self.is_draining = False
        self.tasks = Tasks()
        self.body_reader = BodyReaders(self._handle).open
        self._uploads = 0

    def begin(self, connection: Connection) -> None:
        """Answer the connection's request, which has no body."""
        self.tasks.spawn(self._handle(connection, None))

    def refusal(self, connection: Connection, refusal: RefusedError) -> replies.Pieces:
        """The bytes that refuse a request which could not be read."""
        reply = replies.error(refusal.status, refusal.reason, self.clock(), str(refusal))
        unread = Unrouted(b"-", b"", b"-", connection.peer.address)
        self._record(unread, reply, reply.length or 0, 0)
        return reply.head, b"Connection: close\r\n\r\n", *reply.body

    async def _handle(self, connection: Connection, content: StreamReader | None) -> None:
        if connection.head is None or connection.is_closing:
            return
        keep_alive = False
        try:
            keep_alive = await self._exchange(connection, connection.head, content)
        except (ConnectionError, OriginError):
            connection.abort()  # a cut body must never look whole
        except asyncio.CancelledError:
            if not connection.is_closing:
                raise
        except Exception:
            _logger.exception("a request failed")
            connection.task = None
            connection.refuse(RefusedError(500, reason=Reason.INTERNAL_ERROR))
        connection.finish(keep_alive=keep_alive)

    async def _exchange(
        self, connection: Connection, head: Head, content: StreamReader | None
    ) -> bool:
        began, task = time.monotonic(), asyncio.current_task()
        # An unsafe request is seen through even if its client goes, so that it still invalidates.
        connection.task = task if head.method in SAFE_METHODS else None
        request: Request | None = None
        try:
            router = self.cache.router
            if self._purges.takes(head):
                reply = await self._purges.answer(head, connection.peer, router)
            else:
                request = router.resolve(head.method, head.target, head.headers, connection.peer)
                if content is None:
                    reply = await self.cache.respond(request, None)
                else:
                    upload = Upload(connection, head, content)
                    reply = await self._respond_with_body(request, head, upload)
        except RefusedError as refusal:
            reply = replies.error(refusal.status, refusal.reason, self.clock(), str(refusal))
        waited, connection.task = time.monotonic() - began, task
        has_unread_body = content is not None and not content.at_eof()
        sender = Sender(connection, head, reply, self.is_draining or has_unread_body)
        try:
            await sender.send()
        finally:
            if reply.stream:
                reply.stream.close()
            known = request or Unrouted(head.method, b"", head.target, connection.peer.address)
            self._record(known, reply, sender.sent, waited)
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
