"""What users and origins feel: slow origins, mass expiry, endless refreshes, purges."""

import asyncio
import itertools
import json
import os
import statistics
import time
from argparse import Namespace

from bench.origin import body
from bench.rig import BROWSER, LOAD_CORE, Rig, Server, paths, table, visit, wrk
from tests.harness.wire import ask, until


async def timed(server: Server, target: str) -> tuple[float, str]:
    began = time.monotonic()
    answer = await ask(server.port, target, ssl=server.tls, headers=BROWSER)
    assert (answer.status, answer.body) == (200, body(target)), answer.head
    return 1000 * (time.monotonic() - began), answer.headers.get("Cache-Status", "")


async def steady(server: Server, targets, rate: int, seconds: int) -> list[tuple[float, str]]:
    """Requests at a fixed rate, each on a new connection, however long the earlier ones take."""
    began, requests = time.monotonic(), []
    for number, target in zip(range(rate * seconds), itertools.cycle(targets), strict=False):
        await asyncio.sleep(max(0, began + number / rate - time.monotonic()))
        requests.append(asyncio.create_task(timed(server, target)))
    return await asyncio.gather(*requests)


def percentiles(answers: list[tuple[float, str]]) -> list[str]:
    times = [milliseconds for milliseconds, _ in answers]
    cuts = statistics.quantiles(times, n=100, method="inclusive")
    return [f"{value:,.1f}" for value in (cuts[49], cuts[98], max(times))]


async def admin(server: Server, path: str, asked: dict) -> None:
    answer = await ask(
        server.admin_port, path, "POST", body=json.dumps(asked).encode(), host="localhost"
    )
    assert answer.status == 200, answer.text


async def felt(rig: Rig, _: Namespace) -> None:
    """A 2 s origin with max-age=5: 200 requests a second over 10 URLs, for 30 s from cold."""
    rows = []
    for name, server in {
        "swrproxy": rig.swrproxy(),
        "nginx": rig.nginx(),
        "Varnish": rig.varnish(),
    }.items():
        await visit(server, paths("small", 1), wires=1)
        before = await rig.origin_count()
        answers = await steady(server, list(paths("felt", 10)), 200, 30)
        rows.append(
            (
                name,
                *percentiles(answers),
                *percentiles(answers[600:])[:2],
                await rig.origin_count() - before,
            )
        )
    table(
        (
            "2 s origin",
            "p50, ms",
            "p99",
            "longest",
            "p50 once warm",
            "p99 once warm",
            "origin requests",
        ),
        *rows,
    )


async def ahead(rig: Rig, _: Namespace) -> None:
    """A 3 s origin with ttl = 15s: 50 requests a second over 10 URLs, for two minutes."""
    rows, targets = [], list(paths("ahead", 10))
    for setting in (False, True):
        server, before = rig.swrproxy(ttl="15s", refresh_ahead=setting), await rig.origin_count()
        await visit(server, targets)
        answers = await steady(server, targets, 50, 120)
        not_fresh = sum("ttl=-" in said or "fwd" in said for _, said in answers)
        rows.append(
            (str(setting).lower(), len(answers), not_fresh, await rig.origin_count() - before)
        )
    table(("`refresh_ahead`", "requests", "not fresh", "origin requests"), *rows)


async def expiry(rig: Rig, _: Namespace) -> None:
    """10,000 keys go stale in one instant, on two nodes with max_concurrency = 8."""
    settings = {"store": {"url": rig.store("memcached")}, "max_concurrency": 8, "ttl": "1h"}
    nodes, count = [rig.swrproxy(**settings), rig.swrproxy(**settings, core=LOAD_CORE)], 10_000
    for node in nodes:
        await visit(node, paths("mass", count))
    await admin(nodes[0], "/purge", {"all": True, "soft": True})
    await asyncio.sleep(1)
    began = time.monotonic()

    async def walk(node: Server) -> list[tuple[float, str]]:
        return [await timed(node, target) for target in paths("mass", count)]

    answers = [answer for walked in await asyncio.gather(*map(walk, nodes)) for answer in walked]

    async def is_done() -> bool:
        await asyncio.sleep(0.5)
        return not any(
            [(stats := await node.stats())["refresh_backlog"] or stats["flights"] for node in nodes]
        )

    await until(is_done, 600)
    took = time.monotonic() - began
    fresh = sum(
        "hit; ttl=3" in said for said in await visit(rig.swrproxy(**settings), paths("mass", count))
    )
    table(
        (
            "most at the origin",
            "clients that waited for it",
            "p50, ms",
            "p99",
            "longest",
            "refreshes",
            "fresh after",
            "took",
        ),
        (
            await rig.origin_count("most"),
            sum("fwd" in said for _, said in answers),
            *percentiles(answers),
            f"{await rig.origin_count() - count:,}",
            f"{fresh:,}",
            f"{took:.0f} s",
        ),
    )


async def churn(rig: Rig, _: Namespace) -> None:
    """100,000 refreshes through memcached."""
    server, rows = rig.swrproxy(store={"url": rig.store("memcached")}), []
    for goal in (10_000, 50_000, 100_000):
        most = [0, 0, 0]
        while await rig.origin_count() < goal + 1000:
            await visit(server, paths("churn"))
            await asyncio.sleep(0.3)
            now = (
                len(os.listdir(f"/proc/{server.process.pid}/fd")),
                server.status("Threads"),
                (await server.stats())["tasks"],
            )
            most = list(map(max, most, now))
        rows.append((f"{goal:,}", *most, f"{server.resident() / 2**20:.0f} MiB"))
    table(("refreshes", "most descriptors", "most threads", "most tasks", "resident"), *rows)


async def purges(rig: Rig, options: Namespace) -> None:
    """Hits on 50,000 entries, before and after 10,000 purges of other things."""
    server, count = rig.swrproxy(store={"url": rig.store("memcached")}), 50_000
    for _ in range(2):  # to store each, and to make its reply ready
        await visit(server, paths("small", count))
    runs = {"before": wrk(server, "small", options.seconds, count, least_size=1024)}
    for number in range(10_000):
        await admin(server, "/purge", {("tag", "url", "prefix")[number % 3]: f"/other/{number}"})
    for name in ("each entry's first hit after", "its later hits"):
        runs[name] = wrk(server, "small", options.seconds, count, least_size=1024)
        await visit(server, paths("small", count))
    assert await rig.origin_count() == count
    table(
        ("10,000 purges", "hits/s", "p99, ms"),
        *((name, f"{run.rate:,.0f}", f"{run.p99:.2f}") for name, run in runs.items()),
    )
