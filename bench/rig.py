"""Starts the servers on one core, and loads them from the other."""

import asyncio
import gzip
import json
import os
import re
import ssl
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import brotli
import trustme

from bench.origin import body
from tests.harness.nodes import config_text
from tests.harness.servers import free_port, wait_for_port
from tests.harness.wire import Wire, ask, request_bytes

SERVER_CORE, LOAD_CORE = sorted(os.sched_getaffinity(0))[:2]
BROWSER = {
    "Connection": "keep-alive",
    "User-Agent": "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) "
    "Chrome/140.0.0.0 Safari/537.36",
    "Accept": "text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,*/*;q=0.8",
    "Accept-Encoding": "gzip, deflate, br, zstd",
    "Accept-Language": "en-GB,en;q=0.9",
    "Referer": "http://site.test/",
    "Sec-Fetch-Site": "same-origin",
    "Sec-Fetch-Mode": "navigate",
    "Sec-Fetch-Dest": "document",
}
UNPACK = {"br": brotli.decompress, "gzip": gzip.decompress, None: bytes}
NGINX = """
daemon off; worker_rlimit_nofile 20000; worker_processes 1;
pid {folder}/nginx.pid; error_log stderr crit;
events {{ worker_connections 8192; }}
http {{
  keepalive_requests 100000000; output_buffers 2 128k; open_file_cache max=10000;
  gzip_types application/json; gzip_proxied any;
  proxy_temp_path {folder}/proxy; client_body_temp_path {folder}/body;
  fastcgi_temp_path {folder}/f; uwsgi_temp_path {folder}/u; scgi_temp_path {folder}/s;
  proxy_cache_path {folder}/cache keys_zone=pages:64m use_temp_path=off;
  upstream origin {{ server 127.0.0.1:{origin}; keepalive 128; keepalive_requests 100000000; }}
  server {{
    listen 127.0.0.1:{port} backlog=4096 {listen}; {settings}
    proxy_http_version 1.1; proxy_set_header Connection "";
    location /pass/ {{ proxy_pass http://origin; }}
    location / {{
      proxy_pass http://origin; proxy_cache pages; proxy_cache_lock on;
      proxy_cache_use_stale updating error timeout; proxy_cache_background_update on;
    }}
  }}
}}
"""


@dataclass
class Server:
    port: int
    process: subprocess.Popen
    admin_port: int = 0
    tls: ssl.SSLContext | None = None  # for its clients

    def family(self) -> list[Path]:
        own = Path(f"/proc/{self.process.pid}")
        children = (own / "task" / own.name / "children").read_text().split()
        return [own, *(Path(f"/proc/{pid}") for pid in children)]

    def cpu_seconds(self) -> float:
        """By the scheduler's own count, in nanoseconds, of every thread."""
        threads = (file for path in self.family() for file in path.glob("task/*/schedstat"))
        return sum(int(file.read_text().split()[0]) for file in threads) / 1e9

    def status(self, name: str) -> int:
        return int(re.search(rf"{name}:\s+(\d+)", (self.family()[0] / "status").read_text())[1])

    def resident(self) -> int:
        return 1024 * self.status("VmRSS")

    async def stats(self) -> dict:
        return (await ask(self.admin_port, "/stats", host="localhost")).json


@dataclass
class Run:
    rate: float
    p99: float  # milliseconds
    cpu: float  # microseconds of the server's, per request


