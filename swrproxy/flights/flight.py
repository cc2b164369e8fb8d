"""A flight is one fetch for the cache, and the clients who wait for it.

What must stay true:

- A flight belongs to no client. Once it has asked the origin, it goes on when they leave. No slow
  reader holds it up.
- A key has at most one flight in a worker that requests can join. Requests with credentials have
  theirs apart, and a solo flight is for one request alone.
- It has one result, which never changes. Waiters may be given the answer before that, `Streaming`.
- It goes from open (requests can join) to closed (it has its result, and writes to the store) to
  finished (it has no lease), and never back, however its fetch ends.
"""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from enum import StrEnum
from typing import Final

from msgspec import Struct

from swrproxy import limits
from swrproxy.entries.lease import Lease
from swrproxy.flights.results import Failed, Result, Retry, Streaming
from swrproxy.origin.exchange import Inform
from swrproxy.origin.limiter import CLIENT, RANKS
from swrproxy.origin.response import OriginResponse
from swrproxy.policy.entry import Entry, Marker, Version
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests.request import Request
from swrproxy.policy.requests.variants import flight_key, variant_key
from swrproxy.policy.reuse.serving import may_serve_on_error


class Cause(StrEnum):
    """All but the first are refreshes."""

    MISS = "miss"
    STALE = "stale"
    AHEAD = "ahead"
    WARM = "warm"
    MANUAL = "manual"
    KEEP_FRESH = "keep-fresh"


class Purpose(Struct, frozen=True):
    """Why a flight runs."""

    cause: Cause
    replaces: Version | None  # the stored entry that was not good enough
    is_forced: bool = False  # only a fetch that begins after the flight will do
    is_solo: bool = False  # nobody else can join it, and it takes no lease
    skips_markers: bool = False  # it asks the origin even if the last fetch stored nothing
    inform: Inform | None = None  # sends 1xx answers to the client who started it


class UnwantedError(Exception):
    """The flight's last client has left while it waited for its turn at the origin."""


class Flight:
    def __init__(
        self,
        request: Request,
        key: bytes,
        purpose: Purpose,
        lease: Lease | None,
        now: float,
        open_flights: dict[bytes, "Flight"],
    ) -> None:
        """It enters itself in `open_flights`, by flight key, and leaves again when it closes."""
        self.request: Final = request
        self.key: Final = key
        self.purpose: Final = purpose
        self.lease: Final = lease
        self.started: Final = now
        self.rank = RANKS[request.route.settings.priority]  # its place in the origin's queue
        self.is_awaited = False  # somebody waits to the end, so it is no job for a queue worker
        self.is_overdue = False  # a client has been given a 202 or the old copy, and counts on it
        self.copy: Entry | None = None  # what is stored for its request, as last seen
        self.response: OriginResponse | None = None  # its fetch closes it, unless it is taken
        self.streaming: Streaming | None = None
        self.result: Result | None = None
        self._unsent: asyncio.Timeout | None = None
        self._open_flights = open_flights
        self._names: list[bytes] = []
        self._waiters: set[asyncio.Future[Result]] = set()
        self._finished = asyncio.Event()
        self.open_to(key)

    @property
    def waiters(self) -> int:
        return len(self._waiters)

    @property
    def is_miss(self) -> bool:
        return self.purpose.cause is Cause.MISS

    @property
    def is_background(self) -> bool:
        return not self.is_miss and self.rank != CLIENT

    @property
    def is_worth_watching(self) -> bool:
        """Whether to go on polling the store while the fetch is in other hands.

        After a 202 that only serves to tell pollers the time elapsed, so only a few flights do it.
        """
        is_one_of_few = len(self._open_flights) <= limits.WATCHING_FLIGHTS
        return bool(self._waiters) or (self.is_miss and is_one_of_few)

    def has_fallback(self, now: float) -> bool:
        return bool(self.copy and may_serve_on_error(self.copy, self.request, now))

    # For those who wait

    def copy_for(self, waiter: Request) -> Entry | None:
        """Its copy, if that is the waiter's variant too."""
        vary = self.copy.vary if self.copy else ()
        return self.copy if variant_key(waiter, vary) == variant_key(self.request, vary) else None

    async def wait(self) -> Result:
        """Its result, or the answer as it streams. Take up a body without suspending first."""
        if known := self.result or self.streaming:
            return known
        if len(self._waiters) >= limits.WAITERS:
            return Failed(Reason.OVERLOADED, 503)
        waiter: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        self._waiters.add(waiter)
        if self._unsent and not self._unsent.expired():
            self._unsent.reschedule(None)
        try:
            return await waiter
        finally:
            self._waiters.discard(waiter)

    async def finished(self) -> Result:
        """Its result. An answer in slices may still be streaming, and is in the cache already."""
        await self._finished.wait()
        return await self.wait()

    def take_response(self) -> OriginResponse | None:
        """Whoever takes it must close it."""
        response, self.response = self.response, None
        return response

    def drop_if_unwanted(self) -> None:
        if self.is_miss and not (self._waiters or self.is_overdue):
            self.drop_if_unsent()

    def drop_if_unsent(self) -> None:
        if self._unsent and not self._unsent.expired():
            self._unsent.reschedule(0)

    # For its fetch

    @asynccontextmanager
    async def unless_unwanted(self) -> AsyncIterator[Callable[[], None]]:
        """Raises UnwantedError if the last client leaves before the function is called."""

        def on_send() -> None:
            if self._unsent:
                self._unsent.reschedule(None)
                self._unsent = None

        try:
            async with asyncio.timeout(None) as self._unsent:
                self.drop_if_unwanted()
                yield on_send
        except TimeoutError:
            raise UnwantedError from None
        finally:
            self._unsent = None

    def open_to(self, key: bytes) -> None:
        """Let requests for this key find it too, unless another flight has the key."""
        name = flight_key(key, self.request)
        if not self.purpose.is_solo and name not in self._open_flights:
            self._open_flights[name] = self
            self._names.append(name)

    async def declare_overdue(self) -> None:
        """Another process has been fetching for longer than `max_wait`: the waiters look again."""
        if not self.is_overdue:
            self.is_overdue = True
            await self._wake(Retry())

    async def stream(self, streaming: Streaming) -> None:
        if not (self.result or self.streaming):
            self.streaming = streaming
            await self._wake(streaming)

    async def close(self, result: Result) -> None:
        self.result = result
        self._leave()
        await self._wake(result)

    async def finish(self, marker: Marker | None, now: float) -> None:
        """Let go of the key. Other nodes find the marker where the lease was."""
        self._leave()
        try:
            if self.lease:
                seconds = marker.until - now + limits.MARKER_TIME if marker else 0
                await self.lease.release(marker, seconds)
        finally:
            self._finished.set()

    def _leave(self) -> None:
        while self._names:
            del self._open_flights[self._names.pop()]

    async def _wake(self, result: Result) -> None:
        """Returns once each waiter has had its turn to take up the body."""
        for waiter in self._waiters:
            if not waiter.done():
                waiter.set_result(result)
        await asyncio.sleep(0)
