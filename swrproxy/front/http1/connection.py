"""One client connection. It finds where each request begins and ends, and keeps them in order.

What must stay true:

- One request is answered at a time. The next is not looked at until this one has finished and the
  client has taken most of its answer. So a hit never overtakes a miss, and a client that does not
  read cannot make answers pile up.
- Bytes are part of exactly one request. After anything that cannot be read, or a body that was not
  read to its end, the connection closes.
- An answer that was cut ends in a reset, so that it never looks whole.
- It holds a bounded amount of unread input. Every wait has a deadline: in `check_time`, or for a
  request's body in `Upload`.
- Once it is closing, it starts no request and sends nothing new.
"""

import asyncio
import socket
import struct
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol, cast

from msgspec import Struct

from swrproxy import limits
from swrproxy.front.client import LINGER_TIME, SMALL_HEAD, Client, Owner, peer_kind
from swrproxy.front.http1.framing import Decoder
from swrproxy.front.http1.head import END, Head, check_unfinished, parse_head
from swrproxy.front.http1.ties import Ties
from swrproxy.front.upload import Upload
from swrproxy.origin.pool import Tie
from swrproxy.policy.bodies import Piece
from swrproxy.policy.reasons import Reason, RefusedError
from swrproxy.policy.requests.credentials import signs_in_connection
from swrproxy.policy.requests.request import Peer, Request

Pieces = Sequence[Piece]

_HTTP2_PREFACE = b"PRI * HTTP/2.0\r\n\r\n"  # as much of it as looks like a head
_READ_AHEAD = 64 * limits.KIB
_UNSENT = 64 * limits.KIB


class Gate(Protocol):
    """The compiled lane's part of a connection. It gets the data first, and passes on the rest."""

    is_open: bool  # it may answer: the connection is between requests, with nothing buffered
    was_used: bool

    def attach(
        self, transport: asyncio.Transport, address: bytes, kind: bytes, descriptor: int, /
    ) -> None: ...

    def __call__(self, data: bytes, /) -> None: ...


class Service(Protocol):
    """See service.py."""

    def gate(self, connection: "Connection") -> Gate | None: ...

    def take(self, connection: "Connection", head: Head, upload: Upload | None) -> bool:
        """True if it has answered already. Otherwise it will, and then calls `finish`."""

    def refusal(self, connection: "Connection", refusal: RefusedError) -> Pieces: ...


class State(Enum):
    WAITING = auto()  # for a request's head
    ANSWERING = auto()  # the handler has a request, and nothing of its answer has been sent
    SENDING = auto()  # the answer has begun, so it is too late to refuse
    ENDLESS = auto()  # the answer is an event stream or a tunnel, which no drain can wait for
    CLOSING = auto()


class Opening(Struct, gc=False):
    """What happened on a connection before it had this protocol."""

    unread: bytes = b""
    unsent: Pieces = ()  # of an answer
    closes: bool = False  # after that answer
    has_answered: bool = False


@dataclass(slots=True)
class _Current:
    """The request that the handler has."""

    head: Head
    upload: Upload | None
    decoder: Decoder | None
    awaits_invitation: bool
    task: asyncio.Task[object] | None = None  # to cancel if the client goes


def _feed(upload: Upload | None, decoder: Decoder | None, data: bytes) -> bytes:
    """Returns what follows the body. Raises RefusedError."""
    if upload and decoder:
        content, data = decoder.feed(data)
        upload.add(content, is_last=decoder.is_done)
    return data


