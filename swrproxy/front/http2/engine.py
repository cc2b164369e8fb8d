"""Frames, HPACK and flow control, by ngh2. No other module knows which library does that.

It refuses most of what RFC 9113 §8 calls malformed, and ends a connection that floods it with
resets, CONTINUATION frames, or control frames that it must answer.
"""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from enum import IntEnum
from typing import Protocol

import ngh2
import ngh2._core
from ngh2 import NGH2Error, Setting

from swrproxy import limits
from swrproxy.policy.bodies import Piece
from swrproxy.policy.syntax.fields import Fields

LIBRARY = ngh2._core.__file__  # it holds libnghttp2, whose HPACK the compiled lane uses too
_LARGEST_WINDOW, _FIRST_WINDOW = 2**31 - 1, 2**16 - 1
# A client may answer each piece that it is sent with a window update for the stream, one for the
# connection, and a ping or a reset; and with more updates if it reads the piece in small parts.
_ANSWERS_TO_A_PIECE, _BYTES_TO_AN_ANSWER = 4, 256


class Code(IntEnum):
    """RFC 9113 §7."""

    NO_ERROR = 0x0
    INTERNAL_ERROR = 0x2
    REFUSED_STREAM = 0x7
    ENHANCE_YOUR_CALM = 0xB
    HTTP_1_1_REQUIRED = 0xD


class Receiver(Protocol):
    def on_request(
        self, stream: int, fields: Sequence[tuple[bytes, bytes]], ends: bool
    ) -> None: ...

    def on_data(self, stream: int, data: bytes, ends: bool) -> None: ...

    def on_closed(self, stream: int) -> None: ...

    def on_control(self) -> None:
        """A frame has come that asks for nothing, carries nothing, and answers nothing of ours."""


class Gate(Protocol):
    """The compiled lane's part of a connection. It gets the data first, and passes on the rest.

    The library never learns of the requests that it answers: see front/lanes/_frames.h.
    """

    window: int  # the connection's room, as the library sees it; -1 if it may not answer
    stream_window: int  # a new stream's; the same
    answers: int  # that it has sent, since this was last set
    answered_bytes: int
    was_used: bool

    @property
    def debt(self) -> int:
        """How much less room the connection has than the library thinks."""

    @property
    def held(self) -> int:
        """Bytes of an unfinished head or frame, which it has not passed on yet."""

    @property
    def error(self) -> int:
        """The code with which the connection must end, or 0."""

    def attach(
        self, transport: asyncio.Transport, address: bytes, kind: bytes, descriptor: int, /
    ) -> None: ...

    def close(self) -> None: ...

    def __call__(self, data: bytes, /) -> None: ...


