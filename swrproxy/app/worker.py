"""One worker's start, reload and drain."""

import asyncio
import math
import socket
import time
from contextlib import suppress
from dataclasses import fields, replace

from swrproxy import limits
from swrproxy.admin.api import Admin
from swrproxy.admin.member import Team
from swrproxy.app.parts import Parts
from swrproxy.config.settings import Config, RouteSettings, StoreSettings
from swrproxy.entries import ledger
from swrproxy.front.lanes import ready
from swrproxy.insight import traffic
from swrproxy.origin.rates import Spend
from swrproxy.policy.purging.index import By, Purge, selector
from swrproxy.refresh import backlog, queue, warming
from swrproxy.refresh.worker import QueueWorker
from swrproxy.stores.contract import Server, StoreError
from swrproxy.tasks import Clock, Tasks
from swrproxy.telemetry import history
from swrproxy.telemetry.log import Log, redacted


class App(Parts):
    def __init__(
        self,
        config: Config,
        log: Log,
        public: socket.socket | None = None,
        *,
        clock: Clock = time.time,
        node_store: Server | None = None,
        node_rates: Spend | None = None,
    ) -> None:
        """`public` is the listening socket, which a queue worker lacks.

        `node_store` is what `memory://` means when a node has several workers, and `node_rates`
        keeps their one table of clients.
        """
        super().__init__(config, log, public, clock, node_store, node_rates)
        self._public, self._routines = public, Tasks()
        self._admin: Admin | None = None
        self._worker: QueueWorker | None = None

    async def _start(self) -> None:
        await asyncio.gather(*(store.start() for store in self.stores))
        if self.large:
            self.large.volume.start()
        await self.sync()
        self._routines.every(ledger.POLL_TIME, self.sync)
        self._routines.every(ledger.KEEP_ALIVE_TIME, self.ledger.keep_alive)

    async def serve(
        self, admin: socket.socket | None, *, team: Team | None = None, lane: str | None = None
    ) -> None:
        """`lane` is "compiled", "python" or "none"; by default, the fastest there is."""
        assert self._public is not None
        self.team = team or self.member
        await self._start()
        await self._poll_queue()
        self._routines.every(queue.POLL_TIME, self._poll_queue)
        self._routines.every(backlog.TICK_TIME, self.backlog.tick)
        self._routines.every(warming.TICK_TIME, self.warmer.keep_warm)
        self._routines.every(traffic.FADE_TIME, self.traffic.fade)
        self._routines.every(history.TICK_TIME, self.take_counts)

        self.member.lane = lane or ready.lane_in_use()
        listener = self.make_listener(self.member.lane)
        self._configure_budgets()
        await listener.start(self._public)
        if admin:
            self._admin = self.make_admin()
            self._admin.token = self.config.admin.token
            scheme = "https" if self.config.listener_tls else "http"
            self._admin.public_url = f"{scheme}://{listener.address.decode()}"
            await self._admin.start(admin)

    async def work(self, jobs: int) -> None:
        """Be a `swrproxy worker`."""
        assert self.queue is not None
        await self._start()
        self._worker = QueueWorker(
            streams=self.queue.streams,
            flights=self.flights,
            switches=self.switches,
            router=self.router,
            origins=self.origins,
            log=self.log,
            counts=self.counts,
            clock=self.clock,
            jobs=jobs,
        )
        await self._worker.start()

    def _configure_budgets(self) -> None:
        if self.keep_fresh is None and any(route.keep_fresh for route in self.config.routes):
            self.keep_fresh = self.make_keep_fresh()
        if self.keep_fresh:
            self.keep_fresh.configure()

    async def take_counts(self) -> None:
        if self.ready is not None:
            await self.ready.tick()
        await self.history.tick()

    async def sync(self) -> None:
        """Learn what other nodes have purged and switched."""
        with suppress(StoreError):
            await self.ledger.sync()
            await self.switches.sync()

    async def _poll_queue(self) -> None:
        if self.queue and self.uses_queue:
            await self.queue.poll()

    def reload(self, config: Config) -> None:
        """Take what can change in a running process; `needs_restart` names the rest."""
        self._outdate_copies(config)
        self.config = replace(config, store=self.config.store)
        self.router.configure(config.routes, config.server.trusted_proxies)
        self.origins.configure(self.router.routes, config.origin_tls)
        if self.ready is not None:
            self.ready.clear()
        self.traffic.clear()
        self.waits.clear()
        self.log.set_style(config.server.access_log)
        if self.listener:
            self._configure_budgets()
            self.listener.reconfigure(config)
            self.public_purges.allowed = config.server.purge_from
        if self._admin:
            self._admin.token = config.admin.token

    def _outdate_copies(self, config: Config) -> None:
        before = {route.name: route for route in self.config.routes}
        for route in config.routes:
            old, value = before.get(route.name, route), selector(By.ROUTE, route.name.encode())
            if route.cache and not old.cache:  # nothing was invalidated while it did not cache
                self.ledger.add(Purge(By.ROUTE, value, self.clock()))
            elif _shortens_lifetimes(old, route):
                self.ledger.add_here(Purge(By.ROUTE, value, self.clock(), soft=True))

    async def stop(self) -> None:
        """Finish what can be finished, and let go of every lease, within `shutdown_timeout`."""
        timeout = self.config.server.shutdown_timeout
        self.backlog.close()
        self.member.is_draining = True
        if self.keep_fresh:
            await self.keep_fresh.close()
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout - min(2.0, timeout / 2)):
                for part in (self.listener, self._worker):
                    if part:
                        await part.drain()
                for flight in self.flights:
                    flight.drop_if_unsent()  # its turn of a quota may be minutes away
                if self.config.store.url.scheme != "memory":  # others can use these answers
                    await self.flights.tasks.wait()
        await self.close()

    async def close(self) -> None:
        self.backlog.close()
        for part in (self.keep_fresh, self.listener, self._worker, self._admin):
            if part:
                await part.close()
        await self._routines.cancel()
        if dropped := [
            redacted(flight.request.url) for flight in self.flights if not flight.result
        ]:
            self.log.event("fetches-dropped", "warning", count=len(dropped), first=dropped[0])
        await self.flights.tasks.cancel()
        if self.large:
            await self.large.volume.close()
        await self.origins.close()
        await self.compressor.close()
        self.queries.close()
        with suppress(TimeoutError):
            await asyncio.wait_for(self.chores.wait(), limits.STORE_TIME / 2)
        await self.chores.cancel()
        if self.tiers.shared:
            await self.tiers.shared.close()
        await self.store.close()


def _shortens_lifetimes(old: RouteSettings, new: RouteSettings) -> bool:
    if new.expires_at and (new.expires_at, new.time_zone) != (old.expires_at, old.time_zone):
        return True
    return new.max_ttl is not None and (
        new.max_ttl < (old.max_ttl or math.inf)
        or not {*old.max_ttl_except}.issubset(new.max_ttl_except)
    )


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
