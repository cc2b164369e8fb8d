"""Gets bytes of one stored version from the origin again: into a slice, or straight to a reader."""

from collections.abc import Awaitable, Callable
from zlib import crc32

from swrproxy import limits
from swrproxy.disk.volume import Volume
from swrproxy.disk.writer import Writer
from swrproxy.origin.errors import OriginError, broken
from swrproxy.origin.exchange import Question
from swrproxy.origin.origins import Origins
from swrproxy.origin.response import OriginResponse
from swrproxy.policy.bodies import Body, ChangedError, Span
from swrproxy.policy.entry import Entry, Slices
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests.request import Request
from swrproxy.policy.storage import slicing
from swrproxy.policy.storage.answers import BLAMES_THE_REQUEST, has_failed, refuses_one_client
from swrproxy.policy.syntax.fields import Headers

Stretch = tuple[int, int, int]  # of a body: its start, its end and its CRC-32


class NoRangesError(Exception):
    """The origin has the same version, and did not send the part that it was asked for."""


class OddRequestError(OriginError):
    """The origin complains of one client's headers. That says nothing of the stored version."""


class Source:
    def __init__(
        self,
        request: Request,
        entry: Entry,
        origins: Origins,
        may_ask: Callable[[], bool],
        on_change: Callable[[bool], Awaitable[None]],
    ) -> None:
        """`on_change` is told whether a range came with another validator, but the same length."""
        assert entry.slices is not None
        self.slices: Slices = entry.slices
        self._request, self._entry, self._origins = request, entry, origins
        self._may_ask, self._on_change = may_ask, on_change
        self._without_it = frozenset[int]()  # the servers that have answered with another version

    async def fetch_slice(self, volume: Volume, number: int) -> None:
        """Unless it is there or on its way. Raises CutError, DiskError or NoRangesError."""
        start = number * limits.SLICE
        span = start, min(start + limits.SLICE, self.slices.length or 0)
        writer = Writer(volume, self.slices, *span, volume.clock())
        try:
            await writer.begin()
            if not writer.is_done:
                response = await self._part(span)
                try:
                    await writer.take(response.read)
                finally:
                    response.close()
        finally:
            writer.close()

    async def confirm(self) -> None:
        """That the origin still has this version. Raises CutError or NoRangesError."""
        (await self._part((0, 1))).close()

    async def _part(self, span: Span) -> OriginResponse:
        """Servers may each have their own validator for a file. It has changed if none has ours."""
        while True:
            avoided = self._without_it
            response = await self._ask(slicing.asking_for(span, self._entry), avoided)
            whole = slicing.whole_of(response.answer, span)
            if whole and slicing.is_same_version(whole, self._entry):
                return response
            response.close()
            if not whole and (response.answer.status == 206 or self._is_same(response)):
                raise NoRangesError
            self._without_it |= {response.server}
            is_last = len(self._without_it) == len(self._request.route.settings.origin)
            if is_last or response.server in avoided:
                raise await self._changed((whole or response.answer).length == self.slices.length)

    async def stream(self, start: int, end: int | None, sent: list[Stretch]) -> Body:
        """Those bytes, with no disk in between. Raises CutError.

        With no validator, the proof of one version is that it has all that was `sent` before.
        If nothing was, or the client has bytes from an earlier request, there is no proof.
        """
        if not self.slices.validator and (not sent or b"if-range" in self._request.headers):
            raise await self._changed()
        if self.slices.validator and end is not None:
            try:
                return await self._part((start, end))
            except NoRangesError:
                sent = []
        response = await self._ask({})
        try:
            if not self._is_same(response):
                raise await self._changed()
            return await self._skip(response, start, sent)
        except BaseException:
            response.close()
            raise

    async def check_end(self, stream: Body, excess: int) -> None:
        """At the stored length. With no length of its own, a longer version shows only here."""
        if excess or await stream.read():
            raise await self._changed()

    async def _skip(self, response: OriginResponse, start: int, sent: list[Stretch]) -> Body:
        offset, piece = 0, b""
        for begin, end, expected in (*sent, (start, start, 0)):
            checksum = 0
            while offset < end:
                if not (piece := piece or await response.read()):
                    raise await self._changed()
                had, piece = piece[: end - offset], piece[end - offset :]
                checksum = crc32(had[max(0, begin - offset) :], checksum)
                offset += len(had)
            if checksum != expected:
                raise await self._changed()
        if offset > start:
            raise broken("a slice was lost while it was being sent")
        response.put_back(piece)
        return response

    async def _ask(self, headers: Headers, avoids: frozenset[int] = frozenset()) -> OriginResponse:
        if not self._may_ask():
            raise OriginError(Reason.NOT_STORED)
        question = Question.fill(self._request, headers)
        question.avoids = avoids
        if b"content-encoding" in self._entry.headers():
            question.unpacks = False
        elif b"accept-encoding" not in self._entry.vary:  # an origin may compress and not say so
            question.headers[b"accept-encoding"] = b"identity"
        response = await self._origins.send(self._request, question)
        if has_failed(response.answer):
            response.close()
            raise OriginError(Reason.ORIGIN_STATUS)
        is_for_one = refuses_one_client(self._request, response.answer)
        if is_for_one or response.answer.status in BLAMES_THE_REQUEST:
            response.close()
            raise OddRequestError(Reason.PARTIAL if is_for_one else Reason.ORIGIN_STATUS)
        return response

    def _is_same(self, response: OriginResponse) -> bool:
        return slicing.is_same_version(response.answer, self._entry)

    async def _changed(self, is_only_renamed: bool = False) -> ChangedError:
        await self._on_change(is_only_renamed)
        return ChangedError()
