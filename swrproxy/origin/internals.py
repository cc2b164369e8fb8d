"""Every use of aiohttp's private parts. tests/test_transparency.py covers each of them."""

import asyncio
import time
from typing import Any, Self

import aiohttp
from aiohttp import http_writer
from aiohttp.client_proto import ResponseHandler
from aiohttp.connector import Connection
from multidict import CIMultiDict

from swrproxy import limits

_serialize = http_writer._serialize_headers


def _serialize_any_bytes(status_line: str, headers: Any) -> bytes:
    """aiohttp drops header bytes that are not UTF-8; a proxy must pass them on."""
    if status_line.isascii() and "".join(headers.values()).isascii():
        return _serialize(status_line, headers)
    lines = [status_line, *(f"{name}: {value}" for name, value in headers.items())]
    if any("\r" in line or "\n" in line for line in lines):
        raise ValueError("a line break in a header")
    return "\r\n".join((*lines, "\r\n")).encode("utf-8", "surrogateescape")


http_writer._serialize_headers = _serialize_any_bytes


class _OneAnswer:
    """Stands before aiohttp's parser, and closes a connection that has bytes after its answer.

    aiohttp would lose a good answer to such bytes, or take them for the next request's answer.
    """

    def __init__(self, wire: ResponseHandler) -> None:
        assert wire._parser is not None
        self._wire, self._parser = wire, wire._parser
        self._body: aiohttp.StreamReader | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._parser, name)

    def feed_data(self, data: bytes) -> tuple[list[Any], bool, bytes]:
        messages: list[Any] = []
        while self._body is None:
            head, end, data = data.partition(b"\r\n\r\n")
            parsed, upgraded, tail = self._parser.feed_data(head + end)
            messages += parsed
            if parsed and parsed[-1][0].code >= 200:
                self._body = parsed[-1][1]
            if upgraded or not data:
                return messages, upgraded, tail + data
        try:
            has_excess = bool(data if self._body.is_eof() else self._parser.feed_data(data)[0])
        except aiohttp.http.HttpProcessingError:
            has_excess = True
            if not self._body.is_eof():
                self._body.set_exception(aiohttp.ClientPayloadError())
        if has_excess and self._wire.transport:
            self._wire.transport.close()
        return messages, False, b""


class Response(aiohttp.ClientResponse):
    """A response that remembers its connection."""

    wire: ResponseHandler

    async def start(self, connection: Connection) -> Self:
        assert connection.protocol is not None
        self.wire = connection.protocol
        # A busy connection would never close, and so never follow a name to its new address.
        opened = vars(self.wire).setdefault("swrproxy_opened", time.monotonic())
        if time.monotonic() - opened > limits.ORIGIN_CONNECTION_AGE:
            self.wire.force_close()
        if self.wire._parser is not None:
            self.wire._parser = _OneAnswer(self.wire)  # type: ignore[assignment]
        await super().start(connection)
        return self

    @property
    def was_reset(self) -> bool:
        """aiohttp takes a body that ends with its connection as whole, even after a reset."""
        return isinstance(self.wire.exception(), aiohttp.ClientOSError)


class _Request(aiohttp.ClientRequest):
    """Has the headers that it is given and no others, without aiohttp's passes over them."""

    _NEVER_ADDED: Any = frozenset(("Content-Type",))

    def update_headers(self, headers: Any) -> None:
        self.headers = headers

    def update_auto_headers(self, skip_auto_headers: object) -> None:
        self._skip_auto_headers = self._NEVER_ADDED


def session(**options: Any) -> aiohttp.ClientSession:
    made = aiohttp.ClientSession(request_class=_Request, response_class=Response, **options)
    vars(made)["_prepare_headers"] = CIMultiDict
    return made


class Tunnel:
    """The raw bytes of an origin connection that has switched protocols."""

    def __init__(self, response: Response) -> None:
        loop = asyncio.get_running_loop()
        self._reader = aiohttp.StreamReader(response.wire, 64 * limits.KIB, loop=loop)
        self._writer = http_writer.StreamWriter(response.wire, loop)
        response.wire.set_parser(self, self._reader)
        if not response.wire.is_connected():
            self.feed_eof()

    def feed_data(self, data: bytes) -> tuple[bool, bytes]:
        self._reader.feed_data(data)
        return False, b""

    def feed_eof(self) -> None:
        self._reader.feed_eof()

    async def read(self) -> bytes:
        return await self._reader.readany()

    async def write(self, data: bytes) -> None:
        await self._writer.write(data)
