"""A client's side of a miss: join or start a flight, and take from its result what is theirs."""

import asyncio
import time
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import assert_never

from msgspec.structs import replace

from swrproxy.cache.caller import Caller
from swrproxy.entries.ghosts import WaitCause
from swrproxy.entries.markers import Markers
from swrproxy.entries.tiers import Tiers
from swrproxy.flights.body import Reader
from swrproxy.flights.flight import Cause, Flight, Purpose
from swrproxy.flights.registry import Flights
from swrproxy.flights.results import Failed, Private, Result, Retry, Shared, Streaming
from swrproxy.origin.errors import OriginError
from swrproxy.origin.exchange import Question
from swrproxy.origin.limiter import CLIENT
from swrproxy.origin.origins import Origins
from swrproxy.origin.response import OriginResponse
from swrproxy.policy.bodies import Body
from swrproxy.policy.cache_status import CacheStatus
from swrproxy.policy.entry import Backoff, Entry
from swrproxy.policy.messages import accepted, replies
from swrproxy.policy.messages.replies import Reply
from swrproxy.policy.reasons import Outcome, Reason
from swrproxy.policy.requests import locations
from swrproxy.policy.requests.request import Request
from swrproxy.policy.reuse import collapsing, serving
from swrproxy.policy.reuse.serving import Miss, Pass, Refuse, Serve
from swrproxy.tasks import Clock

_NO_LIMIT = nullcontext()
Next = Reply | Serve | Pass | Refuse | None  # None stands for: look in the cache again


