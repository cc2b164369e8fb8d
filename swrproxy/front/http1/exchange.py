"""One request on a connection: its reply is framed, and written no faster than it is read."""

import asyncio
from contextlib import suppress

from swrproxy import limits
from swrproxy.front.exchange import Exchange
from swrproxy.front.http1 import wire
from swrproxy.front.http1.connection import Connection, State
from swrproxy.front.http1.head import Head
from swrproxy.front.upload import Upload
from swrproxy.origin.pool import Tie
from swrproxy.origin.response import OriginResponse
from swrproxy.policy.bodies import Body, FileSpan, InMemory
from swrproxy.policy.messages.replies import Reply
from swrproxy.policy.reasons import RefusedError

# A larger body is sent in pieces, so that a slow reader never has a copy of it queued.
LARGEST_AT_ONCE = 256 * limits.KIB


class Http1Exchange(Exchange):
    def __init__(
        self, connection: Connection, head: Head, upload: Upload | None, tie: Tie | None
    ) -> None:
        self.method, self.target, self.headers = head.method, head.target, head.headers
        self.peer, self.upload, self.tie = connection.peer, upload, tie
        self._connection, self._head, self._keeps_alive = connection, head, False

    @property
    def is_lost(self) -> bool:
        return self._connection.state is State.CLOSING

    @property
    def was_refused(self) -> bool:
        return self._connection.has_refused

    def inform(self, interim: Reply) -> None:
        if not self._head.is_http10:
            self._connection.inform(self._head, wire.start(interim) + b"\r\n")

    def cancel_if_lost(self, task: asyncio.Task[object] | None) -> None:
        self._connection.cancel_if_lost(task)

    async def send(self, reply: Reply) -> None:
        connection, asked, body = self._connection, self._head, reply.body
        pieces, head = body.at_hand(), wire.start(reply)
        connection.will_send(pieces or (), is_endless=body.is_endless)
        if isinstance(body, OriginResponse) and body.tunnel:
            await connection.send(head, b"Connection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
            return await self._tunnel(body)
        is_chunked = body.length is None and not asked.is_http10
        can_end = body.length is not None or is_chunked
        keeps_alive = asked.keeps_alive and can_end and not connection.must_close
        ending = wire.ending(asked, keeps_alive, is_chunked=is_chunked)
        if asked.method == b"HEAD":
            await connection.send(head, ending)
        elif pieces is not None and (body.length or 0) <= LARGEST_AT_ONCE:
            self.sent = body.length or 0
            await connection.send(head, ending, *pieces)
        else:
            await connection.send(head, ending)
            await self._stream(body if pieces is None else InMemory(pieces, 0), is_chunked)
        self._keeps_alive = keeps_alive
        return None

    async def _stream(self, body: Body, is_chunked: bool) -> None:
        send = self._connection.send
        is_worth_it = body.is_on_disk and (body.length or 0) > LARGEST_AT_ONCE
        if is_worth_it and self._connection.descriptor >= 0:
            return await self._send_files(body)
        while piece := await body.read():
            await send(*((b"%x\r\n" % len(piece), piece, b"\r\n") if is_chunked else (piece,)))
            self.sent += len(piece)
            if isinstance(body, InMemory):  # nothing else would let other work in
                await asyncio.sleep(0)
        if is_chunked:
            await send(b"0\r\n\r\n")
        return None

    async def _send_files(self, body: Body) -> None:
        from swrproxy.front.http1.sendfile import FileSender

        connection = self._connection
        await connection.flush()
        sender = FileSender(connection.descriptor)
        try:
            while found := await body.read_or_locate():
                if isinstance(found, FileSpan):
                    await connection.flush()
                    await sender.send(found, body.locate_more())
                else:
                    await connection.send(found)
                    self.sent += len(found)
        finally:
            sender.close()
            self.sent += sender.sent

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
            await self._stream(response, False)
        finally:
            pump.cancel()

    def refuse(self, refusal: RefusedError) -> None:
        self._connection.refuse(refusal)

    def cut(self) -> None:
        self._connection.abort()

    def finish(self) -> None:
        self._connection.finish(keep_alive=self._keeps_alive)
