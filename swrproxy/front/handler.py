"""Routes each request, offers it to the lane, and otherwise answers it in a task of its own."""

import asyncio
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from swrproxy import limits
from swrproxy.cache.caller import Caller
from swrproxy.cache.lookup import Cache
from swrproxy.cache.query_bodies import Queries
from swrproxy.front.http1.body import SMALL_BODY, Upload
from swrproxy.front.http1.connection import Connection, Gate, State
from swrproxy.front.http1.head import Head
from swrproxy.front.http1.sender import Sender
from swrproxy.front.lanes.python_lane import Lane
from swrproxy.front.purge_methods import PublicPurges
from swrproxy.origin.errors import OriginError
from swrproxy.policy.messages import replies
from swrproxy.policy.messages.forwarding import SAFE_METHODS
from swrproxy.policy.messages.replies import Reply
from swrproxy.policy.reasons import Reason, RefusedError
from swrproxy.policy.requests.queries import may_be_one
from swrproxy.policy.requests.request import Request
from swrproxy.policy.requests.routing import Router
from swrproxy.tasks import Clock, Tasks
from swrproxy.telemetry.log import Log, Unrouted
from swrproxy.telemetry.metrics import Counts

_logger = logging.getLogger("swrproxy")

# What routing made of a head. None stands for a purge, which needs no route.
_Routed = Request | RefusedError | None


class Handler:
    def __init__(
        self,
        router: Router,
        cache: Cache,
        lane: Lane | None,
        queries: Queries,
        purges: PublicPurges,
        log: Log,
        counts: Counts,
        clock: Clock,
    ) -> None:
        self._router, self._cache, self._lane, self._purges = router, cache, lane, purges
        self._log, self._counts, self._clock = log, counts, clock
        self._queries = queries
        self._is_draining = False
        self._tasks = Tasks()
        self._uploads = 0

    def gate(self, connection: Connection) -> Gate | None:
        return self._lane.gate(connection) if self._lane else None

    def take(self, connection: Connection, head: Head, upload: Upload | None) -> bool:
        routed: _Routed = None
        tie = None
        if head.method == b"GET" or not self._purges.takes(head):
            try:
                routed = self._router.resolve(
                    head.method, head.target, head.headers, connection.peer
                )
            except RefusedError as refusal:
                routed = refusal
            else:
                if tie := connection.tie_for(routed):
                    routed.passes = routed.passes or Reason.SIGNED_IN_CONNECTION
                is_plain = not (upload or (head.is_http10 and head.keeps_alive))
                if is_plain and self._lane and self._lane.answer(connection, head, routed):
                    return True
        caller = Caller(None, None if head.is_http10 else partial(connection.inform, head), tie)
        self._tasks.spawn(self._handle(connection, head, routed, caller, upload))
        return False

    def refusal(self, connection: Connection, refusal: RefusedError) -> replies.Pieces:
        """The bytes that refuse a request which could not be read."""
        reply = replies.error(refusal.status, refusal.reason, self._clock(), str(refusal))
        unread = Unrouted(b"-", b"", b"-", connection.peer.address)
        self._record(unread, reply, reply.length or 0, 0)
        return reply.head, b"Connection: close\r\n\r\n", *reply.body

    def drain(self) -> None:
        """From now on every answer closes its connection, so the lanes answer no more."""
        if self._lane:
            self._lane.close()
        self._is_draining, self._lane = True, None

    async def close(self) -> None:
        await self._tasks.cancel()

    async def _handle(
        self,
        connection: Connection,
        head: Head,
        routed: _Routed,
        caller: Caller,
        upload: Upload | None,
    ) -> None:
        keep_alive = False
        try:
            if connection.state is not State.CLOSING:
                keep_alive = await self._exchange(connection, head, routed, caller, upload)
        except (ConnectionError, OriginError):
            connection.abort()  # a cut body must never look whole
        except asyncio.CancelledError:
            if connection.state is not State.CLOSING:
                raise
        except Exception:
            _logger.exception("a request failed")
            connection.cancel_if_lost(None)
            connection.refuse(RefusedError(500, reason=Reason.INTERNAL_ERROR))
        connection.finish(keep_alive=keep_alive)

    async def _exchange(
        self,
        connection: Connection,
        head: Head,
        routed: _Routed,
        caller: Caller,
        upload: Upload | None,
    ) -> bool:
        began, task = time.monotonic(), asyncio.current_task()
        # An unsafe request is seen through even if its client goes, so that it still invalidates.
        connection.cancel_if_lost(task if head.method in SAFE_METHODS else None)
        try:
            if isinstance(routed, RefusedError):
                raise routed
            if routed is None:
                reply = await self._purges.answer(head, connection.peer, self._router)
            elif upload is None:
                if routed.passes and not caller.tie and may_be_one(routed):
                    await self._queries.key(routed, b"")
                reply = await self._cache.respond(routed, caller)
            else:
                reply = await self._respond_with_body(routed, caller, upload)
        except RefusedError as refusal:
            reply = replies.error(refusal.status, refusal.reason, self._clock(), str(refusal))
        waited = time.monotonic() - began
        connection.cancel_if_lost(task)
        must_close = self._is_draining or connection.owed_body is not None
        sender = Sender(connection, head, reply, must_close)
        try:
            await sender.send()
        finally:
            if reply.stream:
                reply.stream.close()
            unrouted = Unrouted(head.method, b"", head.target, connection.peer.address)
            asked = routed if isinstance(routed, Request) else unrouted
            if not connection.has_refused:
                self._record(asked, reply, sender.sent, waited)
        return sender.keep_alive

    async def _respond_with_body(self, request: Request, caller: Caller, upload: Upload) -> Reply:
        may_be_query = not caller.tie and may_be_one(request)
        body = None
        if upload.length is not None and upload.length <= SMALL_BODY:
            body = await upload.whole(SMALL_BODY)
        elif may_be_query:
            with self._one_more_upload():
                body = await upload.whole(SMALL_BODY) if upload.length is None else None
                body = await self._queries.gather(request, upload) if body is None else body
        if body is not None:
            caller.upload = body
            if may_be_query:
                await self._queries.key(request, body)
            return await self._cache.respond(request, caller)
        with self._one_more_upload():
            caller.upload = upload
            reply = await self._cache.respond(request, caller)
        if upload.failure and not reply.stream:
            raise upload.failure
        return reply

    @contextmanager
    def _one_more_upload(self) -> Iterator[None]:
        if self._uploads >= limits.STREAMED_UPLOADS:
            raise RefusedError(503, "Too many uploads are under way.", Reason.OVERLOADED)
        self._uploads += 1
        try:
            yield
        finally:
            self._uploads -= 1

    def _record(self, request: Request | Unrouted, reply: Reply, sent: int, waited: float) -> None:
        self._counts.request(request.route.name, reply, waited)
        if self._log.logs_requests:
            self._log.request(self._clock(), request, reply, sent, waited)
