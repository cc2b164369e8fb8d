"""A worker's parts. Each is made when it is first needed, from the others that it names."""

import hashlib
import socket
from collections.abc import Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING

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
from swrproxy.config.settings import Config
from swrproxy.entries.compressor import Compressor
from swrproxy.entries.ledger import Ledger
from swrproxy.entries.markers import Markers
from swrproxy.entries.memory import MemoryTier
from swrproxy.entries.persisted import PersistedQueries
from swrproxy.entries.shared import SharedEntries
from swrproxy.entries.switches import Switches
from swrproxy.entries.tiers import Tiers
from swrproxy.flights.body import Budget
from swrproxy.flights.election import Election
from swrproxy.flights.fetch import Fetch
from swrproxy.flights.registry import Flights
from swrproxy.flights.reporter import Reporter
from swrproxy.front.handler import Handler
from swrproxy.front.lanes.python_lane import Lane
from swrproxy.front.lanes.ready import ReadyReplies
from swrproxy.front.listener import Listener
from swrproxy.front.purge_methods import PublicPurges
from swrproxy.insight.traffic import Traffic
from swrproxy.insight.waits import WaitCounts
from swrproxy.origin.gate import Gate
from swrproxy.origin.origins import Origins
from swrproxy.origin.rates import ClientRates, Spend
from swrproxy.policy.requests.proxies import VIA
from swrproxy.policy.requests.routing import Router
from swrproxy.refresh.backlog import Backlog
from swrproxy.refresh.queue import Queue
from swrproxy.refresh.sitemaps import Sitemaps
from swrproxy.refresh.warming import Warmer
from swrproxy.stores.contract import Server, Store
from swrproxy.stores.guard import Guard
from swrproxy.stores.memory import MemoryStore
from swrproxy.stores.opening import open_servers
from swrproxy.stores.sharded import Sharded
from swrproxy.tasks import Clock, Tasks
from swrproxy.telemetry.history import History
from swrproxy.telemetry.log import Log
from swrproxy.telemetry.metrics import Counts, Sample

if TYPE_CHECKING:
    from swrproxy.cache.auth import Auth
    from swrproxy.disk.large import LargeAnswers
    from swrproxy.refresh.keep_fresh import KeepFresh

_LEDGER_ROOM = 32 * limits.MIB


