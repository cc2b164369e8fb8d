"""The one way to an origin: `max_client_rate`, a pause, `max_rate`, and then `max_concurrency`.

Routes with the same servers and the same limit share it, over all nodes if there is a store.
"""

import time
from collections.abc import Iterator
from typing import Generic, TypeVar
from zlib import crc32

from swrproxy import limits
from swrproxy.config.settings import Config, RouteSettings
from swrproxy.entries.records import store_name
from swrproxy.origin.errors import OriginError
from swrproxy.origin.limiter import Ahead, Limiter, OverloadedError, Ranked, Release
from swrproxy.origin.pause import Pause
from swrproxy.origin.quota import Quota
from swrproxy.origin.rates import ClientRates, client_of
from swrproxy.origin.slots import Slots
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests.request import Request, Route
from swrproxy.stores.contract import Store
from swrproxy.tasks import Clock, Tasks
from swrproxy.telemetry.metrics import Sample

Limit = TypeVar("Limit", Quota, Pause)

_PAUSE_TRUST_TIME = 0.05  # a request that has waited longer asks the store for a pause again


class _Queued(Generic[Limit]):
    """A limit that time lifts, and those who wait for that."""

    def __init__(self, limit: Limit, tasks: Tasks) -> None:
        self.limit: Limit = limit
        self.queue = Limiter(1, limit, tasks, limit.waits)


class Permit:
    """The right to ask an origin on behalf of one request.

    Each request that goes out needs `acquire`, and then `use` once it has its connection. So
    failover, redirects and polls each cost a turn, and a server that cannot be reached costs none.
    """

    def __init__(
        self,
        request: Request,
        asker: Ranked,
        slots: Limiter,
        quota: _Queued[Quota] | None,
        pause: _Queued[Pause] | None,
    ) -> None:
        self._request, self._asker, self._slots = request, asker, slots
        self._quota, self._pause = quota, pause
        self._timeout = request.route.settings.origin_timeout
        self._free_slot: Release | None = None
        self._turn: float | None = None
        self._deadline: float | None = None  # for the turn that is not yet used

    async def acquire(self) -> None:
        """Wait for a turn and a slot, unless it has them. Raises OriginError."""
        if self._free_slot and (self._quota is None or self._turn is not None):
            return
        if self._pause is None:
            self._free_slot = await self._slot(self._asker)
            return
        pause = self._pause.limit
        await pause.sync()
        while True:
            self.release()
            synced = time.monotonic()
            if pause.wait:
                (await self._queue_for(self._pause))()
            await self._turn_and_slot()
            if time.monotonic() - synced > _PAUSE_TRUST_TIME:
                await pause.sync()
            if not pause.wait:
                return

    async def _turn_and_slot(self) -> None:
        """The turn comes first, since other routes may be waiting for the slot.

        Only one request at a time has the one and lacks the other. A stalled origin would
        otherwise let the turns of all who wait lapse.
        """
        if self._quota is None:
            self._free_slot = await self._slot(self._asker)
            return
        if self._quota.limit.wait > self._timeout:
            await self._quota.limit.look_again()
        make_way = await self._queue_for(self._quota)
        try:
            self._turn = self._quota.limit.claim()
            self._free_slot = await self._slot(Ahead(self._asker, self._quota.queue))
        finally:
            make_way()

    async def _queue_for(self, queued: _Queued[Limit]) -> Release:
        now = time.monotonic()
        self._deadline = self._deadline or now + self._timeout
        left, wait = self._deadline - now, 0.0
        if self._wait() < left:
            try:
                return await queued.queue.acquire(self._asker, client_of(self._request.chain), left)
            except OverloadedError as error:
                wait = error.wait
        is_paused = self._pause and self._pause.limit.wait
        cause = "the origin has answered 429 with Retry-After" if is_paused else "max_rate is spent"
        raise OriginError(Reason.ORIGIN_RATE, cause, max(wait, self._wait()))

    def _wait(self) -> float:
        return max(each.limit.wait for each in (self._quota, self._pause) if each)

    async def _slot(self, asker: Ranked) -> Release:
        try:
            return self._slots.take_if_free() or await self._slots.acquire(
                asker, client_of(self._request.chain), self._timeout
            )
        except OverloadedError:
            raise OriginError(Reason.OVERLOADED) from None

    async def use(self) -> bool:
        """False if its turn has lapsed, and it must `acquire` again."""
        turn, self._turn = self._turn, None
        if self._quota and (turn is None or not await self._quota.limit.use(turn)):
            return False
        self._deadline = None
        return True

    async def pause(self, seconds: float) -> None:
        """Stop the route's requests on all nodes, if its quota is the proxy's."""
        if self._pause:
            await self._pause.limit.begin(seconds)

    def release(self) -> None:
        """Give back the slot, and a turn that was not used. It may `acquire` again."""
        free_slot, turn, self._free_slot, self._turn = self._free_slot, self._turn, None, None
        if free_slot:
            free_slot()
        if self._quota:
            self._quota.limit.give_back(turn)


