"""Requests per second, in interleaved rounds, beside nginx, Varnish and bare aiohttp."""

import asyncio
import random
import statistics
from argparse import Namespace
from dataclasses import dataclass, field

from bench import chart
from bench.origin import KINDS
from bench.rig import BROWSER, Rig, Run, Server, median, paths, stop, table, verdict, visit, wrk
from tests.harness import released


@dataclass
class Case:
    server: Server
    kind: str
    urls: int = 1000
    conditional: bool = False
    is_cold: bool = False  # every request is for a new URL
    sent: dict[str, str] = field(default_factory=dict)
    extra: dict[str, str] = field(default_factory=dict)  # under load only
    numbered: str = "X-Request-Id: "
    query: str = ""  # under load only
    size: int | None = None  # of a body as it is sent, if it is compressed
    runs: list[Run] = field(default_factory=list)

    @property
    def headers(self) -> dict[str, str]:
        return BROWSER | self.sent | ({"If-None-Match": '"v1"'} if self.conditional else {})

    async def check(self) -> list[str]:
        sample = paths(self.kind, min(self.urls, 1000))
        return await visit(self.server, sample, self.headers, 304 if self.conditional else 200)

    def load(self, number: int, seconds: int) -> Run:
        """`number` is the round's."""
        size = 0 if self.conditional else self.size or KINDS[self.kind][0]
        urls, first = (10**7, number * 10**7) if self.is_cold else (self.urls, 0)
        load = (urls, self.headers | self.extra, size, first, self.numbered, self.query)
        return wrk(self.server, self.kind, seconds, *load)


async def measure(rig: Rig, cases: dict[str, Case], options: Namespace) -> dict[str, Run]:
    for case in cases.values():
        await case.check()
    chance = random.Random(1)
    for number in range(1, options.rounds + 1):
        for name, case in chance.sample(list(cases.items()), len(cases)):
            before = await rig.origin_count()
            case.runs.append(run := case.load(number, options.seconds))
            await asyncio.sleep(0.1)
            asked = await rig.origin_count() - before
            if case.kind == "pass" or case.is_cold:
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
        rounds = list(zip(cases[name].runs, cases[other].runs, strict=True))
        ratio = statistics.median(two.cpu / one.cpu for one, two in rounds)
        rate = statistics.median(one.rate / two.rate for one, two in rounds)
        target = f"{least}, {verdict(ratio >= least)}" if least else "none"
        rows.append((name, other, f"{ratio:.2f}", f"{rate:.2f}", target))
    table(("work", "against", "requests for the same CPU time", "rate", "target"), *rows)


async def hits(rig: Rig, options: Namespace) -> None:
    servers = {"swrproxy": rig.swrproxy(), "nginx": rig.nginx(), "Varnish": rig.varnish()}
    sizes = {"1 KiB": "small", "100 KiB": "large"}
    cases = {
        f"{name}, {size}": Case(server, kind)
        for size, kind in sizes.items()
        for name, server in servers.items()
    }
    # Varnish would pass a request with a cookie. An image keeps every server's body at 1 KiB.
    tracked = {"numbered": "Cookie: _gid=GA1.1.77; _ga=GA1.1."}
    cases |= {
        "swrproxy, preset and cookies": Case(rig.swrproxy(preset="site"), "image", **tracked),
        "nginx, preset and cookies": Case(servers["nginx"], "image", **tracked),
        "swrproxy, access log": Case(rig.swrproxy(log="text"), "small"),
        "nginx, access log": Case(rig.nginx(log=True), "small"),
        "swrproxy, TLS": Case(rig.swrproxy(tls=True), "small"),
        "nginx, TLS": Case(rig.nginx(tls=True), "small"),
        "swrproxy's Python lane, 1 KiB": Case(
            rig.swrproxy(env={"SWRPROXY_LANE": "python"}), "small"
        ),
    }
    results = await measure(rig, cases, options)

    def best_peer(work: str) -> str:
        peers = [name for name in (f"nginx, {work}", f"Varnish, {work}") if name in results]
        return min(peers, key=lambda name: results[name].cpu)

    targets = {
        "1 KiB": 1.5,
        "100 KiB": 1.1,
        "preset and cookies": 1.4,
        "access log": 1.0,
        "TLS": 1.2,
    }
    compare(
        cases,
        *((f"swrproxy, {work}", best_peer(work), least) for work, least in targets.items()),
        ("swrproxy, 1 KiB", "Varnish, 1 KiB", None),
        ("swrproxy's Python lane, 1 KiB", best_peer("1 KiB"), None),
    )
    is_no_worse = results["swrproxy, 1 KiB"].p99 <= results[best_peer("1 KiB")].p99
    print(f"\np99 no worse than the faster peer's: {verdict(is_no_worse)}")
    if options.chart:
        chart.write(
            options.chart,
            {size: {name: results[f"{name}, {size}"].rate for name in servers} for size in sizes},
        )


