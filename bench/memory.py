"""Many entries, a full cache, and what eviction keeps."""

import asyncio
import os
import pickle
import random
import signal
import time
import tracemalloc
from argparse import Namespace
from collections import OrderedDict

from bench.origin import KINDS
from bench.rig import Rig, Server, paths, table, verdict, visit, wrk
from bench.scenarios import admin
from bench.throughput import Case, compare, measure
from swrproxy.config.addresses import url
from swrproxy.insight.traffic import Traffic
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests.routing import Router
from swrproxy.policy.storage.answers import Answer
from swrproxy.policy.storage.storing import assess
from tests.harness.nodes import config_of, config_text
from tests.harness.wire import Wire, ask

MIB = 2**20
# Runs the proxy with a stopwatch on the collector. The longest pause so far is kept in a file.
TIMED = """
import gc, pathlib, signal, time
began = longest = 0
def watch(phase, _):
    global began, longest
    if phase == "start":
        began = time.perf_counter()
    elif gc.get_freeze_count() and (pause := time.perf_counter() - began) > longest:
        pathlib.Path({path!r}).write_text(str(longest := pause))
gc.callbacks.append(watch)
signal.signal(signal.SIGUSR1, lambda *_: gc.collect())
import swrproxy.__main__
"""


async def entries(rig: Rig, options: Namespace) -> None:
    cases, rows = {}, []
    for count in (1000, 100_000, 1_000_000):
        (pauses := rig.folder / f"pause{count}").write_text("0")
        server = rig.swrproxy(
            store={"memory": "2GiB"}, launcher=("-c", TIMED.format(path=str(pauses)))
        )
        await visit(server, paths("tiny"))
        idle = server.resident()
        await visit(server, paths("tiny", count), headers={})
        cases[f"{count:,} entries"] = Case(server, "tiny", count)
        rows.append(
            (count, (server.resident() - idle) / max(count - 1000, 1) - KINDS["tiny"][0], pauses)
        )
    await measure(rig, cases, options)
    compare(cases, *((name, "1,000 entries", 0.8) for name in list(cases)[1:]))
    for case in cases.values():  # the worst case, should no full collection have come by itself
        case.server.process.send_signal(signal.SIGUSR1)
        await case.check()
    lines = []
    for count, overhead, pauses in rows[1:]:
        pause = 1000 * float(pauses.read_text())
        lines.append(
            (
                f"{count:,}",
                f"{overhead:.0f}, {verdict(overhead <= 1024)}",
                f"{pause:.1f}, {verdict(pause <= 50)}",
            )
        )
    table(
        ("entries", "bytes an entry beside its body (1,024)", "longest collector pause, ms (50)"),
        *lines,
    )
    await listing(server)


async def listing(server: Server) -> None:
    """Pages of /entries, with one client asking for hits meanwhile."""
    wire, rows = await Wire.open(server.port), []
    for query in ("", "contains=99999", "tag=none"):
        began, longest = time.monotonic(), 0.0
        page = asyncio.create_task(ask(server.admin_port, f"/entries?{query}", host="localhost"))
        while not page.done():
            asked = time.monotonic()
            assert (await wire.ask("/tiny/1")).status == 200
            longest = max(longest, time.monotonic() - asked)
        found = len(page.result().json["entries"])
        rows.append((query, found, f"{time.monotonic() - began:.2f}", f"{1000 * longest:.1f}"))
    wire.close()
    table(("/entries, of a million", "rows", "seconds", "slowest hit meanwhile, ms"), *rows)


async def leak(rig: Rig, _: Namespace) -> None:
    """Ten million hits, with the access log on and a purge now and then."""
    server, hits, rows = rig.swrproxy(log="text", output=os.devnull), 0, []
    await visit(server, paths("small"))
    for goal in range(1_000_000, 12_000_000, 2_500_000):
        while hits < goal:
            wrk(server, "small", 2, least_size=1024)
            await admin(server, "/purge", {"prefix": "/small/1", "soft": True})
            hits = (await server.stats())["total"]["hit"]
        rows.append((f"{hits:,}", f"{server.resident() / 1024:,.0f}"))
    table(("hits", "resident, KiB"), *rows)


async def summaries(rig: Rig, _: Namespace) -> None:
    """A million different URLs, cookie names and parameters, with none left out by sampling."""
    config = config_of(config_text(origin=rig.origin_url))
    router, answer = Router(config.routes), Answer(200, b"OK", [], {}, 0, 0, 0)
    entry, rows = assess(router.request_for(url("http://a/")), answer), []
    traffic = Traffic()
    for number in range(1, 1_000_001):
        name = f"{number:0>60}"
        asked = url(f"http://site.test/{number % 999 if number % 2 else name * 3}?p{name}=VALUE")
        request = router.request_for(asked, {b"cookie": f"c{name}=VALUE".encode()})
        traffic.asked(request, Reason.COOKIE, 0.2, answer)
        traffic.stored(request, entry, answer, 0, 0)
        if number in (10_000, 100_000, 1_000_000):
            state = pickle.dumps(traffic)
            tracemalloc.start()
            copy = pickle.loads(state)
            size, largest = (
                tracemalloc.get_traced_memory()[0],
                max(map(len, copy.report().values())),
            )
            tracemalloc.stop()
            rows.append((f"{number:,}", f"{size / MIB:.1f}", largest, b"VALUE" in state))
    table(("requests", "MiB", "rows in the largest tally", "holds a value"), *rows)


async def overflow(rig: Rig, _: Namespace) -> None:
    rows, memory = [], 64 * MIB
    for kinds in (["small"], ["large"], ["small", "medium", "large"]):
        server = rig.swrproxy(store={"memory": memory})
        await visit(server, paths("pass", 100))
        idle, rounds = server.resident(), 10 * memory // sum(KINDS[kind][0] for kind in kinds)
        await visit(
            server, (f"/{kind}/{number}" for number in range(rounds) for kind in kinds), headers={}
        )
        ratio = (1024 * server.status("VmHWM") - idle) / memory
        sizes = ", ".join(f"{KINDS[kind][0] // 1024} KiB" for kind in kinds)
        rows.append((sizes, f"{idle / MIB:.0f} MiB", f"{ratio:.2f}, {verdict(ratio <= 1.3)}"))
    table(
        (
            "640 MiB through 64 MiB, in bodies of",
            "idle size",
            "peak above that, times `memory` (1.3)",
        ),
        *rows,
    )


async def eviction(rig: Rig, _: Namespace) -> None:
    """Half the requests follow Zipf's law over 20,000 URLs; half are for URLs never seen again."""
    chance, count = random.Random(1), 200_000
    popular = chance.choices(range(20_000), [1 / rank**0.9 for rank in range(1, 20_001)], k=count)
    trace = [
        f"/medium/{popular[n] if chance.random() < 0.5 else 100_000 + n}" for n in range(count)
    ]
    server = rig.swrproxy(store={"memory": "24MiB"})
    ours = sum("; hit" in said for said in await visit(server, trace, headers={}, wires=4)) / count
    room, recent, hits = (await server.stats())["memory"]["entries"], OrderedDict(), 0
    for target in trace:
        hits += recent.pop(target, 0)
        recent[target] = 1
        if len(recent) > room:
            recent.popitem(last=False)
    table(
        ("entries that fit", "hit ratio", "LRU with as many entries", "target"),
        (f"{room:,}", f"{ours:.1%}", f"{hits / count:.1%}", verdict(ours > hits / count)),
    )