class Parts:
    """What every process has is made at once. A queue worker never makes the rest."""

    def __init__(
        self,
        config: Config,
        log: Log,
        public: socket.socket | None,
        clock: Clock,
        node_store: Server | None,
        node_rates: Spend | None,
    ) -> None:
        self.config, self.log, self.clock = config, log, clock
        self.counts, self.chores, self.traffic = Counts(), Tasks(), Traffic()
        self.history, self.waits = History(self.counts, clock), WaitCounts(self.counts, clock)
        namespace, servers = config.store.namespace, open_servers(config.store, node_store)
        self.stores = [Guard(server, namespace, log) for server in servers]
        self.store = _as_one(self.stores)
        self.ledger = Ledger(self.store, namespace, self.chores, log)
        self.switches = Switches(self.store, namespace, log)
        store = self.store if servers else None  # what other processes can see
        shared = SharedEntries(store, namespace, clock) if store else None
        self.memory = MemoryTier(config.store.memory, self.ledger.index, clock)
        self.tiers = Tiers(self.memory, shared, self.ledger, clock)
        self.markers = Markers(self.memory, store, namespace, self.chores, clock)
        self.compressor, self.budget = Compressor(self.memory), Budget()
        self.queries = Queries(PersistedQueries(store, namespace))
        via = _via(public) if public else VIA
        self.router = Router(config.routes, config.server.trusted_proxies, via)
        clients = ClientRates(clock, node_rates)
        self.gate = Gate(config, store, clients, self.chores, clock)
        self.origins = Origins(self.gate, via, log, self.counts, clock)
        self.origins.configure(self.router.routes, config.origin_tls)
        self.large = self._large_answers() if config.store.disk else None
        self.ready: ReadyReplies | None = None
        self.listener: Listener | None = None
        self.keep_fresh: KeepFresh | None = None

    def _large_answers(self) -> "LargeAnswers":
        from swrproxy.disk.large import LargeAnswers
        from swrproxy.disk.sweeper import Sweeper
        from swrproxy.disk.volume import Volume

        store = self.config.store
        volume = Volume(store.own_folder, store.room_for_slices, self.log, self.clock)
        large = LargeAnswers(
            volume=volume,
            sweeper=Sweeper(volume, self.memory, self.ledger, self.clock),
            tiers=self.tiers,
            origins=self.origins,
            switches=self.switches,
        )
        self.tiers.disk = large
        return large

    @cached_property
    def queue(self) -> Queue | None:
        if not self.config.store.url.scheme.startswith("redis"):
            return None
        from swrproxy.stores.streams import Streams

        streams = Streams(self.stores[0], self.config.store.namespace)
        return Queue(streams=streams, memory=self.memory, switches=self.switches, log=self.log)

    @property
    def uses_queue(self) -> bool:
        return any(route.refresh == "queue" for route in self.config.routes)

    @cached_property
    def flights(self) -> Flights:
        tiers, markers, clock = self.tiers, self.markers, self.clock
        fetch = partial(
            Fetch,
            tiers=tiers,
            markers=markers,
            election=Election(tiers, markers, self.ledger, self.queue, clock),
            origins=self.origins,
            budget=self.budget,
            compressor=self.compressor,
            reporter=Reporter(self.log, self.counts, self.traffic, self.memory),
            clock=clock,
        )
        if not (large := self.large):
            return Flights(self.memory, markers, lambda flight: fetch(flight, None), clock)
        from swrproxy.flights.slices import SliceFill

        return Flights(
            self.memory, markers, lambda f: fetch(f, SliceFill(f, large, tiers, clock)), clock
        )

    @cached_property
    def backlog(self) -> Backlog:
        return Backlog(
            flights=self.flights,
            memory=self.memory,
            markers=self.markers,
            origins=self.origins,
            switches=self.switches,
            counts=self.counts,
            clock=self.clock,
        )

    @cached_property
    def warmer(self) -> Warmer:
        return Warmer(
            router=self.router,
            flights=self.flights,
            backlog=self.backlog,
            tiers=self.tiers,
            markers=self.markers,
            clock=self.clock,
        )

    @cached_property
    def cache(self) -> Cache:
        tiers, markers, origins, clock = self.tiers, self.markers, self.origins, self.clock
        relay = Relay(
            origins=origins,
            tiers=tiers,
            markers=markers,
            invalidation=Invalidation(self.router, self.ledger, self.counts),
            backlog=self.backlog,
            tasks=self.flights.tasks,
            log=self.log,
            traffic=self.traffic,
            clock=clock,
        )
        needs = self.flights, tiers, markers, origins, clock
        return Cache(
            tiers=tiers,
            markers=markers,
            origins=origins,
            gate=self.gate,
            switches=self.switches,
            backlog=self.backlog,
            compressor=self.compressor,
            traffic=self.traffic,
            counts=self.counts,
            relay=relay,
            waiter=lambda request, caller: Waiter(request, caller, *needs),
            clock=clock,
        )

    @cached_property
    def auth(self) -> "Auth":
        from swrproxy.cache.auth import Auth

        return Auth(self.origins.exchanges, self.router.via, self.log, self.clock)

    @cached_property
    def member(self) -> Member:
        member = Member(
            flights=self.flights,
            ledger=self.ledger,
            clock=self.clock,
            switches=self.switches,
            stores=self.stores,
            samples=self.samples,
        )
        member.questions |= insights.questions(
            self.traffic, self.waits, self.history, self.tiers, self.router, self.clock
        )
        return member

    @cached_property
    def team(self) -> Team:
        """The worker by itself, unless it is given its node's."""
        return self.member

    @cached_property
    def purger(self) -> Purger:
        return Purger(ledger=self.ledger, team=self.team, log=self.log, counts=self.counts)

    @cached_property
    def public_purges(self) -> PublicPurges:
        return PublicPurges(self.purger, self.config.server.purge_from, self.clock)

    def make_listener(self, lane_kind: str) -> Listener:
        log, counts, clock = self.log, self.counts, self.clock
        if lane_kind == "compiled":
            self.ready = ReadyReplies(
                router=self.router,
                memory=self.memory,
                log=log,
                counts=counts,
                clock=clock,
            )
            self.switches.on_change = self.ready.clear
        lane = Lane(cache=self.cache, ready=self.ready, log=log, counts=counts, clock=clock)
        handler = Handler(
            router=self.router,
            cache=self.cache,
            auth=lambda: self.auth,
            queries=self.queries,
            purges=self.public_purges,
            pages=self.config.pages,
            log=log,
            counts=counts,
            clock=clock,
        )
        self.listener = Listener(
            handler=handler, lane=None if lane_kind == "none" else lane, config=self.config, log=log
        )
        return self.listener

    def make_keep_fresh(self) -> "KeepFresh":
        from swrproxy.refresh.keep_fresh import KeepFresh
        from swrproxy.refresh.spender import Services

        store = self.config.store
        services = Services(
            router=self.router,
            flights=self.flights,
            tiers=self.tiers,
            purges=self.ledger.index,
            origins=self.origins,
            gate=self.gate,
            switches=self.switches,
            store=self.store,
            namespace=store.namespace,
            report_bytes=min(store.memory, store.max_size) // 8,
            count_lane_hits=lambda: None if self.ready is None else self.ready.count_hits(),
            log=self.log,
            clock=self.clock,
        )
        return KeepFresh(services)

    def make_admin(self) -> Admin:
        explainer = Explainer(
            tiers=self.tiers,
            markers=self.markers,
            flights=self.flights,
            origins=self.origins,
            switches=self.switches,
            queries=self.queries,
            clock=self.clock,
        )
        return Admin(
            router=self.router,
            explainer=explainer,
            warmer=self.warmer,
            sitemaps=Sitemaps(self.router, self.origins),
            queue=self.queue,
            switches=self.switches,
            member=self.member,
            team=self.team,
            purger=self.purger,
            clock=self.clock,
        )

    def samples(self) -> Iterator[Sample]:
        queue = self.queue if self.uses_queue else None
        # The ready replies come first, since they add to the counts.
        for part in (
            self.ready,
            self.counts,
            self.memory,
            self.backlog,
            self.keep_fresh,
            self.origins,
            *self.stores,
            self.listener,
            queue,
            self.large.volume if self.large else None,
        ):
            if part is not None:
                yield from part.samples()
        yield "log_dropped_total", (), self.log.dropped


def _via(public: socket.socket) -> bytes:
    """The same for all of a node's workers, and different on every node."""
    node = hashlib.sha256(repr((socket.gethostname(), public.getsockname())).encode())
    return b"%b-%b" % (VIA, node.hexdigest()[:10].encode())


def _as_one(stores: list[Guard]) -> Store:
    if not stores:
        return MemoryStore(_LEDGER_ROOM)
    return stores[0] if len(stores) == 1 else Sharded({store.name: store for store in stores})
