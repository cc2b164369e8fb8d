"""The admin listener's connections. They are bounded, since it shares the worker's descriptors."""

import asyncio
import socket
from collections.abc import Awaitable, Callable

from aiohttp import web

from swrproxy import limits

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


class _Connection(web.RequestHandler):
    server: "Server"

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self.server.admit(self)

    def connection_lost(self, error: BaseException | None) -> None:
        self.server.forget(self)
        super().connection_lost(error)


class Server:
    def __init__(self, app: web.Application) -> None:
        app.middlewares.insert(0, self._while_busy)
        self._runner = web.AppRunner(app, shutdown_timeout=0.1)
        self._listening: asyncio.Server | None = None
        self._most = min(limits.ADMIN_CONNECTIONS, limits.descriptors() // 8)
        self._waiting: dict[web.RequestHandler, None] = {}  # for their clients; longest first
        self._busy: set[web.RequestHandler] = set()

    async def start(self, bound: socket.socket) -> None:
        await self._runner.setup()
        self._listening = await asyncio.get_running_loop().create_server(self._open, sock=bound)

    async def close(self) -> None:
        if self._listening:
            self._listening.close()
            await self._runner.cleanup()

    def _open(self) -> _Connection:
        assert self._runner.server is not None
        connection = _Connection(
            self._runner.server,
            loop=asyncio.get_running_loop(),
            access_log=None,  # type: ignore[arg-type]
            auto_decompress=False,
            keepalive_timeout=limits.HEAD_TIME,  # aiohttp counts it until a head is whole
            max_line_size=limits.REQUEST_HEAD,
        )
        connection.server = self
        return connection

    def admit(self, connection: web.RequestHandler) -> None:
        """At the limit, the one that has waited longest goes: this one, if all others are busy."""
        self._waiting[connection] = None
        if len(self._waiting) + len(self._busy) > self._most:
            oldest = next(iter(self._waiting))
            self.forget(oldest)
            if oldest.transport:
                oldest.transport.abort()

    def forget(self, connection: web.RequestHandler) -> None:
        self._waiting.pop(connection, None)

    @web.middleware
    async def _while_busy(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """A request counts for as long as it runs, even after its client has gone."""
        connection = request.protocol
        self.forget(connection)
        self._busy.add(connection)
        try:
            return await handler(request)
        finally:
            self._busy.discard(connection)
            if connection.transport:
                self._waiting[connection] = None
