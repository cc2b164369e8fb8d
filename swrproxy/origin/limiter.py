"""At most N requests in flight to an origin. The rest wait in a bounded queue, best rank first.

Those of one rank take turns by client: a request's turn is the one after its client's last, and no
earlier than the turn that is being served. So one client's many never come before another's one.
"""

import asyncio
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

from swrproxy import limits
from swrproxy.tasks import Tasks

CLIENT = 0
RANKS = {"high": 1, "normal": 2, "low": 3}
POLL_TIME = 0.1  # the longest that `SharedSlots.take` sleeps

Release = Callable[[], None]
Forecast = Callable[[], Iterator[float]]  # the least time until each of the next slots is free


class Ranked(Protocol):
    @property
    def rank(self) -> int:
        """Lower goes first. It may improve during the wait, when a client joins a refresh."""


class SharedSlots(Protocol):
    async def take(self, rank: int) -> Release | None:
        """One of the slots that all nodes share; or None, after a short wait."""


class OverloadedError(Exception):
    def __init__(self, wait: float = 0) -> None:
        """`wait` is how long it would have had to wait, where that is known."""
        self.wait = wait


class _Place(NamedTuple):
    asker: Ranked
    client: str
    turn: int
    deadline: float


class Limiter:
    def __init__(
        self, size: int, shared: SharedSlots | None, tasks: Tasks, forecast: Forecast | None = None
    ) -> None:
        self.size, self._forecast = size, forecast
        self.in_flight = 0
        self.waiting: dict[asyncio.Future[Release], _Place] = {}
        self._turn = 0
        self._shared, self._tasks = shared, tasks
        self._granting = False

    @property
    def is_free(self) -> bool:
        return self._shared is None and self.in_flight < self.size and not self.waiting

    def take_if_free(self) -> Release | None:
        if self.is_free:
            self.in_flight += 1
            return self._release
        return None

    async def acquire(self, asker: Ranked, client: str, timeout: float) -> Release:
        if release := self.take_if_free():
            return release
        own = [place.turn for place in self.waiting.values() if place.client == client]
        place = _Place(asker, client, max(own, default=self._turn) + 1, time.monotonic() + timeout)
        if len(self.waiting) >= limits.ORIGIN_QUEUE:
            self._make_room(place)
        turn: asyncio.Future[Release] = asyncio.get_running_loop().create_future()
        self.waiting[turn] = place
        self._wake()
        try:
            async with asyncio.timeout(timeout):
                return await turn
        except (TimeoutError, asyncio.CancelledError) as error:
            if turn.done() and not turn.cancelled() and not turn.exception():
                turn.result()()
            raise OverloadedError if isinstance(error, TimeoutError) else error from None
        finally:
            self.waiting.pop(turn, None)

    def _make_room(self, new: _Place) -> None:
        """The request that would be served last is refused, and that may be the new one."""
        last = max(self.waiting, key=lambda turn: _order(self.waiting[turn]))
        if _order(self.waiting[last]) <= _order(new):
            raise OverloadedError
        del self.waiting[last]
        if not last.done():
            last.set_exception(OverloadedError())

    def _release(self) -> None:
        self.in_flight -= 1
        self._wake()

    def _wake(self) -> None:
        if self.waiting and not self._granting:
            self._granting = True
            self._tasks.spawn(self._grant())

    def _next(self) -> asyncio.Future[Release] | None:
        turns = (turn for turn in self.waiting if not turn.done())
        return min(turns, key=lambda turn: _order(self.waiting[turn]), default=None)

    async def _grant(self) -> None:
        try:
            while self.in_flight < self.size and (turn := self._next()):
                release: Release = self._release
                if self._shared:
                    if not (slot := await self._shared.take(self.waiting[turn].asker.rank)):
                        self._refuse_the_hopeless()
                        continue
                    if not (turn := self._next()):
                        return slot()
                    release = self._with_slot(slot)
                self.in_flight += 1
                self._turn = max(self._turn, self.waiting.pop(turn).turn)
                turn.set_result(release)
        finally:
            self._granting = False

    def _refuse_the_hopeless(self) -> None:
        """Nobody is kept waiting for a slot that cannot come in time."""
        if self._forecast is None:
            return
        waits, now = self._forecast(), time.monotonic()
        wait = next(waits)
        for turn, place in sorted(self.waiting.items(), key=lambda item: _order(item[1])):
            if turn.done():
                continue
            if now + wait <= place.deadline:
                wait = next(waits)
            else:
                turn.set_exception(OverloadedError(wait))

    def _with_slot(self, slot: Release) -> Release:
        def release() -> None:
            slot()
            self._release()

        return release


class Ahead:
    """One for whom a whole queue waits. It has the best rank that is in that queue."""

    def __init__(self, asker: Ranked, queue: Limiter) -> None:
        self._asker, self._queue = asker, queue

    @property
    def rank(self) -> int:
        behind = (place.asker.rank for place in self._queue.waiting.values())
        return min(self._asker.rank, min(behind, default=self._asker.rank))


def _order(place: _Place) -> tuple[int, int]:
    return place.asker.rank, place.turn
