"""One client's HTTP/2 connection.

What must stay true:

- Nothing is queued that the client has no room for, so a stalled stream holds up no other.
- Little waits unsent, here or in the kernel: whatever does cannot be cancelled or overtaken.
- A client that is far behind is not read from, so answers cannot pile up. One that is only slow is,
  so that its resets and new requests are heard during a download.
- A stream counts against the worker's limit until its work has ended, even if the client has reset
  it. The library bounds those that are open on one connection.
"""

import asyncio
import socket
from collections.abc import Sequence
from contextlib import suppress
from typing import Protocol

from swrproxy import limits
from swrproxy.front.client import LINGER_TIME, SMALL_HEAD, Client, Owner, is_delivering, peer_kind
from swrproxy.front.handler import Handler
from swrproxy.front.http2 import messages
from swrproxy.front.http2.engine import LIBRARY, Code, Engine, Gate
from swrproxy.front.http2.framing import Framing
from swrproxy.front.http2.stream import LARGEST_TURN, Stream
from swrproxy.front.upload import Upload
from swrproxy.policy.bodies import NONE, InMemory, Piece
from swrproxy.policy.messages.forwarding import SAFE_METHODS
from swrproxy.policy.messages.replies import Reply
from swrproxy.policy.reasons import RefusedError
from swrproxy.policy.requests.credentials import signs_in_connection
from swrproxy.policy.requests.request import Peer, Request
from swrproxy.policy.syntax.fields import Fields, without

_QUEUED_AT_ONCE = 256 * limits.KIB
_UNSENT = 16 * limits.KIB  # in the transport, and again in the kernel, before streams wait
_STREAM_COST = 16 * limits.KIB


class Lane(Protocol):
    def http2_gate(self, connection: "Http2Connection", library: str) -> Gate | None: ...

    def answer_stream(
        self,
        connection: "Http2Connection",
        number: int,
        asked: Sequence[tuple[bytes, bytes]],
        request: Request,
        most: int,
    ) -> bool:
        """True if it has answered, with a body of at most that size."""


