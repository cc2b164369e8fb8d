"""Accepts TLS connections, and bounds what they hold: handshakes, and buffers while idle.

An event loop's own TLS server shows a connection only once its handshake is over, so clients that
never finish one could take every descriptor without being counted.
"""

import asyncio
import socket
import ssl
from collections.abc import Callable, Collection
from contextlib import suppress

from swrproxy import limits
from swrproxy.front.http1.connection import Connection
from swrproxy.front.upload import SMALL_BODY
from swrproxy.tasks import Tasks
from swrproxy.tls import TlsLayer

_ACCEPTED_AT_ONCE = 16
_RETRY_TIME = 0.1
_ENCRYPTED_COPIES = 512 * limits.KIB  # the two pieces that wait in a connection's buffers


class TlsConnection(Connection):
    def plain_descriptor(self) -> int:
        return 0

    @property
    def held_copies(self) -> int:
        return _ENCRYPTED_COPIES if self.is_stalled_for(limits.TLS_STALL_TIME) else 0


def most_handshakes() -> int:
    return min(limits.HANDSHAKES, limits.descriptors() // 8)


def bound_idle_connections(connections: Collection[Connection], now: float) -> None:
    """Each holds buffers even while it is idle."""
    if len(connections) > limits.IDLE_TLS_CONNECTIONS:
        idle = [each for each in connections if each.is_idle or _owes_small_body(each)]
        idle.sort(key=lambda connection: -connection.since)
        for connection in idle[limits.IDLE_TLS_CONNECTIONS :]:
            if now - connection.since >= limits.IDLE_TLS_GRACE_TIME:
                connection.make_way()


def _owes_small_body(connection: Connection) -> bool:
    """Larger uploads have a bound of their own."""
    upload = connection.owed_body
    return upload is not None and upload.length is not None and upload.length <= SMALL_BODY


class TlsServer:
    def __init__(
        self,
        bound: socket.socket,
        context: ssl.SSLContext,
        connection: Callable[[], asyncio.Protocol],
        tasks: Tasks,
    ) -> None:
        self.context = context  # for the handshakes to come
        self._bound, self._connection, self._tasks = bound, connection, tasks
        self._most = most_handshakes()
        self._handshakes: dict[socket.socket, None] = {}  # oldest first
        self._loop = asyncio.get_running_loop()
        bound.setblocking(False)
        self._listen()

    def close(self) -> None:
        """Stop accepting. Handshakes go on until their tasks are cancelled."""
        if self._is_open:
            self._loop.remove_reader(self._bound.fileno())
            self._bound.close()

    @property
    def _is_open(self) -> bool:
        return self._bound.fileno() >= 0

    def _listen(self) -> None:
        if self._is_open:
            self._loop.add_reader(self._bound.fileno(), self._accept)

    def _accept(self) -> None:
        for _ in range(_ACCEPTED_AT_ONCE):
            try:
                client, _address = self._bound.accept()
            except (BlockingIOError, ConnectionAbortedError):
                return
            except OSError:  # no descriptor is free; clients wait in the kernel's backlog
                self._loop.remove_reader(self._bound.fileno())
                self._loop.call_later(_RETRY_TIME, self._listen)
                return
            if len(self._handshakes) >= self._most:
                self._drop(next(iter(self._handshakes)))
            self._handshakes[client] = None
            self._tasks.spawn(self._shake_hands(client))

    def _drop(self, client: socket.socket) -> None:
        """Make its handshake fail. The socket is its transport's to close."""
        del self._handshakes[client]
        with suppress(OSError):
            client.shutdown(socket.SHUT_RDWR)

    async def _shake_hands(self, client: socket.socket) -> None:
        layer = TlsLayer(self.context)
        try:
            with suppress(OSError):
                async with asyncio.timeout(limits.HEAD_TIME):
                    await self._loop.connect_accepted_socket(lambda: layer, client)
                    await layer.start(self._connection())
        finally:
            self._handshakes.pop(client, None)
