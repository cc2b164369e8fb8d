"""One worker: its parts wired together, and its start, reload and drain."""

import asyncio
import hashlib
import math
import socket
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import fields, replace
from functools import partial

from swrproxy import limits
from swrproxy.admin import insights
from swrproxy.admin.api import Admin
from swrproxy.admin.explain import Explainer
from swrproxy.admin.member import Member, Team
from swrproxy.admin.purger import Purger
from swrproxy.cache.invalidation import Invalidation
from swrproxy.cache.lookup import Cache
from swrproxy.cache.query_bodies import Queries
from swrproxy.cache.relay import Relay
from swrproxy.cache.waiter import Waiter
from swrproxy.config.settings import Config, StoreSettings
from swrproxy.entries import ledger
from swrproxy.entries.compressor import Compressor
from swrproxy.entries.persisted import PersistedQueries
from swrproxy.entries.shared import SharedEntries
from swrproxy.entries.switches import Switches
from swrproxy.entries.tiers import Tiers
from swrproxy.flights.body import Budget
from swrproxy.flights.election import Election
from swrproxy.flights.fetch import Fetch
from swrproxy.flights.notes import Notes
from swrproxy.flights.registry import Flights
from swrproxy.flights.reporter import Reporter
from swrproxy.flights.slots import Slots
from swrproxy.front.handler import Handler
from swrproxy.front.lanes import ready
from swrproxy.front.lanes.python_lane import Lane
from swrproxy.front.listener import Listener
from swrproxy.front.purge_methods import PublicPurges
from swrproxy.insight import traffic
from swrproxy.origin.origins import Origins
from swrproxy.policy.purging.index import By, Purge, selector
from swrproxy.policy.requests.proxies import VIA
from swrproxy.policy.requests.routing import Router
from swrproxy.refresh import backlog, queue, warming
from swrproxy.refresh.sitemaps import Sitemaps
from swrproxy.refresh.worker import QueueWorker
from swrproxy.stores.contract import Server, Store, StoreError
from swrproxy.stores.guard import Guard
from swrproxy.stores.memory import MemoryStore
from swrproxy.stores.opening import open_servers
from swrproxy.stores.sharded import Sharded
from swrproxy.tasks import Clock, Tasks
from swrproxy.telemetry import history
from swrproxy.telemetry.log import Log
from swrproxy.telemetry.metrics import Counts, Sample

_LEDGER_ROOM = 32 * limits.MIB


