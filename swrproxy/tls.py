"""TLS over a plain transport, towards clients and towards origins.

The event loops have TLS of their own, but uvloop's drops what it has received when the peer closes
while reading is paused, and neither says whether the peer ended with a close_notify. Here:

- All that was received is decrypted and delivered at once. Pausing only stops the socket, so there
  is never anything held back to lose, and an end is seen only after the last byte before it.
- `has_close_notify` tells an end that the peer meant from one that anybody on the way could cause.
"""

import asyncio
import ssl
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, cast

_RECORD = 16384  # no record holds more, so one read takes all of it
_Buffer = bytes | bytearray | memoryview


class TlsLayer(asyncio.Transport, asyncio.Protocol):
    """The protocol of a plain transport, and the transport of the protocol above it."""

    _plain: asyncio.Transport
    _above: asyncio.Protocol | None = None  # from the end of the handshake

    def __init__(
        self, context: ssl.SSLContext, server_name: str | None = None, unread: bytes = b""
    ) -> None:
        """With a `server_name` it is the client. Call `start` once `handshake` is done."""
        self.handshake: asyncio.Future[OSError | None] = asyncio.get_running_loop().create_future()
        self.has_close_notify = self._has_sent_end = self._has_ended = False
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._incoming.write(unread)
        self._tls = context.wrap_bio(self._incoming, self._outgoing, not server_name, server_name)
        direct = getattr(self._tls, "_sslobj", self._tls)  # its C methods save two calls on a hit
        self._decrypt, self._encrypt = direct.read, direct.write
        self._error: Exception | None = None

    async def start(self, above: asyncio.Protocol) -> None:
        """Finish the handshake, and give the connection to this protocol. Raises OSError."""
        try:
            if error := await self.handshake:
                raise error
            if self._plain.is_closing():
                raise ConnectionResetError("the connection ended with its TLS handshake")
        except BaseException:
            self._plain.abort()
            raise
        self._above = above
        self._plain.resume_reading()
        above.connection_made(self)
        self.data_received(b"")

    # As the plain transport's protocol

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._plain = cast(asyncio.Transport, transport)
        self._shake_hands()

    def _shake_hands(self) -> None:
        try:
            self._tls.do_handshake()
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLError as error:
            self.handshake.set_result(error)
        else:
            self._plain.pause_reading()
            self.handshake.set_result(None)
        self._flush()

    def data_received(self, data: bytes) -> None:
        if self._has_ended:
            return
        incoming = self._incoming
        if self._above is None:
            incoming.write(data)
            if not self.handshake.done():
                self._shake_hands()
            return
        pieces = []
        try:
            for part in (data,) if len(data) <= _RECORD else _parts(data):
                incoming.write(part)
                try:
                    while incoming.pending and not self.has_close_notify:
                        if piece := self._decrypt(_RECORD):
                            pieces.append(piece)
                        else:
                            self.has_close_notify = True
                except ssl.SSLWantReadError:
                    pass
        except ssl.SSLZeroReturnError:
            self.has_close_notify = True
        except ssl.SSLError as error:
            self._error = error
        self._deliver(b"".join(pieces))

    def _deliver(self, data: bytes) -> None:
        """What has been decrypted, and then the error or the end that followed it."""
        if self._outgoing.pending:
            self._flush()
        if data and self._above:
            self._above.data_received(data)
        if self._error:
            self.abort()
        elif self.has_close_notify:
            self.eof_received()

    def eof_received(self) -> bool:
        if not self._has_ended:
            self._has_ended = True
            if not (self._above and self._above.eof_received()):
                self.close()
        return True

    def connection_lost(self, error: Exception | None) -> None:
        if not self.handshake.done():
            self.handshake.set_result(ConnectionResetError("the TLS handshake was cut short"))
        if above := self._above:
            above.connection_lost(error or self._error)
            self._above = None

    def pause_writing(self) -> None:
        if self._above:
            self._above.pause_writing()

    def resume_writing(self) -> None:
        if self._above:
            self._above.resume_writing()

    # As a transport

    def write(self, data: _Buffer) -> None:
        if data and not (self._has_sent_end or self._plain.is_closing()):
            records = []
            try:
                for part in (data,) if len(data) <= _RECORD else _parts(data):
                    self._encrypt(part)
                    records.append(self._outgoing.read())
            except ssl.SSLError as error:
                self._error = error
                self.abort()
            else:
                self._plain.write(b"".join(records))

    def writelines(self, list_of_data: Iterable[_Buffer]) -> None:
        self.write(b"".join(list_of_data))

    def set_protocol(self, protocol: asyncio.BaseProtocol) -> None:
        self._above = cast(asyncio.Protocol, protocol)

    def can_write_eof(self) -> bool:
        return True

    def write_eof(self) -> None:
        """Send a close_notify. What the peer still sends is delivered."""
        if not self._has_sent_end:
            self._has_sent_end = True
            unread = self._incoming.read()  # or `unwrap` would take it for the peer's answer
            with suppress(ssl.SSLError):
                self._tls.unwrap()
            self._incoming.write(unread)
            self._flush()

    def close(self) -> None:
        """It does not wait for the peer's close_notify, which a client's pool never sends."""
        self.write_eof()
        self._plain.close()

    def abort(self) -> None:
        self._plain.abort()

    def is_closing(self) -> bool:
        return self._plain.is_closing()

    def pause_reading(self) -> None:
        self._plain.pause_reading()

    def resume_reading(self) -> None:
        self._plain.resume_reading()

    def get_write_buffer_size(self) -> int:
        return self._plain.get_write_buffer_size()

    def set_write_buffer_limits(self, high: int | None = None, low: int | None = None) -> None:
        self._plain.set_write_buffer_limits(high, low)

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        return self._tls if name == "ssl_object" else self._plain.get_extra_info(name, default)

    def _flush(self) -> None:
        if (data := self._outgoing.read()) and not self._plain.is_closing():
            self._plain.write(data)


def _parts(data: _Buffer) -> list[memoryview]:
    """A MemoryBIO never gives back the room for the most that it has held."""
    whole = memoryview(data)
    return [whole[start : start + _RECORD] for start in range(0, len(whole), _RECORD)]
