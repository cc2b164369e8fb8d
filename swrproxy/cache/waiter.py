"""A client's side of a miss: join or start a flight, and take from its result what is theirs."""

import asyncio
from functools import partial
from itertools import pairwise

from swrproxy.cache.caller import Caller
from swrproxy.cache.ranges import RangeStream
from swrproxy.cache.relay import Relay
from swrproxy.entries.tiers import Tiers
from swrproxy.flights.body import Reader
from swrproxy.flights.flight import Flight
from swrproxy.flights.notes import Notes, is_recent
from swrproxy.flights.registry import Flights
from swrproxy.flights.results import Failed, LookAgain, Private, Result, Shared
from swrproxy.origin.errors import OriginError
from swrproxy.origin.exchange import Question
from swrproxy.origin.origins import Origins
from swrproxy.origin.response import OriginResponse
from swrproxy.policy.entry import Entry
from swrproxy.policy.messages import accepted, replies
from swrproxy.policy.messages.replies import Reply
from swrproxy.policy.reasons import Outcome, Reason
from swrproxy.policy.requests import cookies, locations
from swrproxy.policy.requests.keys import one_spelling, variant_key
from swrproxy.policy.requests.request import Request
from swrproxy.policy.reuse.conditions import Span, is_not_modified, wanted_spans
from swrproxy.policy.reuse.serving import (
    is_open,
    may_serve,
    patience,
)
from swrproxy.policy.storage.storing import Answer
from swrproxy.tasks import Clock
from swrproxy.telemetry.log import redacted
from swrproxy.telemetry.metrics import Counts

_ROUNDS = 8  # of other requests' flights, before a request has one to itself


