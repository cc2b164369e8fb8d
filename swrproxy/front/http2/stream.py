"""One request on an HTTP/2 connection. It sends only what its client has room for."""

import asyncio
from contextlib import suppress
from typing import Protocol

from swrproxy import limits
from swrproxy.front.exchange import Exchange
from swrproxy.front.http2 import messages
from swrproxy.front.http2.engine import Code, Engine
from swrproxy.front.upload import Upload
from swrproxy.policy.bodies import Body, InMemory, Piece
from swrproxy.policy.messages.replies import Reply, interim
from swrproxy.policy.reasons import RefusedError
from swrproxy.policy.requests.credentials import asks_for_a_connections_sign_in
from swrproxy.policy.requests.request import Peer
from swrproxy.policy.syntax.fields import Headers, combine

LARGEST_TURN = 64 * limits.KIB  # of one stream, before the others have theirs


class Line(Protocol):
    """The connection, as its streams see it."""

    engine: Engine
    peer: Peer
    is_writable: bool
    turns: int  # that its streams have had to send

    def flush(self) -> None: ...

    async def change(self) -> None:
        """Returns when there may be more room to send."""

    def refuse_stream(self, number: int, method: bytes, refusal: RefusedError) -> None: ...

    def forget(self, stream: "Stream") -> None: ...


class Stream(Exchange):
    def __init__(
        self,
        line: Line,
        number: int,
        method: bytes,
        target: bytes,
        headers: Headers,
        has_body: bool,
    ) -> None:
        self.method, self.target, self.headers, self.peer = method, target, headers, line.peer
        self.number, self.upload = number, None
        self.pieces: tuple[Piece, ...] = ()  # that it keeps in memory until they are taken
        self.is_endless = self._is_lost = self._was_refused = self._has_begun = False
        self._line = line
        self._task: asyncio.Task[object] | None = None
        self._owed = 0  # bytes of its upload for which the client has not had room back
        self._received, self._last_piece = 0, b""
        self._awaits_invitation = headers.get(b"expect", b"").lower() == b"100-continue"
        if has_body:
            length = headers.get(b"content-length")
            self.upload = Upload(None if length is None else int(length), self._invite)

    # Receiving

    def take(self, data: bytes, ends: bool) -> None:
        assert self.upload is not None
        self._owed += len(data)
        self._received += len(data)
        length = self.upload.length
        if length is not None and (self._received > length or (ends and self._received < length)):
            return self.cut()
        data, self._last_piece = self._last_piece + data, b""
        if self._received == length and not ends:
            # More may follow, and the origin must not have taken the request for whole by then.
            data, self._last_piece = data[:-1], data[-1:]
        self.upload.add(data, is_last=ends)
        return None if self.upload.is_full else self._give_room()

    def _give_room(self) -> None:
        if self._owed:
            self._line.engine.consume(self.number, self._owed)
            self._owed = 0

    def _invite(self) -> None:
        if self._awaits_invitation:
            self._awaits_invitation = False
            self.inform(interim(100, b"", []))
        if self._owed:
            self._give_room()
            self._line.flush()

    def lose(self) -> None:
        """Nothing more can be sent on it, or will come."""
        if not self._is_lost:
            self._is_lost = True
            if self.upload:
                self.upload.cut()
            if self._task and self._task is not asyncio.current_task():
                self._task.cancel()

    # For the handler

    @property
    def is_lost(self) -> bool:
        return self._is_lost

    @property
    def was_refused(self) -> bool:
        return self._was_refused

    def inform(self, interim: Reply) -> None:
        if self._line.is_writable and not (self._is_lost or self._has_begun):
            with suppress(ConnectionResetError):
                self._line.engine.send_head(self.number, messages.fields_of(interim), ends=False)
                self._line.flush()

    def cancel_if_lost(self, task: asyncio.Task[object] | None) -> None:
        self._task = task

    async def send(self, reply: Reply) -> None:
        engine, body, fields = self._line.engine, reply.body, messages.fields_of(reply)
        if reply.status == 401 and asks_for_a_connections_sign_in(combine(fields)):
            return self.cut(Code.HTTP_1_1_REQUIRED)
        if (pieces := body.at_hand()) is not None:
            self.pieces, body = tuple(pieces), InMemory(pieces, body.length or 0)
        self.is_endless = body.is_endless
        await self._room(0)
        ends = self.method == b"HEAD" or body.length == 0
        self._has_begun = True
        engine.send_head(self.number, fields, ends=ends)
        if pieces is None or ends or engine.room(self.number) <= 0:
            self._line.flush()
        return None if ends else await self._send_body(body)

    async def _send_body(self, body: Body) -> None:
        line = self._line
        while piece := memoryview(await body.read()):
            self.pieces = self.pieces if isinstance(body, InMemory) else (piece,)
            while piece:
                size = min(await self._room(1), len(piece), LARGEST_TURN)
                self.sent += size
                line.turns += 1
                ends = self.sent == body.length
                line.engine.send_data(self.number, piece[:size], ends=ends)
                line.flush()
                if ends:
                    return
                piece = piece[size:]
                await asyncio.sleep(0)
        line.engine.send_data(self.number, b"", ends=True)
        line.flush()

    async def _room(self, least: int) -> int:
        line = self._line
        if self._is_lost:  # the engine of a connection that has ended would queue it all
            raise ConnectionResetError
        if line.is_writable and (room := max(0, line.engine.room(self.number))) >= least:
            return room
        with suppress(TimeoutError):
            async with asyncio.timeout(limits.STALL_TIME) as stall:
                while not self._is_lost:
                    turns = line.turns
                    await line.change()
                    if line.turns != turns and line.engine.has_own_room(self.number):
                        # Its client is reading, and other streams were first.
                        stall.reschedule(asyncio.get_running_loop().time() + limits.STALL_TIME)
                    if (
                        line.is_writable
                        and (room := max(0, line.engine.room(self.number))) >= least
                    ):
                        return room
        raise ConnectionResetError

    def refuse(self, refusal: RefusedError) -> None:
        if self._has_begun:
            return self.cut()
        self._was_refused = True
        return self._line.refuse_stream(self.number, self.method, refusal)

    def cut(self, code: Code = Code.INTERNAL_ERROR) -> None:
        if not self._is_lost:
            self._line.engine.reset(self.number, code)
            self.lose()

    def finish(self) -> None:
        self._task = None
        self._give_room()
        if self.upload and not self.upload.has_arrived:
            self._line.flush()
            self.cut(Code.NO_ERROR)  # the answer is whole, and the client may stop sending (§8.1)
        self._line.forget(self)
