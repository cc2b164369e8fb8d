"""An origin's answer: its head, and a body that is read with a deadline on every piece."""

import asyncio
import zlib
from collections.abc import Callable

from aiohttp.http import HttpProcessingError

from swrproxy import limits
from swrproxy.config.addresses import Url
from swrproxy.origin.connection import OriginConnection
from swrproxy.origin.errors import OriginError, broken
from swrproxy.policy.bodies import Body
from swrproxy.policy.reasons import Reason
from swrproxy.policy.storage.answers import Answer, is_event_stream
from swrproxy.policy.syntax.fields import combine, without

_UNPACKED_PIECE = 256 * limits.KIB
_GZIP_START = b"\x1f\x8b"
_OF_THE_PACKED_BYTES = frozenset(
    b"content-encoding content-md5 content-digest repr-digest digest".split()
)


class OriginResponse(Body):
    """Holds a connection and a slot until it is read to its end or closed."""

    asked: tuple[Url, bytes]  # the server, and the target as it was sent

    def __init__(
        self,
        answer: Answer,
        connection: OriginConnection,
        timeout: float,
        give_back: Callable[[], None],
    ) -> None:
        self.answer, self.length = answer, answer.length
        self.tunnel = connection if answer.status == 101 else None
        self.is_endless = answer.status == 101 or is_event_stream(answer.headers)
        self.has_marked_end = connection.has_marked_end
        self._content = connection.content
        self._timeout = max(timeout, limits.STREAM_IDLE_TIME) if self.is_endless else timeout
        self._on_close = [give_back]
        self._deadline: asyncio.Timeout | None = None
        self._unpacker: zlib._Decompress | None = None
        self._has_begun = self._is_unpacked = False
        self._peeked = b""
        self.server = 0  # which of its route's servers was asked
        self.location = b""  # as it came

    @property
    def url(self) -> str:
        server, target = self.asked
        return f"{server.scheme}://{server.authority}{target.decode('latin-1')}"

    def hold(self, release: Callable[[], None]) -> None:
        """Release a slot when this is closed. An endless answer holds none."""
        if self.is_endless:
            release()
        else:
            self._on_close.append(release)

    def unpack_gzip(self) -> None:
        """From here on, it is the answer that the origin would have sent without gzip."""
        answer = self.answer
        if answer.headers.get(b"content-encoding", b"").lower() in (b"gzip", b"x-gzip"):
            answer.fields = without(answer.fields, _OF_THE_PACKED_BYTES)
            answer.headers = combine(answer.fields)
            if answer.status not in (204, 304) and answer.length != 0:
                answer.length = self.length = None
                self._unpacker = zlib.decompressobj(wbits=31)

    async def peek(self, most: int) -> bytes | None:
        """The body, if it is no larger than this. It can still be read. Raises OriginError."""
        body = bytearray()
        try:
            async with asyncio.timeout(self._timeout):
                while len(body) <= most and (piece := await self.read()):
                    body += piece
        except TimeoutError:
            raise OriginError(Reason.ORIGIN_TIMEOUT) from None
        self._peeked = bytes(body)
        return self._peeked if len(body) <= most else None

    async def is_silent_for(self, seconds: float) -> bool:
        """Wait this long for the next piece, and leave that to be read. Raises OriginError."""
        try:
            async with asyncio.timeout(seconds):
                self._peeked = await self.read()
        except TimeoutError:
            return True
        return False

    def put_back(self, piece: bytes) -> None:
        """To be read again."""
        self._peeked = piece

    def take_whole(self) -> bytes | None:
        """The body, if all of it has arrived already."""
        if self.tunnel or self._unpacker or not self._content.is_eof() or self._content.exception():
            return None
        body, self._peeked = self._peeked + self._content.read_nowait(), b""
        self.close()
        return body

    def at_hand(self) -> tuple[bytes] | None:
        whole = None if self.length is None else self.take_whole()
        return None if whole is None else (whole,)

    async def read(self) -> bytes:
        """The next piece, or nothing at the end. Raises OriginError."""
        piece, self._peeked = self._peeked, b""
        return piece or await (self._read_unpacked() if self._unpacker else self._read())

    async def _read_unpacked(self) -> bytes:
        """A piece at a time, so that a small body which unpacks to a huge one costs no more."""
        piece = b""
        while not (piece or self._is_unpacked) and (unpacker := self._unpacker):
            await asyncio.sleep(0)
            packed = unpacker.unused_data if unpacker.eof else unpacker.unconsumed_tail
            packed = packed or await self._read()
            is_at_an_end = unpacker.eof or not (packed or self._has_begun)
            self._has_begun = True
            if is_at_an_end:  # a further member may follow; browsers ignore anything else
                if not (packed and _GZIP_START.startswith(packed[:2])):
                    self._is_unpacked = True
                    self.close()
                    break
                unpacker = self._unpacker = zlib.decompressobj(wbits=31)
            try:
                piece = unpacker.decompress(packed, _UNPACKED_PIECE)
            except zlib.error:
                raise broken("the origin's gzip is malformed") from None
            if not (packed or piece or unpacker.eof):
                raise broken("the origin's gzip was cut short")
        return piece

    async def _read(self) -> bytes:
        try:
            async with asyncio.timeout(self._timeout) as self._deadline:
                piece = await self._content.readany()
        except TimeoutError:
            raise OriginError(Reason.ORIGIN_TIMEOUT) from None
        except HttpProcessingError:  # aiohttp's parser in Python leaves it here
            raise broken("the origin sent a malformed chunk") from None
        finally:
            self._deadline = None
        if not piece:
            self.close()
        return piece

    def keep_waiting(self) -> None:
        """A tunnel that carries bytes the other way is not idle."""
        if self._deadline and not self._deadline.expired():
            self._deadline.reschedule(asyncio.get_running_loop().time() + self._timeout)

    def close(self) -> None:
        while self._on_close:
            self._on_close.pop(0)()
