"""The public listener: how many connections it has, how long they may wait, and how it stops."""

import asyncio
import math
import select
import socket
import ssl
import time
from collections.abc import Iterator
from functools import partial
from importlib import import_module
from itertools import islice
from typing import TYPE_CHECKING

from swrproxy import limits
from swrproxy.config.addresses import Address
from swrproxy.config.settings import Config
from swrproxy.front import renewal, tls
from swrproxy.front.acceptor import Acceptor
from swrproxy.front.arrivals import Arrivals
from swrproxy.front.client import Client
from swrproxy.front.handler import Handler
from swrproxy.front.http1.connection import Connection, Opening, Pieces
from swrproxy.front.http1.service import Http1Service
from swrproxy.front.lanes.python_lane import Lane
from swrproxy.front.peers import Peers
from swrproxy.policy.requests.request import Peer
from swrproxy.tasks import Tasks
from swrproxy.telemetry.log import Log
from swrproxy.telemetry.metrics import Sample
from swrproxy.tls import TlsLayer

if TYPE_CHECKING:
    from swrproxy.front.lanes.door import Door

BACKLOG = 4096
_SWEEP_TIME = 0.5
_PARTING_TIME = 0.2


class Listener:
    def __init__(self, *, handler: Handler, lane: Lane | None, config: Config, log: Log) -> None:
        self.now = time.monotonic()
        self.address = b""
        self.is_draining = False
        self._handler, self._context = handler, config.listener_tls
        self._peers = Peers(config.server, b"https" if self._context else b"http")
        self._lane, self._service = lane, Http1Service(handler, lane)
        # It bounds the stored bodies that slow readers keep alive.
        self._held_bytes, self._unread = max(config.store.memory, limits.FLIGHT_BYTES), 0
        self._connections: dict[Client, None] = {}
        self._acceptor: Acceptor | None = None
        self._door: Door | None = None
        self._tasks, self._renewal, self._log = Tasks(), renewal.Renewal(log), log
        self._ticket_keys: bytes | None = None
        if config.server.http2:  # now, and not while a client waits
            import_module("swrproxy.front.http2.connection")

    async def start(self, bound: socket.socket) -> None:
        self.address = str(Address(*bound.getsockname()[:2]).reachable).encode()
        kind = tls.TlsConnection if self._context else Connection
        protocol = partial(kind, self, self._service)
        ready, layer = self._lane.ready if self._lane else None, TlsLayer
        if ready is not None and self._context:
            from swrproxy.front.lanes import records

            layer = records.CompiledTlsLayer
        self._arrivals = Arrivals(bound.family, self._context, self._peers, protocol, layer)
        can_linger = self._context or self._peers.settings.proxy_protocol
        self._most = _most_connections(self._arrivals.most if can_linger else 0)
        if ready is not None and not self._context and hasattr(select, "epoll"):
            from swrproxy.front.lanes import door

            self._door = door.Door(ready, self._peers, self._arrivals.add)
        self._acceptor = Acceptor(bound, self._take)
        self._tasks.every(_SWEEP_TIME, self._sweep)
        if self._context:
            self._tasks.every(renewal.POLL_TIME, self._renew)

    def _take(self, descriptor: int, address: bytes) -> bool:
        who = self._peers.at(address)
        if self._door is not None:
            if self._count() < self._most:
                return self._door.take(descriptor, who)
            self._door.stop_waiting()  # so that those can make way
        self._arrivals.add(descriptor, who, Opening())
        return False

    def _count(self) -> int:
        return len(self._connections) + len(self._arrivals) + len(self._door or ())

    def reconfigure(self, config: Config) -> None:
        if self._context and config.listener_tls:
            self._use(config.listener_tls)
        self._handler.pages, self._peers.settings = config.pages, config.server
        if self._door is not None:
            self._door.stop_waiting()
        for connection in self._connections:
            connection.set_peer(self._peers.after_a_reload(connection.peer))

    async def _renew(self) -> None:
        settings = self._peers.settings
        if (context := await self._renewal.look(settings)) and settings is self._peers.settings:
            self._use(context)

    def share_sessions(self, ticket_keys: bytes) -> None:
        """Resume the TLS sessions of the node's other workers, which are given the same keys."""
        self._ticket_keys = ticket_keys
        if self._arrivals.context:
            self._use(self._arrivals.context)

    def _use(self, context: ssl.SSLContext) -> None:
        self._arrivals.context = context
        if self._ticket_keys:
            from swrproxy.front.openssl import set_ticket_keys

            is_shared = set_ticket_keys(context, self._ticket_keys)
            if not is_shared and self._log.is_news("sessions-not-shared", math.inf):
                self._log.event(
                    "sessions-not-shared",
                    "warning",
                    cause="this Python hides its OpenSSL",
                    effect="a TLS session is resumed only by the worker that began it",
                )

    def admit(self, connection: Client) -> bool:
        connection.set_peer(self._peers.after_a_reload(connection.peer))  # if one has come since
        has_room = len(self._connections) < self._most or self._make_room()
        self._connections[connection] = None
        return has_room

    def take_over(
        self, peer: Peer, transport: asyncio.Transport, descriptor: int, data: bytes
    ) -> bool:
        if not self._peers.settings.http2:
            return False
        from swrproxy.front.http2.connection import Http2Connection

        new = Http2Connection(self, self._handler, self._lane, peer, transport, descriptor)
        transport.set_protocol(new)
        self._connections[new] = None
        new.data_received(data)
        return True

    def _make_room(self) -> bool:
        """Close a connection that is idle, or still sending its request, and has been for long."""
        candidates = list(islice((c for c in self._connections if c.is_idle or c.owed_body), 32))
        for connection in candidates:  # the next search starts with others
            self._connections[connection] = self._connections.pop(connection)
        if candidates:
            min(candidates, key=lambda connection: connection.since).make_way()
        return bool(candidates)

    def forget(self, connection: Client) -> None:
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
            bodies = _wholes(connection.last_body)
            cost = connection.held_copies + sum(n for body, n in bodies.items() if body not in held)
            if cost and total and total + cost > self._held_bytes:
                connection.abort()
            else:
                held.update(bodies)
                total += cost

    async def drain(self) -> None:
        """Stop accepting, and return when every request that has begun is answered."""
        self.is_draining = True
        self._service.lane = None  # every answer now closes its connection
        if self._lane:
            self._lane.close()
        self._stop_accepting()
        for connection in list(self._connections):
            connection.drain(is_due=False)
        # A busy client's next request is likely on its way: answer it, with Connection: close.
        await asyncio.sleep(_PARTING_TIME if self._count() else 0)
        while self._connections:
            for connection in list(self._connections):
                connection.drain(is_due=True)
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


def _wholes(pieces: Pieces) -> dict[int, int]:
    """The bodies that these pieces are, or are ranges of: their sizes, by their identity."""
    wholes = (memoryview(piece).obj for piece in pieces)
    return {id(whole): len(whole) for whole in wholes if isinstance(whole, bytes)}


def _most_connections(handshakes: int) -> int:
    """Leave descriptors for origins, stores and the admin listener."""
    descriptors = limits.descriptors()
    spare = min(descriptors // 2, 2 * limits.ORIGIN_REQUESTS)
    return min(limits.CONNECTIONS, descriptors - spare - handshakes)
