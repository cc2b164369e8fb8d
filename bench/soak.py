"""`make soak`: mixed load on two nodes while the origin, the store and workers are harmed.

Every body is checked. A request may fail only if its key cannot have had a usable copy, or if its
connection was to a worker that was killed or frozen. Every kind of request must also have been
answered. With sentinels, each fault of the store is a failover.
"""

import argparse
import asyncio
import hashlib
import os
import random
import signal
import statistics
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import uvloop
from aiohttp import web

from bench.rig import table, verdict
from tests.harness import servers
from tests.harness.nodes import Process, config_text
from tests.harness.wire import CutError, Wire

KEPT = [f"/kept/{number}" for number in range(200)]  # never purged, so always with a usable copy
SECURE = [f"/secure/{number}" for number in range(40)]  # from an nginx with TLS, which closes
LARGE = [f"/large/{number}" for number in range(12)]  # from there too; more than the disk holds
KINDS = ("kept", "secure", "tenant", "quota", "patient", "personal", "once", "changing")
REQUEST_TIME = 30
SAMPLES = 10  # after each fault
CYCLE = 8 * SAMPLES  # after each has had its turn


@lru_cache(len(LARGE))
def large_page(path: str) -> bytes:
    return random.Random(path).randbytes(9_000_000)


def page(path: str, who: str, version: int) -> bytes:
    seed = hashlib.sha256(f"{path} {who} {version}".encode()).digest()
    size = 700_000 if path.endswith("00") or path in SECURE[::4] else 200 + 100 * seed[0]
    return b"%d\n" % version + seed * (size // 32)


def owner(path: str, cookie: str, language: str) -> str:
    if path in SECURE:
        return ""
    if path.startswith("/tenant"):
        return cookie[-1:]  # a user's last digit is their tenant
    return cookie if path.startswith("/personal") else language if path.endswith("7") else ""


async def run_origin(port: int) -> None:
    async def handle(request: web.BaseRequest) -> web.Response:
        if request.path == "/check":
            cookie = request.headers.get("Cookie", "")
            return web.Response(status=200 if cookie else 401, headers={"X-Tenant": cookie[-1:]})
        await asyncio.sleep(random.uniform(0, 0.05))
        if request.method == "POST" or random.random() < 0.01:
            return web.Response(status=204 if request.method == "POST" else 500)
        path, version, headers = request.path, int(time.time()) // 10, request.headers
        sent = {"ETag": f'"{version}"', "Surrogate-Key": path.split("/")[1]}
        sent |= {"Vary": "Accept-Language"} if path.endswith("7") else {}
        if headers.get("If-None-Match") == sent["ETag"]:
            return web.Response(status=304, headers=sent)
        cookie = headers.get("X-Tenant", headers.get("Cookie", ""))
        who = owner(path, cookie, headers.get("Accept-Language", ""))
        return web.Response(body=page(path, who, version), headers=sent)

    await asyncio.get_running_loop().create_server(
        web.Server(handle, access_log=None), "127.0.0.1", port
    )
    await asyncio.Event().wait()


class Soak:
    def __init__(self, origin: servers.Server, store: servers.Server, nodes: list[Process]) -> None:
        self.origin, self.store, self.nodes = origin, store, nodes
        self.chance, self.counts = random.Random(1), Counter()
        self.killed: list[tuple[Process, float]] = []
        self.samples: list[tuple[float, float, float]] = []

    def choose(self) -> tuple[str, dict]:
        chance, luck = self.chance, self.chance.random()
        asked = {"accept_language": chance.choice(["en", "fr"])}
        if luck < 0.005:
            start = chance.randrange(9_000_000)
            wanted = {"range": f"bytes={start}-{start + 200_000}"} if luck > 0.001 else {}
            return chance.choice(LARGE), asked | wanted
        if luck < 0.05:
            return chance.choice(SECURE), asked
        if luck < 0.1:
            user = {"cookie": f"user={chance.randrange(50)}"} if luck > 0.055 else {}
            return f"/tenant/{chance.randrange(10)}", asked | user | {"x_tenant": "7"}
        if luck < 0.12:
            return f"/quota/{chance.randrange(20)}", asked
        if luck < 0.15:
            return f"/patient/{chance.randrange(50)}", asked
        if luck < 0.8:
            return chance.choice(KEPT), asked
        if luck < 0.85:
            return f"/personal/{chance.randrange(20)}", asked | {
                "cookie": f"user={chance.randrange(50)}"
            }
        if luck < 0.9:
            return f"/once/{chance.getrandbits(40)}", asked
        changes = {"method": "POST", "body": b"x"} if luck > 0.995 else {}
        return f"/changing/{chance.randrange(100)}", asked | changes

    async def client(self, node: Process) -> None:
        while True:
            opened, wire = time.monotonic(), await Wire.open(node.port)
            try:
                for _ in range(50):
                    path, asked = self.choose()
                    async with asyncio.timeout(REQUEST_TIME):
                        self.judge(path, asked, await wire.ask(path, **asked))
                    await asyncio.sleep(0.01)
            except (OSError, CutError, asyncio.IncompleteReadError) as error:
                if any(victim is node and at >= opened for victim, at in self.killed):
                    self.counts["failed on a killed worker's connection"] += 1
                else:
                    self.failed(path, repr(error))
            finally:
                wire.close()

    def judge(self, path: str, asked: dict, answer) -> None:
        self.counts["requests"] += 1
        if path in LARGE and answer.status in (200, 206):
            start, last = map(int, asked.get("range", "bytes=0-9000000")[6:].split("-"))
            whole = large_page(path)  # an origin with no ranges sends all of it
            right = whole[start : last + 1] if answer.status == 206 else whole
            self.counts["wrong bodies"] += answer.body != right
            self.counts["ranges answered in whole"] += "range" in asked and answer.status == 200
            self.counts["large answers"] += 1
        elif path.startswith("/tenant") and "cookie" not in asked:
            self.counts["wrong bodies"] += answer.status not in (401, 503)
            self.counts["strangers refused"] += 1
        elif answer.status == 200:
            self.counts[f"pages of /{path.split('/')[1]}"] += 1
            self.counts["given the old copy at max_wait"] += "stale-if-slow" in answer.cache
            who, version = (
                owner(path, asked.get("cookie", ""), asked["accept_language"]),
                answer.body.partition(b"\n")[0],
            )
            self.counts["wrong bodies"] += not version.isdigit() or answer.body != page(
                path, who, int(version)
            )
        elif answer.status != 204:
            self.failed(path, answer.cache)

    def failed(self, path: str, how: str) -> None:
        if path in KEPT:
            print(f"{time.strftime('%X')} failed: {path}: {how}", flush=True)
        self.counts["failed with a usable copy" if path in KEPT else "failed with no copy"] += 1

    async def harm(self, turn: int) -> None:
        """One fault, or the origin's and the store's together, and then time to recover."""
        node = self.chance.choice(self.nodes)
        worker = self.chance.choice(living(node))
        plans = [
            ("origin killed", [(self.origin.stop, self.origin.start)]),
            ("store frozen", [(self.store.freeze, self.store.thaw)]),
            ("worker killed", [(lambda: self.kill(node, worker), lambda: None)]),
            ("origin frozen", [(self.origin.freeze, self.origin.thaw)]),
            ("store killed", [(self.store.stop, self.store.start)]),
            (
                "worker frozen",
                [
                    (
                        lambda: os.kill(worker, signal.SIGSTOP),
                        lambda: os.kill(worker, signal.SIGCONT),
                    )
                ],
            ),
            (
                "origin and store killed",
                [(self.origin.stop, self.origin.start), (self.store.stop, self.store.start)],
            ),
            ("reloaded", [(lambda: node.signal(signal.SIGHUP), lambda: None)]),
        ]
        name, steps = plans[turn % len(plans)]
        print(f"{time.strftime('%X')} {name}", flush=True)
        for begin, _ in steps:
            begin()
        await asyncio.sleep(6)
        for _, end in steps:
            await asyncio.to_thread(end)
        await asyncio.sleep(4)
        for _ in range(SAMPLES):
            await asyncio.sleep(0.4)
            await self.sample()
        await node.admin("/purge", {"tag": "changing", "soft": turn % 2 == 0})

    def kill(self, node: Process, worker: int) -> None:
        self.killed.append((node, time.monotonic()))
        os.kill(worker, signal.SIGKILL)

    async def sample(self) -> None:
        pids = [pid for node in self.nodes for pid in living(node)]
        resident = [int(Path(f"/proc/{pid}/statm").read_text().split()[1]) / 256 for pid in pids]
        descriptors = sum(len(os.listdir(f"/proc/{pid}/fd")) for pid in pids)
        tasks = sum([(await node.stats())["tasks"] for node in self.nodes])
        self.samples.append((max(resident), descriptors, tasks))

    def report(self) -> bool:
        names = ("requests", "wrong bodies", "failed with a usable copy", "failed with no copy")
        table(
            ("count of", ""),
            *((name, f"{self.counts[name]:,}") for name in dict.fromkeys((*names, *self.counts))),
        )
        # Each cycle has the same faults, so cycles can be compared. The first is a warm-up.
        cycles = [
            self.samples[end - CYCLE : end] for end in range(CYCLE, len(self.samples) + 1, CYCLE)
        ]
        cycles, rows, is_flat = cycles or [self.samples], [], True
        for gauge, name in enumerate(("largest worker, MiB", "descriptors", "tasks")):
            medians = [statistics.median(sample[gauge] for sample in cycle) for cycle in cycles]
            is_flat &= (holds := medians[-1] <= 1.15 * medians[:2][-1] + 10)
            judged = verdict(holds) if len(cycles) > 2 else "too short to tell"
            rows.append((name, *(f"{median:.0f}" for median in medians), judged))
        table(("median", *(f"cycle {n + 1}" for n in range(len(cycles))), "flat"), *rows)
        bugs = [
            line for node in self.nodes for line in node.events.splitlines() if " internal " in line
        ]
        print(f"\n{len(bugs)} internal errors were logged", *bugs[:10], sep="\n")
        is_mixed = all(self.counts[f"pages of /{kind}"] for kind in KINDS)
        return is_flat and is_mixed and not (bugs or self.counts[names[1]] or self.counts[names[2]])


def living(node: Process) -> list[int]:
    return [pid for pid in node.workers if Path(f"/proc/{pid}").exists()]


def secure_origin(folder: Path) -> tuple[servers.Server, dict]:
    """Its bodies end with their connection. Returns its route too."""
    (folder / "secure").mkdir()
    for path in SECURE:
        (folder / path[1:]).write_bytes(page(path, "", 0))
    (folder / "large").mkdir()
    for path in LARGE:  # every third has no length and no ranges
        (folder / path[1:]).write_bytes(large_page(path))
    pem = servers.certificate(folder)
    nginx = servers.nginx(
        folder,
        f"server {{ listen 127.0.0.1:PORT ssl; ssl_certificate {pem}; ssl_certificate_key {pem};"
        f"root {folder}; keepalive_timeout 0; chunked_transfer_encoding off;"
        "location ~ ^/secure|^/large/[0369]$ { ssi on; ssi_types *; } }",
    )
    return nginx, {"path": "/secure", "origin": f"https://127.0.0.1:{nginx.port}", "origin_ca": pem}


async def main(options: argparse.Namespace, folder: Path) -> bool:
    port = servers.free_port()
    origin = servers.Server(
        (sys.executable, "-m", "bench.soak", "--origin", port), port, f"http://127.0.0.1:{port}"
    )
    if options.store == "memcached":
        store = servers.memcached()
    else:
        start = servers.redis if options.store == "redis" else servers.Sentinels
        store = start(folder, "--maxmemory", "256mb", "--maxmemory-policy", "allkeys-lru")
    settings = {"ttl": "2s", "origin_timeout": "3s", "max_concurrency": 32}
    server = {"workers": 2, "access_log": "off", "shutdown_timeout": "2s"}
    nginx, secure = secure_origin(folder)
    settings["routes"] = [{}, secure, secure | {"path": "/large", "max_object_size": "1MiB"}]
    settings["routes"][0]["keep_fresh"] = "10/s"
    check = {"url": f"{origin.url}/check", "key": ["X-Tenant"], "ttl": "1s", "timeout": "2s"}
    settings["routes"] += [
        {"path": "/tenant", "auth": check},
        {"path": "/quota", "max_rate": "5/s"},
        {"path": "/patient", "stale_while_revalidate": 0, "max_wait": "20ms"},
    ]

    def text(name: str) -> str:
        # The pages in use take 16 MiB, and must still be in memory when the store and origin die.
        kept = {"url": store.url, "memory": "32MiB", "disk": folder / name, "disk_size": "80MiB"}
        return config_text(origin=origin.url, server=server, store=kept, **settings)

    nodes, clients = [], []
    try:
        for name in ("one", "two"):
            nodes.append(await Process(folder / name).start(text(name)))
        for path in KEPT:
            for language in ("en", "fr"):
                while (await nodes[0].get(path, accept_language=language)).status != 200:
                    await asyncio.sleep(0.1)
        soak, end = Soak(origin, store, nodes), time.monotonic() + options.seconds
        clients += [asyncio.create_task(soak.client(node)) for node in nodes for _ in range(16)]
        await asyncio.sleep(15)
        for turn in range(options.seconds):
            if time.monotonic() < end:
                await soak.harm(turn)
        assert not any(client.done() for client in clients), [
            client for client in clients if client.done()
        ]
        return soak.report()
    finally:
        for client in clients:
            client.cancel()
        await asyncio.gather(*(node.stop() for node in nodes))
        origin.stop()
        nginx.stop()
        getattr(store, "close", store.stop)()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="soak")
    parser.add_argument("--seconds", type=int, default=600)
    parser.add_argument("--store", choices=("memcached", "redis", "sentinel"), default="sentinel")
    parser.add_argument("--origin", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, suppress(KeyboardInterrupt):
        work = run_origin(options.origin) if options.origin else main(options, Path(folder))
        sys.exit(not uvloop.run(work))
