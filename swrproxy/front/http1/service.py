"""What becomes of a request that a connection has read: a lane answers it, or the handler."""

from collections.abc import Sequence
from typing import Protocol

from swrproxy.front.handler import Handler
from swrproxy.front.http1 import wire
from swrproxy.front.http1.connection import Connection, Gate
from swrproxy.front.http1.exchange import Http1Exchange
from swrproxy.front.http1.head import Head
from swrproxy.front.upload import Upload
from swrproxy.policy.bodies import Piece
from swrproxy.policy.reasons import Reason, RefusedError
from swrproxy.policy.requests.request import Request


class Lane(Protocol):
    def gate(self, connection: Connection) -> Gate | None: ...

    def answer(self, connection: Connection, head: Head, request: Request) -> bool: ...


class Http1Service:
    def __init__(self, handler: Handler, lane: Lane | None) -> None:
        self._handler, self.lane = handler, lane

    def gate(self, connection: Connection) -> Gate | None:
        return self.lane.gate(connection) if self.lane else None

    def take(self, connection: Connection, head: Head, upload: Upload | None) -> bool:
        routed = self._handler.route(head.method, head.target, head.headers, connection.peer)
        tie = None
        if type(routed) is Request:
            if tie := connection.tie_for(routed):
                routed.passes = routed.passes or Reason.SIGNED_IN_CONNECTION
            may_hit = not (upload or routed.passes)
            if may_hit and self.lane and self.lane.answer(connection, head, routed):
                return True
        self._handler.start(Http1Exchange(connection, head, upload, tie), routed)
        return False

    def refusal(self, connection: Connection, refusal: RefusedError) -> Sequence[Piece]:
        reply = self._handler.refusal(connection.peer, refusal)
        return wire.start(reply), wire.CLOSE + b"\r\n", *(reply.body.at_hand() or ())