async def kinds(rig: Rig, options: Namespace) -> None:
    """The other hits that real traffic is made of."""
    ours, nginx = rig.swrproxy(store={"memory": "1GiB"}), rig.nginx()
    trusting = rig.swrproxy(server={"trusted_proxies": ["127.0.0.1"]})
    proxied = {"sent": {"X-Forwarded-Proto": "https"}, "numbered": "X-Forwarded-For: 2001:db8::"}
    others = {
        "stale hits": Case(rig.swrproxy(origin_timeout="1h"), "stale"),
        "hits with Vary": Case(ours, "vary"),
        "304s": Case(ours, "small", conditional=True),
        "behind a trusted proxy": Case(trusting, "small", **proxied),
        "memcached behind": Case(rig.swrproxy(store={"url": rig.store("memcached")}), "small"),
    }
    await others["stale hits"].check()
    await asyncio.sleep(1.1)
    assert all("ttl=-" in said for said in await others["stale hits"].check())
    cases = {"fresh hits": Case(ours, "small"), **others}
    for name, server in (("swrproxy", ours), ("nginx", nginx)):
        for _ in range(2):
            await visit(server, paths("small", 100_000))
        cases[f"{name}, 100,000 URLs"] = Case(server, "small", 100_000)
    await measure(rig, cases, options)
    compare(
        cases,
        *((name, "fresh hits", None) for name in others),
        ("swrproxy, 100,000 URLs", "nginx, 100,000 URLs", None),
    )


async def upkeep(rig: Rig, options: Namespace) -> None:
    """What `keep_fresh` and `expires_at` add to the cost of a hit."""
    cases, settings = {}, {"keep_fresh": "600/h", "expires_at": "@yearly"}
    for lane, urls in (("compiled", 1000), ("compiled", 20_000), ("python", 1000)):
        for state, chosen in (("on", settings), ("off", {})):
            server = rig.swrproxy(env={"SWRPROXY_LANE": lane}, **chosen)
            for _ in range(2):
                await visit(server, paths("small", urls))
            cases[f"{lane} lane, {urls:,} URLs, {state}"] = Case(server, "small", urls)
    await measure(rig, cases, options)
    names = list(cases)
    compare(cases, *((on, off, 0.95) for on, off in zip(names[::2], names[1::2], strict=True)))


async def clients(rig: Rig, options: Namespace) -> None:
    """Hits whose requests are never quite the same: scripts, API clients and campaign links."""
    keyed = {"headers": ["Authorization"], "ignore_query": ["gclid"]}
    servers = {
        "swrproxy": rig.swrproxy(key=keyed),
        "nginx": rig.nginx("proxy_cache_key $uri$http_authorization;"),
    }
    works = {
        "new connections": ({"extra": {"Connection": "close"}}, 0.8),
        "keyed by Authorization": ({"sent": {"Authorization": f"Bearer {'x' * 200}{{user}}"}}, 1.2),
        "an ignored parameter": ({"query": "?gclid=Cj0KCQiA{request}"}, 1.2),
    }
    cases = {
        f"{name}, {work}": Case(server, "small", **load)
        for work, (load, _) in works.items()
        for name, server in servers.items()
    }
    await measure(rig, cases, options)
    compare(cases, *((f"swrproxy, {w}", f"nginx, {w}", least) for w, (_, least) in works.items()))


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
    """Requests that reach the origin."""
    cases = {
        "swrproxy, no-store": Case(rig.swrproxy(), "pass"),
        "swrproxy, cold miss": Case(rig.swrproxy(), "small", is_cold=True),
        "nginx, no cache": Case(rig.nginx(), "pass"),
    }
    await measure(rig, cases, options)
    compare(
        cases,
        ("swrproxy, no-store", "nginx, no cache", None),
        ("swrproxy, cold miss", "swrproxy, no-store", None),
    )


async def release(rig: Rig, options: Namespace) -> None:
    """Beside the last release, and with the settings that it lacks.

    They differ by less than the machine drifts, so they share a core at one time.
    """
    newer = {"max_wait": "500ms", "keep_fresh": "600/h", "expires_at": "@yearly"}
    kinds = {"swrproxy": ({}, {}), "newer settings": ({}, newer)}
    kinds["last release"] = released.install(), {}
    works = {
        "hit": ("small", {}, {}),
        "hit in Python": ("small", {"SWRPROXY_LANE": "python"}, {}),
        "no-store": ("pass", {}, {}),
        "cache = false": ("pass", {}, {"cache": False}),
        "cold miss": ("small", {}, {}),
    }
    cases, targets = {}, []
    for work, (kind, lane, settings) in works.items():
        now = {
            f"{name}, {work}": Case(
                rig.swrproxy(env=env | lane, **settings, **more), kind, is_cold=work == "cold miss"
            )
            for name, (env, more) in kinds.items()
            if not (more and settings)  # a route that does not cache takes none of the newer ones
        }
        for case in now.values():
            for _ in range(1 if kind == "pass" or case.is_cold else 2):
                await case.check()
        for number in range(1, options.rounds + 1):
            loads = (asyncio.to_thread(each.load, number, options.seconds) for each in now.values())
            for case, run in zip(now.values(), await asyncio.gather(*loads), strict=True):
                case.runs.append(run)
        for case in now.values():
            stop(case.server.process)
        ours, *with_newer, last = now
        targets += [(ours, last, 1.0), *((each, ours, 0.95) for each in with_newer)]
        cases |= now
    compare(cases, *targets)
