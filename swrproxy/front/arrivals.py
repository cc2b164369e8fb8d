"""Connections on their way from a descriptor to a protocol, through a PROXY header and a handshake.

An event loop's own server shows a connection only once that is over, so clients that never finish
either could take every descriptor without being counted.
"""

import asyncio
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from swrproxy import limits
from swrproxy.front import proxy_header
from swrproxy.front.http1.connection import Opening
from swrproxy.front.peers import Peers, Who
from swrproxy.policy.requests.request import Peer
from swrproxy.tasks import Tasks
from swrproxy.tls import TlsLayer


class Arrivals:
    def __init__(
        self,
        family: int,
        context: ssl.SSLContext | None,
        peers: Peers,
        protocol: Callable[[Peer, int, Opening], asyncio.Protocol],
        layer: type[TlsLayer],
    ) -> None:
        self._peers, self._protocol, self._layer = peers, protocol, layer
        self.context = context  # for the handshakes to come
        self.most = min(limits.HANDSHAKES, limits.descriptors() // 8)
        self._family, self._tasks = family, Tasks()
        self._clients: dict[socket.socket, None] = {}  # oldest first

    def __len__(self) -> int:
        return len(self._clients)

    def add(self, descriptor: int, who: Who, opening: Opening) -> None:
        client = socket.socket(self._family, socket.SOCK_STREAM, 0, descriptor)
        if (self.context or isinstance(who, bytes)) and len(self._clients) >= self.most:
            self._drop(next(iter(self._clients)))
        self._clients[client] = None
        self._tasks.spawn(self._set_up(client, who, opening))

    def _drop(self, client: socket.socket) -> None:
        """Make it fail. The socket is its transport's to close."""
        del self._clients[client]
        with suppress(OSError):
            client.shutdown(socket.SHUT_RDWR)

    async def _set_up(self, client: socket.socket, who: Who, opening: Opening) -> None:
        connect = asyncio.get_running_loop().connect_accepted_socket
        client.setblocking(False)
        try:
            with suppress(OSError):
                peer = who if isinstance(who, Peer) else await self._introduce(client, who, opening)
                if self.context is None:
                    await connect(partial(self._protocol, peer, client.fileno(), opening), client)
                    return
                layer = self._layer(self.context, unread=opening.unread)
                async with asyncio.timeout(limits.HEAD_TIME):
                    await connect(lambda: layer, client)
                    await layer.start(self._protocol(peer, -1, Opening()))
        finally:
            self._clients.pop(client, None)

    async def _introduce(self, client: socket.socket, balancer: bytes, opening: Opening) -> Peer:
        """Take the PROXY header off what is unread. If it raises, it has closed the socket."""
        receive = asyncio.get_running_loop().sock_recv
        try:
            async with asyncio.timeout(limits.HEAD_TIME):
                while (found := self._peers.introduced(balancer, opening.unread)) is None:
                    if not (data := await receive(client, proxy_header.LONGEST)):
                        raise ConnectionResetError
                    opening.unread += data
        except BaseException as error:
            client.close()
            raise ConnectionResetError if isinstance(error, ValueError) else error from None
        peer, opening.unread = found
        return peer

    async def close(self) -> None:
        await self._tasks.cancel()