class Gate:
    def __init__(
        self, config: Config, store: Store | None, clients: ClientRates, tasks: Tasks, clock: Clock
    ) -> None:
        """`tasks` must outlive the gate, since they give its slots and turns back."""
        self._namespace, self._workers = config.store.namespace, config.server.workers
        self._store, self._clients, self._chores, self._clock = store, clients, tasks, clock
        self._tasks = Tasks()
        self._quotas: dict[str, _Queued[Quota]] = {}
        self._pauses: dict[str, _Queued[Pause]] = {}

    def configure(self, routes: list[Route]) -> None:
        names = {name(route.settings) for route in routes for name in (_quota_name, _pause_name)}
        self._quotas = {name: each for name, each in self._quotas.items() if name in names}
        self._pauses = {name: each for name, each in self._pauses.items() if name in names}

    def new_slots(self, settings: RouteSettings) -> Limiter:
        size, shared = settings.max_concurrency, None
        if size and self._store:
            shared = Slots(self._store, self._namespace, settings.servers, size, self._chores)
        return Limiter(size or limits.ORIGIN_REQUESTS, shared, self._tasks)

    async def count_client(self, request: Request) -> float:
        """Zero if its client may ask the origin now, which counts; or how long until it may.

        This comes before a flight begins, since one client's excess must not fail those who join.
        """
        settings = request.route.settings
        if (most := settings.max_client_rate) is None:
            return 0.0
        client = f"{client_of(request.chain)} {crc32(f'{settings.servers} {most}'.encode()):x}"
        return await self._clients.spend(client, most.count, most.seconds)

    def is_over_its_rate(self, route: Route) -> bool:
        """Whether a request would have to wait for a turn, or for the end of a pause."""
        return any(each and each.limit.wait for each in (self._quota(route), self._pause(route)))

    async def catch_up(self, route: Route) -> None:
        """Learn whether other workers have spent the route's quota, or paused it."""
        if self.is_over_its_rate(route):
            return
        if pause := self._pause(route):
            await pause.limit.sync()
        if quota := self._quota(route):
            await quota.limit.look_again()

    def permit(self, request: Request, asker: Ranked, slots: Limiter) -> Permit:
        """The caller must release it."""
        return Permit(request, asker, slots, self._quota(request.route), self._pause(request.route))

    def _quota(self, route: Route) -> _Queued[Quota] | None:
        if (rate := route.settings.max_rate) is None:
            return None
        if (name := _quota_name(route.settings)) not in self._quotas:
            key = store_name(self._namespace, name.encode())
            quota = Quota(rate, self._store, key, self._workers, self._chores, self._clock)
            self._quotas[name] = _Queued(quota, self._tasks)
        return self._quotas[name]

    def _pause(self, route: Route) -> _Queued[Pause] | None:
        if not route.owns_its_quota:
            return None
        if (name := _pause_name(route.settings)) not in self._pauses:
            pause = Pause(self._store, store_name(self._namespace, name.encode()), self._clock)
            self._pauses[name] = _Queued(pause, self._tasks)
        return self._pauses[name]

    def samples(self) -> Iterator[Sample]:
        queues = [each.queue for each in self._quotas.values()]
        for queue in queues + [each.queue for each in self._pauses.values()]:
            yield "origin_requests", ("waiting",), len(queue.waiting)

    async def close(self) -> None:
        await self._tasks.cancel()


def _quota_name(settings: RouteSettings) -> str:
    return f"{settings.servers} {settings.max_rate}"


def _pause_name(settings: RouteSettings) -> str:
    return f"{settings.servers} {settings.name}"
