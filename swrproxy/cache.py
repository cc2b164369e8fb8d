"""One request: look up, decide, act."""

from swrproxy.entries.switches import Switches
from swrproxy.policy import replies
from swrproxy.policy.entry import Entry
from swrproxy.policy.reasons import Reason
from swrproxy.policy.replies import Reply
from swrproxy.policy.request import Request
from swrproxy.policy.routing import Router
from swrproxy.policy.serving import Step, decide, may_serve, says_pass
from swrproxy.refresh.backlog import Backlog
from swrproxy.refresh.flights import Flights
from swrproxy.relay import Body, Relay
from swrproxy.waiter import Waiter


class Cache:
    def __init__(
        self, router: Router, flights: Flights, backlog: Backlog, switches: Switches
    ) -> None:
        ground = flights.ground
        self.router = router
        self._flights, self._backlog, self._switches = flights, backlog, switches
        self._tiers, self._notes, self._origins = ground.tiers, ground.notes, ground.origins
        self._clock, self._relay = ground.clock, Relay(ground, lambda: self.router, flights.tasks)

    def hit(self, request: Request, now: float) -> Reply | None:
        """The reply, if the memory tier has it. This is all that the hit lane calls."""
        if request.passes or self._switches.is_bypassed:
            return None
        entry = self._tiers.peek(request)
        if entry is None or not may_serve(entry, request, now):
            return None
        reply = self._serve(request, entry, now)
        return _finished(request, reply) if request.route.response_headers else reply

    async def respond(self, request: Request, body: Body) -> Reply:
        if reply := self.hit(request, self._clock()):
            return reply
        return _finished(request, await self._respond(request, body))

    async def _respond(self, request: Request, body: Body) -> Reply:
        if reason := request.passes or (Reason.BYPASS if self._switches.is_bypassed else None):
            if self._switches.is_offline:
                return replies.error(504, Reason.NOT_STORED, self._clock())
            how = b"fwd=method" if reason is Reason.METHOD else b"fwd=bypass"
            return await self._relay.forward(request, reason, how, body)

        waiter = None
        while True:
            note, offline = self._notes.get(request), self._switches.is_offline
            is_noted = says_pass(note, self._clock()) and not offline
            entry = self._tiers.peek(request) if is_noted else await self._tiers.load(request)
            now, origin_down = self._clock(), self._origins.of(request.route).is_down
            step, reason = decide(
                request, entry, note, now, offline=offline, origin_down=origin_down
            )
            match step:
                case Step.SERVE:
                    assert entry is not None
                    is_hit = reason in (Reason.FRESH, Reason.STALE)
                    return self._serve(request, entry, now, None if is_hit else reason)
                case Step.REFUSE:
                    return replies.error(504, reason, now)
                case Step.PASS:
                    how = self._forwarded_because(request, entry, now)
                    return await self._relay.forward(request, reason, how, is_noted=is_noted)
                case Step.FETCH:
                    waiter = waiter or Waiter(request, self._flights, self._relay)
                    how = self._forwarded_because(request, entry, now)
                    if reply := await waiter.wait(entry, how):
                        return reply

    def _serve(
        self, request: Request, entry: Entry, now: float, excuse: Reason | None = None
    ) -> Reply:
        """`excuse` is why a copy is served although it is past `stale_while_revalidate`."""
        if now >= entry.refresh_at:
            self._backlog.consider(request, entry, now)
        if excuse is None:
            return replies.hit(request, entry, now)
        return replies.stale(request, entry, now, excuse)

    def _forwarded_because(self, request: Request, entry: Entry | None, now: float) -> bytes:
        """RFC 9211 §2.2."""
        if entry is None:
            variants = self._tiers.variants(request)
            return b"fwd=vary-miss" if variants and variants.keys else b"fwd=uri-miss"
        return b"fwd=request" if now < entry.fresh_until else b"fwd=stale"


def _finished(request: Request, reply: Reply) -> Reply:
    if changes := request.route.response_headers:
        reply.head = changes.apply(reply.head)
    return reply
