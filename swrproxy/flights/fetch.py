"""One flight from start to end: win the lease, ask the origin, tell the waiters, store the answer.

Every fill takes this path: a client's miss, a refresh, warming, and a queue worker's job. However
it ends, cancellation included, the flight gets a result, the lease is let go, and the origin's
response is closed or handed to the one client whose it is.
"""

import time
from contextlib import suppress

from swrproxy import limits
from swrproxy.entries.compressor import Compressor
from swrproxy.entries.markers import Markers
from swrproxy.entries.tiers import Tiers
from swrproxy.flights import checks
from swrproxy.flights.body import Budget, SharedBody
from swrproxy.flights.election import Election
from swrproxy.flights.flight import Cause, Flight, Stage
from swrproxy.flights.reporter import Reporter
from swrproxy.flights.results import Failed, Private, Result, Shared
from swrproxy.origin.errors import OriginError
from swrproxy.origin.exchange import Inform, Question
from swrproxy.origin.origins import Origins
from swrproxy.origin.response import OriginResponse
from swrproxy.policy.entry import Entry, Marker
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests.keys import variant_key
from swrproxy.policy.reuse.serving import is_open, may_serve_on_error
from swrproxy.policy.storage import revalidation, slicing, storing
from swrproxy.policy.syntax.directives import retry_after
from swrproxy.policy.syntax.fields import Headers
from swrproxy.tasks import Clock

_LIVE_LEASE_TIME = 0.25  # other processes cannot follow a body in memory, so they fetch their own


