"""One client connection. It finds where each request begins and ends, and keeps them in order.

A request goes to the hit lane if the lane will have it, and otherwise to the handler, by way of
aiohttp if it has a body. The next is not looked at until the client has taken this one's answer, so
the lane never overtakes the handler and a client that does not read cannot make answers pile up.
"""

import asyncio
from typing import TYPE_CHECKING, cast

from swrproxy import limits
from swrproxy.front.framing import Framing, framing_head
from swrproxy.front.head import END, Head, check_unfinished, parse_head
from swrproxy.front.tls import stop_waiting_for_close
from swrproxy.policy.reasons import Reason, RefusedError
from swrproxy.policy.replies import Pieces
from swrproxy.policy.request import Peer

if TYPE_CHECKING:
    from swrproxy.front.listener import Listener

_LINGER_TIME = 2.0
_READ_AHEAD = 64 * limits.KIB
_SMALL_HEAD = 4 * limits.KIB


class Connection(asyncio.Protocol):
    transport: asyncio.Transport
    peer: Peer

    def __init__(self, listener: "Listener") -> None:
        self.head: Head | None = None  # of the request that the handler has
        self.task: asyncio.Task[object] | None = None  # to cancel if the client goes
        self.sending: Pieces = ()  # the last body, until `check_time` finds that it has gone out
        self.has_replied = False
        self.is_endless = False  # a tunnel or an event stream, which no drain can wait for
        self.is_closing = False
        self.since = listener.now  # when the present wait began
        self._listener, self._lane = listener, listener.lane
        self._aiohttp: asyncio.Protocol | None = None
        self._framing: Framing | None = None
        self._buffer = bytearray()
        self._searched = self._charged = self._unsent = 0
        self._is_clear = True  # between requests, with nothing buffered either way
        self._is_reading = True
        self._writable: asyncio.Event | None = None  # only while the client is behind
        self._arrival: asyncio.Event | None = None  # only in a tunnel

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.transport.set_write_buffer_limits(64 * limits.KIB)
        self._listener.admit(self)

    def data_received(self, data: bytes) -> None:
        if self._is_clear:
            if self._lane and self._lane(self, data):
                self.since = self._listener.now
                return
            if data.strip(b"\r\n"):  # a head's time starts; blank lines leave a connection idle
                self.since = self._listener.now
        try:
            data = self._pass_body(data)
            if not self.is_closing:
                self._buffer += data
                self._advance(lane_declined=self._is_clear)
        except RefusedError as refusal:
            self.refuse(refusal)

    def _advance(self, lane_declined: bool = False) -> None:
        """Take requests from the buffer while they can be answered. Raises RefusedError."""
        buffer = self._buffer
        while buffer and not (self.head or self._writable or self.is_closing):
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
            self._searched, self.since = 0, self._listener.now
            is_same_bytes, lane_declined = lane_declined and not buffer, False
            if is_same_bytes or not (self._lane and self._lane(self, data)):
                self._hand_over(data)
        self._settle()

    def _hand_over(self, data: bytes) -> None:
        self.has_replied = self.is_endless = False
        self.sending = ()
        self.head = head = parse_head(data, self._listener.address)
        if head.length == 0:
            return self._listener.handler.begin(self)
        if self._aiohttp is None:
            self._aiohttp = self._listener.handler.body_reader(self)
            self._aiohttp.connection_made(self.transport)
        self._aiohttp.data_received(framing_head(head.length))
        self._framing = Framing(head.length)
        self._buffer[:] = self._pass_body(bytes(self._buffer))

    def _pass_body(self, data: bytes) -> bytes:
        """Give aiohttp what belongs to the current body, and return the rest."""
        if self._framing and self._aiohttp and data:
            size = self._framing.feed(data)
            if self._framing.is_done:
                self._framing = None
            self._aiohttp.data_received(data[:size])
            return data[size:]
        return data

    def _settle(self) -> None:
        held, listener = len(self._buffer), self._listener
        listener.buffered += held - self._charged
        self._charged = held
        is_waiting = bool(self.head or self._writable)
        self._is_clear = not (held or is_waiting or self.is_closing)
        if self._arrival:
            self._arrival.set()
        elif held > _SMALL_HEAD and listener.buffered > limits.UNFINISHED_HEAD_BYTES:
            raise RefusedError(503, "Too many requests are arriving slowly.", Reason.OVERLOADED)
        if is_waiting and held > _READ_AHEAD:
            self._is_reading = False
            self.transport.pause_reading()
        elif not self._is_reading:
            self._is_reading = True
            self.transport.resume_reading()

    def _resume(self) -> None:
        if not self.is_closing:
            try:
                self._advance()
            except RefusedError as refusal:
                self.refuse(refusal)

    # What the handler does with it

    @property
    def has_whole_request(self) -> bool:
        return self._framing is None

    async def send(self, *pieces: bytes | memoryview) -> None:
        if self.is_closing or self.transport.is_closing():
            raise ConnectionResetError
        self.has_replied = True
        self.transport.writelines(pieces)
        if self._writable:
            await self._writable.wait()

    async def receive(self) -> bytes:
        """Bytes from the client, once the connection has become a tunnel."""
        self._arrival = self._arrival or asyncio.Event()
        while not self._buffer:
            self._arrival.clear()
            await self._arrival.wait()
        data = bytes(self._buffer)
        self._buffer.clear()
        self._settle()
        return data

    def finish(self, *, keep_alive: bool) -> None:
        """The current request has been answered."""
        self.head = self.task = None
        self.since = self._listener.now
        if not keep_alive or self._listener.is_draining:
            self.close()
        elif self._buffer:
            asyncio.get_running_loop().call_soon(self._resume)
        else:
            self._resume()

    def refuse(self, refusal: RefusedError) -> None:
        if self.head and self.has_replied:
            return self.abort()
        if not self.is_closing:
            self.transport.writelines(self._listener.handler.refusal(self, refusal))
        self.head = None
        if self.task:
            self.task.cancel()
        return self.close(linger=True)

    def close(self, *, linger: bool = False) -> None:
        """Closing with input unread would reset the connection and lose the answer, so linger."""
        if self.is_closing:
            return
        linger = linger or bool(self._framing or self._buffer)
        self._stop_reading()
        if not linger or self.transport.is_closing():
            self.hang_up()
            return
        self.transport.resume_reading()
        if self.transport.can_write_eof():
            self.transport.write_eof()
        asyncio.get_running_loop().call_later(_LINGER_TIME, self.hang_up)

    def hang_up(self) -> None:
        """Close once all is sent. It may be called again."""
        transport = self.transport
        if not transport.is_closing():
            transport.close()
        if self._listener.has_tls:
            stop_waiting_for_close(transport)

    def abort(self) -> None:
        self._stop_reading()
        self._listener.reset(self)

    def _stop_reading(self) -> None:
        self.is_closing, self._is_clear, self._framing = True, False, None
        self._listener.buffered -= self._charged
        self._buffer.clear()
        self._charged, self.since = 0, self._listener.now

    # What the transport and the listener tell it

    def pause_writing(self) -> None:
        self._writable, self._is_clear = asyncio.Event(), False
        self.since = self._listener.now

    def resume_writing(self) -> None:
        if writable := self._writable:
            self._writable, self.since = None, self._listener.now
            writable.set()
            asyncio.get_running_loop().call_soon(self._resume)

    def connection_lost(self, error: Exception | None) -> None:
        self._stop_reading()
        self._listener.forget(self)
        if self._writable:
            self._writable.set()
        if self.task:
            self.task.cancel()
        if self._aiohttp:
            self._aiohttp.connection_lost(error)
            self._aiohttp = None

    @property
    def is_idle(self) -> bool:
        """Whether closing it would cost its client no answer."""
        return self.head is None and self._writable is None

    @property
    def is_stalled(self) -> bool:
        """Whether its client has taken nothing of an answer for a while."""
        is_behind = self._writable or (self.is_closing and self._unsent)
        return bool(is_behind) and self._listener.now - self.since > limits.TLS_STALL_TIME

    def leave_lane(self) -> None:
        self._lane = None

    def check_time(self) -> None:
        now = self._listener.now
        if self.sending and self.is_idle and not self.transport.get_write_buffer_size():
            self.sending = ()
        if self.transport.is_closing():
            self.hang_up()
        if self._writable or self.is_closing:
            if (unsent := self.transport.get_write_buffer_size()) != self._unsent:
                self._unsent, self.since = unsent, now
            elif now - self.since > limits.STALL_TIME:
                self.abort()
        elif self._is_clear:
            if now - self.since > limits.IDLE_TIME:
                self.close()
        elif self.head is None and now - self.since > limits.HEAD_TIME:
            self.refuse(RefusedError(408, f"The request's head took over {limits.HEAD_TIME:g} s."))
