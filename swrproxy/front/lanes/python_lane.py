"""The hit lane: answers a memory-tier hit with no task, no await and no copy of the body.

It has no rules of its own. It asks the same cache as the handler, and sends the same bytes. Where
the compiled lane is built, this one hands it each hit to repeat (ready.py).
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from swrproxy.cache.lookup import Cache
from swrproxy.front.http1 import wire
from swrproxy.front.http1.connection import Connection, Gate
from swrproxy.front.http1.exchange import LARGEST_AT_ONCE
from swrproxy.front.http1.head import Head
from swrproxy.front.lanes.ready import ReadyReplies
from swrproxy.policy.bodies import InMemory
from swrproxy.policy.messages.replies import Reply
from swrproxy.policy.requests.request import Request
from swrproxy.tasks import Clock
from swrproxy.telemetry.log import Log
from swrproxy.telemetry.metrics import Counts

if TYPE_CHECKING:
    from swrproxy.front.http2.connection import Http2Connection
    from swrproxy.front.lanes._lane import Http2Gate


class Lane:
    def __init__(
        self, *, cache: Cache, ready: ReadyReplies | None, log: Log, counts: Counts, clock: Clock
    ) -> None:
        self._cache, self._log, self._count, self._clock = cache, log, counts.request, clock
        self.ready = ready

    def answer(self, connection: Connection, head: Head, request: Request) -> bool:
        """If it returns False, the request is still to be answered."""
        now = self._clock()
        if (reply := self._hit(request, LARGEST_AT_ONCE, now)) is None:
            return False
        written = wire.start(reply) + wire.ending(head, head.keeps_alive)
        connection.send_at_once(written, reply.body.at_hand() or (), keep_alive=head.keeps_alive)
        if self.ready is not None:
            closes = not head.keeps_alive
            self.ready.offer(
                head.data, connection.peer, request, reply, written, now, closes=closes
            )
        return True

    def answer_stream(
        self,
        connection: "Http2Connection",
        number: int,
        asked: Sequence[tuple[bytes, bytes]],
        request: Request,
        most: int,
    ) -> bool:
        """The same for HTTP/2, with a body of at most that size."""
        now = self._clock()
        if (reply := self._hit(request, most, now)) is None:
            return False
        written = connection.send_at_once(number, reply)
        if self.ready is not None and connection.engine.gate:
            self.ready.offer(asked, connection.peer, request, reply, written, now)
        return True

    def _hit(self, request: Request, most: int, now: float) -> Reply | None:
        """The reply, if its body is in memory and no larger. It is on record: send it at once."""
        reply = self._cache.hit(request, now)
        if reply is None or type(body := reply.body) is not InMemory or body.length > most:
            return None
        self._count(request.route.name, reply)
        if (uses := request.route.uses) is not None and reply.entry is not None:
            uses.count(request, reply.entry, reply.reason)
        if self._log.logs_requests:
            self._log.request(now, request, reply, body.length, 0.0)
        return reply

    def gate(self, connection: Connection) -> Gate | None:
        return None if self.ready is None else self.ready.gate(connection)

    def http2_gate(self, connection: "Http2Connection", library: str) -> "Http2Gate | None":
        return None if self.ready is None else self.ready.http2_gate(connection, library)

    def close(self) -> None:
        if self.ready is not None:
            self.ready.clear()
