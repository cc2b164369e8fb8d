"""Refreshes that nobody waits for: when each is due, and how many run at once.

A refresh that does not fit is dropped, and so is one that another node has in hand. Neither is
lost: the entry's next hit asks again.
"""

import heapq
import itertools
import random
from collections.abc import Iterator
from dataclasses import dataclass, field

from swrproxy import limits
from swrproxy.entries.markers import Markers
from swrproxy.entries.memory import MemoryTier
from swrproxy.entries.switches import Switches
from swrproxy.flights.flight import Cause, Purpose
from swrproxy.flights.registry import Flights
from swrproxy.origin.limiter import RANKS
from swrproxy.origin.origins import Origin, Origins
from swrproxy.policy.entry import Entry, Version
from swrproxy.policy.requests.keys import with_credentials_of
from swrproxy.policy.requests.request import Request
from swrproxy.policy.requests.variants import flight_key
from swrproxy.policy.reuse.renewing import renewal_time
from swrproxy.policy.reuse.serving import is_backing_off, is_open, says_pass
from swrproxy.policy.storage import sharing
from swrproxy.policy.storage.answers import Answer
from swrproxy.policy.syntax.fields import members
from swrproxy.tasks import Clock
from swrproxy.telemetry.metrics import Counts, Sample

TICK_TIME = 0.05
_ASK_AGAIN_TIME = 0.5


@dataclass(slots=True)
class _Refresh:
    name: bytes
    request: Request
    purpose: Purpose
    due: float
    size: int


@dataclass(slots=True)
class _Line:
    """One origin's refreshes, apart so that a slow origin holds up no other."""

    waiting: list[tuple[int, int, _Refresh]] = field(default_factory=list)
    running: int = 0


class Backlog:
    def __init__(
        self,
        flights: Flights,
        memory: MemoryTier,
        markers: Markers,
        origins: Origins,
        switches: Switches,
        counts: Counts,
        clock: Clock,
    ) -> None:
        self._flights, self._memory, self._markers, self._origins = (
            flights,
            memory,
            markers,
            origins,
        )
        self._switches, self._counts, self._clock = switches, counts, clock
        self._latest: dict[bytes, _Refresh] = {}
        self._later: list[tuple[float, int, _Refresh]] = []
        self._lines: dict[Origin, _Line] = {}
        self._order = itertools.count()
        self._size = 0
        self._is_closed = False

    def __len__(self) -> int:
        """Refreshes that are due and have not begun."""
        return sum(len(line.waiting) for line in self._lines.values())

    def consider(self, request: Request, entry: Entry, now: float) -> None:
        """An entry was served at or after its `refresh_at`."""
        is_fresh = now < entry.fresh_until
        if is_fresh and not request.route.settings.refresh_ahead:
            entry.refresh_at = entry.fresh_until
            return
        if request.credentials:
            request = with_credentials_of(request, entry.filled_with, entry.vary)
        due = max(now, renewal_time(request.route, entry, random.random())) if is_fresh else now
        self.add(request, entry.version, Cause.AHEAD if is_fresh else Cause.STALE, due)
        entry.refresh_at = due + _ASK_AGAIN_TIME

    def follow_member(self, request: Request, answer: Answer) -> None:
        """A member's request has passed. If a stranger may get the same, find out as one."""
        vary = tuple(members(answer.headers.get(b"vary", b"")))
        if (
            request.method != b"GET"
            or answer.status not in (200, 206, 304)
            or not sharing.looks_the_same_for_all(answer.headers)
            or sharing.varies_by_a_credential(request, vary)
        ):
            return
        stranger, now = with_credentials_of(request, 0, ()), self._clock()
        copy = self._memory.peek(stranger)
        if says_pass(self._markers.get(stranger), now):
            return
        if copy is None:
            self.add(stranger, None, Cause.WARM, now)
            return
        # A stranger was refused, or gets what a member cannot use: that holds for a while.
        is_useless = not (copy.reusable and is_open(copy, request))
        if now >= max(copy.fresh_until, copy.received + limits.MARKER_TIME * is_useless):
            self.add(stranger, copy.version, Cause.WARM, now)

    def add(self, request: Request, seen: Version | None, cause: Cause, due: float) -> bool:
        """False if there is no room. A key that is backing off is skipped, and needs none."""
        now, name = self._clock(), flight_key(self._memory.key_of(request), request)
        if is_backing_off(self._markers.get(request), now):
            return True
        if (
            (asked := self._latest.get(name))
            and asked.purpose.replaces == seen
            and asked.due <= due
        ):
            return True
        size = 1000 + 3 * len(name) + len(request.target) + len(request.sent_cookie or b"")
        size += len(request.body.data) if request.body else 0
        headers = request.client_headers or request.headers
        size += sum(len(header) + len(value) + 150 for header, value in headers.items())
        # Those for later may use only half, so that they never crowd out those that are due.
        if self._size + size > limits.BACKLOG_BYTES // (2 if due > now else 1):
            self._counts.add("refreshes_total", request.route.name, "dropped")
            return False
        self._size += size
        refresh = self._latest[name] = _Refresh(name, request, Purpose(cause, seen), due, size)
        if due > now:
            heapq.heappush(self._later, (due, next(self._order), refresh))
        else:
            self._run(self._line_up(refresh))
        return True

    async def tick(self) -> None:
        now = self._clock()
        while self._later and self._later[0][0] <= now:
            self._line_up(heapq.heappop(self._later)[2])
        for origin in list(self._lines):
            self._run(origin)

    def close(self) -> None:
        self._is_closed = True

    def _line_up(self, refresh: _Refresh) -> Origin:
        route = refresh.request.route
        origin = self._origins.of(route)
        place = (RANKS[route.settings.priority], next(self._order), refresh)
        heapq.heappush(self._lines.setdefault(origin, _Line()).waiting, place)
        return origin

    def _run(self, origin: Origin) -> None:
        line = self._lines[origin]
        is_held = self._is_closed or self._switches.holds_refreshes
        allowance = 0 if is_held else origin.allowance(self._clock())
        while line.waiting and line.running < allowance:
            refresh = heapq.heappop(line.waiting)[2]
            self._size -= refresh.size
            if self._latest.get(refresh.name) is refresh:
                del self._latest[refresh.name]
                self._begin(refresh, origin)
        if not line.waiting and not line.running:
            del self._lines[origin]

    def _begin(self, refresh: _Refresh, origin: Origin) -> None:
        request = refresh.request
        entry = self._memory.get(request)
        if self._flights.find(request) or (entry and entry.version != refresh.purpose.replaces):
            return
        self._lines[origin].running += 1
        flight = self._flights.start(request, refresh.purpose)
        self._flights.when_over(flight, lambda: self._ended(origin))

    def _ended(self, origin: Origin) -> None:
        self._lines[origin].running -= 1
        self._run(origin)

    def samples(self) -> Iterator[Sample]:
        yield "refresh_backlog", (), len(self)
        yield "flights", (), len(self._flights)
