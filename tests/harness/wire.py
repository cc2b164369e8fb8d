"""An HTTP client that sends exactly what it is told and hides nothing that comes back."""

import asyncio
import json
import time
from dataclasses import dataclass

from multidict import CIMultiDict


class CutError(Exception):
    """The connection ended inside a body."""


@dataclass
class Message:
    line: str
    headers: CIMultiDict
    head: bytes
    body: bytes = b""

    @property
    def status(self):
        return int(self.line.split()[1])

    @property
    def text(self):
        return self.body.decode()

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def cache(self):
        """The proxy's own Cache-Status, without its name."""
        return self.headers.getall("Cache-Status")[-1].removeprefix("swrproxy; ")


async def read_head(reader):
    head = await reader.readuntil(b"\r\n\r\n")
    line, *fields = head.decode("latin-1").split("\r\n")[:-2]
    pairs = (field.partition(":") for field in fields)
    return Message(line, CIMultiDict((name, value.strip(" \t")) for name, _, value in pairs), head)


async def body_pieces(reader, message, *, until_close):
    try:
        if "chunked" in message.headers.get("Transfer-Encoding", ""):
            while size := int(await reader.readuntil(b"\r\n"), 16):
                yield (await reader.readexactly(size + 2))[:-2]
            await reader.readexactly(2)
        elif "Content-Length" in message.headers:
            left = int(message.headers["Content-Length"])
            while left:
                if not (piece := await reader.read(min(left, 1 << 20))):
                    raise CutError
                left -= len(piece)
                yield piece
        elif until_close:
            while piece := await reader.read(1 << 20):
                yield piece
    except (asyncio.IncompleteReadError, ConnectionError):
        raise CutError from None


def request_bytes(target="/", method="GET", headers=(), body=None, host="site.test", **named):
    """Keywords are headers: `accept_language="en"`."""
    fields = [("Host", host), *(headers.items() if isinstance(headers, dict) else headers)]
    fields += [(name.replace("_", "-").title(), value) for name, value in named.items()]
    fields += [] if body is None else [("Content-Length", len(body))]
    head = f"{method} {target} HTTP/1.1\r\n" + "".join(f"{n}: {v}\r\n" for n, v in fields)
    return head.encode("latin-1") + b"\r\n" + (body or b"")


class Wire:
    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer

    @classmethod
    async def open(cls, port, address="127.0.0.1", **options):
        return cls(*await asyncio.open_connection(address, port, limit=1 << 20, **options))

    def send(self, data):
        self.writer.write(data)

    async def head(self):
        return await read_head(self.reader)

    def pieces(self, message):
        return body_pieces(self.reader, message, until_close=True)

    async def rest(self, message):
        return b"".join([piece async for piece in self.pieces(message)])

    async def response(self, method="GET"):
        message = await self.head()
        if method != "HEAD" and message.status not in (100, 101, 204, 304):
            message.body = await self.rest(message)
        return message

    async def ask(self, target="/", method="GET", **options):
        self.send(request_bytes(target, method, **options))
        return await self.response(method)

    async def is_closed(self):
        try:
            return await self.reader.read(1) == b""
        except ConnectionError:
            return True

    def close(self):
        self.writer.transport.abort()


async def ask(port, target="/", method="GET", ssl=None, **options):
    wire = await Wire.open(port, ssl=ssl)
    try:
        return await wire.ask(target, method, **options)
    finally:
        wire.close()


async def until(condition, timeout=60):
    """Wait for a condition, which may be async, and return its value."""
    deadline, pause = time.monotonic() + timeout, 0.001
    while True:
        value = condition()
        if value := (await value if asyncio.iscoroutine(value) else value):
            return value
        assert time.monotonic() < deadline, "waited in vain"
        await asyncio.sleep(pause)
        pause = min(1.3 * pause, 0.01)
