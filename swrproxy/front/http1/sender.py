"""Frames one reply for its client, and writes it no faster than the client reads."""

import asyncio
from contextlib import suppress

from swrproxy import limits
from swrproxy.front.http1.connection import Connection
from swrproxy.front.http1.head import Head
from swrproxy.origin.response import OriginResponse
from swrproxy.policy.messages import replies
from swrproxy.policy.messages.replies import Reply

_PIECE = 256 * limits.KIB


class Sender:
    def __init__(self, connection: Connection, head: Head, reply: Reply, must_close: bool) -> None:
        self._connection, self._request, self._reply = connection, head, reply
        self._is_chunked = reply.length is None and not head.is_http10
        can_end = reply.length is not None or self._is_chunked
        self.keep_alive = head.keeps_alive and can_end and not must_close and reply.status != 101
        self.sent = 0

    async def send(self) -> None:
        reply, send = self._reply, self._connection.send
        response = reply.stream if isinstance(reply.stream, OriginResponse) else None
        self._connection.will_send(reply.body, is_endless=bool(response and response.is_endless))
        if response and response.tunnel:
            await send(reply.head, b"\r\n")
            return await self._tunnel(response)
        ending = b"Transfer-Encoding: chunked\r\n\r\n" if self._is_chunked else b"\r\n"
        if not self.keep_alive:
            ending = b"Connection: close\r\n" + ending
        elif self._request.is_http10:
            ending = b"Connection: keep-alive\r\n" + ending
        if self._request.method == b"HEAD":
            return await send(reply.head, ending)
        if reply.stream:
            await send(reply.head, ending)
            return await self._stream(reply.stream)
        if (reply.length or 0) <= _PIECE:
            self.sent = reply.length or 0
            return await send(reply.head, ending, *reply.body)
        await send(reply.head, ending)
        return await self._in_pieces(reply.body)

    async def _in_pieces(self, body: replies.Pieces) -> None:
        for view in [memoryview(part) for part in body]:
            for start in range(0, len(view), _PIECE):
                await self._connection.send(piece := view[start : start + _PIECE])
                self.sent += len(piece)
                await asyncio.sleep(0)

    async def _stream(self, stream: replies.Stream) -> None:
        send = self._connection.send
        while piece := await stream.read():
            framed = (b"%x\r\n" % len(piece), piece, b"\r\n") if self._is_chunked else (piece,)
            await send(*framed)
            self.sent += len(piece)
        if self._is_chunked:
            await send(b"0\r\n\r\n")

    async def _tunnel(self, response: OriginResponse) -> None:
        async def upwards() -> None:
            assert response.tunnel is not None
            with suppress(OSError):
                while data := await self._connection.receive():
                    await response.tunnel.write(data)
                    response.keep_waiting()
                await response.tunnel.end_tunnel()

        pump = asyncio.create_task(upwards())
        try:
            await self._stream(response)
        finally:
            pump.cancel()
