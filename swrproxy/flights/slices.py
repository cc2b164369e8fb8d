"""A fetch's way to the disk, where an answer that is too large for memory goes into slices.

A client's miss is published with its head, so that all workers can follow its slices as they are
written. Where there is a copy to lose, or nobody waits, it is published when it is whole.

A good copy is not evicted for an answer that may yet be cut, until a client is being sent that.
"""

import asyncio
import secrets
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from swrproxy import limits
from swrproxy.disk.folder import SparedError
from swrproxy.disk.large import LargeAnswers
from swrproxy.disk.volume import DiskError
from swrproxy.disk.writer import Writer
from swrproxy.entries.tiers import Tiers
from swrproxy.flights import checks
from swrproxy.flights.body import SharedBody
from swrproxy.flights.flight import Cause, Flight
from swrproxy.flights.results import Result, Retry, Stored, Streaming
from swrproxy.origin.errors import OriginError
from swrproxy.origin.response import OriginResponse
from swrproxy.policy.bodies import Span
from swrproxy.policy.entry import Entry, Slices
from swrproxy.policy.reasons import Reason
from swrproxy.policy.reuse.serving import is_open
from swrproxy.policy.storage import slicing
from swrproxy.policy.storage.answers import Answer, must_flow
from swrproxy.policy.syntax.fields import Headers
from swrproxy.tasks import Clock