class Http2Connection(Client):
    _all_streams = 0  # of this worker

    def __init__(
        self,
        owner: Owner,
        handler: Handler,
        lane: Lane | None,
        peer: Peer,
        transport: asyncio.Transport,
        descriptor: int,
    ) -> None:
        """`descriptor` is the socket that a reply may be written to as it is, or -1."""
        self._owner, self._handler, self._lane, self._transport = owner, handler, lane, transport
        gate, self._descriptor = lane.http2_gate(self, LIBRARY) if lane else None, descriptor
        self.engine, self.is_writable = Engine(gate), True
        if gate:
            vars(self)["data_received"] = gate
        self.set_peer(peer)
        self._streams: dict[int, Stream] = {}
        self._undecided: dict[int, float] = {}  # since when: streams that may yet have no body
        self._framing = Framing()
        self._head_since: float | None = None
        self._uploaded_at: float | None = None  # None once the silence after it has had its ping
        self._changed: asyncio.Event | None = None
        self._since = owner.now
        self._unread = self._fruitless = self._controls = self._unsent = self.turns = 0
        self._is_closing = self._is_busy = False
        self._goaways = 0
        transport.set_write_buffer_limits(_UNSENT)
        with suppress(OSError, AttributeError):  # not every system has the option
            raw = transport.get_extra_info("socket")
            raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _UNSENT)

    # What the transport tells it

    def take_data(self, data: bytes | bytearray) -> None:
        if self._is_closing:
            return
        has_news, gate = self.engine.feed(data), self.engine.gate
        self._is_busy = True
        try:
            has_news = self.engine.tell(self) or has_news
        finally:
            self._is_busy = False
        held = gate.held if gate else 0
        if not (self._framing.feed(data) or held):
            self._head_since = None
        elif has_news or self._head_since is None:
            self._head_since = self._owner.now
        # What leads to nothing is an unfinished head, or frames that mean nothing.
        self._fruitless = 0 if has_news else self._fruitless + len(data)
        more = self._fruitless + held - self._unread
        self._unread += more
        is_crowded = more > 0 and self._owner.count_unread(more) > limits.UNFINISHED_HEAD_BYTES
        if more < 0:
            self._owner.count_unread(more)
        if (
            self._unread > (SMALL_HEAD if is_crowded else limits.HTTP2_HEAD)
            or self._controls > limits.HTTP2_CONTROL_FRAMES
        ):
            self.engine.terminate(Code.ENHANCE_YOUR_CALM)
        elif gate and gate.error:
            self.engine.terminate(gate.error)
        self.flush()
        if self.is_writable:
            self._wake()
        elif not self._is_closing and self._transport.get_write_buffer_size() > _QUEUED_AT_ONCE:
            self._transport.pause_reading()
            self._head_since = None  # the rest of it is not the client's delay

    data_received = take_data

    def pause_writing(self) -> None:
        self.is_writable = False
        self._update_gate()

    def resume_writing(self) -> None:
        self.is_writable, self._since = True, self._owner.now
        self._update_gate()
        if not self._transport.is_closing():
            self._transport.resume_reading()
        self._wake()

    def connection_lost(self, error: Exception | None) -> None:
        self._end()
        self._owner.forget(self)
        self.engine.gate = None  # it refers to this connection in turn
        vars(self).pop("data_received", None)

    def _update_gate(self) -> None:
        self.engine.update_gate(may_answer=self.is_writable and not self._goaways)

    # What the engine tells it

    def on_request(self, number: int, fields: Sequence[tuple[bytes, bytes]], ends: bool) -> None:
        self._since = self._owner.now
        try:
            most = self.engine.room_at_once(number, _QUEUED_AT_ONCE)
            method, target, headers = messages.read_request(fields, ends)
        except ConnectionResetError:
            return None  # its reset came with it
        except RefusedError as refusal:
            return self.refuse_stream(number, dict(fields).get(b":method", b""), refusal)
        if signs_in_connection(headers):
            return self.engine.reset(number, Code.HTTP_1_1_REQUIRED)
        is_undecided = not ends and messages.is_unlikely_to_have_a_body(method, headers)
        routed = None if is_undecided else self._handler.route(method, target, headers, self.peer)
        lane, most = self._lane if ends and most > 0 else None, min(most, LARGEST_TURN)
        if (
            lane
            and type(routed) is Request
            and lane.answer_stream(self, number, fields, routed, most)
        ):
            return None
        is_full = Http2Connection._all_streams >= limits.CONNECTIONS
        if is_full or (method not in SAFE_METHODS and self._has_too_many_cancelled_writes()):
            return self.engine.reset(number, Code.REFUSED_STREAM)
        stream = self._streams[number] = Stream(self, number, method, target, headers, not ends)
        Http2Connection._all_streams += 1
        if is_undecided:
            self._undecided[number] = self._owner.now
            return None
        return self._handler.start(stream, routed)

    def _decide(self, stream: Stream, *, has_body: bool = True) -> None:
        """Hand over a request that was kept back to see whether an empty frame would end it."""
        if self._undecided.pop(stream.number, None) is None:
            return
        if not has_body:
            stream.upload = None
            stream.headers.pop(b"transfer-encoding", None)
        routed = self._handler.route(stream.method, stream.target, stream.headers, self.peer)
        self._handler.start(stream, routed)

    def _has_too_many_cancelled_writes(self) -> bool:
        """Those are seen through, whereas the work of a safe request ends with its stream."""
        writes = (s for s in self._streams.values() if s.is_lost and s.method not in SAFE_METHODS)
        return sum(1 for _ in writes) >= limits.HTTP2_STREAMS

    def send_at_once(self, number: int, reply: Reply) -> Fields:
        """A whole answer, for whose body the client has room. Returns its head."""
        assert isinstance(reply.body, InMemory)
        fields = messages.fields_of(reply)
        self.engine.send_whole(number, fields, b"".join(reply.body.pieces))
        return fields

    def on_data(self, number: int, data: bytes, ends: bool) -> None:
        if (stream := self._streams.get(number)) and stream.upload and not stream.is_lost:
            self._since = self._uploaded_at = self._owner.now
            stream.take(data, ends)
            self._decide(stream, has_body=bool(data))
        elif data:
            self.engine.consume(number, len(data))

    def on_closed(self, number: int) -> None:
        if stream := self._streams.get(number):
            stream.lose()
            self._decide(stream)

    def on_control(self) -> None:
        self._controls += 1

    # What its streams do with it

    def flush(self) -> None:
        if self._is_busy or self._is_closing or self._transport.is_closing():
            return
        self._is_busy = True
        try:
            has_news = True
            while has_news:
                if data := self.engine.output():
                    self._transport.write(data)
                has_news = self.engine.tell(self)
        finally:
            self._is_busy = False
        self._update_gate()
        if self.engine.is_over:
            self.close()

    async def change(self) -> None:
        self._changed = self._changed or asyncio.Event()
        await self._changed.wait()

    def _wake(self) -> None:
        if changed := self._changed:
            self._changed = None
            changed.set()

    def refuse_stream(self, number: int, method: bytes, refusal: RefusedError) -> None:
        reply = self._handler.refusal(self.peer, refusal)
        with suppress(ConnectionResetError):
            if method == b"HEAD":
                reply.body = NONE
            elif (reply.body.length or 0) > self.engine.room(number):  # its status must do
                reply.fields, reply.body = without(reply.fields, {b"content-length"}), NONE
            self.send_at_once(number, reply)
        self.flush()

    def forget(self, stream: Stream) -> None:
        del self._streams[stream.number]
        Http2Connection._all_streams -= 1
        self._since = self._owner.now
        self.flush()

    # What the listener asks of it

    def set_peer(self, peer: Peer) -> None:
        self.peer = peer
        if gate := self.engine.gate:
            kind = peer_kind(peer, has_http2=True)
            gate.attach(self._transport, peer.address, kind, self._descriptor)

    @property
    def since(self) -> float:
        return self._since

    @property
    def last_body(self) -> Sequence[Piece]:
        return [piece for stream in self._streams.values() for piece in stream.pieces]

    @property
    def held_copies(self) -> int:
        unsent = 0 if self._transport.is_closing() else self._transport.get_write_buffer_size()
        return unsent + self.engine.queued + _STREAM_COST * len(self._streams)

    @property
    def owed_body(self) -> Upload | None:
        """If that is all that it waits for."""
        uploads = [stream.upload for stream in self._streams.values()]
        return uploads[0] if uploads and all(u and not u.has_arrived for u in uploads) else None

    @property
    def is_idle(self) -> bool:
        return not (self._streams or self.engine.queued or self._transport.get_write_buffer_size())

    def check_time(self) -> None:
        now, self._controls = self._owner.now, 0
        if (gate := self.engine.gate) and gate.was_used:
            gate.was_used, self._since = False, now
        for number, since in list(self._undecided.items()):
            if now - since >= limits.HTTP2_END_TIME:
                self._decide(self._streams[number])
        self._ping_if_uploads_are_silent(now)
        if self._head_since is not None and now - self._head_since > limits.HEAD_TIME:
            self.close()
        if not self.is_writable or self._is_closing:
            if (unsent := self._transport.get_write_buffer_size()) != self._unsent:
                self._unsent, self._since = unsent, now
            elif now - self._since > limits.STALL_TIME:
                self.abort()
        elif not self._streams and now - self._since > limits.IDLE_TIME:
            self.close()

    def _ping_if_uploads_are_silent(self, now: float) -> None:
        """HAProxy 2.6 can leave uploads that have room unsent until it next receives a frame."""
        if self._uploaded_at is not None and now - self._uploaded_at >= limits.HTTP2_PING_TIME:
            self._uploaded_at = None
            if any(stream.upload for stream in self._streams.values()):
                self.engine.ping()
                self.flush()

    def drain(self, *, is_due: bool) -> None:
        if self._goaways <= is_due:
            self._goaways = 1 + is_due
            self.engine.go_away(is_final=is_due)
        for stream in self._streams.values() if is_due else ():
            if stream.is_endless:
                stream.cut()
        self.flush()
        if is_due and self.is_idle:
            self.close()

    def close(self) -> None:
        """Closing with input unread would lose the end of what was sent, so it lingers."""
        if self._is_closing:
            return
        self.engine.terminate(Code.NO_ERROR)
        if not self._transport.is_closing():
            self._transport.write(self.engine.output())
            self._transport.resume_reading()
            self._transport.write_eof()
            asyncio.get_running_loop().call_later(LINGER_TIME, self._hang_up)
        self._end()

    def _hang_up(self) -> None:
        """A reader sends window updates, and one to a closed socket would discard the rest."""
        if self._transport.is_closing():
            return
        if is_delivering(self._transport):  # `check_time` ends this
            asyncio.get_running_loop().call_later(LINGER_TIME, self._hang_up)
        else:
            self._transport.close()

    def abort(self) -> None:
        self._end()
        self._owner.forget(self)
        self._transport.abort()

    make_way = abort

    def _end(self) -> None:
        self._is_closing = self.engine.is_over = True
        if self.engine.gate:
            self.engine.gate.close()
        self._owner.count_unread(-self._unread)
        self._unread, self._since = 0, self._owner.now
        for stream in self._streams.values():
            stream.lose()
            self._decide(stream)
        self._wake()
