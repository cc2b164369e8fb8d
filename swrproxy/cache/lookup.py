"""One request: look it up, have the policy decide, and act on that.

There are four ways to act: serve a copy, refuse, pass the request on (relay.py), or wait for a
fetch (waiter.py). A wait may end with nothing for this request, which then looks again.
"""

from collections.abc import Callable
from contextlib import suppress

from swrproxy.cache.caller import Caller
from swrproxy.cache.relay import Relay
from swrproxy.cache.waiter import Waiter
from swrproxy.entries.compressor import Compressor
from swrproxy.entries.markers import Markers
from swrproxy.entries.switches import Switches
from swrproxy.entries.tiers import Tiers
from swrproxy.origin.errors import OriginError
from swrproxy.origin.origins import Origins
from swrproxy.policy.bodies import ChangedError
from swrproxy.policy.entry import Entry
from swrproxy.policy.messages import replies, response_headers
from swrproxy.policy.messages.replies import Reply
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests.request import Request
from swrproxy.policy.reuse.serving import Step, decide, may_serve, says_pass
from swrproxy.refresh.backlog import Backlog
from swrproxy.tasks import Clock

_CLOCK_SKEW = 60.0
_VERSIONS = 3  # of a large answer that are tried, if it keeps changing


class Cache:
    def __init__(
        self,
        *,
        tiers: Tiers,
        markers: Markers,
        origins: Origins,
        switches: Switches,
        backlog: Backlog,
        compressor: Compressor,
        relay: Relay,
        waiter: Callable[[Request, Caller], Waiter],
        clock: Clock,
    ) -> None:
        self._tiers, self._markers, self._origins, self._switches = (
            tiers,
            markers,
            origins,
            switches,
        )
        self._backlog, self._relay, self._waiter, self._clock = backlog, relay, waiter, clock
        self._compressor = compressor

    def hit(self, request: Request, now: float) -> Reply | None:
        """The reply, if the memory tier has it. This is all that the hit lane calls."""
        if request.passes or self._switches.is_bypassed:
            return None
        entry = self._tiers.memory.get(request)
        if entry is None or not may_serve(entry, request, now):
            return None
        if now >= entry.refresh_at and self._may_have_a_successor(request, entry, now):
            return None
        if entry.slices and not entry.slices.validator:  # the disk must say if it is all there
            return None
        return _finished(request, self._serve(request, entry, now))

    def _may_have_a_successor(self, request: Request, entry: Entry, now: float) -> bool:
        """In the store, from another process: one that is refreshing it, or spends `keep_fresh`."""
        is_kept_fresh = request.route.uses is not None and self._tiers.shared is not None
        return entry.is_refreshed_elsewhere or (is_kept_fresh and now >= entry.fresh_until)

    async def respond(self, request: Request, caller: Caller) -> Reply:
        for _ in range(_VERSIONS):
            reply = self.hit(request, self._clock())
            reply = reply or _finished(request, await self._respond(request, caller))
            if not reply.body.is_on_disk:
                return reply
            with suppress(ChangedError):
                return await self._prepared(request, caller, reply)
        how = b"fwd=partial"
        return _finished(request, await self._relay.forward(request, caller, Reason.PARTIAL, how))

    async def _prepared(self, request: Request, caller: Caller, reply: Reply) -> Reply:
        """Until the head is sent, a missing slice can still lead to another version or an error."""
        try:
            if limited := await self._limit_slices(request, caller, reply):
                reply.body.close()
                return _finished(request, limited)
            is_there = await reply.body.prepare()
        except BaseException as error:
            reply.body.close()
            if not isinstance(error, OriginError):
                raise
            failure = replies.error(error.status, error.reason, self._clock(), how=b"fwd=partial")
            return _finished(request, failure)
        if not is_there and reply.reason in (Reason.FRESH, Reason.STALE):
            replies.as_partial(reply)
        return reply

    async def _limit_slices(self, request: Request, caller: Caller, reply: Reply) -> Reply | None:
        """Only a hit has yet to be counted: a miss was, or has joined another's fetch."""
        is_hit = reply.reason in (Reason.FRESH, Reason.STALE)
        if is_hit and request.route.has_rates and await reply.body.needs_the_origin():
            return await self._relay.limit(request, caller, None, b"fwd=partial")
        return None

    async def _respond(self, request: Request, caller: Caller) -> Reply:
        if reason := request.passes or (Reason.BYPASS if self._switches.is_bypassed else None):
            if self._switches.is_offline:
                return replies.error(504, Reason.NOT_STORED, self._clock())
            how = b"fwd=method" if reason in (Reason.METHOD, Reason.NOT_A_QUERY) else b"fwd=bypass"
            return await self._relay.forward(request, caller, reason, how)

        waiter, has_rates = None, request.route.has_rates
        while True:
            marker, offline = self._markers.get(request), self._switches.is_offline
            is_noted = says_pass(marker, self._clock()) and not offline
            if held := self._tiers.memory.peek(request):
                held.is_refreshed_elsewhere = False  # one request looks for its successor
            is_local = is_noted and not (held and held.slices)
            entry = held if is_local else await self._tiers.load(request)
            now, origin_down = self._clock(), self._origins.of(request.route).is_down
            step, reason = decide(
                request, entry, marker, now, offline=offline, origin_down=origin_down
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
                    if has_rates and (
                        limited := await self._relay.limit(request, caller, entry, how)
                    ):
                        return limited
                    return await self._relay.forward(
                        request, caller, reason, how, is_noted=is_noted, marker=marker
                    )
                case Step.FETCH:
                    waiter = waiter or self._waiter(request, caller)
                    how = self._forwarded_because(request, entry, now)
                    # A request does not count if it only joins a fetch that is under way.
                    counts = has_rates and waiter.would_lead(entry)
                    if counts and (limited := await self._relay.limit(request, caller, entry, how)):
                        return limited
                    if reply := await waiter.wait(entry, how):
                        return reply

    def _serve(
        self, request: Request, entry: Entry, now: float, excuse: Reason | None = None
    ) -> Reply:
        """`excuse` is why a copy is served although it is past `stale_while_revalidate`."""
        if entry.received > now + _CLOCK_SKEW and entry.fresh_until > now:  # its age is unknown
            entry.fresh_until = entry.refresh_at = now
        if now >= entry.refresh_at:
            self._backlog.consider(request, entry, now)
        if entry.is_compressible:
            self._compressor.consider(request, entry)
        body = self._tiers.body_of(request, entry) if entry.slices else None
        if excuse is None:
            return replies.hit(request, entry, now, body)
        return replies.stale(request, entry, now, excuse, b"hit", body)

    def _forwarded_because(self, request: Request, entry: Entry | None, now: float) -> bytes:
        """RFC 9211 §2.2."""
        if entry is None:
            has_variants = any(self._tiers.memory.other_variants(request))
            return b"fwd=vary-miss" if has_variants else b"fwd=uri-miss"
        return b"fwd=request" if now < entry.fresh_until else b"fwd=stale"


def _finished(request: Request, reply: Reply) -> Reply:
    return (
        response_headers.apply(request, reply) if request.route.settings.response_headers else reply
    )
