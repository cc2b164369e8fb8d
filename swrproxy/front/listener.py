"""The public listener: how many connections it has, how long they may wait, and how it stops."""

import asyncio
import socket
import ssl
import struct
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice

from swrproxy import limits
from swrproxy.config.addresses import Address
from swrproxy.front.connection import Connection
from swrproxy.front.handler import Handler
from swrproxy.front.tls import TlsServer
from swrproxy.front.upload import SMALL_BODY
from swrproxy.policy.proxies import is_trusted
from swrproxy.policy.reasons import Reason, RefusedError
from swrproxy.policy.replies import Pieces
from swrproxy.policy.request import Peer
from swrproxy.tasks import Tasks
from swrproxy.telemetry.metrics import Sample

BACKLOG = 4096
_SWEEP_TIME = 0.5
_PARTING_TIME = 0.2
_ENCRYPTED_COPIES = 512 * limits.KIB  # the two pieces that wait in a TLS connection's buffers


class Listener:
    def __init__(self, handler: Handler, held_bytes: int, *, use_lane: bool = True) -> None:
        """`held_bytes` bounds the stored bodies that slow readers keep alive."""
        self.handler = handler
        self.lane = _lane(handler) if use_lane else None
        self.now = time.monotonic()  # coarse, and so free to read
        self.address = b""
        self.buffered = 0
        self.is_draining = False
        self._held_bytes = held_bytes
        self._connections: dict[Connection, None] = {}
        self._most = _most_connections()
        self._server: asyncio.Server | TlsServer | None = None
        self._tasks = Tasks()

    async def start(self, bound: socket.socket, tls: ssl.SSLContext | None) -> None:
        self.address = str(Address(*bound.getsockname()[:2]).reachable).encode()
        connection = partial(Connection, self)
        if tls:
            handshakes = min(limits.HANDSHAKES, limits.descriptors() // 8)
            self._most = _most_connections(handshakes)
            self._server = TlsServer(bound, tls, connection, handshakes, self._tasks)
        else:
            loop = asyncio.get_running_loop()
            self._server = await loop.create_server(connection, sock=bound, backlog=BACKLOG)
        self._tasks.every(_SWEEP_TIME, self._sweep)

    def reconfigure(self, tls: ssl.SSLContext | None) -> None:
        if tls and isinstance(self._server, TlsServer):
            self._server.context = tls
        for connection in self._connections:
            connection.peer = self._peer(connection.peer.address)

    @property
    def has_tls(self) -> bool:
        return isinstance(self._server, TlsServer)

    def _peer(self, address: bytes) -> Peer:
        networks = self.handler.cache.router.trusted_proxies
        trusted = bool(networks) and is_trusted(address, networks)
        return Peer(address, b"https" if self.has_tls else b"http", trusted)

    def admit(self, connection: Connection) -> None:
        name = connection.transport.get_extra_info("peername") or ("unknown",)
        connection.peer = self._peer(name[0].removeprefix("::ffff:").partition("%")[0].encode())
        if len(self._connections) >= self._most and not self._make_room():
            connection.refuse(
                RefusedError(503, "Too many connections are open.", Reason.OVERLOADED)
            )
            connection.hang_up()
        self._connections[connection] = None

    def _make_room(self) -> bool:
        """Close a connection that is idle, or still sending its request, and has been for long."""
        waiting = (c for c in self._connections if c.is_idle or not c.has_whole_request)
        candidates = list(islice(waiting, 32))
        for connection in candidates:  # the next search starts with others
            self._connections[connection] = self._connections.pop(connection)
        if candidates:
            min(candidates, key=lambda connection: connection.since).abort()
        return bool(candidates)

    def forget(self, connection: Connection) -> None:
        self._connections.pop(connection, None)

    def reset(self, connection: Connection) -> None:
        """End a connection so that the client sees an error, even if it expects no length."""
        self.forget(connection)
        with suppress(OSError, AttributeError, ValueError):
            raw = connection.transport.get_extra_info("socket")
            raw.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        connection.transport.abort()

    async def _sweep(self) -> None:
        self.now = time.monotonic()
        connections = list(self._connections)
        for connection in connections:
            connection.check_time()
        self._bound_held_bodies()
        if self.has_tls:
            self._bound_idle_connections()

    def _bound_held_bodies(self) -> None:
        """A body stays in memory while it is being sent, even if the memory tier has evicted it."""
        held: set[int] = set()
        total = 0
        for connection in _latest_first(c for c in self._connections if c.sending or c.is_stalled):
            body = _whole(connection.sending)
            cost = 0 if id(body) in held else len(body)
            cost += _ENCRYPTED_COPIES if self.has_tls and connection.is_stalled else 0
            if cost and total and total + cost > self._held_bytes:
                connection.abort()
            else:
                held.add(id(body))
                total += cost

    def _bound_idle_connections(self) -> None:
        """With TLS, each holds buffers even while it is idle."""
        if len(self._connections) > limits.IDLE_TLS_CONNECTIONS:
            idle = _latest_first(c for c in self._connections if c.is_idle or _owes_small_body(c))
            for connection in idle[limits.IDLE_TLS_CONNECTIONS :]:
                if self.now - connection.since >= limits.IDLE_TLS_GRACE_TIME:
                    connection.abort()

    async def drain(self) -> None:
        """Stop accepting, and return when every request that has begun is answered."""
        self.is_draining = self.handler.is_draining = True
        self.lane = None
        if self._server:
            self._server.close()
        for connection in self._connections:
            connection.leave_lane()
        # A busy client's next request is likely on its way: answer it, with Connection: close.
        await asyncio.sleep(_PARTING_TIME if self._connections else 0)
        while self._connections:
            for connection in list(self._connections):
                if connection.is_endless:
                    connection.abort()
                elif connection.is_idle:
                    connection.close()
            await asyncio.sleep(0.02)

    async def close(self) -> None:
        if self._server:
            self._server.close()
        for connection in list(self._connections):
            connection.abort()
        await self._tasks.cancel()
        await self.handler.tasks.cancel()

    def samples(self) -> Iterator[Sample]:
        yield "connections", (), len(self._connections)


def _latest_first(connections: Iterable[Connection]) -> list[Connection]:
    return sorted(connections, key=lambda connection: -connection.since)


def _owes_small_body(connection: Connection) -> bool:
    """Larger uploads have a bound of their own."""
    length = connection.head.length if connection.head else None
    return not connection.has_whole_request and length is not None and length <= SMALL_BODY


def _whole(body: Pieces) -> bytes:
    """The stored body that these pieces are, or are ranges of."""
    wholes = (memoryview(piece).obj for piece in body)
    return max((whole for whole in wholes if isinstance(whole, bytes)), key=len, default=b"")


def _lane(handler: Handler) -> Callable[[Connection, bytes], bool] | None:
    try:
        from swrproxy.front.lane import Lane
    except ImportError:  # no httptools: the handler answers everything
        return None
    return Lane(handler).answer


def _most_connections(handshakes: int = 0) -> int:
    """Leave descriptors for origins, stores and the admin listener."""
    descriptors = limits.descriptors()
    spare = min(descriptors // 2, 2 * limits.ORIGIN_REQUESTS)
    return min(limits.CONNECTIONS, descriptors - spare - handshakes)
