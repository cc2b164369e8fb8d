"""The one way to an origin: `max_client_rate`, then `max_rate`, then `max_concurrency`.

Routes with the same servers and the same limit share it, over all nodes if there is a store.
"""

from collections.abc import Iterator
from zlib import crc32

from swrproxy import limits
from swrproxy.config.settings import Config, RouteSettings
from swrproxy.config.units import Rate
from swrproxy.origin.errors import OriginError
from swrproxy.origin.limiter import Ahead, Limiter, OverloadedError, Ranked, Release
from swrproxy.origin.rates import ClientRates, OriginRate, client_of
from swrproxy.origin.shared_rate import SharedRate
from swrproxy.origin.slots import Slots
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests.request import Request, Route
from swrproxy.stores.contract import Store
from swrproxy.tasks import Clock, Tasks
from swrproxy.telemetry.metrics import Sample


class Gate:
    def __init__(
        self, config: Config, store: Store | None, clients: ClientRates, tasks: Tasks, clock: Clock
    ) -> None:
        """`tasks` must outlive the gate, since they give its slots back."""
        self._namespace, self._workers = config.store.namespace, config.server.workers
        self._store, self._clients, self._chores, self._clock = store, clients, tasks, clock
        self._tasks = Tasks()
        self._rates: dict[tuple[str, Rate], tuple[OriginRate, Limiter]] = {}

    def configure(self, routes: list[Route]) -> None:
        rated = {(route.settings.servers, route.settings.max_rate) for route in routes}
        self._rates = {key: rate for key, rate in self._rates.items() if key in rated}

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
        most = route.settings.max_rate
        return most is not None and self._rate(route.settings, most)[0].is_spent

    async def admit(self, request: Request, asker: Ranked, slots: Limiter) -> Release:
        """Wait for a turn of the rate, and then for a slot. Raises OriginError.

        The turn comes first, since other routes may be waiting for the slot. Only one request at
        a time has the one and lacks the other. Turns would otherwise pile up behind a stalled
        origin, and all be used at once.
        """
        settings = request.route.settings
        if not settings.max_rate:
            return slots.take_if_free() or await _wait(slots, request, asker, Reason.OVERLOADED)
        _, queue = self._rate(settings, settings.max_rate)
        make_way = await _wait(queue, request, asker, Reason.ORIGIN_RATE)
        try:
            return await _wait(slots, request, Ahead(asker, queue), Reason.OVERLOADED)
        finally:
            make_way()

    def _rate(self, settings: RouteSettings, most: Rate) -> tuple[OriginRate, Limiter]:
        if (key := (settings.servers, most)) not in self._rates:
            name = f"{settings.servers} {most}"
            shared = SharedRate(self._store, self._namespace, name) if self._store else None
            rate = OriginRate(most, shared, self._workers, self._clock)
            self._rates[key] = rate, Limiter(1, rate, self._tasks)
        return self._rates[key]

    def samples(self) -> Iterator[Sample]:
        for _, queue in self._rates.values():
            yield "origin_requests", ("waiting",), len(queue.waiting)

    async def close(self) -> None:
        await self._tasks.cancel()


async def _wait(limiter: Limiter, request: Request, asker: Ranked, refusal: Reason) -> Release:
    timeout = request.route.settings.origin_timeout
    try:
        return await limiter.acquire(asker, client_of(request.chain), timeout)
    except OverloadedError:
        raise OriginError(refusal) from None
