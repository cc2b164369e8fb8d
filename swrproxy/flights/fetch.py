"""One flight from start to end: win the lease, ask the origin, tell the waiters, store the answer.

Every fill takes this path: a client's miss, a refresh, warming, and a queue worker's job. However
it ends, cancellation included, the flight gets a result, the lease is let go, and the origin's
response is closed or handed to the one client whose it is.
"""

import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from swrproxy import limits
from swrproxy.entries.compressor import Compressor
from swrproxy.entries.markers import Markers
from swrproxy.entries.tiers import Tiers
from swrproxy.flights import checks
from swrproxy.flights.body import Budget, SharedBody
from swrproxy.flights.election import Election
from swrproxy.flights.flight import Flight, UnwantedError
from swrproxy.flights.reporter import Reporter
from swrproxy.flights.results import Failed, Private, Result, Retry, Shared, Stored, Streaming
from swrproxy.origin.errors import OriginError
from swrproxy.origin.exchange import Question
from swrproxy.origin.origins import Origins
from swrproxy.origin.response import OriginResponse
from swrproxy.policy.entry import Entry, HitForPass, Marker
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests.variants import variant_key
from swrproxy.policy.reuse.serving import is_open
from swrproxy.policy.storage import revalidation, slicing, storing, varying
from swrproxy.policy.storage.answers import (
    BLAMES_THE_REQUEST,
    Answer,
    has_failed,
    refuses_one_client,
)
from swrproxy.policy.syntax.directives import retry_after
from swrproxy.policy.syntax.fields import Headers
from swrproxy.tasks import Clock

if TYPE_CHECKING:
    from swrproxy.flights.slices import SliceFill

_LIVE_LEASE_TIME = 0.25  # other processes cannot follow a body in memory, so they fetch their own


