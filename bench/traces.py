"""Replays real access logs, faster than life: who waited, and how old was what the others got?

Every time is divided by the speed, so swrproxy and Varnish run as they are. nginx counts whole
seconds, so it keeps the real times and libfaketime speeds up its clock. An answer's body is the
time at which the origin sent it, so no proxy's own word is taken for anything.
"""

import asyncio
import statistics
import subprocess
import time
from argparse import Namespace
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from bench.rig import Rig, Server, stop, table, verdict
from swrproxy.policy.requests.routing import NO_CLIENT
from tests.harness.servers import free_port
from tests.harness.wire import Wire, request_bytes

LOGS = Path(__file__).with_name("logs")
# A log, its budget for an hour, and the mean age in minutes that it should not exceed with that.
TRACES = ((LOGS / "nasa.tsv", 360, 12), (LOGS / "rootly.tsv", 60, 25))
TTL, ORIGIN_TIME = 60, 1
CONNECTIONS = 8
STALE = {"10 min": 600, "30 days": 30 * 86400}
NGINX = """
daemon off; master_process off; pid {folder}/pid; error_log stderr crit; events {{}}
http {{
  access_log off; keepalive_requests 100000000; keepalive_timeout 9d; keepalive_time 9d;
  client_header_timeout 9d;
  proxy_connect_timeout 1d; proxy_read_timeout 1d; proxy_send_timeout 1d; send_timeout 1d;
  proxy_temp_path {folder}/proxy; client_body_temp_path {folder}/body;
  fastcgi_temp_path {folder}/f; uwsgi_temp_path {folder}/u; scgi_temp_path {folder}/s;
  proxy_cache_path {folder}/cache keys_zone=pages:16m inactive=30d use_temp_path=off;
  server {{
    listen 127.0.0.1:{port};
    location / {{
      proxy_pass http://127.0.0.1:{origin}; proxy_cache pages; proxy_cache_background_update on;
      proxy_cache_lock on; proxy_cache_lock_timeout 1h; proxy_cache_lock_age 1h;
    }}
  }}
}}
"""


@dataclass
class Replay:
    """One log through one proxy, with an origin of its own."""

    proxy: str
    stale: str
    budget: int  # in an hour
    speed: int
    waited: int = 0
    ages: list[float] = field(default_factory=list)  # in the log's seconds
    fetches: int = 0
    spare: int = 0  # those that no client caused
    _wires: deque[Wire] = field(default_factory=deque)
    _answering: set[asyncio.Task] = field(default_factory=set)

    async def start(self, rig: Rig) -> None:
        origin = await asyncio.start_server(self._answer, "127.0.0.1", 0)
        rig.callback(origin.close)
        port = origin.sockets[0].getsockname()[1]
        starts = {"swrproxy": self._swrproxy, "nginx": self._nginx, "Varnish": self._varnish}
        self.server = starts[self.proxy](rig, port)

    def _swrproxy(self, rig: Rig, origin: int) -> Server:
        return rig.swrproxy(
            origin=f"http://127.0.0.1:{origin}",
            ttl=TTL / self.speed,
            stale_while_revalidate=STALE[self.stale] / self.speed,
            **{"keep_fresh": f"{self.budget * self.speed}/h"} if self.budget else {},
        )

    def _nginx(self, rig: Rig, origin: int) -> Server:
        port = free_port()
        (folder := rig.folder / f"nginx{port}").mkdir()
        (folder / "conf").write_text(NGINX.format(folder=folder, port=port, origin=origin))
        library = subprocess.check_output(("faketime", "-f", "+0", "printenv", "LD_PRELOAD"))
        clock = {"LD_PRELOAD": library.decode().strip(), "FAKETIME": f"+0 x{self.speed}"}
        return rig.start(port, "nginx", "-e", "stderr", "-c", folder / "conf", env=clock)

    def _varnish(self, rig: Rig, origin: int) -> Server:
        port = free_port()
        options = (
            f"-F -T none -s malloc,64m -a 127.0.0.1:{port} -b 127.0.0.1:{origin} "
            f"-p default_ttl={TTL / self.speed:.3f} "
            f"-p default_grace={STALE[self.stale] / self.speed:.3f} "
            "-p timeout_idle=3600 -p thread_pools=1 -p thread_pool_min=20"
        )
        return rig.start(port, "varnishd", "-n", rig.folder / f"varnish{port}", *options.split())

    async def _answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        times = f"Cache-Control: max-age={TTL}, stale-while-revalidate={STALE[self.stale]}\r\n"
        head = "HTTP/1.1 200 OK\r\n" + times * (self.proxy == "nginx")
        self._answering.add(task := asyncio.current_task())
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            while asked := await reader.readuntil(b"\r\n\r\n"):
                self.fetches += 1
                self.spare += NO_CLIENT in asked
                await asyncio.sleep(ORIGIN_TIME / self.speed)
                body = repr(time.monotonic())
                writer.write(f"{head}Content-Length: {len(body)}\r\n\r\n{body}".encode())
        writer.close()
        self._answering.remove(task)

    async def stop(self) -> None:
        for wire in self._wires:
            wire.close()
        await asyncio.to_thread(stop, self.server.process)
        await asyncio.gather(*self._answering)

    async def visit(self, request: bytes) -> None:
        """Connections take turns, since nginx holds one back until its refresh has ended."""
        wire = self._wires.popleft() if len(self._wires) >= CONNECTIONS else None
        if wire and wire.reader.at_eof():  # it has been idle for too long
            wire.close()
            wire = None
        wire = wire or await Wire.open(self.server.port)
        asked = time.monotonic()
        wire.send(request)
        answer = await wire.response()
        assert answer.status == 200, answer.head
        if (age := asked - float(answer.body)) < 0:
            self.waited += 1
        else:
            self.ages.append(age * self.speed)
        self._wires.append(wire)


