"""An origin that a test scripts, down to the bytes."""

import asyncio
import socket
import struct
from contextlib import suppress

from tests.harness.wire import CutError, body_pieces, read_head, until


class Exchange:
    """One request as the origin got it, and the means to answer it."""

    def __init__(self, message, number, reader, writer):
        self.method, self.target, _ = message.line.split(" ")
        self.message, self.headers, self.number = message, message.headers, number
        self.reader, self.writer = reader, writer
        self.body = b""

    def pieces(self):
        return body_pieces(self.reader, self.message, until_close=False)

    def head(self, status=200, headers=(), **named):
        fields = [*(headers.items() if isinstance(headers, dict) else headers)]
        fields += [(name.replace("_", "-").title(), value) for name, value in named.items()]
        text = f"HTTP/1.1 {status} X\r\n" + "".join(f"{n}: {v}\r\n" for n, v in fields) + "\r\n"
        self.writer.write(text.encode("latin-1"))

    def reply(self, body=None, status=200, headers=(), **named):
        """The body is `answer N` unless given, N counting the origin's requests."""
        body = f"answer {self.number}" if body is None else body
        body = body.encode() if isinstance(body, str) else body
        if status in (204, 304):
            return self.head(status, headers, **named)
        self.head(status, headers, **named, content_length=len(body))
        self.writer.write(b"" if self.method == "HEAD" else body)

    async def chunk(self, data):
        self.writer.write(b"%x\r\n%b\r\n" % (len(data), data))
        await self.writer.drain()

    def hang_up(self):
        self.writer.close()

    def reset(self):
        raw = self.writer.get_extra_info("socket")
        raw.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.writer.transport.abort()


class Origin:
    def __init__(self):
        self.requests = []
        self.in_flight = self.most_in_flight = 0
        self.port = 0
        self.reads_bodies = True
        self._script = Exchange.reply
        self._open = asyncio.Event()
        self._open.set()
        self._tasks = set()

    async def start(self, address="127.0.0.1", port=None, ssl=None):
        self._server = await asyncio.start_server(
            self.serve, address, port or self.port, ssl=ssl, limit=1 << 20, backlog=2048
        )
        self.port = self._server.sockets[0].getsockname()[1]
        self.url = f"http://127.0.0.1:{self.port}"
        return self

    async def stop(self):
        self._server.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    @property
    def count(self):
        return len(self.requests)

    @property
    def last(self):
        return self.requests[-1]

    @property
    def targets(self):
        return [request.target for request in self.requests]

    def script(self, function):
        self._script = function
        return function

    def answers(self, *arguments, **named):
        self._script = lambda exchange: exchange.reply(*arguments, **named)

    def hold(self):
        """Requests are recorded, and get no answer until `release`."""
        self._open.clear()

    def release(self):
        self._open.set()

    async def has(self, count):
        await until(lambda: self.count >= count)

    async def serve(self, reader, writer):
        self._tasks.add(task := asyncio.current_task())
        try:
            with suppress(
                OSError, RuntimeError, asyncio.IncompleteReadError, CutError, asyncio.CancelledError
            ):
                while not writer.is_closing():
                    await self._exchange(await read_head(reader), reader, writer)
        finally:
            self._tasks.discard(task)
            writer.close()

    async def _exchange(self, message, reader, writer):
        exchange = Exchange(message, self.count + 1, reader, writer)
        self.requests.append(exchange)
        self.in_flight += 1
        self.most_in_flight = max(self.most_in_flight, self.in_flight)
        try:
            if self.reads_bodies:
                exchange.body = b"".join([piece async for piece in exchange.pieces()])
            await self._open.wait()
            if asyncio.iscoroutine(running := self._script(exchange)):
                await running
        finally:
            self.in_flight -= 1
