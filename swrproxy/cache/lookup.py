"""One request: look it up, have the policy decide, and then serve, fetch, pass or refuse."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import assert_never

from swrproxy.cache.caller import Caller
from swrproxy.cache.relay import Relay
from swrproxy.cache.waiter import Waiter
from swrproxy.entries.compressor import Compressor
from swrproxy.entries.ghosts import WaitCause
from swrproxy.entries.markers import Markers
from swrproxy.entries.switches import Switches
from swrproxy.entries.tiers import Tiers
from swrproxy.insight.traffic import Traffic
from swrproxy.origin.errors import OriginError
from swrproxy.origin.gate import Gate
from swrproxy.origin.origins import Origins
from swrproxy.policy.bodies import ChangedError
from swrproxy.policy.cache_status import LOCAL, PARTIAL
from swrproxy.policy.entry import Entry
from swrproxy.policy.messages import replies, response_headers
from swrproxy.policy.messages.replies import Reply
from swrproxy.policy.reasons import Outcome, Reason
from swrproxy.policy.requests.request import Request
from swrproxy.policy.reuse import serving
from swrproxy.policy.reuse.serving import Miss, Pass, Refuse, Serve, may_serve
from swrproxy.refresh.backlog import Backlog
from swrproxy.tasks import Clock
from swrproxy.telemetry.metrics import Counts

_CLOCK_SKEW = 60.0
_VERSIONS = 3  # of a large answer that are tried, if it keeps changing
_HITS = (Reason.FRESH, Reason.STALE)

# What is to be done next. None stands for: look it up.
Step = Serve | Miss | Pass | Refuse | Reply | None


@dataclass(slots=True)
class Cache:
    tiers: Tiers
    markers: Markers
    origins: Origins
    gate: Gate
    switches: Switches
    backlog: Backlog
    compressor: Compressor
    traffic: Traffic
    counts: Counts
    relay: Relay
    waiter: Callable[[Request, Caller], Waiter]
    clock: Clock

    async def respond(self, request: Request, caller: Caller) -> Reply:
        """The whole way of a request. Each step returns the next."""
        step: Step = None
        waiter, is_counted, versions = self.waiter(request, caller), False, 0
        while True:
            if request.route.has_rates and not is_counted:
                with _closed_on_error(step):
                    if is_counted := await _asks_origin(step, waiter):
                        step = await self._limit(request, step)
            match step:
                case None:
                    step = await self._look_up(request)
                case Serve():
                    body = self.tiers.body_of(request, step.entry)
                    step = replies.served(request, step, self.clock(), body)
                case Miss():
                    step = await waiter.wait(step)
                case Pass():
                    waiter.cause = WaitCause.PASS
                    step = await self.relay.forward(request, caller, step)
                case Refuse(status, reason, cache, retry_after):
                    step = replies.error(status, reason, self.clock(), "", cache, retry_after)
                case Reply():
                    if step.body.is_on_disk:
                        step, versions = await self._open(step, versions), versions + 1
                    if isinstance(step, Reply):
                        self._count_wait(request, step.reason, waiter.cause)
                        return _finished(request, step)
                case _:
                    assert_never(step)

    def hit(self, request: Request, now: float) -> Reply | None:
        """The short way, for the lanes: the reply, if the memory tier has it."""
        if request.passes or self.switches.is_bypassed:
            return None
        if (entry := self._in_memory(request, now)) is None:
            return None
        body = self.tiers.body_of(request, entry) if entry.slices else None
        return _finished(request, replies.hit(request, entry, now, body))

    def _in_memory(self, request: Request, now: float) -> Entry | None:
        entry = self.tiers.memory.get(request)
        if entry is None or not may_serve(entry, request, now):
            return None
        if now >= entry.refresh_at and self._store_may_have_newer(request, entry, now):
            return None
        if entry.slices and not entry.slices.validator:  # the disk must say if it is all there
            return None
        self._use(request, entry, now)
        return entry

    def _store_may_have_newer(self, request: Request, entry: Entry, now: float) -> bool:
        """From another process: one that is refreshing it, or spends `keep_fresh`."""
        is_kept_fresh = request.route.uses is not None and self.tiers.shared is not None
        return entry.is_refreshed_elsewhere or (is_kept_fresh and now >= entry.fresh_until)

    async def _look_up(self, request: Request) -> Step:
        """In the memory tier, and then in the store."""
        memory, offline = self.tiers.memory, self.switches.is_offline
        if request.passes or self.switches.is_bypassed:
            return serving.bypass(request, offline=offline)
        if entry := self._in_memory(request, now := self.clock()):
            return Serve(entry, Reason.FRESH if now < entry.fresh_until else Reason.STALE)
        marker = self.markers.get(request)
        if entry := memory.peek(request):
            entry.is_refreshed_elsewhere = False  # one request looks for its successor
        if offline or not serving.says_pass(marker, now) or (entry and entry.slices):
            entry = await self.tiers.load(request)
        step = serving.decide(
            request,
            entry,
            marker,
            now := self.clock(),
            offline=offline,
            origin_down=self.origins.of(request.route).is_down,
            has_variants=entry is None and any(memory.other_variants(request)),
        )
        if isinstance(step, Serve):
            self._use(request, step.entry, now)
        return step

    def _use(self, request: Request, entry: Entry, now: float) -> None:
        """The entry is about to be served, which may call for a refresh or a compressed form."""
        if entry.received > now + _CLOCK_SKEW and entry.fresh_until > now:  # its age is unknown
            entry.fresh_until = entry.refresh_at = now
        if now >= entry.refresh_at:
            self.backlog.consider(request, entry, now)
        if entry.is_compressible:
            self.compressor.consider(request, entry)

    async def _limit(self, request: Request, step: Step) -> Step:
        """The step itself, unless the origin's rate or the client's is spent."""
        copy, cache = (step.copy, step.cache) if isinstance(step, Miss | Pass) else (None, PARTIAL)
        if self._stand_in(request, copy):
            await self.gate.catch_up(request.route)
        wait, is_over = 0.0, self.gate.is_over_its_rate(request.route)
        if not (is_over and self._stand_in(request, copy)):
            wait = await self.gate.count_client(request)
            if not wait:
                return step
        if isinstance(step, Reply):
            step.body.close()
        if stale := self._stand_in(request, copy):
            if is_over:
                self.backlog.consider(request, stale.entry, self.clock())
            return stale
        if self.traffic.looks_at_next():
            self.traffic.asked(request, Reason.CLIENT_RATE, 0, None)
        return Refuse(429, Reason.CLIENT_RATE, cache, wait)

    def _stand_in(self, request: Request, copy: Entry | None) -> Serve | None:
        copy = copy and self.tiers.memory.latest(request, copy)
        return serving.stale_if_error(request, copy, self.clock(), LOCAL, Reason.STALE_IF_LIMITED)

    def _count_wait(self, request: Request, reason: Reason, cause: WaitCause | None) -> None:
        if reason.outcome is Outcome.PASS:
            cause = WaitCause.PASS
        elif reason is Reason.PARTIAL:  # nobody has asked for that part
            cause = WaitCause.FIRST
        if cause:
            self.counts.add("waits_total", request.route.name, cause)

    async def _open(self, reply: Reply, versions_tried: int) -> Step:
        """Until the head is sent, a missing slice can still lead to another version or an error."""
        try:
            with _closed_on_error(reply):
                is_there = await reply.body.prepare()
        except ChangedError:
            return None if versions_tried + 1 < _VERSIONS else Pass(Reason.PARTIAL, PARTIAL)
        except OriginError as error:
            if error.reason is Reason.PARTIAL:  # the origin has an answer for this client alone
                return Pass(Reason.PARTIAL, PARTIAL)
            return Refuse(error.status, error.reason, PARTIAL, error.retry_after)
        if not is_there and reply.reason in _HITS:
            replies.as_partial(reply)
        return reply


async def _asks_origin(step: Step, waiter: Waiter) -> bool:
    """One who only joins a fetch that is under way does not. A hit on missing slices does."""
    if isinstance(step, Reply):
        return step.body.is_on_disk and step.reason in _HITS and await step.body.needs_the_origin()
    return isinstance(step, Pass) or (isinstance(step, Miss) and waiter.would_lead(step))


@contextmanager
def _closed_on_error(step: Step) -> Iterator[None]:
    try:
        yield
    except BaseException:
        if isinstance(step, Reply):
            step.body.close()
        raise


def _finished(request: Request, reply: Reply) -> Reply:
    return response_headers.apply(request, reply) if request.route.edits_replies else reply