class Connection(Client):
    _transport: asyncio.Transport
    _has_sent_all = False
    _lingering: asyncio.TimerHandle | None = None
    has_refused = False  # it has sent an error in place of an answer, and that is on record

    def __init__(
        self, owner: Owner, service: Service, peer: Peer, descriptor: int, opening: Opening
    ) -> None:
        """`descriptor` is the socket that a reply may be written to as it is, or -1."""
        self._owner, self._service, self.peer = owner, service, peer
        self.descriptor, self._opening = descriptor, opening
        self._is_new = not opening.has_answered
        self._state = State.WAITING
        self._ties: Ties | None = None
        self._current: _Current | None = None
        self._since = owner.now
        self._last_body: Pieces = ()
        self._buffer = bytearray()
        self._searched = self._counted = self._unsent = 0
        self._is_clear = True  # waiting, with nothing buffered either way
        self._is_reading = True
        self._writable: asyncio.Event | None = None  # only while the client is behind
        self._arrival: asyncio.Event | None = None  # only in a tunnel
        self._gate = service.gate(self)
        if self._gate:
            vars(self)["data_received"] = self._gate

    # What the transport tells it

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(_UNSENT)
        self.set_peer(self.peer)
        opening, self._opening = self._opening, Opening()
        self._set_clear(True)
        if opening.unsent or opening.closes:
            self.send_at_once(b"", opening.unsent, keep_alive=not opening.closes)
        if not self._owner.admit(self):
            self.refuse(RefusedError(503, "Too many connections are open.", Reason.OVERLOADED))
            self.hang_up()
        if opening.unread:
            self.data_received(opening.unread)

    def take_data(self, data: bytes) -> None:
        try:
            if self._is_clear:
                if data.find(END) == len(data) - len(END) > 0 and data[0] > 32:  # exactly one head
                    return None if self._begin(data) else self._settle()
                if data.strip(b"\r\n"):  # a head's time starts; blank lines leave a connection idle
                    self._since = self._owner.now
            if self._state is not State.CLOSING:
                current = self._current
                self._buffer += _feed(current.upload, current.decoder, data) if current else data
                self._advance()
        except RefusedError as refusal:
            self.refuse(refusal)
        return None

    data_received = take_data

    def eof_received(self) -> bool:
        """A client that closes its sending half has gone, unless its request is to be the last."""
        if self._arrival:  # what it has sent into the tunnel is still to be delivered
            self._has_sent_all = True
            self._arrival.set()
            return True
        current = self._current
        is_last = current is not None and not current.head.keeps_alive and not self.owed_body
        if is_last and self._state in (State.ANSWERING, State.SENDING):
            return True
        is_streaming = self._state in (State.SENDING, State.ENDLESS) and not self._last_body
        if is_streaming and current and current.head.is_http10:  # a close may be its answer's end
            self.abort()
        return False

    def pause_writing(self) -> None:
        self._writable, self._since = asyncio.Event(), self._owner.now
        self._set_clear(False)

    def resume_writing(self) -> None:
        if writable := self._writable:
            self._writable, self._since = None, self._owner.now
            writable.set()
            asyncio.get_running_loop().call_soon(self._resume)

    def connection_lost(self, error: Exception | None) -> None:
        self._stop_reading()
        self._owner.forget(self)
        if self._writable:
            self._writable.set()
        self._cancel_task()
        if self._lingering:
            self._lingering.cancel()
        if self._ties:
            self._ties.end()
        self._gate = None  # it refers to this connection in turn
        vars(self).pop("data_received", None)

    # Reading requests

    def _advance(self) -> None:
        """Take requests from the buffer while they can be answered. Raises RefusedError."""
        buffer = self._buffer
        while buffer and self._state is State.WAITING and not self._writable:
            while buffer.startswith(b"\r\n"):  # RFC 9112 §2.2
                del buffer[:2]
            end = buffer.find(END, max(0, self._searched - 3)) + len(END)
            if end < len(END):
                if buffer:
                    check_unfinished(buffer, self._searched)
                self._searched = len(buffer) if len(buffer) > 1 else 0
                break
            data = bytes(buffer[:end])
            del buffer[:end]
            self._searched = 0
            self._begin(data)
        self._settle()

    def _begin(self, data: bytes) -> bool:
        """Whether the request with this head is answered already. Raises RefusedError."""
        self._since, self._last_body = self._owner.now, ()
        if self._is_new and self._is_http2(data):
            return True
        head, upload, decoder = parse_head(data, self._owner.address), None, None
        if head.length != 0:
            upload, decoder = Upload(head.length, self._invite), Decoder(head.length)
            self._buffer[:] = _feed(upload, decoder, bytes(self._buffer))
        if self._service.take(self, head, upload):
            return True
        expects = head.headers.get(b"expect", b"").lower() == b"100-continue" and not head.is_http10
        self._state, self._current = State.ANSWERING, _Current(head, upload, decoder, expects)
        return False

    def _is_http2(self, head: bytes) -> bool:
        """If so, the transport has another protocol from here on."""
        self._is_new = False
        if head != _HTTP2_PREFACE or (self._gate and self._gate.was_used):
            return False
        if not self._owner.take_over(
            self.peer, self._transport, self.descriptor, head + self._buffer
        ):
            return False
        self.connection_lost(None)
        return True

    def _invite(self) -> None:
        """The handler wants more of the body."""
        if self._current and self._current.awaits_invitation and self._state is State.ANSWERING:
            self._current.awaits_invitation = False
            self._transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        self._resume()

    def _settle(self) -> None:
        """Count what is held, and read on only while there is room. Raises RefusedError."""
        held = len(self._buffer)
        total, self._counted = self._owner.count_unread(held - self._counted), held
        is_busy = bool(self._current or self._writable)
        self._set_clear(not (held or is_busy) and self._state is State.WAITING)
        if self._arrival:
            self._arrival.set()
        elif held > SMALL_HEAD and total > limits.UNFINISHED_HEAD_BYTES:
            raise RefusedError(503, "Too many requests are arriving slowly.", Reason.OVERLOADED)
        upload = self._current and self._current.upload
        if (is_busy and held > _READ_AHEAD) or (upload and upload.is_full):
            self._is_reading = False
            self._transport.pause_reading()
        elif not self._is_reading:
            self._is_reading = True
            self._transport.resume_reading()

    def _set_clear(self, is_clear: bool) -> None:
        self._is_clear = is_clear
        if self._gate:
            self._gate.is_open = is_clear and self._ties is None

    def _resume(self) -> None:
        if self._state is not State.CLOSING:
            try:
                self._advance()
            except RefusedError as refusal:
                self.refuse(refusal)

    # What the lane and the handler do with it

    def send_at_once(self, head: bytes, body: Pieces, *, keep_alive: bool) -> None:
        """The whole answer to a request that `Service.take` has just been given."""
        self._transport.writelines((head, *body))
        self._last_body = body
        if not keep_alive:
            self.close()

    def send_rest(self, head: bytes, body: bytes, start: int) -> None:
        """For the gate: what the socket did not take of a large reply."""
        self._last_body = (memoryview(body)[start:],)
        self._transport.writelines((head, *self._last_body))

    def tie_for(self, request: Request) -> Tie | None:
        """Its own way to the origin, if this request or an earlier one has signed it in."""
        if self._ties is None:
            if not signs_in_connection(request.headers):
                return None
            self._ties = Ties()
        return self._ties.of(request)

    def inform(self, asked: Head, interim: bytes) -> None:
        """Send a 1xx answer, if the client still waits for that request and is reading."""
        is_waiting = (
            self._current and self._current.head is asked and self._state is State.ANSWERING
        )
        if is_waiting and not (self._writable or self._transport.is_closing()):
            self._transport.write(interim)

    def cancel_if_lost(self, task: asyncio.Task[object] | None) -> None:
        if self._current:
            self._current.task = task

    def will_send(self, body: Pieces, *, is_endless: bool) -> None:
        """`body` is what the answer keeps in memory until the client has taken it."""
        if self._state is State.ANSWERING:
            self._state, self._last_body = State.ENDLESS if is_endless else State.SENDING, body

    async def send(self, *pieces: bytes | memoryview) -> None:
        if self._state is State.CLOSING or self._transport.is_closing():
            raise ConnectionResetError
        if pieces:
            self._transport.writelines(pieces)
        if self._writable:
            await self._writable.wait()

    async def flush(self) -> None:
        """Wait until all that was sent has left this process, so that the descriptor is free."""
        if self._transport.get_write_buffer_size():
            self._transport.set_write_buffer_limits(0)
            await self.send()
            self._transport.set_write_buffer_limits(_UNSENT)
        if self._state is State.CLOSING or self._transport.is_closing():
            raise ConnectionResetError

    async def receive(self) -> bytes:
        """Bytes from the client, once the connection has become a tunnel; nothing at its end."""
        self._arrival = self._arrival or asyncio.Event()
        while not (self._buffer or self._has_sent_all):
            self._arrival.clear()
            await self._arrival.wait()
        data = bytes(self._buffer)
        self._buffer.clear()
        self._settle()
        return data

    def finish(self, *, keep_alive: bool) -> None:
        """The current request has been answered."""
        if not keep_alive or self._owner.is_draining:
            self.close()
        self._current, self._since = None, self._owner.now
        if self._state is not State.CLOSING:
            self._state = State.WAITING
            if self._buffer:
                asyncio.get_running_loop().call_soon(self._resume)
            else:
                self._resume()

    # Ending it

    def refuse(self, refusal: RefusedError) -> None:
        if self._state in (State.SENDING, State.ENDLESS):
            return self.abort()
        if self._state is not State.CLOSING:
            self._transport.writelines(self._service.refusal(self, refusal))
            self.has_refused = True
        self._cancel_task()
        return self.close(linger=True)

    def close(self, *, linger: bool = False) -> None:
        """Closing with input unread would reset the connection and lose the answer, so linger."""
        if self._state is State.CLOSING:
            return
        may_send_more = self.owed_body is not None or (self._arrival and not self._has_sent_all)
        linger = linger or bool(self._buffer or may_send_more)
        self._stop_reading()
        if not linger or self._transport.is_closing():
            self.hang_up()
            return
        self._transport.resume_reading()
        if self._transport.can_write_eof():
            self._transport.write_eof()
        self._lingering = asyncio.get_running_loop().call_later(LINGER_TIME, self.hang_up)

    def hang_up(self) -> None:
        """Close once all is sent. It may be called again."""
        if not self._transport.is_closing():
            self._transport.close()

    def abort(self) -> None:
        """End it so that the client sees an error, even if it expects no length."""
        self._stop_reading()
        self._owner.forget(self)
        with suppress(OSError, AttributeError, ValueError):
            raw = self._transport.get_extra_info("socket")
            raw.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self._transport.abort()

    def make_way(self) -> None:
        """End it now. What the kernel still holds of a finished answer is delivered."""
        if self._current:
            return self.abort()
        self._stop_reading()
        self._owner.forget(self)
        return self._transport.abort()

    def _stop_reading(self) -> None:
        if upload := self.owed_body:
            upload.cut()
        self._state = State.CLOSING
        self._set_clear(False)
        self._owner.count_unread(-self._counted)
        self._buffer.clear()
        self._counted, self._since = 0, self._owner.now

    def _cancel_task(self) -> None:
        if self._current and self._current.task:
            self._current.task.cancel()

    # What the listener asks of it

    def set_peer(self, peer: Peer) -> None:
        self.peer = peer
        if self._gate:
            self._gate.attach(self._transport, peer.address, peer_kind(peer), self.descriptor)

    @property
    def state(self) -> State:
        return self._state

    @property
    def since(self) -> float:
        return self._since

    @property
    def last_body(self) -> Pieces:
        """The stored body that it keeps in memory, until `check_time` finds it sent."""
        return self._last_body

    @property
    def held_copies(self) -> int:
        return 0

    @property
    def owed_body(self) -> Upload | None:
        upload = self._current.upload if self._current else None
        return upload if upload and not upload.has_arrived else None

    @property
    def must_close(self) -> bool:
        """After the answer that is about to be sent."""
        return self._owner.is_draining or self.owed_body is not None

    @property
    def is_idle(self) -> bool:
        return not (self._current or self._writable or self._transport.get_write_buffer_size())

    def is_stalled_for(self, seconds: float) -> bool:
        """Whether its client has taken nothing of an answer for that long."""
        is_behind = self._writable or (self._state is State.CLOSING and self._unsent)
        return bool(is_behind) and self._owner.now - self._since > seconds

    def drain(self, *, is_due: bool) -> None:
        if is_due and self._state is State.ENDLESS:
            self.abort()
        elif is_due and self.is_idle:
            self.close()

    def check_time(self) -> None:
        now, transport = self._owner.now, self._transport
        if self._gate and self._gate.was_used:
            self._gate.was_used, self._is_new, self._since = False, False, now
        if self._last_body and self.is_idle:
            self._last_body = ()
        if self._writable or self._state is State.CLOSING:
            if (unsent := transport.get_write_buffer_size()) != self._unsent:
                self._unsent, self._since = unsent, now
            elif now - self._since > limits.STALL_TIME:
                self.abort()
        elif self._is_clear:
            if now - self._since > limits.IDLE_TIME:
                self.close()
        elif self._state is State.WAITING and now - self._since > limits.HEAD_TIME:
            self.refuse(RefusedError(408, f"The request's head took over {limits.HEAD_TIME:g} s."))