class Fetch:
    def __init__(
        self,
        flight: Flight,
        *,
        tiers: Tiers,
        markers: Markers,
        election: Election,
        origins: Origins,
        budget: Budget,
        compressor: Compressor,
        reporter: Reporter,
        clock: Clock,
    ) -> None:
        self._flight, self._request = flight, flight.request
        self._tiers, self._markers, self._election, self._origins = (
            tiers,
            markers,
            election,
            origins,
        )
        self._budget, self._reporter, self._clock = budget, reporter, clock
        self._compressor = compressor
        self._lease = None if flight.is_solo else markers.lease(flight.request)
        self._began = 0.0
        self._position = 0  # in the ledger of purges, when the origin was asked
        self._response: OriginResponse | None = None
        self._answer: storing.Answer | None = None
        self._body: SharedBody | None = None

    async def run(self, inform: Inform | None) -> None:
        try:
            if self._lease and (result := await self._election.run(self._flight, self._lease)):
                await self._finish(result)
            else:
                await self._fetch(inform)
        except OriginError as error:
            await self._fail(error)
        finally:
            self._cut()
            await self._finish(Failed(Reason.INTERNAL_ERROR, 500))

    async def _fetch(self, inform: Inform | None) -> None:
        request, flight = self._request, self._flight
        self._position = self._tiers.memory.purges.position
        flight.record_copy(copy := self._tiers.memory.latest(request, flight.copy))
        self._began = time.monotonic()
        self._reporter.refresh(flight, "started")
        previous = copy if copy and is_open(copy, request) else None
        validators = revalidation.validators(request, previous, self._clock())
        response = await self._ask(validators, inform)
        if response.answer.status == 304 and previous and validators:
            response.close()
            if revalidation.confirms(response.answer, previous):
                return await self._confirmed(
                    previous, revalidation.freshened(previous, response.answer)
                )
            response = await self._ask({}, inform)
        answer = response.answer
        verdict = self._assess(answer)
        may_spare = isinstance(verdict, Reason) or answer.status in storing.BLAMES_THE_REQUEST
        if (
            may_spare
            and self._has_fallback()
            and (why := await checks.spares_the_copy(request, response))
        ):
            return await self._leave_the_copy(Private(why, answer.status, response))
        if verdict is Reason.STATUS and answer.status == 202:  # "not yet"
            return await self._leave_the_copy(Private(verdict, answer.status, response))
        if isinstance(verdict, Entry) and not self._has_room(answer):
            verdict = Reason.TOO_LARGE
        if isinstance(verdict, Entry) and await checks.has_form_token(request, response):
            verdict = Reason.NEW_SESSION
        if storing.has_failed(answer) and not self._may_store_failure(verdict):
            return await self._pass_on_failure(verdict, response)
        if isinstance(verdict, Reason):
            return await self._leave_unstored(verdict, answer.status, response)
        return await self._receive(verdict, response)

    async def _ask(self, validators: Headers, inform: Inform | None) -> OriginResponse:
        question = Question.fill(self._request, validators, inform)
        self._response = await self._origins.send(self._request, question, self._flight)
        self._answer = self._response.answer
        return self._response

    def _has_room(self, answer: storing.Answer) -> bool:
        return (answer.length or 0) <= self._tiers.largest_body(self._request)

    def _assess(self, answer: storing.Answer) -> Entry | Reason:
        request, known = self._request, self._tiers.memory.variants(self._request)
        verdict = storing.assess(request, answer, known.vary if known else ())
        # A key has one list of names, and a shorter one would displace the other variants.
        shared = {*known.vary} if known and request.route.vary else set()
        if isinstance(verdict, Entry) and not shared.issubset(verdict.vary):
            others = self._tiers.memory.other_variants(request)
            usable = (other for other in others if self._clock() < other.usable_until)
            said = {name for other in usable for name in storing.named_by_vary(other.headers())}
            names = (said & shared).union(verdict.vary)
            verdict.vary = storing.interned(tuple(sorted(names)))
        return verdict

    async def _leave_the_copy(self, result: Private | Shared) -> None:
        """The answer goes to its client, displaces nothing, and makes the key back off."""
        self._report("failed", reason=result.reason, status=result.status)
        status = result.status if result.status >= 400 else 502
        await self._finish(result, self._markers.failed(self._request, result.reason, status))

    async def _confirmed(self, previous: Entry, answer: storing.Answer) -> None:
        verdict = self._assess(answer)
        if isinstance(verdict, Reason):
            return await self._leave_unstored(verdict, answer.status)
        if not self._tiers.memory.is_valid(previous, self._request):
            verdict.tags = previous.tags  # the purge holds even if the 304 has dropped its tag
        verdict.has_made_up_etag = previous.has_made_up_etag
        if previous.slices:
            verdict.slices, verdict.is_compressible = previous.slices, False
        verdict.body_received, verdict.body_cost = revalidation.body_time(previous), previous.cost
        result = self._shared(verdict, Reason.REVALIDATED, 304)
        return await self._store(result, previous.body)

    async def _receive(self, entry: Entry, response: OriginResponse) -> None:
        request, flight, answer = self._request, self._flight, response.answer
        result = self._begin_result(entry)
        body = result.body = self._body = SharedBody(self._budget, response.answer.length)
        if (whole := response.take_whole()) is not None:
            body.append(whole)
            body.finish(is_whole=True)
        elif not body.reserve():
            return await self._outgrow(result, body, response, Reason.BUFFERS_FULL)
        elif not checks.need_whole_body(request, answer) and (
            storing.must_flow(answer.headers) or slicing.is_live(answer) or not self._has_fallback()
        ):
            if self._lease and flight.cause is Cause.MISS and slicing.is_live(answer):
                self._lease.release_in(_LIVE_LEASE_TIME)
            await flight.announce(result)  # otherwise they wait, in case the rest is bad
        if reason := await self._collect(body, response):
            return await self._outgrow(result, body, response, reason)
        contents = body.contents()
        await checks.validate(request, answer, contents)
        body.finish(is_whole=True)
        if await checks.has_graphql_errors(request, answer, contents):
            result.reason = Reason.GRAPHQL_ERRORS
            return await self._leave_the_copy(result)
        if await checks.has_session_links(request, answer, contents):
            result.reason = Reason.NEW_SESSION
            return await self._leave_unstored(result.reason, entry.status, result=result)
        await checks.add_etag(request, entry, contents)
        return await self._store(result, contents)

    def _begin_result(self, entry: Entry) -> Shared:
        result = self._shared(entry, Reason.STORED, entry.status)
        self._tiers.memory.learn_vary(self._request, entry.vary)
        self._flight.open_to(result.key)
        return result

    async def _outgrow(
        self, result: Shared, body: SharedBody, response: OriginResponse, reason: Reason
    ) -> None:
        """The body is not kept, and goes on to those who read it."""
        result.reason = reason
        await self._leave_unstored(reason, result.entry.status, result=result)
        await body.pour(response)

    async def _collect(self, body: SharedBody, response: OriginResponse) -> Reason | None:
        """Read the body to its end, or until there is a reason not to keep it."""
        largest = self._tiers.largest_body(self._request)
        deadline = time.monotonic() + self._request.route.settings.origin_timeout
        while body.end <= largest:
            if body.is_whole or not (piece := await response.read()):
                return None
            body.append(piece)
            # Small bodies are stored whatever the large ones hold.
            if body.end > max(256 * limits.KIB, body.reserved) and self._budget.is_spent:
                return Reason.BUFFERS_FULL
            if time.monotonic() > deadline:
                if self._flight.result is None:
                    raise OriginError(Reason.ORIGIN_TIMEOUT)
                return Reason.TOO_SLOW
        return Reason.TOO_LARGE

    async def _store(self, result: Shared, body: bytes) -> None:
        request, entry, tiers = self._request, result.entry, self._tiers
        storing.complete(request, entry, body, self._clock())
        # Its lifetime has just moved, so soft purges that a waiter has applied must apply again.
        result.body, entry.position = None, self._position
        if not tiers.memory.is_valid(entry, request):
            result.reason = Reason.PURGED
            self._report("failed", reason=result.reason)
            return await self._finish(result)
        if not tiers.admit(request, entry):
            result.reason = Reason.TOO_LARGE
            return await self._leave_unstored(result.reason, entry.status, result=result)
        self._markers.set(request, None)
        self._compressor.consider(request, entry)
        if result.status != 304:
            self._reporter.fetched(entry)
        self._report("succeeded", reason=result.reason, status=result.status)
        await self._close(result)
        if self._lease is None or await self._lease.confirm():
            await tiers.save(request, entry, same_body=result.status == 304)
        return await self._finish(result)

    async def _leave_unstored(
        self,
        reason: Reason,
        status: int,
        response: OriginResponse | None = None,
        result: Result | None = None,
    ) -> None:
        """The origin answered, and the answer is not stored."""
        request = self._request
        self._report("failed", reason=reason, status=status)
        if reason is Reason.BUFFERS_FULL:
            backoff = self._markers.failed(request, reason, 503)
            return await self._finish(result or Private(reason), backoff)
        self._reporter.not_stored(self._flight, reason)
        marker = self._markers.uncacheable(
            request, reason, status, storing.cause(reason, self._answer)
        )
        outdated = self._tiers.invalidate(request, self._flight.copy)
        await self._close(result or Private(reason, status, response))
        if outdated:
            await self._tiers.delete(request, outdated)
        return await self._finish(Private(reason), marker)

    def _may_store_failure(self, verdict: Entry | Reason) -> bool:
        """An error with a lifetime of its own is cached, but never in place of a good copy."""
        if not isinstance(verdict, Entry) or not verdict.reusable:
            return False
        copy, variants = self._flight.copy, self._tiers.memory.variants(self._request)
        if variants and variants.vary != verdict.vary:
            return False
        return not (copy and storing.outranks(copy, verdict, self._clock()))

    async def _pass_on_failure(self, verdict: Entry | Reason, response: OriginResponse) -> None:
        status, reason = response.answer.status, Reason.ORIGIN_STATUS
        pause = retry_after(response.answer.headers, self._clock())
        marker = self._markers.failed(self._request, reason, status, pause)
        self._report("failed", reason=reason, status=status)
        await self._look_for_fallback()
        if isinstance(verdict, Reason):
            return await self._finish(Private(reason, status, response), marker)
        result = self._shared(verdict, reason, status)
        body = result.body = self._body = SharedBody(self._budget, response.answer.length)
        await self._finish(result, marker)
        with suppress(OriginError):
            await body.pour(response)
        return None

    async def _fail(self, error: OriginError) -> None:
        self._cut()
        if self._flight.stage is Stage.FINISHED:
            return
        self._report("failed", reason=error.reason, error=error)
        marker = self._markers.failed(self._request, error.reason, error.status, cause=error.cause)
        if marker.failures == 1:
            self._reporter.first_failure(self._flight, error)
        self._flight.record_failure(failure := Failed(error.reason, error.status, str(error)))
        await self._look_for_fallback()
        await self._finish(failure, marker)

    async def _look_for_fallback(self) -> None:
        """The store may have a copy by now, or have been unreachable when the waiters looked."""
        if self._flight.waiters and not self._has_fallback():
            self._flight.record_copy(await self._tiers.load(self._request))

    def _has_fallback(self) -> bool:
        copy = self._flight.copy
        return bool(copy and may_serve_on_error(copy, self._request, self._clock()))

    def _shared(self, entry: Entry, reason: Reason, status: int) -> Shared:
        entry.position = self._position
        return Shared(entry, variant_key(self._request, entry.vary), reason, status)

    async def _close(self, result: Result) -> None:
        is_offered = isinstance(result, Private) and result.response is not None
        await self._flight.close(result)
        if is_offered and isinstance(result, Private):
            self._response = None
            if unclaimed := result.take_response():  # the client who asked has gone
                unclaimed.close()

    async def _finish(self, result: Result, marker: Marker | None = None) -> None:
        """Announce the result if none has been, and let go of the key."""
        if self._flight.stage is Stage.FINISHED:
            return
        seconds = time.monotonic() - self._began
        try:
            await self._close(result)
            if self._lease:
                left = marker.until - self._clock() + limits.MARKER_TIME if marker else 0
                await self._lease.release(marker, left)
        finally:
            self._flight.finish()
        if self._began:
            self._reporter.finished(self._flight, seconds, self._answer)

    def _cut(self) -> None:
        if self._body:
            self._body.finish(is_whole=False)
        if self._response:
            self._response.close()

    def _report(self, event: str, **facts: object) -> None:
        if self._flight.cause is not Cause.MISS:
            seconds = round(time.monotonic() - self._began, 3) if self._began else 0
            self._reporter.refresh(self._flight, event, **facts, seconds=seconds)
