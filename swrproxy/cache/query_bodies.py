"""Reads the body of a request that may be a query, and keys the request by it if it is one."""

import asyncio
import hashlib
import weakref
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol

from swrproxy import limits
from swrproxy.entries.persisted import PersistedQueries
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests import graphql, keys
from swrproxy.policy.requests.request import QueryBody, Request

_HASHED_ON_THE_LOOP = 256 * limits.KIB
_PARSED_ON_THE_LOOP = 1 * limits.KIB
_REMEMBERED_VERDICTS = 4096


class Gathered(Protocol):
    """A request body that can be read whole."""

    length: int | None

    async def whole(self, most: int) -> bytes | None: ...


class Queries:
    def __init__(self, persisted: PersistedQueries) -> None:
        self._persisted = persisted
        self.held = 0  # bytes of bodies that requests, flights and waiting refreshes hold
        self._parser = ThreadPoolExecutor(1, "swrproxy-graphql")
        self._verdicts: dict[bytes, asyncio.Future[graphql.Verdict]] = {}  # by digest, oldest first
        self._parsing = 0

    async def gather(self, request: Request, upload: Gathered) -> bytes | None:
        """A body that is not small. None if the request is to pass. Raises RefusedError."""
        most = request.route.settings.max_request_size
        expected = upload.length or most
        if expected > most:
            request.passes = Reason.REQUEST_TOO_LARGE
        elif self.held + expected > limits.QUERY_BYTES * 3 // 4:  # the rest is for small ones
            request.passes = Reason.BUFFERS_FULL
        else:
            self.held += expected
            try:
                body = await upload.whole(most)
            finally:
                self.held -= expected
            if body is not None:
                return body
            request.passes = Reason.REQUEST_TOO_LARGE
        return None

    async def key(self, request: Request, body: bytes) -> None:
        """Afterwards the request may use the cache, or `passes` says why not."""
        settings = request.route.settings
        if len(body) > settings.max_request_size:
            request.passes = Reason.REQUEST_TOO_LARGE
            return
        if self.held + len(body) > limits.QUERY_BYTES:
            request.passes = Reason.BUFFERS_FULL
            return
        held = QueryBody(body)
        self.held += len(body)
        weakref.finalize(held, self._let_go, len(body))
        is_large = len(body) > _HASHED_ON_THE_LOOP
        digest = await asyncio.to_thread(_digest, body) if is_large else _digest(body)
        if settings.post == "graphql" and not await self._is_graphql_query(request, body, digest):
            request.passes = Reason.NOT_A_QUERY
            return
        keys.classify_query(request, held, digest)

    def _let_go(self, size: int) -> None:
        self.held -= size

    async def _is_graphql_query(self, request: Request, body: bytes, digest: bytes) -> bool:
        if not graphql.is_plain(request.target, request.headers):
            return False
        verdict = await self._examine(graphql.kind_of(request.headers), body, digest)
        for name in verdict.proven:
            await self._persisted.learn(name)
        return verdict.is_query and all([await self._persisted.knows(n) for n in verdict.unproven])

    async def _examine(self, kind: bytes, body: bytes, digest: bytes) -> graphql.Verdict:
        if len(body) <= _PARSED_ON_THE_LOOP:
            return graphql.examine(kind, body)
        if (verdict := self._verdicts.get(digest + kind)) is None:
            if self._parsing >= limits.GRAPHQL_QUEUE:
                return graphql.Verdict(False)
            if len(self._verdicts) >= _REMEMBERED_VERDICTS:
                del self._verdicts[next(iter(self._verdicts))]
            loop = asyncio.get_running_loop()
            verdict = loop.run_in_executor(self._parser, graphql.examine, kind, body)
            self._verdicts[digest + kind] = verdict
            self._parsing += 1
            verdict.add_done_callback(self._parsed)
        return verdict.result() if verdict.done() else await asyncio.shield(verdict)

    def _parsed(self, _: object) -> None:
        self._parsing -= 1

    def close(self) -> None:
        self._parser.shutdown(wait=False, cancel_futures=True)


def _digest(body: bytes) -> bytes:
    return hashlib.sha256(body).hexdigest().encode()
