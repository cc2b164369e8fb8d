"""Request bodies. aiohttp's server decodes them and paces the client."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable

from aiohttp import StreamReader, web
from aiohttp.http import HttpProcessingError

from swrproxy import limits
from swrproxy.front.connection import Connection
from swrproxy.front.head import Head
from swrproxy.policy.reasons import RefusedError

# A body up to this size is read before the origin is asked, so that one which drips in slowly
# holds no connection to it.
SMALL_BODY = 16 * limits.KIB
_MALFORMED = "The request's body is malformed or was cut short."


class _Sent(web.StreamResponse):
    """Tells aiohttp that the reply has been written, and leaves closing to the connection."""

    keep_alive = True

    async def prepare(self, request: web.BaseRequest) -> None:
        pass

    async def write_eof(self, data: bytes = b"") -> None:
        pass


class _Protocol(web.RequestHandler):
    connection: Connection

    def handle_error(self, *_: object, **__: object) -> web.StreamResponse:
        self.connection.refuse(RefusedError(400, _MALFORMED))
        return _Sent()


class BodyReaders:
    def __init__(self, handle: Callable[[Connection, StreamReader], Awaitable[None]]) -> None:
        self._handle, self._server, self._sent = handle, web.Server(self._serve), _Sent()

    def open(self, connection: Connection) -> asyncio.Protocol:
        protocol = _Protocol(
            self._server,
            loop=asyncio.get_running_loop(),
            access_log=None,  # type: ignore[arg-type]
            keepalive_timeout=10**8,  # the connection keeps every deadline
            read_bufsize=64 * limits.KIB,
        )
        protocol.connection = connection
        return protocol

    async def _serve(self, request: web.BaseRequest) -> web.StreamResponse:
        assert isinstance(request.protocol, _Protocol)
        await self._handle(request.protocol.connection, request.content)
        if not request.content.is_eof():
            # Left open, it would make aiohttp close before the connection has lingered.
            request.content.set_exception(ConnectionResetError())
            request.content.feed_eof()
        return self._sent


class Upload:
    def __init__(self, connection: Connection, head: Head, content: StreamReader) -> None:
        self.failure: RefusedError | None = None
        self._connection, self._content = connection, content
        self._must_invite = (
            head.headers.get(b"expect", b"").lower() == b"100-continue" and not head.is_http10
        )

    async def whole(self) -> bytes:
        """Raises RefusedError."""
        if self._content.is_eof() and not self._content.exception():
            return self._content.read_nowait()
        return b"".join([piece async for piece in self.pieces(lambda: None)])

    async def pieces(self, progress: Callable[[], None]) -> AsyncIterator[bytes]:
        if self._must_invite and not (self._connection.has_replied or self._connection.is_closing):
            self._connection.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        while piece := await self._read():
            progress()
            yield piece

    async def _read(self) -> bytes:
        try:
            async with asyncio.timeout(limits.STALL_TIME):
                return await self._content.readany()
        except TimeoutError:
            self.failure = RefusedError(
                408, f"The request's body stalled for {limits.STALL_TIME:g} s."
            )
        except (OSError, HttpProcessingError, web.RequestPayloadError):
            self.failure = RefusedError(400, _MALFORMED)
        raise self.failure
