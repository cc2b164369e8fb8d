"""Connections on their way from a descriptor to a protocol, through a TLS handshake if need be.

An event loop's own server shows a connection only once that is over, so clients that never finish
a handshake could take every descriptor without being counted.
"""

import asyncio
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress

from swrproxy import limits
from swrproxy.tasks import Tasks
from swrproxy.tls import TlsLayer


class Arrivals:
    def __init__(self, family: int, context: ssl.SSLContext | None) -> None:
        self.context = context  # for the handshakes to come
        self.most = min(limits.HANDSHAKES, limits.descriptors() // 8)
        self._family, self._tasks = family, Tasks()
        self._clients: dict[socket.socket, None] = {}  # oldest first

    def __len__(self) -> int:
        return len(self._clients)

    def add(self, descriptor: int, protocol: Callable[[], asyncio.Protocol]) -> None:
        client = socket.socket(self._family, socket.SOCK_STREAM, 0, descriptor)
        if self.context and len(self._clients) >= self.most:
            self._drop(next(iter(self._clients)))
        self._clients[client] = None
        self._tasks.spawn(self._set_up(client, protocol))

    def _drop(self, client: socket.socket) -> None:
        """Make its handshake fail. The socket is its transport's to close."""
        del self._clients[client]
        with suppress(OSError):
            client.shutdown(socket.SHUT_RDWR)

    async def _set_up(
        self, client: socket.socket, protocol: Callable[[], asyncio.Protocol]
    ) -> None:
        connect = asyncio.get_running_loop().connect_accepted_socket
        client.setblocking(False)
        try:
            with suppress(OSError):
                if self.context is None:
                    await connect(protocol, client)
                    return
                layer = TlsLayer(self.context)
                async with asyncio.timeout(limits.HEAD_TIME):
                    await connect(lambda: layer, client)
                    await layer.start(protocol())
        finally:
            self._clients.pop(client, None)

    async def close(self) -> None:
        await self._tasks.cancel()
