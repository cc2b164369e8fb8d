"""Routes a request, and answers it in a task of its own. It knows no wire format."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from swrproxy import limits
from swrproxy.cache.caller import Caller
from swrproxy.cache.lookup import Cache
from swrproxy.cache.query_bodies import Queries
from swrproxy.front.exchange import Exchange
from swrproxy.front.purge_methods import PublicPurges
from swrproxy.front.upload import SMALL_BODY, Upload
from swrproxy.policy.bodies import CutError
from swrproxy.policy.messages import replies
from swrproxy.policy.messages.forwarding import SAFE_METHODS
from swrproxy.policy.messages.replies import Reply
from swrproxy.policy.reasons import Outcome, Reason, RefusedError
from swrproxy.policy.requests.queries import may_be_one
from swrproxy.policy.requests.request import Peer, Request
from swrproxy.policy.requests.routing import Router
from swrproxy.policy.syntax.fields import Headers
from swrproxy.tasks import Clock, Tasks
from swrproxy.telemetry.log import Log, Unrouted
from swrproxy.telemetry.metrics import Counts

if TYPE_CHECKING:
    from swrproxy.cache.auth import Auth

_logger = logging.getLogger("swrproxy")
_AUTH_NEEDED = Reason.AUTH_NEEDED

# What routing made of a head. None stands for a purge, which needs no route.
Routed = Request | RefusedError | None


class Handler:
    def __init__(
        self,
        *,
        router: Router,
        cache: Cache,
        auth: Callable[[], "Auth"],
        queries: Queries,
        purges: PublicPurges,
        pages: dict[Path, bytes],
        log: Log,
        counts: Counts,
        clock: Clock,
    ) -> None:
        self._router, self._cache, self._queries, self._purges = router, cache, queries, purges
        self._log, self._counts, self._clock = log, counts, clock
        self._auth, self._tasks = auth, Tasks()
        self._uploads = 0
        self.pages = pages  # for errors, by `error_page`

    def route(self, method: bytes, target: bytes, headers: Headers, peer: Peer) -> Routed:
        if method != b"GET" and self._purges.takes(method):
            return None
        try:
            request = self._router.resolve(method, target, headers, peer)
        except RefusedError as refusal:
            return refusal
        if request.passes is _AUTH_NEEDED:
            self._auth().recall(request)
        return request

    def start(self, exchange: Exchange, routed: Routed) -> None:
        self._tasks.spawn(self._handle(exchange, routed))

    def refusal(self, peer: Peer, refusal: RefusedError) -> Reply:
        """The answer to a request that could not be read. It is on record from here on."""
        reply = replies.error(refusal.status, refusal.reason, self._clock(), str(refusal))
        self._record(Unrouted(b"-", b"", b"-", peer.address), reply, reply.body.length or 0, 0)
        return reply

    async def close(self) -> None:
        await self._tasks.cancel()

    async def _handle(self, exchange: Exchange, routed: Routed) -> None:
        try:
            if not exchange.is_lost:
                await self._exchange(exchange, routed)
        except (ConnectionError, CutError):
            exchange.cut()
        except asyncio.CancelledError:
            if not exchange.is_lost:
                raise
        except Exception:
            _logger.exception("a request failed")
            exchange.cancel_if_lost(None)
            exchange.refuse(RefusedError(500, reason=Reason.INTERNAL_ERROR))
        exchange.finish()

    async def _exchange(self, exchange: Exchange, routed: Routed) -> None:
        began, task = time.monotonic(), asyncio.current_task()
        # An unsafe request is seen through even if its client goes, so that it still invalidates.
        exchange.cancel_if_lost(task if exchange.method in SAFE_METHODS else None)
        try:
            reply = await self._respond(exchange, routed)
        except RefusedError as refusal:
            reply = replies.error(refusal.status, refusal.reason, self._clock(), str(refusal))
        if (
            reply.is_own_error
            and isinstance(routed, Request)
            and (file := routed.route.settings.error_page)
        ):
            replies.show_page(routed, reply, self.pages.get(file))
        waited = time.monotonic() - began
        exchange.cancel_if_lost(task)
        try:
            await exchange.send(reply)
        finally:
            reply.body.close()
            if not exchange.was_refused:
                asked = routed if isinstance(routed, Request) else _unrouted(exchange)
                self._record(asked, reply, exchange.sent, waited)

    async def _respond(self, exchange: Exchange, routed: Routed) -> Reply:
        if isinstance(routed, RefusedError):
            raise routed
        if routed is None:
            return await self._purges.answer(exchange, self._router)
        if routed.passes is _AUTH_NEEDED:
            return await self._auth().check(routed, partial(self._respond, exchange, routed))
        caller = Caller(None, exchange.inform, exchange.tie)
        if caller.tie and not routed.passes:  # it was keyed only after its check
            routed.passes = Reason.SIGNED_IN_CONNECTION
        if exchange.upload:
            return await self._respond_with_body(routed, caller, exchange.upload)
        if routed.passes and not caller.tie and may_be_one(routed):
            await self._queries.key(routed, b"")
        return await self._cache.respond(routed, caller)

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
        if upload.failure and reply.reason.outcome is Outcome.ERROR:
            reply.body.close()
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
        if reply.entry and isinstance(request, Request) and request.route.uses is not None:
            request.route.uses.count(request, reply.entry, reply.reason)
        if self._log.logs_requests:
            self._log.request(self._clock(), request, reply, sent, waited)


def _unrouted(exchange: Exchange) -> Unrouted:
    return Unrouted(exchange.method, b"", exchange.target, exchange.peer.address)