@dataclass
class Trace:
    path: Path
    budget: int
    target: float | None
    replays: list[Replay] = field(default_factory=list)
    late: list[float] = field(default_factory=list)  # each request, behind its time in the log

    def __post_init__(self) -> None:
        lines = map(str.split, self.path.read_text().splitlines())
        self.requests = sorted((float(second), page) for second, page in lines)

    async def play(self, speed: int) -> None:
        began, first = time.monotonic(), self.requests[0][0]
        async with asyncio.TaskGroup() as visits:
            for second, page in self.requests:
                due = began + (second - first) / speed
                await asyncio.sleep(max(0, due - time.monotonic()))
                self.late.append((time.monotonic() - due) * speed)
                request = request_bytes(f"/{page}")
                for replay in self.replays:
                    visits.create_task(replay.visit(request))
        self.hours = (time.monotonic() - began) * speed / 3600
        self.spent = [(replay.fetches, replay.spare) for replay in self.replays]
        await asyncio.gather(*(replay.stop() for replay in self.replays))

    def show(self) -> None:
        count = len(self.requests)
        first_visits = 100 * len({page for _, page in self.requests}) / count
        print(
            f"\n{self.path.name}: {count:,} requests in {self.hours:.1f} h, {first_visits:.1f}% of "
            f"them first visits. 99% were sent at most {percentile(self.late, 99):.0f} s late."
        )
        if percentile(self.late, 99) > TTL:
            print("**The machine did not keep up**, so these figures are off. Lower --speed.")
        rows = [
            (
                replay.proxy + f', `keep_fresh = "{replay.budget}/h"`' * bool(replay.budget),
                replay.stale,
                f"{100 * replay.waited / count:.1f}%",
                f"{statistics.fmean(replay.ages) / 60:.1f} min",
                f"{percentile(replay.ages, 95) / 60:.1f} min",
                f"{fetches:,}",
                f"{spare / self.hours:.0f}" if replay.budget else "",
            )
            for replay, (fetches, spare) in zip(self.replays, self.spent, strict=True)
        ]
        heads = "proxy", "stale for", "waited", "mean age", "p95 age", "origin requests"
        table((*heads, "spare, each hour"), *rows)
        best, spare = self.replays[-1], self.spent[-1][1]
        is_near = 100 * best.waited / count <= first_visits + 1
        print(f"\nThose who wait are within one point of the first visits: {verdict(is_near)}.")
        print(f"The budget is kept: {verdict(spare <= self.budget * self.hours + 1)}.")
        if self.target:
            is_young = statistics.fmean(best.ages) <= 60 * self.target
            print(f"The mean age is at most {self.target} min: {verdict(is_young)}.")


def percentile(values: list[float], which: int) -> float:
    return statistics.quantiles(values, n=100, method="inclusive")[which - 1]


async def traces(rig: Rig, options: Namespace) -> None:
    """Each log with a lifetime of 60 s and an origin that takes 1 s. All run at once."""
    given = [(Path(name), int(budget), None) for name, budget in options.trace or ()]
    logs = [Trace(*each) for each in given or TRACES]
    for trace in logs:
        proxies = ("nginx", 0), ("Varnish", 0), ("swrproxy", 0), ("swrproxy", trace.budget)
        for stale in STALE:
            for proxy, budget in proxies:
                trace.replays.append(replay := Replay(proxy, stale, budget, options.speed))
                await replay.start(rig)
    await asyncio.gather(*(trace.play(options.speed) for trace in logs))
    for trace in logs:
        trace.show()
