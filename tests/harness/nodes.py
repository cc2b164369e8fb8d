"""The proxy under test: in this process with a clock that a test turns, or as real processes."""

import asyncio
import json
import os
import re
import signal
import subprocess
import sys
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from unittest.mock import patch
from urllib.parse import urlencode

from swrproxy.app.worker import App
from swrproxy.config.addresses import Address, url
from swrproxy.config.build import build
from swrproxy.config.source import Document
from swrproxy.entries.ledger import PAGES
from swrproxy.processes.runtime import bind
from swrproxy.telemetry.log import Log
from tests.harness.forks import COMMAND, popen
from tests.harness.wire import Wire, ask, until


def launcher(*preludes):
    """Options for `launch`, to run these lines of Python before the program."""
    script = "\n".join((*preludes, "import swrproxy.__main__"))
    return {"launcher": (sys.executable, "-c", script)}


def limited(which, most):
    return f"import resource; resource.setrlimit({which}, ({most}, {most}))"


class Clock:
    def __init__(self):
        self.now = 1_800_000_000.0

    def __call__(self):
        return self.now

    def advance(self, seconds):
        self.now += seconds


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{key}" = {toml(item)}' for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(str(value) if isinstance(value, Path) else value, ensure_ascii=False)


def config_text(*, routes=({},), server=None, admin=None, store=None, region=None, **defaults):
    tables = {
        "server": {"listen": "127.0.0.1:0"} | (server or {}),
        "admin": {"listen": "127.0.0.1:0"} | (admin or {}),
        "store": store or {},
        "defaults": defaults,
        "region": region or {},
        "route": list(routes),
    }
    return "".join(f"{name} = {toml(table)}\n" for name, table in tables.items())


def pasted(printed):
    """The TOML in what `swrproxy advise` printed, exactly as it stands there."""
    return "".join(re.findall(r"(?m)^    \S.*\n", printed))


def config_of(text):
    return build(Document("test.toml", ".", text, {}))


class Node:
    """What a test does with a proxy, however it runs."""

    bridge = None

    def __init__(self, folder):
        folder.mkdir()
        self.folder = folder
        self._out, self._err = ((folder / name).open("wb") for name in ("out", "err"))
        self._wires, self._begun = [], set()

    @property
    def events(self):
        return (self.folder / "err").read_text()

    @property
    def access_log(self):
        return (self.folder / "out").read_text()

    async def logs(self, text, count=1):
        await until(lambda: self.events.count(text) >= count)

    async def get(self, target="/", method="GET", **options):
        return await ask(await self._client_port(), target, method, **options)

    async def _client_port(self):
        return await self.bridge.port_for(self.port) if self.bridge else self.port

    def begin(self, target="/", **options):
        task = asyncio.create_task(self.get(target, **options))
        self._begun.add(task)  # the loop's own reference is weak
        task.add_done_callback(self._begun.discard)
        # If nobody awaits it, asyncio must not report its failure during some later test.
        task.add_done_callback(lambda _: task.cancelled() or task.exception())
        return task

    def burst(self, count, target="/", **options):
        return asyncio.gather(*(self.begin(target, **options) for _ in range(count)))

    async def connect(self, port=None, **options):
        self._wires.append(wire := await Wire.open(port or await self._client_port(), **options))
        return wire

    async def admin(self, path, body=None, **options):
        options.setdefault("host", f"127.0.0.1:{self.admin_port}")
        if body is None:
            return await ask(self.admin_port, path, **options)
        return await ask(self.admin_port, path, "POST", body=json.dumps(body).encode(), **options)

    async def purge(self, **selector):
        answer = await self.admin("/purge", selector)
        assert answer.status == 200, answer.text

    async def stats(self):
        return (await self.admin("/stats")).json

    async def explain(self, path, *headers):
        query = urlencode([("url", f"http://site.test{path}"), *(("header", h) for h in headers)])
        return (await self.admin(f"/explain?{query}")).json

    async def metric(self, start):
        """The sum of the samples whose line starts like this."""
        lines = (await self.admin("/metrics")).text.splitlines()
        return sum(
            float(line.split()[-1]) for line in lines if line.startswith(f"swrproxy_{start}")
        )

    async def has_connections(self, count, **options):
        async def does():
            return await self.metric("connections") == count

        await until(does, **options)

    async def command(self, *arguments, **options):
        return await run(*arguments, "--admin", f"127.0.0.1:{self.admin_port}", **options)

    def _close_files(self):
        for closable in (*self._wires, *filter(None, [self.bridge]), self._out, self._err):
            closable.close()


