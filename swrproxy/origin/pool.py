"""Idle connections to origin servers: those that any request may use, and those of one client.

NTLM and Negotiate sign in a connection, not a request: whatever is sent on it later is answered as
that user. Such a connection is tied to the client's own, and never enters the common pool.
"""

import time
from collections import defaultdict, deque

from swrproxy import limits
from swrproxy.config.addresses import Url
from swrproxy.origin.connection import OriginConnection
from swrproxy.origin.dialer import Way


class Tie:
    """One client connection's own way to one origin."""

    def __init__(self) -> None:
        self.server: Url | None = None  # that has signed it in
        self._idle: OriginConnection | None = None
        self._has_ended = False

    def take(self) -> OriginConnection | None:
        connection, self._idle = self._idle, None
        return connection if connection and connection.is_open else None

    def keep(self, connection: OriginConnection, server: Url) -> None:
        self.drop()
        self._idle, self.server = connection, server
        if self._has_ended:
            self.drop()

    def drop(self) -> None:
        """The origin will ask the client to sign in again."""
        if connection := self.take():
            connection.close()

    def end(self) -> None:
        self._has_ended = True
        self.drop()


class Pool:
    def __init__(self) -> None:
        self._idle = defaultdict[Way, deque[OriginConnection]](deque)  # longest idle first
        self._ties: dict[Tie, None] = {}  # likewise

    def take(self, way: Way, tie: Tie | None) -> OriginConnection | None:
        if tie:
            self._ties.pop(tie, None)
            return tie.take() if tie.server == way.server else None
        idle, now = self._idle.get(way), time.monotonic()
        while idle:
            if _is_usable(connection := idle.pop(), now):
                return connection
            connection.close()
        return None

    def give_back(self, connection: OriginConnection, way: Way, tie: Tie | None) -> None:
        if not connection.end_exchange():
            return
        if way.is_relayed:  # some proxies close after each answer without saying so
            connection.close()
            return
        if tie is None:
            self._idle[way].append(connection)
            return
        tie.keep(connection, way.server)
        self._ties[tie] = None
        if len(self._ties) > limits.TIED_CONNECTIONS:
            del self._ties[oldest := next(iter(self._ties))]
            oldest.drop()

    async def sweep(self) -> None:
        now = time.monotonic()
        for way, idle in list(self._idle.items()):
            while idle and not _is_usable(idle[0], now):
                idle.popleft().close()
            if not idle:
                del self._idle[way]

    def close(self) -> None:
        for idle in self._idle.values():
            while idle:
                idle.pop().abort()
        for tie in self._ties:
            tie.end()


def _is_usable(connection: OriginConnection, now: float) -> bool:
    """A busy connection that was never closed would never follow a name to its new address."""
    return (
        connection.is_open
        and now - connection.idle_since < limits.ORIGIN_IDLE_TIME
        and now - connection.opened < limits.ORIGIN_CONNECTION_AGE
    )