class App:
    def __init__(
        self,
        config: Config,
        log: Log,
        public: socket.socket | None = None,
        *,
        clock: Clock = time.time,
        node_store: Server | None = None,
    ) -> None:
        """`public` is the listening socket, which a queue worker lacks.

        `node_store` is what `memory://` means when a node has several workers.
        """
        self._public, self._clock = public, clock
        self.config, self.log, self.counts = config, log, Counts()
        self._chores, self._routines = Tasks(), Tasks()
        servers = open_servers(config.store, node_store)
        self.stores = [Guard(server, config.store.namespace, log) for server in servers]
        self._store = _as_one(self.stores)
        namespace = config.store.namespace

        self.ledger = ledger.Ledger(self._store, namespace, self._chores, log)
        self.switches = Switches(self._store, namespace, log)
        shared = SharedEntries(self._store, namespace, clock) if servers else None
        self.tiers = Tiers(config.store.memory, shared, self.ledger, clock)
        via = _via(public) if public else VIA
        self.router = Router(config.routes, config.server.trusted_proxies, via)
        self.origins = Origins(via, log, self.counts, clock, self._slots)
        self.origins.configure(self.router.routes, config.origin_tls)
        self._queue: queue.Queue | None = None
        if config.store.url.scheme.startswith("redis"):
            from swrproxy.stores.streams import Streams

            streams = Streams(self.stores[0], namespace)
            self._queue = queue.Queue(streams, self.tiers, self.switches, log)
        self._notes = Notes(self.tiers, self._store, self._chores, clock)
        self.traffic, self.history = traffic.Traffic(), history.History(self.counts, clock)
        self.budget, self.compressor = Budget(), Compressor(self.tiers)
        self.queries = Queries(PersistedQueries(self._store if servers else None, namespace))
        self.flights = self._make_flights()
        self.backlog = backlog.Backlog(
            self.flights, self.tiers, self._notes, self.origins, self.switches, self.counts, clock
        )
        self.member = Member(
            self.flights, self.ledger, clock, self.switches, self.stores, self.samples
        )
        self.member.questions |= insights.questions(
            self.traffic, self.history, self.tiers, self.router
        )
        self.ready: ready.ReadyReplies | None = None
        self._listener: Listener | None = None
        self._purges: PublicPurges | None = None
        self._admin: Admin | None = None
        self._worker: QueueWorker | None = None

    def _make_flights(self) -> Flights:
        tiers, notes, clock = self.tiers, self._notes, self._clock
        fetch = partial(
            Fetch,
            tiers=tiers,
            notes=notes,
            election=Election(tiers, notes, self.ledger, self._queue, clock),
            origins=self.origins,
            budget=self.budget,
            compressor=self.compressor,
            reporter=Reporter(self.log, self.counts, self.traffic, tiers),
            clock=clock,
        )
        return Flights(tiers, fetch, clock)

    def _make_cache(self) -> Cache:
        tiers, notes, origins, clock = self.tiers, self._notes, self.origins, self._clock
        invalidation = Invalidation(self.router, self.ledger, self.counts)
        relay = Relay(
            origins=origins,
            tiers=tiers,
            notes=notes,
            invalidation=invalidation,
            backlog=self.backlog,
            tasks=self.flights.tasks,
            log=self.log,
            traffic=self.traffic,
            clock=clock,
        )
        waiter = partial(
            Waiter,
            flights=self.flights,
            tiers=tiers,
            notes=notes,
            origins=origins,
            relay=relay,
            counts=self.counts,
            clock=clock,
        )
        return Cache(
            tiers=tiers,
            notes=notes,
            origins=origins,
            switches=self.switches,
            backlog=self.backlog,
            compressor=self.compressor,
            relay=relay,
            waiter=waiter,
            clock=clock,
        )

    def _make_lane(self, cache: Cache, kind: str | None) -> Lane | None:
        self.member.lane = kind = kind or ready.lane_in_use()
        if kind == "compiled":
            self.ready = ready.ReadyReplies(
                self.router, self.tiers, self.ledger.index, self.log, self.counts, self._clock
            )
            self.switches.on_change = self.ready.clear
        return (
            None
            if kind == "none"
            else Lane(
                cache=cache, ready=self.ready, log=self.log, counts=self.counts, clock=self._clock
            )
        )

    def _slots(self, origin: str, size: int) -> Slots | None:
        if not self.stores:
            return None
        return Slots(self._store, self.config.store.namespace, origin, size, self._chores)

    async def _start(self) -> None:
        await asyncio.gather(*(store.start() for store in self.stores))
        await self.sync()
        self._routines.every(ledger.POLL_TIME, self.sync)
        self._routines.every(ledger.KEEP_ALIVE_TIME, self.ledger.keep_alive)

    async def serve(
        self, admin: socket.socket | None, *, team: Team | None = None, lane: str | None = None
    ) -> None:
        """`lane` is "compiled", "python" or "none"; by default, the fastest there is."""
        assert self._public is not None
        config, router, clock, team = self.config, self.router, self._clock, team or self.member
        warmer = warming.Warmer(router, self.flights, self.backlog, self.tiers, self._notes, clock)
        await self._start()
        await self._poll_queue()
        self._routines.every(queue.POLL_TIME, self._poll_queue)
        self._routines.every(backlog.TICK_TIME, self.backlog.tick)
        self._routines.every(warming.TICK_TIME, warmer.keep_warm)
        self._routines.every(traffic.FADE_TIME, self.traffic.fade)
        self._routines.every(history.TICK_TIME, self.take_counts)

        cache, purger = self._make_cache(), Purger(self.ledger, team, self.log, self.counts)
        self._purges = PublicPurges(purger, config.server.purge_from, clock)
        handler = Handler(
            router=router,
            cache=cache,
            queries=self.queries,
            purges=self._purges,
            log=self.log,
            counts=self.counts,
            clock=clock,
        )
        held = max(config.store.memory, limits.FLIGHT_BYTES)
        self._listener = Listener(
            handler=handler,
            lane=self._make_lane(cache, lane),
            context=config.listener_tls,
            trusted=router.trusted_proxies,
            held_bytes=held,
        )
        await self._listener.start(self._public)
        if admin:
            self._admin = Admin(
                router,
                Explainer(
                    self.tiers,
                    self._notes,
                    self.flights,
                    self.origins,
                    self.switches,
                    self.queries,
                    clock,
                ),
                warmer,
                Sitemaps(router, self.origins),
                self._queue,
                self.switches,
                self.member,
                team,
                purger,
                clock,
            )
            self._admin.token = config.admin.token
            scheme = "https" if config.listener_tls else "http"
            self._admin.public_url = f"{scheme}://{self._listener.address.decode()}"
            await self._admin.start(admin)

    async def work(self, jobs: int) -> None:
        """Be a `swrproxy worker`."""
        assert self._queue is not None
        await self._start()
        self._worker = QueueWorker(
            self._queue.streams,
            self.flights,
            self.switches,
            self.router,
            self.origins,
            self.log,
            self.counts,
            self._clock,
            jobs,
        )
        await self._worker.start()

    async def take_counts(self) -> None:
        if self.ready is not None:
            await self.ready.tick()
        await self.history.tick()

    async def sync(self) -> None:
        """Learn what other nodes have purged and switched."""
        with suppress(StoreError):
            await self.ledger.sync()
            await self.switches.sync()

    @property
    def _uses_queue(self) -> bool:
        return any(route.refresh == "queue" for route in self.config.routes)

    async def _poll_queue(self) -> None:
        if self._queue and self._uses_queue:
            await self._queue.poll()

    def reload(self, config: Config) -> None:
        """Take what can change in a running process; `needs_restart` names the rest."""
        uncached = {route.name for route in self.config.routes if not route.cache}
        for name in uncached & {route.name for route in config.routes if route.cache}:
            # Its old copies were not invalidated while it did not cache.
            now = self._clock()
            self.ledger.add(Purge(By.ROUTE, selector(By.ROUTE, name.encode()), now))
        before = {route.name: route.max_ttl or math.inf for route in self.config.routes}
        for route in config.routes:
            if (route.max_ttl or math.inf) < before.get(route.name, 0):
                value = selector(By.ROUTE, route.name.encode())
                self.ledger.add_here(Purge(By.ROUTE, value, self._clock(), soft=True))
        self.config = replace(config, store=self.config.store)
        self.router.configure(config.routes, config.server.trusted_proxies)
        self.origins.configure(self.router.routes, config.origin_tls)
        if self.ready is not None:
            self.ready.clear()
        self.traffic.clear()
        self.log.set_style(config.server.access_log)
        if self._listener:
            self._listener.reconfigure(config.listener_tls, config.server.trusted_proxies)
        if self._purges:
            self._purges.allowed = config.server.purge_from
        if self._admin:
            self._admin.token = config.admin.token

    async def stop(self) -> None:
        """Finish what can be finished, and let go of every lease, within `shutdown_timeout`."""
        timeout = self.config.server.shutdown_timeout
        self.backlog.close()
        self.member.is_draining = True
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout - min(2.0, timeout / 2)):
                for part in (self._listener, self._worker):
                    if part:
                        await part.drain()
                if self.config.store.url.scheme != "memory":  # others can use these answers
                    await self.flights.tasks.wait()
        await self.close()

    async def close(self) -> None:
        self.backlog.close()
        for part in (self._listener, self._worker, self._admin):
            if part:
                await part.close()
        await self._routines.cancel()
        await self.flights.tasks.cancel()
        await self.origins.close()
        await self.compressor.close()
        self.queries.close()
        with suppress(TimeoutError):
            await asyncio.wait_for(self._chores.wait(), limits.STORE_TIME / 2)
        await self._chores.cancel()
        if self.tiers.shared:
            await self.tiers.shared.close()
        await self._store.close()

    def samples(self) -> Iterator[Sample]:
        if self.ready is not None:  # first, since it adds to the counts
            yield from self.ready.samples()
        for part in (self.counts, self.tiers, self.backlog, self.origins):
            yield from part.samples()
        for store in self.stores:
            yield from store.samples()
        if self._listener:
            yield from self._listener.samples()
        if self._queue and self._uses_queue:
            yield from self._queue.samples()
        yield "log_dropped_total", (), self.log.dropped


def _via(public: socket.socket) -> bytes:
    """The same for all of a node's workers, and different on every node."""
    node = hashlib.sha256(repr((socket.gethostname(), public.getsockname())).encode())
    return b"%b-%b" % (VIA, node.hexdigest()[:10].encode())


def needs_restart(running: Config, wanted: Config) -> list[str]:
    fixed = [("server", "listen"), ("server", "workers"), ("admin", "listen")]
    fixed += [("store", field.name) for field in fields(StoreSettings)]
    changed = [
        f"{section}.{name}"
        for section, name in fixed
        if getattr(getattr(running, section), name) != getattr(getattr(wanted, section), name)
    ]
    if (running.listener_tls is None) != (wanted.listener_tls is None):
        changed.append("server.tls_cert")
    return changed


def _as_one(stores: list[Guard]) -> Store:
    if not stores:
        return MemoryStore(_LEDGER_ROOM)
    return stores[0] if len(stores) == 1 else Sharded({store.name: store for store in stores})
