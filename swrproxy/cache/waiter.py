"""A client's side of a miss: join or start a flight, and take from its result what is theirs."""

import asyncio
from functools import partial

from swrproxy.cache.caller import Caller
from swrproxy.cache.relay import Relay
from swrproxy.entries.markers import Markers
from swrproxy.entries.tiers import Tiers
from swrproxy.flights.body import Reader
from swrproxy.flights.flight import Flight
from swrproxy.flights.registry import Flights
from swrproxy.flights.results import Failed, LookAgain, Private, Result, Shared
from swrproxy.origin.errors import OriginError
from swrproxy.origin.exchange import Question
from swrproxy.origin.origins import Origins
from swrproxy.origin.response import OriginResponse
from swrproxy.policy.bodies import Body
from swrproxy.policy.entry import Entry
from swrproxy.policy.messages import accepted, replies
from swrproxy.policy.messages.replies import Reply
from swrproxy.policy.reasons import Outcome, Reason
from swrproxy.policy.requests import cookies, locations
from swrproxy.policy.requests.keys import normalised_headers, variant_key
from swrproxy.policy.requests.request import Request
from swrproxy.policy.reuse.conditions import is_not_modified, wanted_spans
from swrproxy.policy.reuse.serving import (
    is_open,
    is_recent,
    may_serve,
    patience,
)
from swrproxy.policy.storage import sessions
from swrproxy.policy.storage.storing import Answer, must_flow
from swrproxy.policy.syntax.targets import SECRET_PARAMETER
from swrproxy.tasks import Clock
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
        markers: Markers,
        origins: Origins,
        relay: Relay,
        counts: Counts,
        clock: Clock,
    ) -> None:
        self._request, self._flights, self._tiers, self._markers = request, flights, tiers, markers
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
            marker, now = await self._markers.load(request), self._clock()
            if (entry := self._tiers.memory.get(request)) and may_serve(entry, request, now):
                return None
            if marker and is_recent(marker, now) and not (copy and copy.received > marker.at):
                # A poller must come to an end: it gets the last fetch's error, or waits.
                if marker.reason.outcome is Outcome.ERROR and now < marker.until:
                    return replies.error(
                        marker.status, marker.reason, now, "", how, marker.until - now
                    )
                seconds = None

        flight = self._join(copy)
        if flight is self._refused:
            await flight.wait_until_finished()
            return None
        # The flight gives each waiter one turn to take up the body: do not suspend before that.
        if seconds is None:
            flight.keep_off_the_queue()
            return await self._take(flight, await flight.wait(), copy)
        try:
            async with asyncio.timeout(seconds):
                result = await flight.wait()
        except TimeoutError:
            now = self._clock()
            expected = self._counts.routes[request.route.name].fetch_seconds
            return accepted.reply(request, now - flight.started, expected, now, how)
        return await self._take(flight, result, copy)

    def would_lead(self, copy: Entry | None) -> bool:
        """Whether its next wait starts a fetch."""
        return _is_solo(self._rounds_left - 1, copy) or not self._flights.find(self._request)

    def _join(self, copy: Entry | None) -> Flight:
        request, solo = self._request, _is_solo(self._rounds_left, copy)
        flight = None if solo else self._flights.find(request)
        self._leads, self._arrived = flight is None, self._tiers.memory.purges.position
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
        excuse = (
            Reason.STALE_IF_LIMITED
            if result.reason is Reason.ORIGIN_RATE
            else Reason.STALE_IF_ERROR
        )
        if has_failed and (reply := self._relay.fall_back(request, copy, how, excuse)):
            return reply
        match result:
            case Failed():
                return replies.error(result.status, result.reason, self._clock(), how=how)
            case Private():
                suits = self._leads and result.response and self._suits(result.response.answer)
                if suits and (response := result.take_response()):
                    reply = replies.passed(request, response.answer, response, result.reason, how)
                    if reply.status in locations.REDIRECTS:
                        replies.put_back_parameters(request, reply)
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
        if answer.status == 406 and normalised_headers(request):  # its own list may accept more
            return False
        if answer.status == 200 and len(request.key_target) < len(request.target):
            # A form may read the parameters that the fill left out. A secret link may work once.
            return bool(SECRET_PARAMETER.search(request.key_target))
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
        return self._arrived <= entry.position or self._tiers.memory.is_valid(entry, request)

    async def _share(self, flight: Flight, result: Shared, how: bytes) -> Reply:
        request, entry = self._request, result.entry
        body: Body | None = None
        if arriving := result.body:
            body = Reader(arriving, partial(self._fetch_again, entry, arriving.length))
        if body and (self._must_see_it_whole(result) or not self._can_follow(entry, body)):
            body.close()
            body = None
            await flight.wait_until_finished()
            reason = (flight.failure or result).reason
            is_being_sliced = entry.slices and reason is Reason.STORED
            if result.body and not is_being_sliced:  # it never became whole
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
        body = body or self._tiers.body_of(request, entry)
        return replies.from_entry(request, entry, self._clock(), reason, how, body)

    def _must_see_it_whole(self, result: Shared) -> bool:
        """A page's links may turn out to hold the session of the client who asked for it."""
        if self._leads or result.reason not in (Reason.STORED, Reason.NEW_SESSION):
            return False
        headers = result.entry.headers()
        is_page = sessions.is_html(headers) and not must_flow(headers)
        return is_page or result.reason is Reason.NEW_SESSION

    def _can_follow(self, entry: Entry, body: Body) -> bool:
        """Whether what the request wants of the body can be sent as that arrives."""
        asked, now = self._request.headers, self._clock()
        if b"range" not in asked or entry.status != 200 or self._request.method == b"HEAD":
            return True
        if is_not_modified(asked, entry, entry, now):
            return True
        length = body.length
        return length is not None and body.can_select(
            wanted_spans(asked, entry, entry, length, now) or []
        )

    async def _fetch_again(self, entry: Entry, length: int | None) -> OriginResponse:
        """The body once more, for a reader that its flight has left behind."""
        request = self._request
        response = await self._origins.send(request, Question.fill(request, {}))
        answer = response.answer
        is_renamed = not entry.has_made_up_etag and answer.headers.get(b"etag", b"") != entry.etag
        if is_renamed or (answer.status, answer.length) != (entry.status, length):
            response.close()
            raise OriginError(Reason.ORIGIN_BROKEN, "the answer changed between two fetches")
        return response


def _is_solo(rounds_left: int, copy: Entry | None) -> bool:
    return rounds_left < 0 or bool(copy and not (copy.reusable or copy.stale_if_error))