class Engine:
    """Methods that send raise ConnectionResetError if their stream or the connection is over."""

    def __init__(self, gate: Gate | None) -> None:
        self.gate, self.is_over = gate, False
        self._answers_due = 0
        options = ngh2.Configuration(
            auto_window_update=False,
            max_send_header_block_length=2 * limits.ORIGIN_HEAD,
            max_inbound_header_list_size=limits.HTTP2_HEAD,
            max_inbound_header_count=limits.HTTP2_HEAD // 32,  # what each field counts for
            max_outbound_ack=limits.HTTP2_ACKNOWLEDGEMENTS,
            stream_reset_rate_limit=limits.HTTP2_RESETS,
        )
        self._h2 = ngh2.Connection(ngh2.Role.SERVER, options)
        self._h2.initiate_connection(
            {
                Setting.MAX_CONCURRENT_STREAMS: limits.HTTP2_STREAMS,
                Setting.INITIAL_WINDOW_SIZE: limits.HTTP2_WINDOW,
                Setting.MAX_HEADER_LIST_SIZE: limits.REQUEST_HEAD,
            }
        )
        # The library reopens this window only once half of it is consumed, so uploads that wait
        # unread must never hold half. Each stream's own window is what bounds memory.
        self._h2.set_local_window_size(_LARGEST_WINDOW)

    def feed(self, data: bytes | bytearray) -> bool:
        """Whether the gate has answered any, or some was an upload, even of a reset stream."""
        has_answered = False
        if (gate := self.gate) and (has_answered := gate.answers > 0):
            self._expect_answers(gate.answers, gate.answered_bytes)
            gate.answers = gate.answered_bytes = 0
        try:
            window = self._h2.local_window_size
            self._h2.receive_data(data)
            return has_answered or self._h2.local_window_size != window
        except NGH2Error:
            self.is_over = True
            return False

    def tell(self, receiver: Receiver) -> bool:
        """Whether anything had happened."""
        events = () if self.is_over else self._h2.events()
        for event in events:
            if type(event) is ngh2.RequestReceived:
                receiver.on_request(event.stream_id, event.headers, event.end_stream)
            elif type(event) is ngh2.StreamClosed:
                receiver.on_closed(event.stream_id)
            elif type(event) is ngh2.DataReceived and (event.data or event.end_stream):
                receiver.on_data(event.stream_id, event.data, event.end_stream)
            elif type(event) is ngh2.TrailersReceived:
                receiver.on_data(event.stream_id, b"", True)
            elif type(event) is ngh2.ConnectionClosed:
                self.is_over = True
            else:
                if self.gate and type(event) is ngh2.SettingsReceived:
                    self.gate.stream_window = -1  # until `_on_head`
                if self._answers_due:
                    self._answers_due -= 1
                else:
                    receiver.on_control()
        return bool(events)

    def _expect_answers(self, pieces: int, size: int) -> None:
        self._answers_due += pieces * _ANSWERS_TO_A_PIECE + size // _BYTES_TO_AN_ANSWER

    def _on_head(self) -> None:
        """The first head after new settings is the library's: it may have to resize a table."""
        if self.gate and self.gate.stream_window < 0:
            settings = self._h2.remote_settings
            self.gate.stream_window = settings.get(Setting.INITIAL_WINDOW_SIZE, _FIRST_WINDOW)

    def update_gate(self, *, may_answer: bool) -> None:
        """Call it whenever the connection's room may have changed."""
        if self.gate:
            is_open = may_answer and not self.is_over
            self.gate.window = self._h2.remote_window_size - self.queued if is_open else -1

    @property
    def _window(self) -> int:
        return self._h2.remote_window_size - (self.gate.debt if self.gate else 0)

    def output(self) -> bytes:
        try:
            return self._h2.data_to_send()
        except NGH2Error:
            self.is_over = True
            return b""

    @property
    def queued(self) -> int:
        return 0 if self.is_over else self._h2.queued_body_size()

    def room(self, stream: int) -> int:
        """How many bytes of its body the client will take now."""
        h2 = self._h2
        try:
            own = h2.stream_remote_window_size(stream) - h2.queued_body_size(stream)
            return min(own, self._window - h2.queued_body_size())
        except NGH2Error:
            raise ConnectionResetError from None

    def room_at_once(self, stream: int, most_queued: int) -> int:
        """As `room`, for a stream that has sent nothing, and within a bound on all that waits."""
        h2 = self._h2
        try:
            shared = min(self._window, most_queued) - h2.queued_body_size()
            return min(h2.stream_remote_window_size(stream), shared)
        except NGH2Error:
            raise ConnectionResetError from None

    def has_own_room(self, stream: int) -> bool:
        """If so, it can only be waiting for the connection."""
        try:
            return self._h2.stream_remote_window_size(stream) > 0
        except NGH2Error:
            return False

    def send_head(self, stream: int, fields: Fields, *, ends: bool) -> None:
        self._expect_answers(1, 0)
        try:
            if fields[0][1].startswith(b"1"):
                self._h2.send_informational_response(stream, fields)
            else:
                self._h2.send_response(stream, fields, end_stream=ends)
            self._on_head()
        except NGH2Error:
            raise ConnectionResetError from None

    def send_whole(self, stream: int, fields: Fields, body: bytes) -> None:
        """A final answer, unless the stream has been reset."""
        self._expect_answers(1, len(body))
        try:
            self._h2.send_response(stream, fields, end_stream=not body)
            self._on_head()
            if body:
                self._h2.send_data(stream, body, end_stream=True)
        except NGH2Error:
            return

    def send_data(self, stream: int, data: Piece, *, ends: bool) -> None:
        self._expect_answers(1, len(data))
        try:
            self._h2.send_data(stream, data, end_stream=ends)
        except NGH2Error:
            raise ConnectionResetError from None

    def consume(self, stream: int, size: int) -> None:
        """Let the client send that much more."""
        with suppress(NGH2Error, ValueError):
            self._h2.acknowledge_received_data(size, stream)

    def reset(self, stream: int, code: Code) -> None:
        with suppress(NGH2Error):
            self._h2.reset_stream(stream, code)

    def ping(self) -> None:
        with suppress(NGH2Error):
            self._h2.ping()

    def go_away(self, *, is_final: bool) -> None:
        """The first lets requests that are on their way arrive (§6.8)."""
        with suppress(NGH2Error):
            (self._h2.send_goaway if is_final else self._h2.send_shutdown_notice)()

    def terminate(self, code: int) -> None:
        with suppress(NGH2Error):
            self._h2.terminate_connection(code)