class Waiter:
    def __init__(
        self,
        request: Request,
        caller: Caller,
        *,
        flights: Flights,
        tiers: Tiers,
        notes: Notes,
        origins: Origins,
        relay: Relay,
        counts: Counts,
        clock: Clock,
    ) -> None:
        self._request, self._flights, self._tiers, self._notes = request, flights, tiers, notes
        self._origins, self._relay, self._counts, self._clock = origins, relay, counts, clock
        self._caller = caller
        self._rounds_left = _ROUNDS
        self._refused: Flight | None = None  # its answer was not for this request
        self._leads = False  # it started the flight, so the fetch was made with its headers
        self._arrived = 0  # the position in the ledger of purges
        self._how = b""

    async def wait(self, copy: Entry | None, how: bytes) -> Reply | None:
        """None means: look in the cache again.

        `copy` is what was stored and would not do. `how` begins the reply's Cache-Status.
        """
        request, self._how = self._request, how
        self._rounds_left -= 1
        if (seconds := patience(request, copy, self._clock())) is not None:
            note, now = await self._notes.recall(request), self._clock()
            if (entry := self._tiers.peek(request)) and may_serve(entry, request, now):
                return None
            if note and is_recent(note, now) and not (copy and copy.received > note.at):
                # A poller must come to an end: it gets the last fetch's error, or waits.
                if note.reason.outcome is Outcome.ERROR and now < note.until:
                    return replies.error(note.status, note.reason, now, "", how, note.until - now)
                seconds = None

        flight = self._join(copy)
        if flight is self._refused:
            await flight.wait_until_finished()
            return None
        if seconds is None:
            flight.keep_off_the_queue()
        try:
            async with asyncio.timeout(seconds):
                result = await flight.wait()
        except TimeoutError:
            now = self._clock()
            expected = self._counts.routes[request.route.name].fetch_seconds
            return accepted.reply(request, now - flight.started, expected, now, how)
        # The flight gives each waiter one turn to take up the body: do not suspend before that.
        return await self._take(flight, result, copy)

    def _join(self, copy: Entry | None) -> Flight:
        request = self._request
        solo = self._rounds_left < 0 or bool(copy and not (copy.reusable or copy.stale_if_error))
        flight = None if solo else self._flights.find(request)
        self._leads, self._arrived = flight is None, self._tiers.purge_position
        flight = flight or self._flights.start_for_client(
            request, copy, self._caller.inform, solo=solo
        )
        flight.put_before_refreshes()
        return flight

    async def _take(self, flight: Flight, result: Result, copy: Entry | None) -> Reply | None:
        request, how = self._request, self._how
        if isinstance(result, LookAgain):
            return None
        if result.reason is Reason.ORIGIN_STATUS:
            how += b"; fwd-status=%d" % result.status
        copy = copy or flight.copy_for(request)
        has_failed = isinstance(result, Failed) or result.reason.outcome is Outcome.ERROR
        if has_failed and (reply := self._relay.fall_back(request, copy, how)):
            return reply
        match result:
            case Failed():
                return replies.error(result.status, result.reason, self._clock(), how=how)
            case Private():
                suits = self._leads and result.response and self._suits(result.response.answer)
                if suits and (response := result.take_response()):
                    reply = self._relay.reply(request, response, result.reason, how)
                    if reply.status in locations.REDIRECTS:
                        reply.head = locations.with_ignored_parameters(request, reply.head)
                    return reply
                return await self._relay.forward(
                    request, self._caller, result.reason, self._how, is_noted=True
                )
            case Shared():
                is_for_all = result.entry.reusable or result.reason is Reason.ORIGIN_STATUS
                if not (self._leads or is_for_all):
                    self._rounds_left = 0  # the origin must see each request
                elif self._fits(result):
                    return await self._share(flight, result, how)
                self._refused = flight
                return None

    def _suits(self, answer: Answer) -> bool:
        """Whether a fill's answer is as good as the one that this request itself would get."""
        request = self._request
        if answer.status == 200 and b"range" in request.headers:
            return False
        if answer.status == 406 and one_spelling(request):  # its own list may accept more
            return False
        if answer.status == 200 and len(request.key_target) < len(request.target):
            # A form may read the parameters that the fill left out. A secret link may work once.
            return redacted(request.url) != request.url
        if answer.status not in (200, 403, 404, 410):  # pages, which may have a form
            return True
        # The origin has only replaced cookies that it was not shown, such as a CSRF token which
        # the visitor's other tabs still need. If it set any other, asking twice could do harm.
        stripped = request.route.stripped_cookies
        replaced = {name for name in cookies.names_set_by(answer.fields) if name not in stripped}
        held = {name for name, _ in cookies.split(request.sent_cookie or b"")}
        shown = {name for name, _ in cookies.split(request.headers.get(b"cookie", b""))}
        return not (replaced and replaced <= held - shown)

    def _fits(self, result: Shared) -> bool:
        request, entry = self._request, result.entry
        if not is_open(entry, request) or variant_key(request, entry.vary) != result.key:
            return False
        # One who came before a purge may have what it removed; nobody who came after.
        return self._arrived <= entry.position or self._tiers.keeps(entry, request)

    async def _share(self, flight: Flight, result: Shared, how: bytes) -> Reply:
        request, entry = self._request, result.entry
        spans = None
        if result.body and b"range" in request.headers and entry.status == 200:
            spans, can_stream = self._spans(entry, result.body.length)
            if not can_stream:
                await flight.wait_until_finished()
                if result.body:  # it never became whole
                    reason = (flight.failure or result).reason
                    return await self._relay.forward(request, self._caller, reason, how)
        reason = result.reason
        if reason is Reason.REVALIDATED:
            how += b"; fwd-status=304"
        if reason.outcome in (Outcome.PASS, Outcome.ERROR):
            how += b"%b; detail=%b" % (b"" if self._leads else b"; collapsed", reason.encode())
        elif self._leads and result.status:
            how += b"; stored"
        else:
            how, reason = how + b"; collapsed", Reason.COLLAPSED
        now, body = self._clock(), result.body
        reply = replies.from_entry(request, entry, now, reason, how)
        if body is None or reply.status == 304:
            return reply
        reader = Reader(body, partial(self._fetch_again, entry, body.length))
        if spans is None or body.length is None:
            return replies.streamed(request, reply, body.length, reader)
        reply, parts = replies.partial(request, entry, entry, spans, body.length, now, reason, how)
        reply.body, reply.stream = (), RangeStream(reader, parts)
        return reply

    def _spans(self, entry: Entry, length: int | None) -> tuple[list[Span] | None, bool]:
        """The spans that the request wants, and whether they can be sent as the body arrives."""
        asked, now = self._request.headers, self._clock()
        if self._request.method == b"HEAD" or is_not_modified(asked, entry, entry, now):
            return None, True
        if length is None:
            return None, False
        spans = wanted_spans(asked, entry, entry, length, now)
        return spans, all(one[1] <= two[0] for one, two in pairwise(spans or ()))

    async def _fetch_again(self, entry: Entry, length: int | None) -> OriginResponse:
        """The body once more, for a reader that its flight has left behind."""
        request = self._request
        response = await self._origins.send(request, Question.fill(request, {}))
        answer, expected = response.answer, (entry.status, length, entry.etag)
        if (answer.status, answer.length, answer.headers.get(b"etag", b"")) != expected:
            response.close()
            raise OriginError(Reason.ORIGIN_BROKEN, "the answer changed between two fetches")
        return response
