"""The public listener: how many connections it has, how long they may wait, and how it stops."""

import asyncio
import resource
import socket
import ssl
import struct
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice

from swrproxy import limits
from swrproxy.config.addresses import Address
from swrproxy.front.connection import Connection
from swrproxy.front.handler import Handler
from swrproxy.policy.proxies import is_trusted
from swrproxy.policy.reasons import Reason, RefusedError
from swrproxy.policy.request import Peer
from swrproxy.tasks import Tasks
from swrproxy.telemetry.metrics import Sample

BACKLOG = 4096
_SWEEP_TIME = 0.5
_PARTING_TIME = 0.2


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
        self._tls: ssl.SSLContext | None = None
        self._server: asyncio.Server | None = None
        self._tasks = Tasks()

    async def start(self, bound: socket.socket, tls: ssl.SSLContext | None) -> None:
        self.address = str(Address(*bound.getsockname()[:2]).reachable).encode()
        self._tls = tls
        if tls:
            tls.sni_callback = self._choose_certificate
        self._server = await asyncio.get_running_loop().create_server(
            lambda: Connection(self),
            sock=bound,
            backlog=BACKLOG,
            ssl=tls,
            ssl_handshake_timeout=limits.HEAD_TIME if tls else None,
        )
        self._tasks.every(_SWEEP_TIME, self._sweep)

    def reconfigure(self, tls: ssl.SSLContext | None) -> None:
        self._tls = tls if tls and self._tls else self._tls
        for connection in self._connections:
            connection.peer = self._peer(connection.peer.address)

    def _choose_certificate(self, session: ssl.SSLObject | ssl.SSLSocket, *_: object) -> None:
        assert self._tls is not None
        session.context = self._tls

    def _peer(self, address: bytes) -> Peer:
        networks = self.handler.cache.router.trusted_proxies
        trusted = bool(networks) and is_trusted(address, networks)
        return Peer(address, b"https" if self._tls else b"http", trusted)

    def admit(self, connection: Connection) -> None:
        name = connection.transport.get_extra_info("peername") or ("unknown",)
        connection.peer = self._peer(name[0].removeprefix("::ffff:").partition("%")[0].encode())
        if len(self._connections) >= self._most and not self._make_room():
            connection.refuse(
                RefusedError(503, "Too many connections are open.", Reason.OVERLOADED)
            )
            connection.transport.close()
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
        # A body stays in memory while it is being sent, even if the memory tier has evicted it.
        held: set[int] = set()
        total = 0
        for connection in sorted((c for c in connections if c.sending), key=lambda c: -c.since):
            if (body := connection.sending) and id(body) not in held:
                if held and total + len(body) > self._held_bytes:
                    connection.abort()
                    continue
                held.add(id(body))
                total += len(body)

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


def _lane(handler: Handler) -> Callable[[Connection, bytes], bool] | None:
    try:
        from swrproxy.front.lane import Lane
    except ImportError:  # no httptools: the handler answers everything
        return None
    return Lane(handler).answer


def _most_connections() -> int:
    """Leave descriptors for origins and stores."""
    descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    if descriptors == resource.RLIM_INFINITY:
        return limits.CONNECTIONS
    spare = min(descriptors // 2, 2 * limits.ORIGIN_REQUESTS)
    return min(limits.CONNECTIONS, descriptors - spare)
