"""HTTP/2 clients, on another library than the proxy's."""

import asyncio
from collections import defaultdict
from contextlib import suppress

from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.exceptions import H2Error
from hpack import Encoder
from multidict import CIMultiDict

from tests.harness.wire import CutError, Message, body_pieces, read_head

PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
_LAX = ("validate_outbound_headers", "normalize_outbound_headers")
_OF_HTTP1 = ("host", "connection", "keep-alive", "transfer-encoding", "upgrade", "te")


class ResetError(CutError):
    """Its argument is the error's code; None if the connection has ended."""


def fields_for(target="/", method="GET", headers=(), host="site.test", **named):
    first = [(":method", method), (":scheme", "http"), (":authority", host), (":path", target)]
    return [*first, *headers, *((name.replace("_", "-"), value) for name, value in named.items())]


def frame(kind, flags, stream, payload=b""):
    return len(payload).to_bytes(3) + bytes((kind, flags)) + stream.to_bytes(4) + payload


def headers(stream, fields, flags=5):
    return frame(1, flags, stream, Encoder().encode(fields))


def frames_in(data):
    """The type, flags, stream and payload of each."""
    while data:
        end = 9 + int.from_bytes(data[:3])
        yield data[3], data[4], int.from_bytes(data[5:9]), data[9:end]
        data = data[end:]


class Client:
    """It sends what it is told, and gives room back only for what is read."""

    @classmethod
    async def open(cls, port, **options):
        self = cls()
        self.reader, self.writer = await asyncio.open_connection("127.0.0.1", port, **options)
        self.h2 = H2Connection(H2Configuration(**dict.fromkeys(_LAX, False)))
        self.h2.initiate_connection()
        self.h2.increment_flow_control_window(2**30)
        self.goaways, self.pings, self._events = [], 0, defaultdict(asyncio.Queue)
        self._room, self.listening = asyncio.Event(), asyncio.create_task(self._listen())
        self.flush()
        return self

    def flush(self):
        if not self.writer.is_closing():
            self.writer.write(self.h2.data_to_send())

    async def _listen(self):
        with suppress(OSError, H2Error, asyncio.IncompleteReadError):
            while True:
                header = await self.reader.readexactly(9)
                payload = await self.reader.readexactly(int.from_bytes(header[:3]))
                if header[3] == 7:  # the library would read nothing after it
                    self.goaways.append((int.from_bytes(payload[:4]), int.from_bytes(payload[4:8])))
                    continue
                for event in self.h2.receive_data(header + payload):
                    self.pings += isinstance(event, events.PingReceived)
                    self._events[getattr(event, "stream_id", 0)].put_nowait(event)
                self._room.set()
                self.flush()
        for queue in self._events.values():
            queue.put_nowait(None)

    def begin(self, fields, *, ends=True):
        number = self.h2.get_next_available_stream_id()
        encoded = [tuple(str(text).encode("latin-1") for text in field) for field in fields]
        self.h2.send_headers(number, encoded, end_stream=ends)
        self._events[number].put_nowait(None) if self.listening.done() else None
        self.flush()
        return number

    async def send(self, number, data, *, ends=False):
        while data:
            while not (size := min(self.h2.local_flow_control_window(number), 16384)):
                self._room.clear()
                await self._room.wait()
            self.h2.send_data(number, data[:size])
            data = data[size:]
            self.flush()
        if ends:
            self.h2.end_stream(number)
            self.flush()

    async def _next(self, number, *kinds):
        while not isinstance(event := await self._events[number].get(), kinds):
            if event is None or isinstance(event, events.StreamReset):
                raise ResetError(event and int(event.error_code))
        return event

    async def head(self, number):
        kinds = events.ResponseReceived, events.InformationalResponseReceived
        event = await self._next(number, *kinds)
        status, *fields = [tuple(t.decode("latin-1") for t in field) for field in event.headers]
        return Message(f"HTTP/1.1 {status[1]} X", CIMultiDict(fields), b"")

    async def pieces(self, number):
        kinds = events.DataReceived, events.StreamEnded
        while isinstance(event := await self._next(number, *kinds), events.DataReceived):
            yield event.data
            self.h2.acknowledge_received_data(event.flow_controlled_length, number)
            self.flush()

    async def response(self, number):
        message = await self.head(number)
        message.body = b"".join([piece async for piece in self.pieces(number)])
        return message

    async def ask(self, *arguments, **named):
        return await self.response(self.begin(fields_for(*arguments, **named)))

    def close(self):
        self.writer.transport.abort()


class Bridge:
    """Takes a test's HTTP/1.1 and asks the proxy in HTTP/2, so that one test serves for both."""

    def __init__(self):
        self._server, self._tasks = None, set()

    async def port_for(self, port):
        async def serve(reader, writer):
            self._tasks.add(asyncio.current_task())
            client = None
            try:
                with suppress(OSError, CutError, H2Error, EOFError, asyncio.CancelledError):
                    client = await Client.open(port)
                    await _carry(client, reader, writer)
            finally:
                writer.close()
                if client:
                    client.close()

        starting = asyncio.start_server(serve, "127.0.0.1", 0, limit=1 << 20, backlog=2048)
        self._server = self._server or asyncio.create_task(starting)
        starting.close() if self._server.get_coro() is not starting else None
        return (await self._server).sockets[0].getsockname()[1]

    def close(self):
        if self._server:
            self._server.result().close()
        for task in self._tasks:
            task.cancel()


async def _carry(client, reader, writer):
    """Until either side ends. A cut answer stays cut, since it has a length or lacks its end."""
    answers = asyncio.Queue()

    async def upwards():
        while True:
            asked = await read_head(reader)
            method, target, _ = asked.line.split(" ")
            named = [(n.lower(), v) for n, v in asked.headers.items() if n.lower() not in _OF_HTTP1]
            has_body = "Content-Length" in asked.headers or "Transfer-Encoding" in asked.headers
            host = asked.headers["Host"]
            if target.startswith("http://"):
                host, slash, rest = target.removeprefix("http://").partition("/")
                target = slash + rest
            fields = fields_for(target, method, named, host)
            answers.put_nowait((number := client.begin(fields, ends=not has_body), method))
            async for piece in body_pieces(reader, asked, until_close=False):
                with suppress(H2Error):
                    await client.send(number, piece)
            with suppress(H2Error):
                await client.send(number, b"", ends=has_body)

    async def downwards():
        while True:
            number, method = await answers.get()
            while True:
                head = await client.head(number)
                is_sized = "Content-Length" in head.headers or head.status in (204, 304)
                is_chunked = not is_sized and method != "HEAD" and head.status >= 200
                lines = [head.line, *map(": ".join, head.headers.items())]
                lines += ["Transfer-Encoding: chunked"] * is_chunked
                writer.write("\r\n".join((*lines, "\r\n")).encode("latin-1"))
                if head.status >= 200:
                    break
            async for piece in client.pieces(number):
                writer.write(
                    b"%x\r\n%b\r\n" % (len(piece), piece) if is_chunked and piece else piece
                )
                await writer.drain()
            writer.write(b"0\r\n\r\n" * is_chunked)

    tasks = [asyncio.create_task(way()) for way in (upwards, downwards)]
    try:
        await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
