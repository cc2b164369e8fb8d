"""The hit lane: answers a memory-tier hit with no task, no await and no copy of the body.

It has no rules of its own. It asks the same cache as the handler, and sends the same bytes. Where
the compiled lane is built, this one hands it each hit to repeat (ready.py).
"""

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


class Lane:
    def __init__(
        self, *, cache: Cache, ready: ReadyReplies | None, log: Log, counts: Counts, clock: Clock
    ) -> None:
        self._cache, self._log, self._count, self._clock = cache, log, counts.request, clock
        self.ready = ready

    def answer(self, connection: Connection, head: Head, request: Request) -> bool:
        """If it returns False, the request is still to be answered."""
        now = self._clock()
        if (reply := self.hit(request, LARGEST_AT_ONCE, now)) is None:
            return False
        written = wire.start(reply) + wire.ending(head, head.keeps_alive)
        connection.send_at_once(written, reply.body.at_hand() or (), keep_alive=head.keeps_alive)
        if self.ready is not None:
            self.ready.offer(head, connection.peer, request, reply, written, now)
        return True

    def hit(self, request: Request, most: int, now: float | None = None) -> Reply | None:
        """The reply, if its body is in memory and no larger. It is on record: send it at once."""
        now = now or self._clock()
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

    def close(self) -> None:
        if self.ready is not None:
            self.ready.clear()
