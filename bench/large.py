"""Large answers on disk, in front of an nginx that has them as files."""

import asyncio
import os
import random
import statistics
import subprocess
import time
from argparse import Namespace
from contextlib import closing
from zlib import crc32

from bench.rig import LOAD_CORE, SERVER_CORE, Rig, Server, paths, stop, table, verdict, visit, wrk
from swrproxy.disk.folder import Folder
from swrproxy.stores.contract import ORDINARY
from tests.harness.wire import Wire, ask, request_bytes

GIB, MIB = 2**30, 2**20


class Files:
    def __init__(self, rig: Rig) -> None:
        self._rig, self._folder = rig, rig.folder / "files"
        self._folder.mkdir()
        self._log = rig.folder / "sent"
        place = f"location /files/ {{ root {rig.folder}; sendfile on; expires 1h;"
        place += f"access_log {self._log}; }}"
        self.server = rig.nginx(place, core=LOAD_CORE)

    def make(self, name: str, size: int) -> int:
        """Returns its checksum."""
        block, checksum = random.Random(name).randbytes(MIB), 0
        with (self._folder / name).open("wb") as file:
            for number in range(size // MIB):
                file.write(piece := b"%8d" % number + block[8:])
                checksum = crc32(piece, checksum)
        return checksum

    async def sent(self) -> int:
        """Bytes of bodies, since the last call."""
        await asyncio.sleep(0.3)
        lines = self._log.read_text().splitlines()
        self._log.write_text("")
        return sum(int(line.split('"')[2].split()[1]) for line in lines)

    def proxy(self, name: str, **settings) -> Server:
        routes = [{}, {"path": "/files", "origin": f"http://127.0.0.1:{self.server.port}"}]
        return self._rig.swrproxy(
            routes=routes, store={"disk": self._rig.folder / name}, **settings
        )


async def download(server: Server, target: str) -> tuple[int, str]:
    with closing(await Wire.open(server.port)) as wire:
        wire.send(request_bytes(target))
        head, checksum = await wire.head(), 0
        async for piece in wire.pieces(head):
            checksum = crc32(piece, checksum)
    return checksum, head.cache


def cpu_for(server: Server, target: str) -> float:
    before, url = server.cpu_seconds(), f"http://127.0.0.1:{server.port}{target}"
    said = subprocess.check_output(
        (
            "curl",
            "-sSf",
            "--noproxy",
            "*",
            "-H",
            "Host: site.test",
            "-o",
            os.devnull,
            "-w",
            "%{size_download}",
            url,
        )
    )
    assert int(said) == GIB
    time.sleep(0.1)
    return server.cpu_seconds() - before


def peaks(server: Server) -> list[int]:
    texts = ((path / "status").read_text() for path in server.family()[1:])
    return [int(text.partition("VmHWM:")[2].split()[0]) // 1024 for text in texts]


async def _crowd(files: Files) -> list[tuple[str, str, str]]:
    checksum, proxy = files.make("crowd", 2 * GIB), files.proxy("crowd", server={"workers": 2})
    while (await proxy.stats())["workers"] < 2:
        await asyncio.sleep(0.1)
    before = peaks(proxy)
    got = await asyncio.gather(*(download(proxy, "/files/crowd") for _ in range(20)))
    assert {each for each, _ in got} == {checksum}
    times = await files.sent() / (2 * GIB)
    growth = max(now - then for now, then in zip(peaks(proxy), before, strict=True))
    stop(proxy.process)
    again, said = await download(proxy := files.proxy("crowd"), "/files/crowd")
    assert again == checksum and said.startswith("hit")
    stop(proxy.process)
    return [
        (
            "times that the origin sends a cold 2 GiB to 20 clients of 2 workers",
            f"{times:.3f}",
            verdict(times < 1.1),
        ),
        ("a worker's growth meanwhile, MiB", str(growth), verdict(growth <= 64)),
    ]


async def _ranges(files: Files) -> list[tuple[str, str, str]]:
    proxy, chance, ours, own = files.proxy("ranges"), random.Random(1), [], []

    async def timed(server: Server, target: str, start: int, size: int) -> float:
        began = time.monotonic()
        answer = await ask(server.port, target, range=f"bytes={start}-{start + size - 1}")
        assert (answer.status, len(answer.body)) == (206, size)
        return time.monotonic() - began

    await timed(proxy, "/files/one", 0, 1)
    await files.sent()
    for number in range(20):
        ours.append(await timed(proxy, f"/files/one?{number}", chance.randrange(GIB - 1000), 1000))
        await asyncio.sleep(0.1)
    cost = await files.sent() / 20 / MIB
    for _ in range(20):
        own.append(await timed(files.server, "/files/one", chance.randrange(GIB // 2), 4 * MIB))
    stored = statistics.median([await timed(proxy, "/files/one", 5000, 1000) for _ in range(50)])
    for _ in range(2):
        await visit(proxy, paths("small"))
    load = asyncio.create_task(asyncio.to_thread(wrk, proxy, "small", 5, least_size=1024))
    while not load.done():
        await timed(proxy, f"/files/one?{chance.random()}", chance.randrange(GIB - 1000), 1000)
        await asyncio.sleep(0.1)
    cold, alone, p99 = statistics.median(ours), statistics.median(own), load.result().p99
    stop(proxy.process)
    return [
        ("a cold range of 1 KB, ms", f"{cold * 1000:.1f}", verdict(cold <= 2 * alone)),
        ("the origin's own time for a slice, ms", f"{alone * 1000:.1f}", ""),
        ("MiB that the origin sends for that range", f"{cost:.1f}", verdict(cost <= 12)),
        ("a stored range of 1 KB, ms", f"{stored * 1000:.1f}", ""),
        ("p99 of small hits beside cold ranges, ms", f"{p99:.1f}", verdict(p99 < 10)),
    ]


def _cpu(servers: tuple[Server, Server], work: str, queries: list[str]) -> tuple[str, str, float]:
    seconds = [[cpu_for(each, f"/files/one{query}") for each in servers] for query in queries]
    ratio = statistics.median(theirs / ours for ours, theirs in seconds)
    shown = "{:.2f}; nginx {:.2f}".format(*map(statistics.median, zip(*seconds, strict=True)))
    return work, shown, round(ratio, 2)


async def gib(rig: Rig, options: Namespace) -> None:
    """One curl reads a GiB. On loopback, where the two run decides who does the kernel's work."""
    files, again = Files(rig), [""] * options.rounds
    files.make("one", GIB)
    servers = files.proxy("cpu"), rig.nginx("sendfile on;", origin=files.server.port)
    rows = [_cpu(servers, "a fill", ["?1", "?2", ""])]
    rows.append(_cpu(servers, "stored, with a core each (0.9)", again))
    threads = [int(t.name) for s in servers for path in s.family() for t in path.glob("task/*")]
    for thread in (0, *threads):
        os.sched_setaffinity(thread, {SERVER_CORE, LOAD_CORE})
    rows.append(_cpu(servers, "stored, where the scheduler puts them (0.9)", again))
    os.sched_setaffinity(0, {LOAD_CORE})
    stop(servers[0].process)
    servers = files.proxy("cpu"), servers[1]
    await servers[0].stats()
    rows.append(_cpu(servers, "stored, and read for the first time since a start", [""]))
    table(("a GiB", "CPU seconds", "GiB for nginx's CPU time"), *rows)


async def _start(rig: Rig, files: Files) -> list[tuple[str, str, str]]:
    await download(proxy := files.proxy("start"), "/files/one")
    await asyncio.sleep(0.1)
    stop(proxy.process)
    with closing(Folder(rig.folder / "start" / "swrproxy-1", 100 * GIB)) as folder:
        for number in range(100_000):
            claim = folder.claim(f"{random.getrandbits(128):032x}-{number}", 1)
            claim.write(b"x")
            folder.finish(claim, ORDINARY)
    began = time.monotonic()
    proxy = files.proxy("start")
    answer = await ask(proxy.port, "/files/one", range="bytes=0-9")
    seconds = time.monotonic() - began
    assert answer.cache.startswith("hit"), answer.head
    return [
        (
            "seconds from starting to a hit, with 100,000 slices",
            f"{seconds:.2f}",
            verdict(seconds <= 2),
        )
    ]


async def disk(rig: Rig, _: Namespace) -> None:
    files = Files(rig)
    files.make("one", GIB)
    rows = await _crowd(files) + await _ranges(files)
    table(("large answers", "figure", "target"), *rows, *await _start(rig, files))
