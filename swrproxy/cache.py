"""One request: look up, decide, act."""

import asyncio

from swrproxy.entries.switches import Switches
from swrproxy.origin.response import OriginError, OriginResponse
from swrproxy.policy import accepted, replies, storing
from swrproxy.policy.entry import Entry
from swrproxy.policy.forwarding import fill_headers
from swrproxy.policy.keys import variant_key
from swrproxy.policy.reasons import Outcome, Reason
from swrproxy.policy.replies import Reply
from swrproxy.policy.request import Request
from swrproxy.policy.routing import Router
from swrproxy.policy.serving import (
    Step,
    client_directives,
    decide,
    is_open,
    may_serve,
    may_serve_on_error,
    patience,
    says_pass,
)
from swrproxy.refresh.backlog import Backlog
from swrproxy.refresh.body import Reader
from swrproxy.refresh.flight import Cause, Failed, Flight, LookAgain, Private, Result, Shared
from swrproxy.refresh.flights import Flights
from swrproxy.refresh.notes import is_recent
from swrproxy.relay import Body, Relay

_ROUNDS = 8  # of other requests' flights, before a request has one of its own


class Cache:
    def __init__(
        self, router: Router, flights: Flights, backlog: Backlog, switches: Switches
    ) -> None:
        ground = flights.ground
        self.router = router
        self._flights, self._backlog, self._switches = flights, backlog, switches
        self._tiers, self._notes, self._origins = ground.tiers, ground.notes, ground.origins
        self._purges, self._counts, self._clock = ground.ledger.index, ground.counts, ground.clock
        self._relay = Relay(ground.origins, ground.ledger, ground.counts, ground.clock)

    def hit(self, request: Request, now: float) -> Reply | None:
        """The reply, if the memory tier has it. This is all that the hit lane calls."""
        if request.passes or self._switches.is_bypassed:
            return None
        entry = self._tiers.peek(request)
        if entry is None or not may_serve(entry, request, now):
            return None
        if now >= entry.refresh_at:
            self._backlog.consider(request, entry, now)
        return replies.hit(request, entry, now)

    async def respond(self, request: Request, body: Body) -> Reply:
        if reply := self.hit(request, self._clock()):
            return reply
        if reason := request.passes or (Reason.BYPASS if self._switches.is_bypassed else None):
            if self._switches.is_offline:
                return replies.error(504, Reason.NOT_STORED, self._clock())
            how = b"fwd=method" if reason is Reason.METHOD else b"fwd=bypass"
            return await self._pass(request, reason, how, body)
        visit = _Visit(request)
        while (reply := await self._look_up(visit)) is None:
            visit.rounds += 1
        return reply

    async def _look_up(self, visit: "_Visit") -> Reply | None:
        request = visit.request
        note = self._notes.get(request)
        passes = says_pass(note, self._clock()) and not self._switches.is_offline
        entry = self._tiers.peek(request) if passes else await self._tiers.load(request)
        now = self._clock()
        offline, origin_down = self._switches.is_offline, self._origins.of(request.route).is_down
        step, reason = decide(request, entry, note, now, offline=offline, origin_down=origin_down)
        visit.how = self._forwarded_because(request, entry, now)
        match step:
            case Step.SERVE | Step.SERVE_STALE:
                assert entry is not None
                if now >= entry.refresh_at:
                    self._backlog.consider(request, entry, now)
                if step is Step.SERVE:
                    return replies.hit(request, entry, now)
                return replies.stale(request, entry, now, reason)
            case Step.PASS:
                return await self._pass(request, reason, visit.how, review=passes)
            case Step.REFUSE:
                return replies.error(504, reason, now)
            case Step.FETCH:
                return await self._fetch(visit, entry)

    def _forwarded_because(self, request: Request, entry: Entry | None, now: float) -> bytes:
        if entry is None:
            variants = self._tiers.variants(request)
            return b"fwd=vary-miss" if variants and variants.keys else b"fwd=uri-miss"
        return b"fwd=request" if now < entry.fresh_until else b"fwd=stale"

    async def _pass(
        self,
        request: Request,
        reason: Reason,
        how: bytes,
        body: Body = None,
        *,
        review: bool = False,
    ) -> Reply:
        try:
            response = await self._relay.send(self.router, request, body)
        except OriginError as error:
            return self._relay.error(error, how)
        if review:
            reason = self._review(request, response.answer, reason)
        return self._relay.reply(request, response, reason, how)

    def _review(self, request: Request, answer: storing.Answer, noted: Reason) -> Reason:
        """Keep the note that made this request pass for as long as it is true, and no longer."""
        if storing.is_failure(answer.status):
            return Reason.ORIGIN_STATUS
        if answer.status in (206, 304, 412, 416):
            return noted
        verdict = storing.assess(request, answer)
        if isinstance(verdict, Entry):
            fits = answer.length is not None and answer.length <= self._tiers.largest_body(request)
            if fits or noted is not Reason.TOO_LARGE:
                self._notes.erase(request)
                return Reason.WAS_UNCACHEABLE
            verdict = noted
        self._notes.uncacheable(request, verdict, answer.status)
        return verdict

    async def _fetch(self, visit: "_Visit", entry: Entry | None) -> Reply | None:
        request = visit.request
        wait = patience(request, entry, self._clock())
        if wait is not None:
            note, now = await self._notes.recall(request), self._clock()
            if note and is_recent(note, now) and not (entry and entry.received > note.at):
                # A poller must come to an end: it gets the last fetch's error, or waits.
                if note.reason.outcome is Outcome.ERROR and now < note.until:
                    return replies.error(
                        note.status, note.reason, now, "", visit.how, note.until - now
                    )
                wait = None
            entry = self._tiers.peek(request)
            if entry and may_serve(entry, request, now):
                return None

        solo = visit.rounds >= _ROUNDS or bool(
            entry and not entry.reusable and not entry.stale_if_error
        )
        flight = None if solo else self._flights.find(request)
        if flight and flight is visit.refused:
            await flight.landed.wait()
            return None
        leads = flight is None
        if flight is None:
            flight = self._flights.start(
                request, entry.version if entry else None, Cause.MISS, solo=solo
            )
            flight.is_forced = bool(entry and client_directives(request))
            flight.may_queue = True
        flight.may_queue &= wait is not None
        flight.hurry()

        arrived = self._purges.position
        try:
            async with asyncio.timeout(wait):
                result = await flight.wait()
        except TimeoutError:
            expected = self._counts.routes[request.route.name].fetch_seconds
            return accepted.reply(
                request, self._clock() - flight.started, expected, self._clock(), visit.how
            )
        return await self._take(visit, flight, result, entry, leads, arrived)

    async def _take(
        self,
        visit: "_Visit",
        flight: Flight,
        result: Result,
        copy: Entry | None,
        leads: bool,
        arrived: int,
    ) -> Reply | None:
        """What a flight's result means for one of its waiters. None to look again."""
        request, now, how = visit.request, self._clock(), visit.how
        if isinstance(result, LookAgain):
            return None
        if result.reason.outcome is Outcome.ERROR:
            copy = self._tiers.peek(request) or copy
            if result.reason is Reason.ORIGIN_STATUS:
                how += b"; fwd-status=%d" % result.status
            if copy and self._tiers.keeps(copy, request) and may_serve_on_error(copy, request, now):
                return replies.stale(request, copy, now, Reason.STALE_IF_ERROR, how)
        match result:
            case Failed():
                return replies.error(result.status, result.reason, now, how=how)
            case Private(response=OriginResponse() as response) if leads and not (
                b"range" in request.headers and result.status == 200
            ):
                result.response = None
                return self._relay.reply(request, response, result.reason, how)
            case Private():
                return await self._pass(request, result.reason, visit.how, review=True)
            case Shared():
                entry = result.entry
                if not (leads or entry.reusable or result.reason is Reason.ORIGIN_STATUS):
                    visit.rounds = _ROUNDS  # the origin must see each request
                    return None
                is_mine = is_open(entry, request) and variant_key(request, entry.vary) == result.key
                # One who came before a purge may have what it removed; nobody who came after.
                if not (
                    is_mine and (arrived <= entry.position or self._tiers.keeps(entry, request))
                ):
                    visit.refused = flight
                    return None
                return await self._share(request, flight, result, leads, how)

    async def _share(
        self, request: Request, flight: Flight, result: Shared, leads: bool, how: bytes
    ) -> Reply:
        entry, reason = result.entry, result.reason
        if result.body and b"range" in request.headers and entry.status == 200:
            await flight.landed.wait()
            if result.body:
                return await self._pass(request, (flight.failure or result).reason, how)
        if reason is Reason.REVALIDATED:
            how += b"; fwd-status=304"
        if reason.outcome in (Outcome.PASS, Outcome.ERROR):
            how += b"%b; detail=%b" % (b"" if leads else b"; collapsed", reason.encode())
        elif leads and result.status:
            how += b"; stored"
        else:
            how, reason = how + b"; collapsed", Reason.COLLAPSED
        reply = replies.from_entry(request, entry, self._clock(), reason, how)
        if (body := result.body) is None or reply.status == 304:
            return reply

        async def fetch_again() -> OriginResponse:
            response = await self._origins.send(
                request, b"GET", request.key_target, fill_headers(request, {})
            )
            same = (
                response.answer.status,
                response.answer.length,
                response.headers.get(b"etag", b""),
            )
            if same != (entry.status, body.length, entry.etag):
                response.close()
                raise OriginError(Reason.ORIGIN_BROKEN, "the answer changed between two fetches")
            return response

        return replies.streamed(request, reply, body.length, Reader(body, fetch_again))


class _Visit:
    """What a request carries from one look at the cache to the next."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.rounds = 0
        self.how = b""  # the `fwd` of its Cache-Status
        self.refused: Flight | None = None  # a flight whose answer was not for it