class Rig(ExitStack):
    def __enter__(self) -> "Rig":
        os.sched_setaffinity(0, {LOAD_CORE})
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.folder.chmod(0o755)
        port = free_port()
        self.origin = self.start(port, sys.executable, "-m", "bench.origin", port, core=LOAD_CORE)
        self.origin_url = f"http://127.0.0.1:{port}"
        return self

    def start(
        self, port: int, *command: object, core: int = SERVER_CORE, env=None, **options
    ) -> Server:
        options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL} | options
        options["env"] = os.environ | {"PATH": os.environ["PATH"] + ":/usr/sbin"} | (env or {})
        process = subprocess.Popen(["taskset", "-c", str(core), *map(str, command)], **options)
        self.callback(stop, process)
        wait_for_port(port, process)
        return Server(port, process)

    def swrproxy(
        self,
        *,
        origin: str | None = None,
        log: str = "off",
        launcher=("-m", "swrproxy"),
        core: int = SERVER_CORE,
        env=None,
        output: str | None = None,
        tls: bool = False,
        **settings,
    ) -> Server:
        port, admin_port = free_port(), free_port()
        server = {"listen": port, "access_log": log, "shutdown_timeout": "1s"}
        server |= settings.pop("server", {})
        if tls:
            server["tls_cert"] = server["tls_key"] = self.certificate[0]
        config = self.folder / f"{port}.toml"
        config.write_text(
            config_text(
                origin=origin or self.origin_url,
                server=server,
                admin={"listen": admin_port},
                **settings,
            )
        )
        file = self.enter_context((self.folder / (output or f"{port}.log")).open("wb"))
        started = self.start(
            port,
            sys.executable,
            *launcher,
            "serve",
            "-c",
            config,
            core=core,
            env=env,
            stdout=file,
        )
        started.admin_port, started.tls = admin_port, self.certificate[1] if tls else None
        return started

    def nginx(
        self,
        settings: str = "",
        *,
        log: bool = False,
        tls: bool = False,
        origin: int = 0,
        listen: str = "",
        core: int = SERVER_CORE,
    ) -> Server:
        port = free_port()
        (folder := self.folder / f"nginx{port}").mkdir()
        settings += f"access_log {folder}/log combined buffer=64k;" if log else "access_log off;"
        if tls:
            pem = self.certificate[0]
            settings += f"ssl_certificate {pem}; ssl_certificate_key {pem}; ssl_protocols TLSv1.3;"
        places = {"folder": folder, "port": port, "origin": origin or self.origin.port}
        (folder / "conf").write_text(
            NGINX.format(**places, listen="ssl " * tls + listen, settings=settings)
        )
        server = self.start(port, "nginx", "-e", "stderr", "-c", folder / "conf", core=core)
        server.tls = self.certificate[1] if tls else None
        return server

    @cached_property
    def certificate(self) -> tuple[Path, ssl.SSLContext]:
        """A file with a key and its chain, and a context that trusts it."""
        authority, pem, trusting = (
            trustme.CA(),
            self.folder / "site.pem",
            ssl.create_default_context(),
        )
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
        authority.configure_trust(trusting)
        return pem, trusting

    def varnish(self) -> Server:
        port = free_port()
        places = (
            "-a",
            f"127.0.0.1:{port}",
            "-b",
            f"127.0.0.1:{self.origin.port}",
            "-n",
            self.folder / f"varnish{port}",
        )
        unlogged = "-ReqHeader,-RespHeader,-ReqUnset,-RespUnset,-Timestamp,-VCL_call,-VCL_return"
        options = f"-F -T none -s malloc,512m -p thread_pools=1 -p vsl_mask={unlogged}".split()
        return self.start(port, "varnishd", *places, *options)

    def bare(self, url: str) -> Server:
        port = free_port()
        return self.start(port, sys.executable, "-m", "bench.bare", port, url)

    def store(self, kind: str) -> str:
        """Store servers run beside the load, so that the server's core is the proxy's alone."""
        port = free_port()
        if kind == "sqlite":
            return f"sqlite://{self.folder}/{port}.db"
        command = {
            "memcached": f"memcached -l 127.0.0.1 -p {port} -t 1 -m 512 -u nobody",
            "redis": f"redis-server --bind 127.0.0.1 --port {port} --dir {self.folder}",
        }[kind]
        self.start(port, *command.split(), core=LOAD_CORE)
        return f"{kind}://127.0.0.1:{port}"

    async def origin_count(self, name: str = "requests") -> int:
        return json.loads((await ask(self.origin.port, "/count")).body).get(name, 0)


def stop(process: subprocess.Popen) -> None:
    process.terminate()
    with suppress(subprocess.TimeoutExpired):
        process.wait(10)
    process.kill()
    process.wait()


def paths(kind: str, count: int = 1000) -> Iterable[str]:
    return (f"/{kind}/{number}" for number in range(count))


async def visit(
    server: Server, targets: Iterable[str], headers=BROWSER, status: int = 200, wires: int = 16
) -> list[str]:
    """Ask for each target and check its status and body. Returns each Cache-Status."""
    targets, said = iter(targets), []

    async def work() -> None:
        wire = await Wire.open(server.port, ssl=server.tls)
        for target in targets:
            user = str(int(target.rpartition("/")[2]) % 100)
            own = {name: value.replace("{user}", user) for name, value in headers.items()}
            wire.send(request_bytes(target, headers=own))
            answer = await wire.response()
            answer.body = UNPACK[answer.headers.get("Content-Encoding")](answer.body)
            assert (answer.status, answer.body) == (
                status,
                body(target) if status == 200 else b"",
            ), answer.head
            said.append(sys.intern(answer.headers.get("Cache-Status", "")))
        wire.close()

    await asyncio.gather(*(work() for _ in range(wires)))
    return said


def wrk(
    server: Server,
    kind: str,
    seconds: int,
    urls: int = 1000,
    headers=BROWSER,
    least_size: int = 0,
    first: int = 0,
    numbered: str = "X-Request-Id: ",
    query: str = "",
) -> Run:
    lines = "".join(
        f"{name}: {value}\r\n" for name, value in ({"Host": "site.test"} | headers).items()
    )
    script, url = (
        Path(__file__).with_name("load.lua"),
        f"http{'s' * bool(server.tls)}://127.0.0.1:{server.port}",
    )
    command = ("wrk", "-t1", "-c64", f"-d{seconds}s", "-s", script, url, "--")
    cpu = server.cpu_seconds()
    output = subprocess.check_output(
        [*command, kind, str(urls), str(first), lines + numbered, query], text=True
    )
    requests, microseconds, size, errors, p99 = map(int, output.splitlines()[-1].split())
    assert not errors, output
    assert least_size <= size / requests < least_size * 1.01 + 600, output
    return Run(
        requests / microseconds * 1e6, p99 / 1000, (server.cpu_seconds() - cpu) / requests * 1e6
    )


def median(runs: list[Run]) -> Run:
    return Run(
        *(statistics.median(getattr(run, name) for run in runs) for name in ("rate", "p99", "cpu"))
    )


def table(*rows: Iterable[object]) -> None:
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in rows]
    print(
        "", lines[0], "|---" * (lines[0].count(" | ") + 1) + "|", *lines[1:], sep="\n", flush=True
    )


def verdict(is_met: bool) -> str:
    return "met" if is_met else "**missed**"
