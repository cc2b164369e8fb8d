"""`workers = N`: starts the workers, replaces one that dies or hangs, and passes signals on.

It holds the listening sockets, so connections wait for a new worker instead of being refused. It
carries questions from one worker to all, and with `memory://` it is the store that they share.
"""

import asyncio
import secrets
import signal
import socket
import sys
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import Any

from swrproxy import limits
from swrproxy.config.settings import Config
from swrproxy.config.source import Document, Source
from swrproxy.origin.rates import ClientRates
from swrproxy.processes import health
from swrproxy.processes.channel import Channel
from swrproxy.processes.runtime import Signals, StartError, announce, settle_in
from swrproxy.stores.memory import MemoryStore
from swrproxy.tasks import Tasks
from swrproxy.telemetry.log import Log
from swrproxy.telemetry.metrics import Counts, Sample, lasting

_ANSWER_TIME = 2.0
_START_TIME = 60.0
_TICKET_KEYS_SIZE = 80  # OpenSSL's: a name, a key to sign with, and one to encrypt with


@dataclass(eq=False)
class _Worker:
    process: asyncio.subprocess.Process
    channel: Channel
    is_ready: bool = False
    samples: list[Sample] = field(default_factory=list)  # as it last reported them

    def send_signal(self, number: int) -> None:
        with suppress(ProcessLookupError):
            self.process.send_signal(number)


