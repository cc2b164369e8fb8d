"""One connection to an origin server, which carries one exchange at a time.

What must stay true:

- It is reusable only if the whole request was sent, the whole answer came, and nothing followed it.
  Bytes that nobody asked for close it, so they can never become another client's answer.
- A body that was cut, in either direction, never looks whole.
- It sends nothing twice. Repeating a request is for its caller to decide.
"""

import asyncio
import os
import select
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from aiohttp import StreamReader
from aiohttp.base_protocol import BaseProtocol
from aiohttp.http import HttpProcessingError, HttpResponseParser, RawResponseMessage

from swrproxy import limits
from swrproxy.origin import heads
from swrproxy.origin.errors import NoAnswerError, OriginError, UploadCutError, broken
from swrproxy.policy.reasons import Reason, RefusedError
from swrproxy.tls import TlsLayer

_READ_AHEAD = 64 * limits.KIB
_LAST_WORDS = 256 * limits.KIB


class Upload(Protocol):
    """A request body that is still arriving."""

    async def read(self) -> bytes:
        """The next piece, or nothing at the end. Raises RefusedError."""


Content = bytes | Upload | None
OnInterim = Callable[[RawResponseMessage], None]


class OriginConnection(BaseProtocol):
    def __init__(self) -> None:
        self._event_loop = asyncio.get_running_loop()
        super().__init__(self._event_loop)
        self.opened = self.idle_since = time.monotonic()
        self.exchanges = 0
        self.length: int | None = None  # that the answer's head states
        self._head: asyncio.Future[RawResponseMessage] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._upload: asyncio.Task[None] | None = None
        self._writable: asyncio.Event | None = None  # only while the origin is behind
        self._on_interim: OnInterim | None = None
        self._reader: HttpResponseParser | None = None  # None in a tunnel
        self._content: StreamReader | None = None  # from the end of the head
        self._unparsed = b""  # the head so far; in a chunked body, its last bytes
        self._left: int | None = None  # of a body whose length is known
        self._is_head_request = self._has_heard = self._is_chunked = False
        self._is_sent = self._keeps_alive = True

    @property
    def content(self) -> StreamReader:
        assert self._content is not None
        return self._content

    @property
    def is_open(self) -> bool:
        return self.transport is not None and not self.transport.is_closing()

    @property
    def has_marked_end(self) -> bool:
        """Whether the end of the answer's body can be told from a server that has died."""
        return self._is_chunked or self.length is not None or isinstance(self.transport, TlsLayer)

    async def ask(
        self,
        head: bytes,
        body: Content,
        *,
        chunked: bool,
        timeout: float,
        on_interim: OnInterim | None,
    ) -> RawResponseMessage:
        """Returns once the final answer's head has come. Raises OriginError, and is then closed."""
        if self.transport is None or self.transport.is_closing():
            raise NoAnswerError
        self.exchanges += 1
        answer: asyncio.Future[RawResponseMessage] = self._event_loop.create_future()
        self._head = answer
        self._content, self._unparsed, self._has_heard = None, b"", False
        self._is_head_request, self._on_interim = head.startswith(b"HEAD "), on_interim
        self._timer = self._event_loop.call_later(timeout, self._time_out)
        if body is None or isinstance(body, bytes):
            self.transport.writelines((head, body) if body else (head,))
        else:
            self._is_sent = False
            self.transport.write(head)
            self._upload = self._event_loop.create_task(self._send(body, chunked, timeout))
        try:
            return await answer
        except BaseException:
            self.abort()
            raise
        finally:
            self._timer.cancel()
            self._head = self._on_interim = None

    def end_exchange(self) -> bool:
        """Whether it can carry another. If not, it is closed."""
        is_whole = self._content is not None and self._content.is_eof() and self._is_sent
        if not (is_whole and self.transport and not self.transport.get_write_buffer_size()):
            self.abort()
        elif not self._keeps_alive:
            self.close()
        self._content = self._reader = self._upload = None
        self.idle_since = time.monotonic()
        return self.is_open

    def close(self) -> None:
        if self.transport:
            self.transport.close()

    def abort(self) -> None:
        if self._upload:
            self._upload.cancel()
        if self.transport:
            self.transport.abort()

    # Sending

    async def write(self, *pieces: bytes) -> None:
        if self.transport is None or self.transport.is_closing():
            raise ConnectionResetError
        self.transport.writelines(pieces)
        if self._writable:
            await self._writable.wait()

    async def end_tunnel(self) -> None:
        """The client has sent its last byte. The origin is told, and has a while to end too."""
        if self.transport and self.is_open:
            self.transport.write_eof()
            await asyncio.sleep(limits.STALL_TIME)
            self.abort()

    async def _send(self, upload: Upload, is_chunked: bool, timeout: float) -> None:
        try:
            while piece := await self._read_upload(upload, timeout):
                if self._head:
                    await self._hear_first()
                await self.write(
                    *((b"%x\r\n" % len(piece), piece, b"\r\n") if is_chunked else (piece,))
                )
            if is_chunked:
                await self.write(b"0\r\n\r\n")
            self._is_sent = True
        except RefusedError:
            self._fail(UploadCutError())
        except ConnectionError:
            pass  # `connection_lost` has seen to the answer

    async def _read_upload(self, upload: Upload, timeout: float) -> bytes:
        """The origin's time starts anew with each piece. The client's does not count against it."""
        if self._timer:
            self._timer.cancel()
        piece = await upload.read()
        if self._head:
            self._timer = self._event_loop.call_later(timeout, self._time_out)
        return piece

    async def _hear_first(self) -> None:
        """Let an early answer be read before the next write, which may find the connection gone."""
        if self.transport and self.is_open:
            poll = select.poll()
            poll.register(self.transport.get_extra_info("socket").fileno(), select.POLLIN)
            if poll.poll(0):
                await asyncio.sleep(0.001)

    def pause_writing(self) -> None:
        self._writable = asyncio.Event()

    def resume_writing(self) -> None:
        if self._writable:
            self._writable.set()
            self._writable = None

    # Receiving

    def pause_reading(self) -> None:
        if self.transport and self.is_open:
            self.transport.pause_reading()

    def resume_reading(self, resume_parser: bool = True) -> None:
        if self.transport and self.is_open:
            self.transport.resume_reading()

    def data_received(self, data: bytes) -> None:
        try:
            self._has_heard = True
            while data and self._content is None and self._head and not self._head.done():
                data = self._take_head(self._head, data)
            if data:
                self._take_body(data)
        except OriginError as error:
            self._fail(error)

    def _take_head(self, answer: asyncio.Future[RawResponseMessage], data: bytes) -> bytes:
        """Returns what follows a head, once one is whole."""
        searched, data = len(self._unparsed), (self._unparsed + data).lstrip(b"\r\n")
        heads.check_start(data)
        end = heads.END.search(data, max(0, searched - 2))
        if (end.end() if end else len(data)) > limits.ORIGIN_HEAD:
            raise broken(f"the origin's head is larger than {limits.ORIGIN_HEAD} bytes")
        self._unparsed = b"" if end else data
        if end is None:
            return b""
        reader = HttpResponseParser(
            self,
            self._event_loop,
            _READ_AHEAD,
            max_line_size=limits.ORIGIN_HEAD,
            max_field_size=limits.ORIGIN_HEAD,
            max_headers=limits.ORIGIN_HEADER_COUNT,
            response_with_body=not self._is_head_request,
            read_until_eof=True,
            auto_decompress=False,
        )
        try:
            ((message, content),) = reader.feed_data(heads.mended(data[: end.end()]))[0]
        except (HttpProcessingError, ValueError):
            raise broken("the origin's head has too many fields, or cannot be read") from None
        if message.code == 101:
            self._reader, self._keeps_alive = None, False
            self._content = StreamReader(self, _READ_AHEAD, loop=self._event_loop)
        elif message.code >= 200:
            digits = message.headers.get("Content-Length")
            self.length = self._left = None if digits is None else int(digits)
            self._reader, self._content = reader, content
            self._is_chunked, self._keeps_alive = bool(message.chunked), not message.should_close
        elif message.code != 100 and self._on_interim:
            self._on_interim(message)
        if self._content is not None:
            answer.set_result(message)
        return data[end.end() :]

    def _take_body(self, data: bytes) -> None:
        content = self._content
        if content is None or content.is_eof() or content.exception():
            return self.abort()
        if self._reader is None:
            content.feed_data(data)
            return None
        has_excess = False
        if self._left is not None:
            data, has_excess = data[: self._left], len(data) > self._left
            self._left -= len(data)
        try:
            has_excess |= bool(self._reader.feed_data(data)[0])
        except HttpProcessingError:
            if not content.is_eof():
                raise broken("the origin sent a malformed chunk") from None
            has_excess = True
        if self._is_chunked:  # the parser says nothing of a further head until that is whole
            self._unparsed = (self._unparsed + data[-3:])[-3:]
            has_excess |= content.is_eof() and not self._unparsed.endswith((b"\n\r\n", b"\n\n"))
        return self.abort() if has_excess else None

    def connection_lost(self, error: BaseException | None) -> None:
        transport = self.transport
        if error and transport and (self._head or self._content):
            self._read_last_words(transport)
        super().connection_lost(error)
        self.resume_writing()
        content = self._content
        if content is None:
            self._fail(
                broken("the origin's head was cut short")
                if self._has_heard
                else NoAnswerError(error)
            )
        elif error or (self._reader and (self._is_chunked or self._left is not None)):
            self._fail(broken("the origin's body was cut short"))
        elif self._reader and isinstance(transport, TlsLayer) and not transport.has_close_notify:
            # RFC 9112 §9.8
            self._fail(
                broken("the origin's body has no length and no TLS close_notify; it may be cut")
            )
        elif not (content.is_eof() or content.exception()):
            content.feed_eof()  # its end is the connection's

    def _read_last_words(self, transport: asyncio.Transport) -> None:
        """An origin may refuse an upload and close at once. Our next write then fails, and the
        transport gives up, although the answer is waiting in the socket.
        """
        with suppress(OSError, AttributeError, ValueError):
            if data := os.read(transport.get_extra_info("socket").fileno(), _LAST_WORDS):
                (transport if isinstance(transport, TlsLayer) else self).data_received(data)

    def _time_out(self) -> None:
        self._fail(OriginError(Reason.ORIGIN_TIMEOUT))

    def _fail(self, error: OriginError) -> None:
        if self._head and not self._head.done():
            self._head.set_exception(error)
        elif self._content and not (self._content.is_eof() or self._content.exception()):
            self._content.set_exception(error)
        self.abort()
