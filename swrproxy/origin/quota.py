"""`max_rate` over all nodes: one window in the store, which is changed by compare-and-swap.

What must stay true:

- A request is in the window before it is sent, under the time at which it is sent.
- Only a turn that no request has used is given back.
- Losing the store frees no turn: the worker goes on from the window that it saw last.
"""

import asyncio
import itertools
import random
from collections.abc import Iterator
from contextlib import suppress

from swrproxy.config.units import Rate
from swrproxy.entries.records import Codec
from swrproxy.origin.limiter import POLL_TIME, Release
from swrproxy.origin.rates import spent
from swrproxy.origin.window import Groups, Window
from swrproxy.stores.contract import Store, StoreError
from swrproxy.tasks import Clock, Tasks

_WINDOWS: Codec[Groups] = Codec(Groups)
_TIMES: Codec[float] = Codec(float)
_ATTEMPTS = 4
_TRUST_TIME = 1.0  # after which a spent window is read again, since a turn may have come back


class Quota:
    """To a Limiter it is the slots that all nodes share, of a kind that time gives back.

    A turn is the time under which its request is noted.
    """

    def __init__(
        self, rate: Rate, store: Store | None, name: str, workers: int, tasks: Tasks, clock: Clock
    ) -> None:
        self._rate, self._window = rate, Window(rate)
        self._store, self._keys = store, (f"{name}:quota", f"{name}:rate")
        self._tasks, self._clock = tasks, clock
        self._workers = min(workers, rate.count)
        self._seen: Groups = []  # in the store
        self._unsaved: Groups = []  # this worker's, while it had no store
        self._weight = 1  # without the store, each turn stands for one in each of the workers
        self._next_at = self._seen_at = 0.0
        self._granted: float | None = None
        self._lock = asyncio.Lock()

    @property
    def wait(self) -> float:
        """Until the next turn, as far as this worker knows."""
        wait = self._next_at - self._clock()
        return wait if 0 < wait <= self._window.longest_wait else 0.0

    def waits(self) -> Iterator[float]:
        """Until each of the coming turns, if no other worker takes any."""
        first = self.wait
        return (max(wait, first) for wait in self._waits(self._clock()))

    async def look_again(self) -> None:
        if abs(self._clock() - self._seen_at) > _TRUST_TIME:
            self._seen_at = self._clock()
            await self._change(None, takes=False)

    async def take(self, rank: int) -> Release | None:
        """Whoever is given the release must `claim` the turn first, or it goes back."""
        if not (wait := self.wait):
            self._granted = await self._change(None, takes=True)
            if self._granted is not None:
                return lambda: self.give_back(self.claim())
        await asyncio.sleep(min(wait, POLL_TIME) + random.uniform(0, 0.002))
        return None

    def claim(self) -> float | None:
        turn, self._granted = self._granted, None
        return turn

    def give_back(self, turn: float | None) -> None:
        if turn is not None:
            self._tasks.spawn(self._change(turn, takes=False))

    async def use(self, turn: float) -> bool:
        """Its request is about to be sent. False if the turn has lapsed meanwhile."""
        if self._clock() - turn <= self._window.margin / 2:
            return True
        return await self._change(turn, takes=True) is not None

    async def _change(self, returned: float | None, *, takes: bool) -> float | None:
        """Give a turn back, take one, or both at once. Returns the one that was taken."""
        async with self._lock:
            try:
                if self._store:
                    with suppress(StoreError):
                        return await self._change_shared(self._store, returned, takes)
                return self._change_alone(returned, takes)
            finally:
                self._seen_at = self._clock()

    async def _change_shared(
        self, store: Store, returned: float | None, takes: bool
    ) -> float | None:
        window, (key, old_key) = self._window, self._keys
        for _ in range(_ATTEMPTS):
            stored, old = await store.get(self._keys)
            now, found = self._clock(), _WINDOWS.load(key, stored)
            groups = window.added(self._seen if found is None else found, self._unsaved)
            groups = window.current(groups, now)
            groups = groups if returned is None else window.removed(groups, returned)
            # Releases up to 0.3 keep the rate as one time. While that is there, both count.
            free_at = _TIMES.load(old_key, old) if returned is None else None
            later, old_wait = spent(free_at, self._rate, now) if free_at else (0.0, 0.0)
            is_taken = takes and not (old_wait or next(window.waits(groups, now)))
            groups = window.added(groups, [(now, 1)] * is_taken)
            if groups != (found or []):
                record = _WINDOWS.dump(key, groups)
                if not await store.swap(key, stored, record, window.longest_wait):
                    continue
            self._seen, self._unsaved, self._weight = groups, [], 1
            self._next_at = now + max(old_wait, next(self._waits(now)))
            if is_taken and later:
                with suppress(StoreError):
                    await store.swap(old_key, old, _TIMES.dump(old_key, later), later - now)
            return now if is_taken else None
        return None  # other workers were quicker each time

    def _change_alone(self, returned: float | None, takes: bool) -> float | None:
        window, now = self._window, self._clock()
        self._seen, self._unsaved = (window.current(g, now) for g in (self._seen, self._unsaved))
        self._weight = self._workers
        if returned is not None:
            if (less := window.removed(self._unsaved, returned)) == self._unsaved:
                self._seen = window.removed(self._seen, returned)
            self._unsaved = less
        if is_taken := takes and not next(self._waits(now)):
            self._unsaved = window.added(self._unsaved, [(now, 1)])
        self._next_at = now + next(self._waits(now))
        return now if is_taken else None

    def _waits(self, now: float) -> Iterator[float]:
        window, weight = self._window, self._weight
        groups = sorted(self._seen + [(time, count * weight) for time, count in self._unsaved])
        waits = window.waits(window.current(groups, now), now)
        return itertools.islice(waits, weight - 1, None, weight)