class Supervisor:
    def __init__(
        self,
        document: Document,
        config: Config,
        public: socket.socket,
        admin: socket.socket | None,
        log: Log,
    ) -> None:
        self._latest, self._tls_files = document, _tls_files(config)
        self._config, self._public, self._admin, self._log = config, public, admin, log
        self._shutdown_timeout = config.server.shutdown_timeout
        self._workers: set[_Worker] = set()
        self._retired: list[Sample] = []
        self._counts, self._keepers, self._signals = Counts(), Tasks(), Signals()
        self._started = 0
        self._ticket_keys = secrets.token_bytes(_TICKET_KEYS_SIZE)
        self._failure: str | None = None
        store = MemoryStore(config.store.memory)
        self._methods = {
            name: getattr(store, name)
            for name in ("get", "set", "touch", "swap", "delete", "usage")
        }
        self._methods |= {"ask_all": self._ask_all, "spend": ClientRates(time.time).spend}

    async def run(self, source: Source) -> None:
        async with health.answering(self._health, self._log):
            await self._run(source)

    async def _health(self) -> dict[str, str]:
        answers = [answer for answer in await self._ask_all("health") if answer]
        return dict(answers[0]) if answers else {"status": "no worker answers"}

    async def _run(self, source: Source) -> None:
        for _ in range(self._config.server.workers):
            self._keepers.spawn(self._keep_one_running())
        routines = Tasks()
        if self._tls_files:
            routines.every(limits.TICKET_KEY_TIME, self._replace_ticket_keys)
        settle_in()
        await self._signals.reload_until_stopped(
            source, self._config, self._log, self._reload, self._counts.add
        )
        await routines.cancel()
        self._public.close()
        for worker in self._workers:
            worker.send_signal(signal.SIGTERM)
        with suppress(TimeoutError):
            await asyncio.wait_for(self._keepers.wait(), self._shutdown_timeout)
        for worker in self._workers:
            worker.send_signal(signal.SIGKILL)
        await self._keepers.wait()
        if self._failure:
            raise StartError(self._failure)

    async def _reload(self, document: Document, config: Config) -> None:
        if self._tls_files:  # TLS stays on, or off, until a restart
            self._tls_files = _tls_files(config) or self._tls_files
            for path in {*"\n".join(self._tls_files.values()).split("\n")} - document.files.keys():
                document.files[path] = self._latest.files[path]
        self._latest, self._shutdown_timeout = document, config.server.shutdown_timeout
        self._log.set_style(config.server.access_log)
        await self._ask_all("reload", asdict(document))

    async def _replace_ticket_keys(self) -> None:
        """Whoever steals them can read some of the traffic whose sessions they were used for."""
        self._ticket_keys = secrets.token_bytes(_TICKET_KEYS_SIZE)
        await self._ask_all("share_sessions", self._ticket_keys)

    async def _keep_one_running(self) -> None:
        pause, stop = 0.05, self._signals.stop
        while not stop.is_set():
            began = time.monotonic()
            try:
                status: object = await self._run_one()
            except OSError as error:
                status = error.strerror
            if stop.is_set():
                return None
            if not self._started:
                self._failure = f"a worker could not start ({status})"
                return stop.set()
            self._log.event("worker-died", "error", status=status, effect="starting another")
            pause = min(2 * pause, 5.0) if time.monotonic() - began < 5 else 0.05
            with suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), pause)

    async def _run_one(self) -> int:
        ours, theirs = socket.socketpair()
        with theirs:
            shared = [bound.fileno() for bound in (theirs, self._public, self._admin) if bound]
            command = (sys.executable, "-P", "-m", "swrproxy.processes.child", *map(str, shared))
            process = await asyncio.create_subprocess_exec(*command, pass_fds=shared)
        worker = _Worker(process, await Channel.open(ours))
        self._workers.add(worker)
        attending = Tasks()
        attending.spawn(worker.channel.serve(self._methods))
        attending.spawn(self._watch(worker))
        try:
            return await process.wait()
        finally:
            self._workers.discard(worker)
            self._retired = lasting([*self._retired, *worker.samples])
            await attending.cancel()

    async def _watch(self, worker: _Worker) -> None:
        try:
            async with asyncio.timeout(_START_TIME):
                latest = self._latest
                settings = (self._config.store, self._tls_files, asdict(latest))
                if not await worker.channel.call("start", *settings):
                    return  # it has logged why, and is exiting
            worker.is_ready = True
            if self._tls_files:
                await self._ask(worker, "share_sessions", self._ticket_keys)
            if self._latest is not latest:
                await self._ask(worker, "reload", asdict(self._latest))
            self._log.event("worker-started", pid=worker.process.pid)
            self._started += 1
            if self._signals.stop.is_set():
                worker.send_signal(signal.SIGTERM)
            elif self._started == self._config.server.workers:
                announce(self._log, self._config, self._public, self._admin)
            while True:
                async with asyncio.timeout(limits.WORKER_SILENCE_TIME):
                    worker.samples = (await worker.channel.call("report"))["samples"]
                await asyncio.sleep(1)
        except TimeoutError:
            self._log.event("worker-hung", "error", pid=worker.process.pid, effect="killing it")
            worker.send_signal(signal.SIGKILL)
        except ConnectionError:
            pass

    async def _ask_all(self, question: str, *arguments: object) -> list[Any]:
        workers = [worker for worker in self._workers if worker.is_ready]
        answers = await asyncio.gather(
            *(self._ask(worker, question, *arguments) for worker in workers)
        )
        if question != "report":
            return answers
        living, kept = [], [*self._counts.samples(), *self._retired]
        for worker, answer in zip(workers, answers, strict=True):
            if worker not in self._workers:
                continue  # it has died meanwhile, and is among the retired
            living.append(answer)
            if answer:
                worker.samples = answer["samples"]
            else:
                kept += lasting(worker.samples)
        return [*living, {"samples": kept, "flights": []}]

    async def _ask(self, worker: _Worker, question: str, *arguments: object) -> Any:
        with suppress(TimeoutError, ConnectionError):
            return await asyncio.wait_for(worker.channel.call(question, *arguments), _ANSWER_TIME)
        return None


def _tls_files(config: Config) -> dict[str, str]:
    """As a document's overrides."""
    files = {"server.tls_cert": config.server.tls_cert, "server.tls_key": config.server.tls_key}
    return {name: "\n".join(map(str, paths)) for name, paths in files.items() if paths}
