"""A fetch on a node with a disk, where an answer that is too large for memory goes into slices.

A client's miss is published with its head, so that all workers can follow its slices as they are
written. Where there is a copy to lose, or nobody waits, it is published when it is whole.

A good copy is not evicted for an answer that may yet be cut, until a client is being sent that.
"""

import secrets
import time
from collections.abc import Awaitable, Callable
from contextlib import closing, suppress
from functools import partial
from typing import Any

from msgspec.structs import replace

from swrproxy import limits
from swrproxy.disk.folder import SparedError
from swrproxy.disk.large import LargeAnswers
from swrproxy.disk.volume import DiskError
from swrproxy.disk.writer import Writer
from swrproxy.flights import checks
from swrproxy.flights.body import SharedBody
from swrproxy.flights.fetch import Fetch
from swrproxy.flights.flight import Cause, Flight
from swrproxy.flights.results import Shared
from swrproxy.origin.exchange import Inform
from swrproxy.origin.response import OriginResponse
from swrproxy.policy.bodies import Span
from swrproxy.policy.entry import Entry, Slices
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests.keys import variant_key
from swrproxy.policy.reuse.serving import is_open
from swrproxy.policy.storage import slicing, storing
from swrproxy.policy.syntax.fields import Headers


class LargeFetch(Fetch):
    def __init__(self, flight: Flight, *, large: LargeAnswers, **parts: Any) -> None:
        super().__init__(flight, **parts)
        self._large, self._volume = large, large.volume
        self._part: Span | None = None  # what the response holds, if that is not the whole
        self._takes_ranges = self._spares_the_copy = True

    async def _fetch(self, inform: Inform | None) -> None:
        """An export that is still arriving is the newest there is, however old its head."""
        request, copy = self._request, self._tiers.memory.latest(self._request, self._flight.copy)
        if (
            copy
            and copy.slices
            and not (copy.slices.validator or self._flight.is_forced)
            and copy.reusable
            and is_open(copy, request)
            and await self._large.is_arriving(copy.slices)
            and not await self._large.is_whole(copy.slices)
        ):
            key = variant_key(request, copy.vary)
            return await self._finish(Shared(copy, key, Reason.COLLAPSED, 0))
        with suppress(SparedError):
            return await super()._fetch(inform)
        # The disk cannot hold both. The copy makes way only if the origin gets to the end.
        assert self._response is not None
        left = self._large.largest
        while left > 0 and (piece := await self._response.read()):
            left -= len(piece)
        self._cut()
        self._spares_the_copy, self._part = False, None
        return await super()._fetch(inform)

    async def _ask(self, validators: Headers, inform: Inform | None) -> OriginResponse:
        """A client who wants a range has its slice asked for, and no more unless it is small."""
        wanted = slicing.first_wanted(self._request) if self._flight.cause is Cause.MISS else None
        if self._large.must_read_whole(self._request):
            self._takes_ranges = False
        if wanted is None or not self._takes_ranges:
            return await super()._ask(validators, inform)
        response = await super()._ask(validators | {b"range": slicing.range_of(wanted)}, inform)
        part, whole = response.answer, slicing.whole_of(response.answer, wanted)
        self._takes_ranges = whole is not None or part.status == 416
        if part.status not in (206, 416):
            return response
        if whole and b"content-encoding" not in whole.headers:
            is_sliced = self._is_large(whole) and self._has_room(whole) and slicing.validator(whole)
            if whole.length == part.length or (
                is_sliced and isinstance(self._assess(whole), Entry)
            ):
                response.answer = self._answer = whole
                self._part = None if whole.length == part.length else wanted
                return response
        response.close()
        return await super()._ask(validators, inform)

    def _is_large(self, answer: storing.Answer) -> bool:
        return (answer.length or 0) > self._tiers.largest_body(self._request)

    def _has_room(self, answer: storing.Answer) -> bool:
        fits = (
            checks.may_be_sliced(self._request, answer)
            and (answer.length or 0) <= self._large.largest
        )
        return fits or not self._is_large(answer)

    async def _receive(self, entry: Entry, response: OriginResponse) -> None:
        answer = response.answer
        if not self._is_large(answer):
            return await super()._receive(entry, response)
        has_ranges = self._takes_ranges and not self._request.body
        validator = slicing.validator(answer) if has_ranges else b""
        entry.is_compressible = False
        entry.slices = self._kept(answer, validator) or _new(answer.length, validator)
        slicing.name_version(entry, answer)
        start, end = await self._to_write(answer)
        with closing(await self._writer(entry, start, end)) as writer:
            try:
                await writer.begin()
            except DiskError:
                kept = None if self._part else response
                return await self._leave_unstored(Reason.DISK_FAILED, entry.status, kept)
            result = self._begin_result(entry)
            if validator:
                return await self._write_in_parts(result, writer, response)
            body = result.body = self._body = SharedBody(self._budget, answer.length)
            return await self._write_in_one_go(result, writer, body, response)

    async def _writer(self, entry: Entry, start: int, end: int | None) -> Writer:
        assert entry.slices is not None
        writer = Writer(self._volume, entry.slices, start, end, entry.requested)
        copy = self._flight.copy
        await self._large.sweeper.begin(entry.slices)
        may_spare = self._spares_the_copy and self._flight.result is None and self._has_fallback()
        if may_spare and copy and copy.slices and await self._large.is_whole(copy.slices):
            writer.spared = copy.slices.generation
        return writer

    async def _read(
        self, result: Shared, writer: Writer, response: OriginResponse, held_for: float
    ) -> bytes:
        """The next piece. Clients who wait are sent the answer once the fetch is `held_for` old."""
        has_clients = self._flight.waiters and not self._flight.is_background
        if has_clients and time.monotonic() >= self._began + held_for:
            writer.spared = ""
            await self._flight.announce(result)
        return await response.read()

    def _kept(self, answer: storing.Answer, validator: bytes) -> Slices | None:
        """An origin may send the same version whole, where it could have said 304."""
        copy = self._flight.copy
        if copy and copy.slices and validator and self._tiers.memory.is_valid(copy, self._request):
            is_same = copy.slices.validator == validator and slicing.is_same_version(answer, copy)
            return copy.slices if is_same else None
        return None

    async def _to_write(self, answer: storing.Answer) -> Span:
        """Of an answer with ranges, what nobody has asked for is left for when somebody does."""
        length, flight = answer.length or 0, self._flight
        if self._part:
            start, end = self._part
            return (start, min(end, length)) if end - start == limits.SLICE else (0, 0)
        if not (self._takes_ranges and slicing.validator(answer)) or self._request.body:
            return 0, length
        is_wanted = flight.cause is not Cause.MISS or self._request.method != b"HEAD"
        if flight.cause in (Cause.STALE, Cause.AHEAD) and flight.copy and flight.copy.slices:
            is_wanted = await self._large.is_whole(flight.copy.slices)
        return 0, length if is_wanted else 0

    @property
    def _publishes_early(self) -> bool:
        return self._flight.cause is Cause.MISS and not self._has_fallback()

    async def _write_in_parts(
        self, result: Shared, writer: Writer, response: OriginResponse
    ) -> None:
        async def write() -> None:
            with closing(writer), suppress(DiskError):
                await writer.take(partial(self._read, result, writer, response, 0))
            response.close()

        if self._publishes_early:
            storing_it = self._volume.tasks.spawn(self._store(result, b""))
            try:
                await write()
            finally:
                await storing_it
        else:
            await write()
            await self._store(result, b"")

    async def _outgrow(
        self, result: Shared, body: SharedBody, response: OriginResponse, reason: Reason
    ) -> None:
        """A body of unknown length has proved large."""
        if (
            not checks.may_be_sliced(self._request, response.answer)
            or body.length is not None
            or reason is Reason.TOO_SLOW
        ):
            return await super()._outgrow(result, body, response, reason)
        entry = result.entry
        entry.slices, entry.is_compressible = _new(None, b""), False
        slicing.name_version(entry, response.answer)
        with closing(await self._writer(entry, 0, None)) as writer:
            try:
                await writer.begin()
            except DiskError:
                return await super()._outgrow(result, body, response, Reason.DISK_FAILED)
            return await self._write_in_one_go(result, writer, body, response)

    async def _write_in_one_go(
        self, result: Shared, writer: Writer, body: SharedBody, response: OriginResponse
    ) -> None:
        """The flight's own readers have the body from memory too, in case the disk fails."""
        request, entry, tiers = self._request, result.entry, self._tiers
        assert entry.slices is not None
        body.read_behind = partial(self._large.read, entry.slices)
        self._volume.users[body] = entry.slices.generation
        # If it is cut, nothing can fetch the rest. So those who could have the copy wait for it.
        is_held = self._has_fallback() and not storing.must_flow(response.answer.headers)
        held_for = request.route.settings.origin_timeout if is_held else 0
        if self._publishes_early:
            await self._flight.announce(result)
        if self._publishes_early and tiers.memory.is_valid(begun := replace(entry), request):
            tiers.admit(request, begun)
            self._flight.record_copy(begun)  # so that it is withdrawn if the rest is not kept
            await tiers.save(request, begun, same_body=False)
            await self._finish(result)
        read = partial(self._read, result, writer, response, held_for)
        if reason := await self._write_all(writer, body, read):
            writer.close()
            return await super()._outgrow(result, body, response, reason)
        body.finish(is_whole=True)
        entry.slices = replace(entry.slices, length=body.end)
        return await self._store(result, b"")

    async def _store(self, result: Shared, body: bytes) -> None:
        await super()._store(result, body)
        if result.entry.slices and result.reason in (Reason.STORED, Reason.REVALIDATED):
            await self._large.sweeper.keep(self._request, result.entry)

    async def _write_all(
        self, writer: Writer, body: SharedBody, read: Callable[[], Awaitable[bytes]]
    ) -> Reason | None:
        try:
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
                    return None
        except DiskError:
            return Reason.DISK_FAILED
        return Reason.TOO_LARGE


def _new(length: int | None, validator: bytes) -> Slices:
    return Slices(secrets.token_hex(16), length, validator)