@dataclass(slots=True)
class Fetch:
    flight: Flight
    slices: "SliceFill | None"  # takes the bodies that are too large for memory
    tiers: Tiers
    markers: Markers
    election: Election
    origins: Origins
    budget: Budget
    compressor: Compressor
    reporter: Reporter
    clock: Clock
    _position: int = field(default=0, init=False)  # in the ledger, when the origin was asked
    _body: SharedBody | None = field(default=None, init=False)

    async def run(self) -> None:
        result: Result = Failed(Reason.INTERNAL_ERROR, 500)
        try:
            result = await self.election.run(self.flight) or await self._fetch()
        finally:
            try:
                await self._settle(result)
            finally:
                self._cut()

    async def _fetch(self) -> Result:
        flight, began = self.flight, time.monotonic()
        flight.copy = self.tiers.memory.latest(flight.request, flight.copy)
        if self.slices and (arriving := await self.slices.arriving()):
            return Shared(arriving, Reason.COLLAPSED, 0)
        self.reporter.refresh(flight, "started")
        try:
            result: Shared | Private | Failed = await self._get_answer()
        except OriginError as error:
            result = await self._failed(error)
        except UnwantedError:
            self.reporter.dropped(flight)
            return Retry()
        self.reporter.fetched(flight, result, time.monotonic() - began)
        return result

    async def _get_answer(self) -> Shared | Private:
        """Ask the origin, conditionally if there is a copy that it could confirm."""
        request, copy = self.flight.request, self.flight.copy
        self._position = self.tiers.memory.purges.position
        copy = copy if copy and is_open(copy, request) else None
        validators = revalidation.validators(request, copy, self.clock())
        response = await self._ask(validators)
        if response.answer.status == 304 and copy and validators:
            response.close()
            if revalidation.confirms(response.answer, copy):
                return self._freshen(copy, revalidation.freshened(copy, response.answer))
            response = await self._ask({})
        return await self._admit(response)

    async def _ask(self, validators: Headers) -> OriginResponse:
        if self.slices:
            return await self.slices.ask(self._send, validators, self._assess)
        return await self._send(validators)

    async def _send(self, headers: Headers) -> OriginResponse:
        flight = self.flight
        question = Question.fill(flight.request, headers, flight.purpose.inform)
        if (
            flight.request.route.has_rates
            or not self.origins.of(flight.request.route).limiter.is_free
        ):
            async with flight.unless_unwanted() as question.on_send:
                flight.response = await self.origins.send(flight.request, question, flight)
        else:  # it is sent at once
            flight.response = await self.origins.send(flight.request, question, flight)
        return flight.response

    def _assess(self, answer: Answer) -> Entry | Reason:
        request, memory = self.flight.request, self.tiers.memory
        known = memory.variants(request)
        entry = storing.assess(request, answer, known.vary if known else ())
        if isinstance(entry, Reason):
            return entry
        entry.position = self._position
        if known and request.route.vary:
            varying.keep_vary(entry, known.vary, memory.other_variants(request), self.clock())
        return entry

    def _freshen(self, copy: Entry, answer: Answer) -> Shared | Private:
        entry = self._assess(answer)
        if isinstance(entry, Reason):
            return Private(entry, answer.status, None, self._hit_for_pass(entry, answer.status))
        if not self.tiers.memory.is_valid(copy, self.flight.request):
            entry.tags = copy.tags  # the purge holds even if the 304 has dropped its tag
        entry.has_made_up_etag = copy.has_made_up_etag
        if copy.slices:
            entry.slices, entry.is_compressible = copy.slices, False
        entry.body_received, entry.body_cost = revalidation.body_time(copy), copy.cost
        return self._keep_in_memory(entry, copy.body, Reason.REVALIDATED, 304)

    async def _admit(self, response: OriginResponse) -> Shared | Private:
        """Decide by the answer's head whether its body is worth reading."""
        request, answer, status = self.flight.request, response.answer, response.answer.status
        if refuses_one_client(request, answer):
            return Private(Reason.STATUS, status, answer)
        verdict = self._assess(answer)
        if (
            (isinstance(verdict, Reason) or status in BLAMES_THE_REQUEST)
            and self.flight.has_fallback(self.clock())
            and (reason := await checks.spares_the_copy(request, response))
        ):
            return Private(reason, status, answer, self._backoff(reason, status))
        if verdict is Reason.STATUS and status == 202:  # "not yet"
            return Private(verdict, status, answer, self._backoff(verdict, status))
        if isinstance(verdict, Entry) and not checks.fits(self.tiers, request, answer):
            verdict = Reason.TOO_LARGE
        if isinstance(verdict, Entry) and await checks.has_form_token(request, response):
            verdict = Reason.NEW_SESSION
        if has_failed(answer) and not self._may_store_failure(verdict):
            return await self._answered_with_error(verdict, answer)
        if isinstance(verdict, Reason):
            return Private(verdict, status, answer, self._hit_for_pass(verdict, status))
        return await self._receive(verdict, response)

    async def _receive(self, entry: Entry, response: OriginResponse) -> Shared | Private:
        """Read the body into memory, or into slices on disk once it proves too large for that."""
        request, answer, status = self.flight.request, response.answer, entry.status
        self.tiers.memory.learn_vary(request, entry.vary)
        self.flight.open_to(variant_key(request, entry.vary))
        body = self._body = SharedBody(self.budget, answer.length)
        refusal = await self._read_into_memory(entry, body, response)
        if refusal is None:
            return await self._inspect(entry, body, response)
        if self.slices and self.slices.takes(answer, refusal):
            written = await self.slices.write(entry, body, response)
            if written is None:
                return self._keep_in_memory(entry, b"", Reason.STORED, status)
            if isinstance(written, Retry):
                self._cut()
                return await self._get_answer()
            refusal = written
            if not body.end:  # so the response is still untouched
                whole = None if self.slices.part else answer
                return Private(refusal, status, whole, self._hit_for_pass(refusal, status))
        if refusal is Reason.BUFFERS_FULL:
            return Shared(entry, refusal, status, body, self._backoff(refusal, 503))
        return Shared(entry, refusal, status, body, self._hit_for_pass(refusal, status))

    async def _read_into_memory(
        self, entry: Entry, body: SharedBody, response: OriginResponse
    ) -> Reason | None:
        """Read the body to its end, or until there is a reason not to keep it."""
        flight, answer = self.flight, response.answer
        largest = self.tiers.largest_body(flight.request)
        if (answer.length or 0) > largest:
            return Reason.TOO_LARGE
        if (whole := response.take_whole()) is not None:
            body.append(whole)
            body.finish(is_whole=True)
        elif not body.reserve():
            return Reason.BUFFERS_FULL
        elif checks.may_stream(flight.request, answer, flight.has_fallback(self.clock())):
            if flight.lease and flight.is_miss and slicing.is_live(answer):
                flight.lease.release_in(_LIVE_LEASE_TIME)
            await flight.stream(Streaming(entry, Reason.STORED, entry.status, body))
        deadline = time.monotonic() + flight.request.route.settings.origin_timeout
        while body.end <= largest:
            if response.is_endless and await response.is_silent_for(deadline - time.monotonic()):
                return Reason.TOO_SLOW
            if body.is_whole or not (piece := await response.read()):
                return None
            body.append(piece)
            # Small bodies are stored whatever the large ones hold.
            if body.end > max(256 * limits.KIB, body.reserved) and self.budget.is_spent:
                return Reason.BUFFERS_FULL
            if time.monotonic() > deadline:
                if not flight.streaming:
                    raise OriginError(Reason.ORIGIN_TIMEOUT)
                return Reason.TOO_SLOW
        return Reason.TOO_LARGE

    async def _inspect(self, entry: Entry, body: SharedBody, response: OriginResponse) -> Shared:
        request, answer = self.flight.request, response.answer
        status, contents = entry.status, body.contents()
        await checks.validate(request, answer, contents)
        body.finish(is_whole=True)
        if await checks.is_broken_stream(request, response, contents):
            reason = Reason.EVENT_STREAM
            return Shared(entry, reason, status, body, self._backoff(reason, status))
        if await checks.has_graphql_errors(request, answer, contents):
            reason = Reason.GRAPHQL_ERRORS
            return Shared(entry, reason, status, body, self._backoff(reason, status))
        if await checks.has_session_links(request, answer, contents):
            reason = Reason.NEW_SESSION
            return Shared(entry, reason, status, body, self._hit_for_pass(reason, status))
        await checks.add_etag(request, entry, contents)
        return self._keep_in_memory(entry, contents, Reason.STORED, status)

    def _keep_in_memory(self, entry: Entry, body: bytes, reason: Reason, status: int) -> Shared:
        """Put it in the memory tier. `_settle` writes it to the store, once the waiters have it."""
        request = self.flight.request
        storing.complete(request, entry, body, self.clock())
        # Its lifetime has just moved, so soft purges that a waiter has applied must apply again.
        entry.position = self._position
        if not self.tiers.memory.is_valid(entry, request):
            return Shared(entry, Reason.PURGED, status)
        if not self.tiers.admit(request, entry):
            marker = self._hit_for_pass(Reason.TOO_LARGE, entry.status)
            return Shared(entry, Reason.TOO_LARGE, status, None, marker)
        self.markers.set(request, None)
        self.compressor.consider(request, entry)
        return Stored(entry, reason, status)

    def _hit_for_pass(self, reason: Reason, status: int) -> Marker:
        """The answer may not be stored, and outdates the copy."""
        request, response = self.flight.request, self.flight.response
        cause = storing.cause(request.route, reason, response.answer if response else None)
        return self.markers.uncacheable(request, reason, status, cause)

    def _backoff(self, reason: Reason, status: int) -> Marker:
        """The answer says nothing of the page, so the copy stays."""
        return self.markers.failed(self.flight.request, reason, status if status >= 400 else 502)

    def _may_store_failure(self, verdict: Entry | Reason) -> bool:
        """An error with a lifetime of its own is cached, but never in place of a good copy."""
        if not isinstance(verdict, Entry) or not verdict.reusable:
            return False
        copy, variants = self.flight.copy, self.tiers.memory.variants(self.flight.request)
        if variants and variants.vary != verdict.vary:
            return False
        return not (copy and storing.outranks(copy, verdict, self.clock()))

    async def _answered_with_error(
        self, verdict: Entry | Reason, answer: Answer
    ) -> Shared | Private:
        reason, pause = Reason.ORIGIN_STATUS, retry_after(answer.headers, self.clock())
        marker = self.markers.failed(self.flight.request, reason, answer.status, pause)
        await self._look_for_fallback()
        if isinstance(verdict, Reason):
            return Private(reason, answer.status, answer, marker)
        self._body = SharedBody(self.budget, answer.length)
        return Shared(verdict, reason, answer.status, self._body, marker)

    async def _failed(self, error: OriginError) -> Failed:
        self._cut()
        reason, status, pause = error.reason, error.status, error.retry_after
        marker = self.markers.failed(self.flight.request, reason, status, pause, error.cause)
        await self._look_for_fallback()
        return Failed(reason, status, str(error), marker, pause)

    async def _look_for_fallback(self) -> None:
        """The store may have a copy by now, or have been unreachable when the waiters looked."""
        if self.flight.waiters and not self.flight.has_fallback(self.clock()):
            self.flight.copy = await self.tiers.load(self.flight.request)

    async def _settle(self, result: Result) -> None:
        """Tell the waiters, then the store; let go of the key; and pass on the rest of the body."""
        flight, request, tiers = self.flight, self.flight.request, self.tiers
        is_outdated = isinstance(result.marker, HitForPass)
        outdated = tiers.invalidate(request, flight.copy) if is_outdated else None
        try:
            await flight.close(result)
            if not isinstance(result, Shared):
                self._cut()
            if outdated:
                await tiers.delete(request, outdated)
            if isinstance(result, Stored) and (not flight.lease or await flight.lease.confirm()):
                await tiers.save(request, result.entry, same_body=result.status == 304)
        finally:
            await flight.finish(result.marker, self.clock())
        if isinstance(result, Shared) and result.body and flight.response:
            with suppress(OriginError):
                await result.body.pour(flight.response)
        if self.slices:
            await self.slices.finish(result)

    def _cut(self) -> None:
        if self._body:
            self._body.finish(is_whole=False)
        if self.flight.response:
            self.flight.response.close()