class SliceFill:
    def __init__(self, flight: Flight, large: LargeAnswers, tiers: Tiers, clock: Clock) -> None:
        self.part: Span | None = None  # what the response holds, if that is not the whole
        self._flight, self._request = flight, flight.request
        self._large, self._tiers, self._clock = large, tiers, clock
        self._takes_ranges = self._spares_the_copy = True
        self._asked = 0.0
        self._writing: asyncio.Task[None] | None = None  # goes on after the entry is stored

    async def arriving(self) -> Entry | None:
        """An export that is still arriving is the newest there is, however old its head."""
        copy = self._flight.copy
        if not (copy and copy.slices and copy.reusable and is_open(copy, self._request)):
            return None
        if copy.slices.validator or self._flight.purpose.is_forced:
            return None
        is_arriving = await self._large.is_arriving(copy.slices)
        return copy if is_arriving and not await self._large.is_whole(copy.slices) else None

    async def ask(
        self,
        send: Callable[[Headers], Awaitable[OriginResponse]],
        validators: Headers,
        assess: Callable[[Answer], Entry | Reason],
    ) -> OriginResponse:
        """A client who wants a range has its slice asked for, and no more unless it is small."""
        request, self.part, self._asked = self._request, None, time.monotonic()
        wanted = slicing.first_wanted(request) if self._flight.is_miss else None
        if self._large.must_read_whole(request):
            self._takes_ranges = False
        if wanted is None or not self._takes_ranges:
            return await send(validators)
        response = await send(validators | {b"range": slicing.range_of(wanted)})
        part, whole = response.answer, slicing.whole_of(response.answer, wanted)
        self._takes_ranges = whole is not None or part.status == 416
        if part.status not in (206, 416):
            return response
        if whole and b"content-encoding" not in whole.headers:
            is_sliced = self._is_large(whole) and checks.fits(self._tiers, request, whole)
            if whole.length == part.length or (
                is_sliced and slicing.validator(whole) and isinstance(assess(whole), Entry)
            ):
                response.answer = whole
                self.part = None if whole.length == part.length else wanted
                return response
        response.close()
        return await send(validators)

    def _is_large(self, answer: Answer) -> bool:
        return (answer.length or 0) > self._tiers.largest_body(self._request)

    def takes(self, answer: Answer, refusal: Reason) -> bool:
        """Whether a body that memory has refused for this reason goes to the disk."""
        has_grown = answer.length is None and refusal is not Reason.TOO_SLOW
        return (has_grown or self._is_large(answer)) and checks.may_be_sliced(self._request, answer)

    async def write(
        self, entry: Entry, body: SharedBody, response: OriginResponse
    ) -> Reason | Retry | None:
        """None if the entry may now be stored; or why not; or that it must be fetched again."""
        with suppress(SparedError):
            return await self._write(entry, body, response)
        # The disk cannot hold both. The copy makes way only if the origin gets to the end.
        left = self._large.largest
        while left > 0 and (piece := await response.read()):
            left -= len(piece)
        self._spares_the_copy = False
        return Retry()

    async def _write(
        self, entry: Entry, body: SharedBody, response: OriginResponse
    ) -> Reason | None:
        answer = response.answer
        has_ranges = self._takes_ranges and not self._request.body
        validator = slicing.validator(answer) if has_ranges else b""
        new = Slices(secrets.token_hex(16), answer.length, validator)
        entry.slices, entry.is_compressible = self._same_version(answer, validator) or new, False
        slicing.name_version(entry, answer)
        start, end = await self._to_write(answer.length or 0) if validator else (0, answer.length)
        writer = Writer(self._large.volume, entry.slices, start, end, entry.requested)
        try:
            await self._begin(writer, entry.slices)
            if not validator:
                return await self._write_in_one_go(entry, writer, body, response)
            if not self._publishes_early:
                await self._write_in_parts(entry, writer, response)
                return None
            self._writing = self._large.volume.tasks.spawn(self._write_on(entry, writer, response))
            self._writing.add_done_callback(lambda _: writer.close())
            return None
        except DiskError:
            return Reason.DISK_FAILED
        finally:
            if not self._writing:
                writer.close()

    async def finish(self, result: Result) -> None:
        if isinstance(result, Stored) and result.entry.slices:
            await self._large.sweeper.keep(self._request, result.entry)
        if self._writing:
            await self._writing

    @property
    def _publishes_early(self) -> bool:
        return self._flight.is_miss and not self._flight.has_fallback(self._clock())

    def _same_version(self, answer: Answer, validator: bytes) -> Slices | None:
        """An origin may send the same version whole, where it could have said 304."""
        copy = self._flight.copy
        if copy and copy.slices and validator and self._tiers.memory.is_valid(copy, self._request):
            is_same = copy.slices.validator == validator and slicing.is_same_version(answer, copy)
            return copy.slices if is_same else None
        return None

    async def _to_write(self, length: int) -> Span:
        """Of an answer with ranges, what nobody has asked for is left for when somebody does."""
        flight, copy = self._flight, self._flight.copy
        if self.part:
            start, end = self.part
            return (start, min(end, length)) if end - start == limits.SLICE else (0, 0)
        is_wanted = not flight.is_miss or self._request.method != b"HEAD"
        if flight.purpose.cause in (Cause.STALE, Cause.AHEAD) and copy and copy.slices:
            is_wanted = await self._large.is_whole(copy.slices)
        return 0, length if is_wanted else 0

    async def _begin(self, writer: Writer, slices: Slices) -> None:
        flight, copy = self._flight, self._flight.copy
        await self._large.sweeper.begin(slices)
        may_spare = self._spares_the_copy and not flight.streaming
        may_spare &= flight.has_fallback(self._clock())
        if may_spare and copy and copy.slices and await self._large.is_whole(copy.slices):
            writer.spared = copy.slices.generation
        await writer.begin()

    async def _read(
        self, streaming: Streaming, writer: Writer, response: OriginResponse, held_for: float
    ) -> bytes:
        """The next piece. Clients who wait are sent the answer once the fetch is `held_for` old."""
        has_clients = self._flight.waiters and not self._flight.is_background
        if has_clients and time.monotonic() >= self._asked + held_for:
            writer.spared = ""
            await self._flight.stream(streaming)
        return await response.read()

    async def _write_in_parts(self, entry: Entry, writer: Writer, response: OriginResponse) -> None:
        """What the disk does not take is fetched by range when it is needed."""
        streaming = Streaming(entry, Reason.STORED, entry.status)
        with suppress(DiskError):
            await writer.take(partial(self._read, streaming, writer, response, 0))
        response.close()

    async def _write_on(self, entry: Entry, writer: Writer, response: OriginResponse) -> None:
        with suppress(OriginError):
            await self._write_in_parts(entry, writer, response)

    async def _write_in_one_go(
        self, entry: Entry, writer: Writer, body: SharedBody, response: OriginResponse
    ) -> Reason | None:
        """The flight's own readers have the body from memory too, in case the disk fails."""
        flight, request, tiers = self._flight, self._request, self._tiers
        assert entry.slices is not None
        body.read_behind = partial(self._large.read, entry.slices)
        self._large.volume.users[body] = entry.slices.generation
        # If it is cut, nothing can fetch the rest. So those who could have the copy wait for it.
        is_held = flight.has_fallback(self._clock())
        is_held &= not must_flow(response.answer.headers)
        held_for = request.route.settings.origin_timeout if is_held else 0
        streaming = Streaming(entry, Reason.STORED, entry.status, body)
        if self._publishes_early:
            await flight.stream(streaming)
        if self._publishes_early and tiers.memory.is_valid(begun := replace(entry), request):
            tiers.admit(request, begun)
            flight.copy = begun  # so that it is withdrawn if the rest is not kept
            await tiers.save(request, begun)
            await flight.finish(None, self._clock())
        read = partial(self._read, streaming, writer, response, held_for)
        while body.end <= self._large.largest:
            if writer.offset < body.end:
                if writer.is_done:  # its next slice could not be claimed
                    return Reason.DISK_FAILED
                await writer.write(await body.read(writer.offset) or b"")
                body.let_go_before(writer.offset)
            elif piece := b"" if body.is_whole else await read():
                body.append(piece)
            else:
                if not writer.is_done:
                    await writer.finish_slice()
                body.finish(is_whole=True)
                entry.slices = replace(entry.slices, length=body.end)
                return None
        return Reason.TOO_LARGE
