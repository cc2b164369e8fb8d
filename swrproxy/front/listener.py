"""The public listener: how many connections it has, how long they may wait, and how it stops."""

import asyncio
import select
import socket
import time
from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING

from swrproxy import limits
from swrproxy.config.addresses import Address
from swrproxy.config.settings import Config
from swrproxy.front import tls
from swrproxy.front.acceptor import Acceptor
from swrproxy.front.arrivals import Arrivals
from swrproxy.front.handler import Handler
from swrproxy.front.http1.connection import Connection, Opening, Pieces, State, peer_kind
from swrproxy.front.http1.service import Http1Service
from swrproxy.front.lanes.python_lane import Lane
from swrproxy.policy.reasons import Reason, RefusedError
from swrproxy.policy.requests.proxies import is_trusted
from swrproxy.policy.requests.request import Peer
from swrproxy.tasks import Tasks
from swrproxy.telemetry.metrics import Sample

if TYPE_CHECKING:
    from swrproxy.front.lanes.door import Door

BACKLOG = 4096
_SWEEP_TIME = 0.5
_PARTING_TIME = 0.2


class Listener:
    def __init__(self, *, handler: Handler, lane: Lane | None, config: Config) -> None:
        self.now = time.monotonic()
        self.address = b""
        self.is_draining = False
        self._handler, self._context = handler, config.listener_tls
        self._trusted = config.server.trusted_proxies
        self._lane, self._service = lane, Http1Service(handler, lane)
        # It bounds the stored bodies that slow readers keep alive.
        self._held_bytes, self._unread = max(config.store.memory, limits.FLIGHT_BYTES), 0
        self._connections: dict[Connection, None] = {}
        self._acceptor: Acceptor | None = None
        self._door: Door | None = None
        self._tasks = Tasks()

    async def start(self, bound: socket.socket) -> None:
        self.address = str(Address(*bound.getsockname()[:2]).reachable).encode()
        self._arrivals = Arrivals(bound.family, self._context)
        self._most = _most_connections(self._arrivals.most if self._context else 0)
        ready = self._lane.ready if self._lane else None
        if ready is not None and not self._context and hasattr(select, "epoll"):
            from swrproxy.front.lanes import door

            self._door = door.Door(ready, self._kind_of, self._set_up)
        self._acceptor = Acceptor(bound, self._take)
        self._tasks.every(_SWEEP_TIME, self._sweep)

    def _take(self, descriptor: int, address: bytes) -> bool:
        if self._door is not None:
            if self._count() < self._most:
                return self._door.take(descriptor, address)
            self._door.stop_waiting()  # so that those can make way
        self._set_up(descriptor, address, Opening())
        return False

    def _count(self) -> int:
        return len(self._connections) + len(self._arrivals) + len(self._door or ())

    def _set_up(self, descriptor: int, address: bytes, opening: Opening) -> None:
        kind, plain = (tls.TlsConnection, -1) if self._context else (Connection, descriptor)
        self._arrivals.add(
            descriptor, lambda: kind(self, self._service, self._peer(address), plain, opening)
        )

    def reconfigure(self, config: Config) -> None:
        if self._context and config.listener_tls:
            self._arrivals.context = config.listener_tls
        self._trusted = config.server.trusted_proxies
        for connection in self._connections:
            connection.set_peer(self._peer(connection.peer.address))

    def _is_trusted(self, address: bytes) -> bool:
        return bool(self._trusted) and is_trusted(address, self._trusted)

    def _kind_of(self, address: bytes) -> bytes:
        return peer_kind(self._is_trusted(address))

    def _peer(self, address: bytes) -> Peer:
        return Peer(address, b"https" if self._context else b"http", self._is_trusted(address))

    def admit(self, connection: Connection) -> None:
        if len(self._connections) >= self._most and not self._make_room():
            connection.refuse(
                RefusedError(503, "Too many connections are open.", Reason.OVERLOADED)
            )
            connection.hang_up()
        self._connections[connection] = None

    def _make_room(self) -> bool:
        """Close a connection that is idle, or still sending its request, and has been for long."""
        candidates = list(islice((c for c in self._connections if c.is_idle or c.owed_body), 32))
        for connection in candidates:  # the next search starts with others
            self._connections[connection] = self._connections.pop(connection)
        if candidates:
            min(candidates, key=lambda connection: connection.since).make_way()
        return bool(candidates)

    def forget(self, connection: Connection) -> None:
        self._connections.pop(connection, None)

    def count_unread(self, more: int) -> int:
        self._unread += more
        return self._unread

    async def _sweep(self) -> None:
        self.now = time.monotonic()
        for connection in list(self._connections):
            connection.check_time()
        self._bound_held_bodies()
        if self._context:
            tls.bound_idle_connections(self._connections, self.now)

    def _bound_held_bodies(self) -> None:
        """A body stays in memory while it is being sent, even if the memory tier has evicted it."""
        held: set[int] = set()
        total = 0
        holding = (each for each in self._connections if each.last_body or each.held_copies)
        for connection in sorted(holding, key=lambda each: -each.since):
            body = _whole(connection.last_body)
            cost = (0 if id(body) in held else len(body)) + connection.held_copies
            if cost and total and total + cost > self._held_bytes:
                connection.abort()
            else:
                held.add(id(body))
                total += cost

    async def drain(self) -> None:
        """Stop accepting, and return when every request that has begun is answered."""
        self.is_draining = True
        self._service.lane = None  # every answer now closes its connection
        if self._lane:
            self._lane.close()
        self._stop_accepting()
        # A busy client's next request is likely on its way: answer it, with Connection: close.
        await asyncio.sleep(_PARTING_TIME if self._count() else 0)
        while self._connections:
            for connection in list(self._connections):
                if connection.state is State.ENDLESS:
                    connection.abort()
                elif connection.is_idle:
                    connection.close()
            await asyncio.sleep(0.02)

    def _stop_accepting(self) -> None:
        if self._acceptor:
            self._acceptor.close()
        if self._door is not None:
            self._door.shut()

    async def close(self) -> None:
        self._stop_accepting()
        if self._acceptor:
            await self._arrivals.close()
        for connection in list(self._connections):
            connection.abort()
        await self._tasks.cancel()
        await self._handler.close()

    def samples(self) -> Iterator[Sample]:
        yield "connections", (), len(self._connections) + len(self._door or ())


def _whole(body: Pieces) -> bytes:
    """The stored body that these pieces are, or are ranges of."""
    wholes = (memoryview(piece).obj for piece in body)
    return max((whole for whole in wholes if isinstance(whole, bytes)), key=len, default=b"")


def _most_connections(handshakes: int) -> int:
    """Leave descriptors for origins, stores and the admin listener."""
    descriptors = limits.descriptors()
    spare = min(descriptors // 2, 2 * limits.ORIGIN_REQUESTS)
    return min(limits.CONNECTIONS, descriptors - spare - handshakes)