@dataclass(slots=True)
class Waiter:
    request: Request
    caller: Caller
    flights: Flights
    tiers: Tiers
    markers: Markers
    origins: Origins
    clock: Clock
    cause: WaitCause | None = None  # why it has had to wait, if it has
    _deadline: float = 0  # of `max_wait`
    _rounds_left: int = 8  # of other requests' flights, before it has one to itself
    _refused: Flight | None = None  # its answer was not for this request
    _leads: bool = False  # it started the flight, so the fetch was made with its headers
    _arrived: int = 0  # the position in the ledger of purges

    def would_lead(self, step: Miss) -> bool:
        return self._is_solo(step) or not self.flights.find(self.request)

    def _is_solo(self, step: Miss) -> bool:
        return self._rounds_left <= 0 or not collapsing.may_collapse(step.copy)

    async def wait(self, step: Miss) -> Next:
        request, now = self.request, self.clock()
        seconds = collapsing.max_wait(request, step.copy, now)
        has_copy = seconds is not None
        if seconds is not None:
            seconds = self._time_left(seconds, now)
        elif (seconds := collapsing.accept_after(request, step.copy, now)) is not None:
            marker, now = await self.markers.load(request), self.clock()
            if (entry := self.tiers.memory.get(request)) and serving.may_serve(entry, request, now):
                return None
            if marker and collapsing.ends_polling(marker, step.copy, now):
                if marker.reason.outcome is Outcome.ERROR and now < marker.until:
                    error = Refuse(marker.status, marker.reason, step.cache, marker.until - now)
                    return self._stale(step.copy, step.cache, Reason.STALE_IF_ERROR) or error
                seconds = None
        if not (has_copy and seconds == 0):
            self.cause = self.cause or self._why(step, now)
        flight = self._join(step)
        flight.is_awaited |= seconds is None
        try:
            async with _NO_LIMIT if seconds is None else asyncio.timeout(seconds):
                if flight is self._refused:
                    await flight.finished()
                    return None
                result = await flight.wait()
                if has_copy:  # an answer that cannot be sent as it arrives is still waited for
                    return await self._take(flight, result, step)
        except TimeoutError:
            flight.is_overdue = True
            if has_copy:  # it may have been purged meanwhile
                return self._stale(step.copy, step.cache, Reason.STALE_IF_SLOW)
            memory, now = self.tiers.memory, self.clock()
            expected = memory.ghosts.fetch_seconds(memory.key_of(request))
            return accepted.reply(request, now - flight.started, expected, now, step.cache)
        except asyncio.CancelledError:
            flight.drop_if_unwanted()
            raise
        return await self._take(flight, result, step)

    def _time_left(self, max_wait: float, now: float) -> float:
        """Nothing, if the fetch has already outlasted `max_wait`."""
        flight = self.flights.find(self.request)
        if flight and (flight.is_overdue or now - flight.started >= max_wait):
            return 0
        self._deadline = self._deadline or time.monotonic() + max_wait
        return max(0, min(max_wait, self._deadline - time.monotonic()))

    def _why(self, step: Miss, now: float) -> WaitCause:
        memory = self.tiers.memory
        if step.copy:
            return WaitCause.EXPIRED
        unseen = WaitCause.VARIANT if step.cache.fwd == "vary-miss" else WaitCause.FIRST
        return memory.ghosts.cause(memory.key_of(self.request), now) or unseen

    def _stale(self, copy: Entry | None, cache: CacheStatus, reason: Reason) -> Serve | None:
        copy = self.tiers.memory.latest(self.request, copy)
        return serving.stale_if_error(self.request, copy, self.clock(), cache, reason)

    def _join(self, step: Miss) -> Flight:
        request, copy, is_solo = self.request, step.copy, self._is_solo(step)
        flight = None if is_solo else self.flights.find(request)
        self._rounds_left -= 1
        self._leads, self._arrived = flight is None, self.tiers.memory.purges.position
        if flight is None:
            is_forced = bool(copy and serving.client_directives(request))
            replaces = copy.version if copy else None
            purpose = Purpose(Cause.MISS, replaces, is_forced, is_solo, inform=self.caller.inform)
            flight = self.flights.start(request, purpose, copy)
        flight.rank = CLIENT
        return flight

    async def _take(self, flight: Flight, result: Result, step: Miss) -> Next:
        if isinstance(result, Retry):
            return None
        request, reason = self.request, result.reason
        is_said = reason in (Reason.ORIGIN_STATUS, Reason.REVALIDATED)
        cache = CacheStatus(step.cache.fwd, result.status if is_said else 0)
        # The answer was about the leader's request, and the others would have to ask again.
        is_over = isinstance(result, Private) and isinstance(result.marker, Backoff)
        is_over &= not self._leads and request.route.settings.max_wait is not None
        if is_over or isinstance(result, Failed) or reason.outcome is Outcome.ERROR:
            why = Reason.STALE_IF_LIMITED if reason is Reason.ORIGIN_RATE else Reason.STALE_IF_ERROR
            if stale := self._stale(step.copy or flight.copy_for(request), cache, why):
                return stale
        match result:
            case Shared():
                return await self._share(flight, result, cache)
            case Private(answer=answer):
                is_own = self._leads and answer and collapsing.is_equivalent(request, answer)
                if not (is_own and (response := flight.take_response())):
                    return Pass(reason, step.cache, is_hit_for_pass=True)
                reply = replies.passed(request, response.answer, response, reason, cache)
                if reply.status in locations.REDIRECTS:
                    replies.put_back_parameters(request, reply)
                return reply
            case Failed():
                return Refuse(result.status, reason, cache, result.retry_after)
            case _:
                assert_never(result)

    async def _share(self, flight: Flight, result: Shared, cache: CacheStatus) -> Next:
        request, entry = self.request, result.entry
        if not (self._leads or entry.reusable or result.reason is Reason.ORIGIN_STATUS):
            self._rounds_left = 0  # the origin must see each request
            return None
        # One who came before a purge may have what it removed; nobody who came after.
        is_current = self._arrived <= entry.position or self.tiers.memory.is_valid(entry, request)
        if not (is_current and collapsing.matches(request, entry, flight.request)):
            self._refused = flight
            return None
        if result.body is None:
            return self._reply(result, cache, self.tiers.body_of(request, entry))
        body = Reader(result.body, partial(self._fetch_again, entry, result.body.length))
        is_safe = self._leads or not collapsing.may_hold_a_session(entry, result.reason)
        if is_safe and collapsing.may_stream(request, entry, body, self.clock()):
            return self._reply(result, cache, body)
        body.close()
        ended = await flight.finished()
        if isinstance(ended, Shared) and (ended.body is None or isinstance(ended, Streaming)):
            return self._reply(ended, cache, self.tiers.body_of(request, entry))
        return None if isinstance(ended, Retry) else Pass(ended.reason, cache)

    def _reply(self, result: Shared, cache: CacheStatus, body: Body | None) -> Reply:
        reason, detail = result.reason, None
        if reason.outcome in (Outcome.PASS, Outcome.ERROR):
            cache, detail = replace(cache, collapsed=not self._leads), reason
        elif self._leads and result.status:
            cache = replace(cache, stored=True)
        else:
            cache, reason = replace(cache, collapsed=True), Reason.COLLAPSED
        said = cache.field(None, detail)
        return replies.from_entry(self.request, result.entry, self.clock(), reason, said, body)

    async def _fetch_again(self, entry: Entry, length: int | None) -> OriginResponse:
        """The body once more, for a reader that its flight has left behind."""
        response = await self.origins.send(self.request, Question.fill(self.request, {}))
        answer = response.answer
        is_renamed = not entry.has_made_up_etag and answer.headers.get(b"etag", b"") != entry.etag
        if is_renamed or (answer.status, answer.length) != (entry.status, length):
            response.close()
            raise OriginError(Reason.ORIGIN_BROKEN, "the answer changed between two fetches")
        return response
