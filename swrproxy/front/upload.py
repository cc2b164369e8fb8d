"""A request's body, on its way from aiohttp to the origin."""

import asyncio
from collections.abc import AsyncIterator, Callable

from aiohttp import StreamReader
from aiohttp.http import HttpProcessingError
from aiohttp.web import RequestPayloadError

from swrproxy import limits
from swrproxy.front.connection import Connection
from swrproxy.front.head import Head
from swrproxy.policy.reasons import RefusedError

# A body up to this size is read before the origin is asked, so that one which drips in slowly
# holds no connection to it.
SMALL_BODY = 16 * limits.KIB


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
        except (OSError, HttpProcessingError, RequestPayloadError):
            self.failure = RefusedError(400, "The request's body is malformed or was cut short.")
        raise self.failure
