"""A flight is one fetch for the cache, and the clients who wait for it.

What must stay true:

- A flight belongs to no client. It goes on when they leave, and no slow reader holds it up.
- A key has at most one flight in a worker that requests can join. Requests with credentials have
  theirs apart, and a solo flight is for one request alone.
- It has one result. That is announced once, to every waiter, and those who come later get it too.
  A `Shared` result is then still updated as its body arrives.
- It goes from open to closed to finished, and never back, however its fetch ends.
- It changes only through its own methods.
"""

import asyncio
from enum import Enum, StrEnum, auto
from typing import Final

from swrproxy import limits
from swrproxy.flights.results import Failed, Result
from swrproxy.origin.limiter import CLIENT, RANKS
from swrproxy.policy.entry import Entry
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests.keys import flight_key, variant_key
from swrproxy.policy.requests.request import Request


class Cause(StrEnum):
    """Why a flight began. All but the first are refreshes."""

    MISS = "miss"
    STALE = "stale"
    AHEAD = "ahead"
    WARM = "warm"
    MANUAL = "manual"
    KEEP_FRESH = "keep-fresh"


class Stage(Enum):
    OPEN = auto()  # requests can find and join it, even while its body is arriving
    CLOSED = auto()  # it has its result, and is writing to the store or letting go of its lease
    FINISHED = auto()  # it stores no more and has no lease; its task may not have ended


class Flight:
    def __init__(
        self,
        request: Request,
        key: bytes,
        cause: Cause,
        now: float,
        open_flights: dict[bytes, "Flight"],
        *,
        seen: tuple[float, float] | None,
        copy: Entry | None,
        is_forced: bool,
        is_solo: bool,
    ) -> None:
        """It enters itself in `open_flights`, by flight key, and leaves again when it closes."""
        self.request: Final = request
        self.key: Final = key
        self.cause: Final = cause
        self.started: Final = now
        self.seen: Final = seen  # the version of the entry that was not good enough
        self.is_forced: Final = is_forced  # only a fetch that begins after it will do
        self.is_solo: Final = is_solo  # nobody else can join it, and it takes no lease
        self._stage = Stage.OPEN
        self._copy = copy
        self._rank = RANKS[request.route.settings.priority]
        self._may_queue = cause is not Cause.MANUAL
        self._heeds_markers = True
        self._result: Result | None = None
        self._failure: Failed | None = None
        self._open_flights = open_flights
        self._names: list[bytes] = []
        self._waiters: set[asyncio.Future[Result]] = set()
        self._finished = asyncio.Event()
        self.open_to(key)

    @property
    def stage(self) -> Stage:
        return self._stage

    @property
    def rank(self) -> int:
        """Its place in the queue for the origin."""
        return self._rank

    @property
    def copy(self) -> Entry | None:
        """What is stored for its request, as last seen. The request may not be allowed it."""
        return self._copy

    @property
    def result(self) -> Result | None:
        return self._result

    @property
    def failure(self) -> Failed | None:
        """It may come after a result, if the body is then cut."""
        return self._failure

    @property
    def waiters(self) -> int:
        return len(self._waiters)

    @property
    def may_queue(self) -> bool:
        """Whether a `swrproxy worker` may do the fetch."""
        return self._may_queue

    @property
    def heeds_markers(self) -> bool:
        """Whether it gives up if the key's last fetch has only just stored nothing."""
        return self._heeds_markers

    @property
    def is_background(self) -> bool:
        return self.cause is not Cause.MISS and self._rank != CLIENT

    @property
    def is_worth_watching(self) -> bool:
        """Whether to go on polling the store while the fetch is in other hands.

        After a 202 that only serves to tell pollers the time elapsed, so only a few flights do it.
        """
        is_one_of_few = len(self._open_flights) <= limits.WATCHING_FLIGHTS
        return bool(self._waiters) or (self.cause is Cause.MISS and is_one_of_few)

    # For those who wait

    def put_before_refreshes(self) -> None:
        """A client needs it."""
        self._rank = CLIENT

    def keep_off_the_queue(self) -> None:
        self._may_queue = False

    def ignore_markers(self) -> None:
        self._heeds_markers = False

    def copy_for(self, waiter: Request) -> Entry | None:
        """Its copy, if that is the waiter's variant too."""
        vary = self._copy.vary if self._copy else ()
        return self._copy if variant_key(waiter, vary) == variant_key(self.request, vary) else None

    async def wait(self) -> Result:
        if self._result:
            return self._result
        if len(self._waiters) >= limits.WAITERS:
            return Failed(Reason.OVERLOADED, 503)
        waiter: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        self._waiters.add(waiter)
        try:
            return await waiter
        finally:
            self._waiters.discard(waiter)

    async def wait_until_finished(self) -> None:
        await self._finished.wait()

    # For its fetch

    def open_to(self, key: bytes) -> None:
        """Let requests for this key find it too, unless another flight has the key."""
        name = flight_key(key, self.request)
        if self._stage is Stage.OPEN and not self.is_solo and name not in self._open_flights:
            self._open_flights[name] = self
            self._names.append(name)

    def record_copy(self, copy: Entry | None) -> None:
        self._copy = copy

    def record_failure(self, failure: Failed) -> None:
        self._failure = failure

    async def announce(self, result: Result) -> None:
        """Wake the waiters, and return once each has had its turn to take up the body."""
        if self._result is None:
            self._result = result
            for waiter in self._waiters:
                if not waiter.done():
                    waiter.set_result(result)
            await asyncio.sleep(0)

    async def close(self, result: Result) -> None:
        """Take no more waiters, and announce this result if none has been."""
        if self._stage is Stage.OPEN:
            self._stage = Stage.CLOSED
            while self._names:
                del self._open_flights[self._names.pop()]
        await self.announce(result)

    def finish(self) -> None:
        self._stage = Stage.FINISHED
        self._finished.set()