async def run(*arguments, input=None, **options):
    command, pipe = (*COMMAND, *map(str, arguments)), subprocess.PIPE
    options = {"stdin": None if input is None else pipe, "stdout": pipe, "stderr": pipe} | options

    def run():
        with popen(command, text=True, **options) as process:
            try:
                printed = process.communicate(input, timeout=60)
            finally:
                process.kill()
        return subprocess.CompletedProcess(command, process.returncode, *printed)

    return await asyncio.to_thread(run)


class Proxy(Node):
    async def start(self, text, clock, lane=None):
        config = config_of(text)
        self.log = Log(config.server.access_log, self._out.fileno(), self._err.fileno())
        public, admin = (
            bind(config.server.listen),
            bind(config.admin.listen or Address("127.0.0.1", 0)),
        )
        self.port, self.admin_port = public.getsockname()[1], admin.getsockname()[1]
        self.socket, self.app = public, App(config, self.log, public, clock=clock)
        await self.app.serve(admin, lane=lane)
        return self

    @property
    def waiters(self):
        return sum(flight.waiters for flight in self.app.flights)

    def request_for(self, target):
        return self.app.router.request_for(url(f"http://site.test{target}"))

    @property
    def ledger_key(self):
        return f"{self.app.config.store.namespace}:{{purges}}"

    async def first_ledger_page(self):
        """Its key in the store."""
        (stored,) = await self.app.stores[0].get([self.ledger_key])
        return f"{self.ledger_key}:{PAGES.load(self.ledger_key, stored).ledger}:0"

    @asynccontextmanager
    async def cut_off_from_the_ledger(self):
        """Meanwhile it neither reads the ledger nor adds to it, as the store does not answer."""
        store, is_waiting, may_go_on = self.app.stores[0], asyncio.Event(), asyncio.Event()

        async def get(keys, usual=store.get):
            if self.ledger_key in keys:
                is_waiting.set()
                await may_go_on.wait()
            return await usual(keys)

        with patch.object(store, "get", get):
            await is_waiting.wait()
            try:
                yield
            finally:
                may_go_on.set()

    async def has_waiters(self, count):
        await until(lambda: self.waiters >= count)

    async def settle(self):
        """Wait until no fetch is under way or due. A slice is read before it is finished."""
        await self.app.backlog.tick()
        app = self.app
        work = (app.flights, app.backlog, app.compressor, app.large.fetches if app.large else ())
        await until(lambda: not any(map(len, work)))

    async def fill(self, target="/", **options):
        answer = await self.get(target, **options)
        await self.settle()
        return answer

    async def stop(self):
        if not self._out.closed:
            await self.app.close()
            self.log.close()
            self._close_files()


class Process(Node):
    async def start(self, text, command="serve", *flags, launcher=COMMAND, **options):
        """With no text, the flags are the whole configuration."""
        self.config = self.folder / "config.toml"
        if text is not None:
            self.config.write_text(text)
            flags = ("-c", self.config, *flags)
        options = {"stdout": self._out, "stderr": self._err} | options
        # Each worker would spend a tenth of a second on reading the public authorities.
        options.setdefault("env", os.environ | {"SSL_CERT_FILE": os.devnull})
        self.process = await asyncio.to_thread(popen, (*launcher, command, *flags), **options)

        def started():
            assert self.process.poll() is None, self.events
            return re.search(r"(listening|working).*\n", self.events)

        line = (await until(started, 60))[0]
        if command == "serve":
            ports = re.findall(r"https?://[^ ]*:(\d+)", line)
            self.port, self.admin_port = int(ports[0]), int(ports[1]) if ports[1:] else None
        return self

    @property
    def workers(self):
        return [int(pid) for pid in re.findall(r"worker-started pid=(\d+)", self.events)]

    def signal(self, number):
        self.process.send_signal(number)

    async def reload(self, text):
        done = self.events.count(" reload")
        self.config.write_text(text)
        self.signal(signal.SIGHUP)
        await self.logs(" reload", done + 1)

    async def exit_code(self, timeout=30):
        return await asyncio.to_thread(self.process.wait, timeout)

    def status(self, name):
        """A number from /proc, such as VmRSS (in KiB) or Threads."""
        text = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(re.search(rf"{name}:\s+(\d+)", text)[1])

    async def stop(self):
        self._close_files()
        self.signal(signal.SIGCONT)
        self.signal(signal.SIGTERM)
        with suppress(subprocess.TimeoutExpired):
            await self.exit_code(3)
        self.process.kill()
        self.process.wait()
