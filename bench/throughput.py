"""Requests per second, in interleaved rounds, beside nginx, Varnish and bare aiohttp."""

import asyncio
import statistics
from argparse import Namespace
from dataclasses import dataclass, field

from bench import chart
from bench.origin import KINDS
from bench.rig import BROWSER, Rig, Run, Server, median, paths, table, verdict, visit, wrk


@dataclass
class Case:
    server: Server
    kind: str
    urls: int = 1000
    conditional: bool = False
    is_cache: bool = True
    runs: list[Run] = field(default_factory=list)

    @property
    def headers(self) -> dict[str, str]:
        return BROWSER | ({"If-None-Match": '"v1"'} if self.conditional else {})

    async def check(self) -> list[str]:
        sample = paths(self.kind, min(self.urls, 1000) if self.is_cache else 0)
        return await visit(self.server, sample, self.headers, 304 if self.conditional else 200)


async def measure(rig: Rig, cases: dict[str, Case], options: Namespace) -> dict[str, Run]:
    for case in cases.values():
        await case.check()
    for _ in range(options.rounds):
        for name, case in cases.items():
            before = await rig.origin_count()
            size = 0 if case.conditional else KINDS[case.kind][0]
            case.runs.append(
                run := wrk(case.server, case.kind, options.seconds, case.urls, case.headers, size)
            )
            await asyncio.sleep(0.1)
            asked = await rig.origin_count() - before
            if case.kind == "pass":
                assert asked >= 0.99 * run.rate * options.seconds, name
            else:
                assert asked == 0, f"{name}: the origin was asked {asked} times"
    for case in cases.values():
        await case.check()
    results = {name: median(case.runs) for name, case in cases.items()}
    rows = []
    for name, run in results.items():
        rates = [each.rate for each in cases[name].runs]
        rows.append(
            (
                name,
                f"{run.rate:,.0f}",
                f"{min(rates):,.0f} to {max(rates):,.0f}",
                f"{run.p99:.2f}",
                f"{run.cpu:.1f}",
            )
        )
    table(("work", "requests/s", "spread", "p99, ms", "CPU, µs a request"), *rows)
    return results


def compare(cases: dict[str, Case], *targets: tuple[str, str, float | None]) -> None:
    """A ratio is the median of the rounds' ratios, since a machine's speed drifts between them."""
    rows = []
    for name, other, least in targets:
        rounds = zip(cases[name].runs, cases[other].runs, strict=True)
        ratio = statistics.median(one.rate / two.rate for one, two in rounds)
        rows.append(
            (
                name,
                other,
                f"{ratio:.2f}",
                f"{least}, {verdict(ratio >= least)}" if least else "none",
            )
        )
    table(("work", "against", "ratio", "target"), *rows)


async def hits(rig: Rig, options: Namespace) -> None:
    ours = rig.swrproxy()
    servers = {"swrproxy": ours, "nginx": rig.nginx(), "Varnish": rig.varnish()}
    sizes = {"1 KiB": "small", "100 KiB": "large"}
    cases = {
        f"{name}, {size}": Case(server, kind)
        for size, kind in sizes.items()
        for name, server in servers.items()
    }
    cases["no cache: a fixed answer"] = Case(rig.bare("floor"), "small", is_cache=False)
    others = {
        "stale hits": Case(rig.swrproxy(origin_timeout="1h"), "stale"),
        "hits with Vary": Case(ours, "vary"),
        "304s": Case(ours, "small", conditional=True),
        "memcached behind": Case(rig.swrproxy(store={"url": rig.store("memcached")}), "small"),
        "access log on": Case(rig.swrproxy(log="text"), "small"),
    }
    await others["stale hits"].check()
    await asyncio.sleep(1.1)
    assert all("ttl=-" in said for said in await others["stale hits"].check())
    results = await measure(rig, cases | others, options)

    def faster(size: str) -> str:
        return max((f"nginx, {size}", f"Varnish, {size}"), key=lambda name: results[name].rate)

    own = "swrproxy, 1 KiB"
    compare(
        cases | others,
        (own, faster("1 KiB"), 1.2),
        (own, "Varnish, 1 KiB", 1.0),
        ("no cache: a fixed answer", faster("1 KiB"), None),
        ("swrproxy, 100 KiB", faster("100 KiB"), 1.0),
        *((name, own, 0.7 if name == "access log on" else 0.85) for name in others),
    )
    is_no_worse = results[own].p99 <= results[faster("1 KiB")].p99
    print(f"\np99 no worse than the faster peer's: {verdict(is_no_worse)}")
    if options.chart:
        chart.write(
            options.chart,
            {size: {name: results[f"{name}, {size}"].rate for name in servers} for size in sizes},
        )


async def stores(rig: Rig, options: Namespace) -> None:
    """The memory tier is too small for the URLs, which come in a cycle, so it has next to none."""
    cases, kinds = {}, ("memcached", "redis", "sqlite")
    for kind in kinds:
        cases[f"swrproxy, {kind}"] = Case(
            rig.swrproxy(store={"url": rig.store(kind), "memory": "64KiB"}), "small"
        )
        cases[f"bare aiohttp, {kind}"] = Case(rig.bare(rig.store(kind)), "small")
    await measure(rig, cases, options)
    compare(cases, *((f"swrproxy, {kind}", f"bare aiohttp, {kind}", 0.7) for kind in kinds))


async def passes(rig: Rig, options: Namespace) -> None:
    servers = {
        "swrproxy, no-store": rig.swrproxy(),
        "swrproxy, cache = false": rig.swrproxy(cache=False),
        "bare aiohttp proxy": rig.bare(rig.origin_url),
        "nginx proxy": rig.nginx(),
    }
    cases = {name: Case(server, "pass") for name, server in servers.items()}
    await measure(rig, cases, options)
    peers = (("bare aiohttp proxy", 0.8), ("nginx proxy", None))
    compare(cases, *((name, *peer) for peer in peers for name in list(servers)[:2]))
