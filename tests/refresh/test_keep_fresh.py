"""`keep_fresh` and `sitemap`: where the spare refreshes go, and that there are no more."""

import asyncio
import os
import re
import signal
import sqlite3
import subprocess
import sys
import time
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from swrproxy import limits
from swrproxy.config.conflicts import warnings
from swrproxy.config.text import ConfigError
from swrproxy.front.lanes.ready import IS_BUILT
from swrproxy.policy.reasons import Reason
from swrproxy.policy.reuse import ranking
from tests.harness import on_both_protocols, on_shared_stores, on_stores
from tests.harness.nodes import config_of, run
from tests.harness.wire import request_bytes, until

KEPT = {"keep_fresh": "6/m", "ttl": "60s", "stale_while_revalidate": "30d"}
TURN = 10
BROWSER = {
    "Accept": "text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,*/*;q=0.8",
    "Accept-Encoding": "gzip, deflate, br, zstd",
}


def budgets(*proxies):
    return [budget for proxy in proxies for budget in proxy.app.keep_fresh.budgets.values()]


def spender(*proxies):
    return next((budget.spender for budget in budgets(*proxies) if budget.spender), None)


async def tick(*proxies):
    """The spender comes last, so that it has the others' reports."""
    for budget in sorted(budgets(*proxies), key=lambda budget: budget.spender is not None):
        await budget.tick()
    await until(lambda: not any(budget.is_fetching for budget in budgets(*proxies)))


@pytest.fixture
def turns(clock, origin):
    """Lets turns go by, and returns what the origin was asked for in them."""

    async def turns(count, *proxies, each=TURN):
        before = origin.count
        for _ in range(count):
            clock.advance(each)
            await tick(*proxies)
        return origin.targets[before:]

    return turns


async def use(proxy, uses, **options):
    wire = await proxy.connect()
    for target, count in uses.items():
        for _ in range(count):
            wire.send(request_bytes(target, **options))
            await wire.response()
    await proxy.settle()


async def test_expired_pages_are_renewed_one_in_a_turn_and_fresh_ones_left_alone(start, turns):
    proxy = await start(**KEPT)
    await use(proxy, {"/rare": 2, "/busy": 20, "/usual": 6})
    assert await turns(5, proxy) == []
    assert await turns(5, proxy) == ["/busy", "/usual", "/rare"]
    assert (await proxy.get("/rare")).cache == "hit; ttl=40"
    assert await proxy.metric("keep_fresh_pages") == 3
    assert "cause=keep-fresh" in proxy.events


async def test_a_busier_page_is_renewed_more_often_and_no_page_never(start, turns):
    proxy = await start(**KEPT | {"ttl": "1s"})
    await use(proxy, {"/busy": 50, "/rare": 2, "/other": 2})
    renewed = Counter(await turns(60, proxy))
    assert renewed.total() == 60
    assert renewed["/busy"] > 2 * renewed["/rare"] > 0


async def test_turns_are_not_saved_up(start, turns):
    proxy = await start(**KEPT)
    await use(proxy, {f"/{number}": 2 for number in range(5)})
    assert len(await turns(1, proxy, each=3600)) == 1
    assert len(await turns(20, proxy, each=1)) == 2


async def test_a_copy_that_is_about_to_run_out_goes_before_one_that_is_only_old(
    start, origin, turns
):
    origin.script(
        lambda e: e.reply(cache_control=f"max-age=99, stale-while-revalidate={e.target[1:]}")
    )
    proxy = await start(**KEPT)
    await use(proxy, {"/9999": 9, "/5": 3})
    assert await turns(1, proxy, each=100) == ["/5"]


async def test_with_max_wait_a_copy_has_not_run_out_while_it_can_be_given(start, turns):
    settings = {"ttl": "1s", "stale_while_revalidate": 0, "stale_if_error": "30d", "max_wait": "1s"}
    proxy = await start(**KEPT | settings)
    await use(proxy, {"/busy": 20, "/rare": 2})
    assert set(await turns(12, proxy)) == {"/busy", "/rare"}


@on_both_protocols
@pytest.mark.parametrize("lane", ["none", "python", *["compiled"] * IS_BUILT])
async def test_every_use_counts_once_in_every_lane(start, origin, turns, lane):
    origin.script(lambda e: e.reply("x" * (300_000 if e.target == "/large" else 9)))
    proxy = await start(**KEPT, lane=lane)
    await use(proxy, {"/small": 25, "/large": 4})
    await turns(1, proxy)
    counted = {page.url: page.uses for page in spender(proxy).pages.record()}
    assert counted == {"http://site.test/small": 25, "http://site.test/large": 4}


@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize("tags", [1, 40])
async def test_what_was_purged_is_fetched_again_most_used_first(start, origin, turns, soft, tags):
    named = " ".join(f"tag{number}" for number in range(tags))
    origin.script(lambda e: e.reply(surrogate_key="other" if e.target == "/kept" else named))
    proxy = await start(**KEPT | {"ttl": "1d"})
    await use(proxy, {"/c": 2, "/a": 9, "/kept": 20, "/b": 5})
    assert await turns(1, proxy) == []
    await proxy.purge(tag=f"tag{tags - 1}", soft=soft)
    assert await turns(5, proxy) == ["/a", "/b", "/c"]


async def test_what_is_gone_or_not_stored_is_left_alone(start, origin, turns):
    answers = {"/missing": {"status": 404}, "/private": {"cache_control": "private"}}
    answers["/checked"] = {"cache_control": "no-cache", "etag": '"1"'}
    origin.script(lambda e: e.reply(**answers.get(e.target, {})))
    proxy = await start(**KEPT)
    await use(proxy, dict.fromkeys([*answers, "/removed", "/closed"], 3))
    answers |= {"/removed": {"status": 410}, "/closed": {"cache_control": "no-store"}}
    assert sorted(await turns(40, proxy)) == ["/closed", "/removed"]


async def test_a_page_that_fails_does_not_take_the_others_turns(start, origin, turns):
    proxy = await start(**KEPT | {"ttl": "1s"})
    await use(proxy, {"/broken": 20, "/sound": 2})
    origin.script(lambda e: e.reply(status=500 if e.target == "/broken" else 200))
    assert Counter(await turns(30, proxy)) == {"/broken": 3, "/sound": 27}


@on_stores("sqlite")
async def test_no_credential_or_body_is_kept_or_sent(start, origin, turns, tmp_path):
    origin.script(lambda e: e.reply(cache_control="public, max-age=60", vary="X-Shop"))
    routes = [{}, {"path": "/keyed", "key": {"headers": ["X-Tenant"], "cookies": ["cart"]}}]
    proxy = await start(**KEPT, post="cache", routes=routes)
    await use(proxy, {"/shared": 1})
    await use(proxy, {"/shared": 3, "/member": 3}, headers={"Authorization": "Bearer s3cret"})
    await use(proxy, {"/shared": 3, "/visitor": 3}, headers={"Cookie": "id=s3cret"})
    await use(proxy, {"/keyed": 3}, headers={"X-Tenant": "s3cret"})
    await use(proxy, {"/keyed": 3}, headers={"Cookie": "cart=s3cret"})
    await use(proxy, {"/varied": 3}, headers={"X-Shop": "s3cret"})
    await use(proxy, {"/link?token=s3cret": 3})
    await use(proxy, {"/search": 3}, method="POST", body=b"s3cret")
    assert await turns(9, proxy) == ["/shared"]
    assert b"s3cret" not in origin.last.message.head
    assert [page.uses for page in spender(proxy).pages.record()] == [7]
    await proxy.stop()
    stored = "".join(sqlite3.connect(tmp_path / "cache.db").iterdump())
    assert b"/shared".hex().upper() in stored and b"s3cret".hex().upper() not in stored


async def test_the_variants_that_are_in_use_are_renewed(start, origin, turns):
    origin.script(lambda e: e.reply(vary="Accept-Language"))
    proxy = await start(**KEPT, preset="site")
    clients = [
        BROWSER | {"Accept-Language": "de", "Cookie": "_ga=1"},
        BROWSER | {"Accept-Language": "fr", "HX-Request": "true"},
        {"Accept": "application/json"},
    ]
    for headers in clients:
        await use(proxy, {"/page?utm_source=mail": 2}, headers=headers)
    assert await turns(10, proxy) == ["/page"] * 3
    for headers in clients:
        assert (await proxy.get("/page", headers=headers)).cache[:10] in (
            "hit; ttl=2",
            "hit; ttl=3",
            "hit; ttl=4",
        )


async def test_a_crawl_neither_grows_the_record_nor_takes_the_budget(start, turns, monkeypatch):
    monkeypatch.setattr(limits, "PAGES_USED_ONCE", 50)
    proxy = await start(**KEPT | {"ttl": "1s"})
    await use(proxy, {"/a": 2, "/b": 2})
    for part in range(3):
        await use(proxy, {f"/crawl/{part}/{number}": 1 for number in range(100)})
        await use(proxy, {"/a": 1})
        await turns(1, proxy, each=0.2)
    assert len(spender(proxy).pages) == 52
    renewed = Counter(await turns(30, proxy, each=100))
    assert renewed["/a"] + renewed["/b"] >= 20


async def test_a_full_record_keeps_the_pages_that_are_used_most(start, turns, monkeypatch):
    monkeypatch.setattr(limits, "POPULAR_PAGES", 10)
    proxy = await start(**KEPT)
    await use(proxy, {"/busy": 9} | {f"/{number}": 2 for number in range(30)})
    await turns(1, proxy)
    record = spender(proxy).pages.record()
    assert len(record) <= 10 and record[0].url.endswith("/busy")


@pytest.mark.long
async def test_a_crawl_of_a_million_urls_leaves_nothing_behind(start, clock, turns):
    proxy = await start(**KEPT)
    await use(proxy, {"/in-use": 3})
    (budget,), request = budgets(proxy), proxy.request_for("/in-use")
    entry = await proxy.app.tiers.load(request)
    for number in range(1_000_000):
        target = b"/%d" % number
        key = request.key.replace(b"/in-use", target)
        budget.uses.count(replace(request, key_target=target, key=key), entry, Reason.STORED)
        if number % 50_000 == 0:
            clock.advance(2)
            await budget.tick()
    assert len(budget.uses) <= limits.PAGES_USED_ONCE
    assert len(budget.spender.pages) == limits.PAGES_USED_ONCE + 1
    assert "/in-use" in await turns(9, proxy)


async def test_clients_go_first_for_slots(start, origin, clock, turns):
    proxy = await start(**KEPT, max_concurrency=2)
    await use(proxy, {"/a": 2, "/b": 2})
    origin.hold()
    for _ in range(2):
        clock.advance(100)
        await budgets(proxy)[0].tick()
    client = proxy.begin("/new")
    await origin.has(4)
    assert origin.targets[2:] == ["/a", "/new"]
    origin.release()
    await client


async def test_it_takes_no_turn_of_a_rate_that_is_spent(start, clock, turns):
    proxy = await start(**KEPT | {"ttl": "1s"}, max_rate="2/h")
    await use(proxy, {"/a": 2, "/b": 2})
    assert await turns(5, proxy) == []
    assert await proxy.metric("origin_requests") == 0


async def test_it_leaves_half_of_max_rate_to_clients(start, turns):
    proxy = await start(**KEPT | {"ttl": "1s"}, max_rate="4/m")
    await use(proxy, {"/a": 2})
    assert len(await turns(12, proxy)) == 4


async def test_it_rests_while_the_breaker_is_open_but_for_a_rare_trial(start, origin, turns):
    proxy = await start(**KEPT)
    await use(proxy, {f"/{number}": 2 for number in range(20)})
    origin.answers(status=503)
    while await proxy.metric("origin_up"):
        await turns(1, proxy)
    origin.answers()
    assert await turns(29, proxy) == []
    assert len(await turns(10, proxy)) > 5


async def test_it_rests_while_refreshes_are_paused(start, turns):
    proxy = await start(**KEPT)
    await use(proxy, {"/a": 2})
    assert (await proxy.admin("/mode", {"mode": "offline"})).status == 200
    assert await turns(9, proxy) == []


async def test_routes_with_the_same_origin_and_budget_share_it(start, turns):
    routes = [{"path": "/a"}, {"path": "/b"}, {"path": "/c", "keep_fresh": "3/m"}]
    proxy = await start(**KEPT | {"ttl": "1s"}, routes=routes)
    await use(proxy, {"/a": 2, "/b": 2, "/c": 2})
    assert Counter(await turns(8, proxy)) == {"/a": 4, "/b": 4, "/c": 4}


async def test_a_reload_turns_it_on_resizes_it_and_turns_it_off(start, configure, turns):
    proxy = await start(ttl="1s")
    assert proxy.app.keep_fresh is None
    proxy.app.reload(config_of(configure(**KEPT | {"ttl": "1s"})))
    await use(proxy, {"/a": 2})
    assert len(await turns(4, proxy)) == 4
    proxy.app.reload(config_of(configure(**KEPT | {"ttl": "1s", "keep_fresh": "3/m"})))
    assert len(await turns(4, proxy)) == 2
    proxy.app.reload(config_of(configure(ttl="1s")))
    assert await turns(4, proxy) == []


@on_shared_stores
async def test_nodes_share_one_budget_and_serve_what_the_other_renewed(start, turns):
    first = await start(**KEPT)
    await tick(first)
    second = await start(**KEPT)
    await use(first, {"/a": 3, "/b": 4})
    await use(second, {"/a": 3, "/c": 2})
    assert await turns(9, first, second) == ["/a", "/b", "/c"]
    assert (await second.get("/c")).cache == "hit; ttl=50"


@on_shared_stores
async def test_the_record_and_the_spent_turn_outlive_a_restart(start, turns):
    first = await start(**KEPT)
    await use(first, {"/b": 2, "/a": 9})
    assert await turns(1, first, each=60) == ["/a"]
    await first.stop()
    second = await start(**KEPT)
    assert await turns(1, second, each=1) == []
    assert await turns(2, second) == ["/b"]


async def test_nobody_spends_while_the_store_is_down(start, own_server, turns):
    server = own_server("memcached")
    proxy = await start(**KEPT, store={"url": server.url})
    await use(proxy, {"/a": 2})
    await turns(1, proxy)
    server.stop()
    assert await turns(9, proxy) == []
    assert (await proxy.get("/a")).cache.startswith("hit")


@pytest.mark.long
@on_stores("memcached", "redis")
async def test_two_nodes_of_two_workers_keep_one_budget_when_its_spender_dies(launch, origin):
    times = []
    origin.script(lambda exchange: (times.append(time.monotonic()), exchange.reply()))
    settings = KEPT | {"ttl": "100ms", "keep_fresh": "10/s", "server": {"workers": 2}}
    nodes = await asyncio.gather(*(launch(**settings) for _ in range(2)))
    pages = {f"/{number}" for number in range(8)}
    for number, page in enumerate(sorted(pages)):
        await nodes[number % 2].burst(4, page)
    await asyncio.sleep(0.5)
    began = origin.count
    await origin.has(began + 25)
    (spending,) = [node for node in nodes if "keep-fresh pid=" in node.events]
    os.kill(int(re.search(r"keep-fresh pid=(\d+)", spending.events)[1]), signal.SIGKILL)
    await asyncio.sleep(0.2)
    killed = origin.count
    await origin.has(killed + 25)
    assert set(origin.targets[killed:]) == pages
    assert all(
        late - early > 1.3 for early, late in zip(times[began:], times[began + 20 :], strict=False)
    )


def with_sitemap(origin, pages, vary="Accept-Encoding"):
    def answer(exchange):
        if exchange.target != "/sitemap.xml":
            return exchange.reply(vary=vary)
        listed = "".join(f"<url><loc>http://site.test{page}</loc></url>" for page in pages)
        exchange.reply(f"<urlset>{listed}</urlset>")

    origin.script(answer)


@pytest.mark.parametrize("preset", [{}, {"preset": "site"}])
async def test_a_sitemaps_pages_are_filled_for_browsers_and_it_is_read_daily(
    start, origin, turns, preset
):
    with_sitemap(origin, pages := ["/a", "/b", "/c"])
    proxy = await start(**KEPT | {"ttl": "9d"}, **preset, sitemap="http://site.test/sitemap.xml")
    await proxy.logs("sitemap-read")
    await turns(5, proxy)
    assert origin.targets == ["/sitemap.xml", "/a", "/b", "/c"]
    assert (await proxy.get("/b", headers=BROWSER)).cache.startswith("hit")
    pages.append("/new")
    assert await turns(1, proxy, each=86000) == []
    assert await turns(3, proxy, each=400) == ["/sitemap.xml", "/new"]


async def test_a_sitemaps_pages_are_filled_in_the_language_that_is_used_most(start, origin, turns):
    with_sitemap(origin, ["/a"], vary="Accept-Language")
    proxy = await start(**KEPT | {"ttl": "9d"}, sitemap="http://site.test/sitemap.xml")
    await proxy.logs("sitemap-read")
    await turns(1, proxy)
    german = BROWSER | {"Accept-Language": "de"}
    await use(proxy, {"/": 9}, headers=german)
    await use(proxy, {"/": 2}, headers=BROWSER | {"Accept-Language": "fr"})
    await turns(2, proxy)
    assert (await proxy.get("/a", headers=german)).cache.startswith("hit")


async def test_a_long_sitemap_is_filled_between_one_ranking_and_the_next(start, origin, turns):
    with_sitemap(origin, [f"/{number}" for number in range(5000)])
    proxy = await start(**KEPT | {"keep_fresh": "8/s"}, sitemap="http://site.test/sitemap.xml")
    await proxy.logs("sitemap-read")
    await turns(1, proxy)
    assert len(set(await turns(12, proxy, each=0.125))) == 12


async def test_a_sitemap_leaves_most_turns_to_the_pages_in_use(start, origin, turns):
    with_sitemap(origin, [f"/{number}" for number in range(200)])
    proxy = await start(**KEPT | {"ttl": "1s"}, sitemap="http://site.test/sitemap.xml")
    await use(proxy, {"/in-use": 2})
    await proxy.logs("sitemap-read")
    assert (await turns(12, proxy)).count("/in-use") == 8


async def test_a_sitemap_that_cannot_be_read_is_logged_and_tried_again(start, origin, turns):
    origin.answers(status=404)
    proxy = await start(**KEPT, sitemap="http://site.test/sitemap.xml")
    await proxy.logs("the origin answered 404")
    with_sitemap(origin, ["/a"])
    assert await turns(8, proxy) == ["/sitemap.xml", "/a"]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"keep_fresh": "600"}, 'write it like "10/s"'),
        ({"sitemap": "http://site.test/sitemap.xml"}, 'set keep_fresh = "600/h"'),
        (KEPT | {"sitemap": "/sitemap.xml"}, "needs the scheme and host"),
        (KEPT | {"sitemap": "http://origin/s.xml", "host": "site.test"}, "as clients ask for it"),
    ],
)
def test_mistakes_are_refused_with_the_way_out(configure, settings, words):
    with pytest.raises(ConfigError, match=words):
        config_of(configure(**settings))


def test_a_budget_that_crowds_max_rate_or_has_no_cache_is_warned_of(configure):
    def warned(**settings):
        return "".join(warnings(config_of(configure(**KEPT, **settings))))

    assert "more than half of max_rate" in warned(max_rate="10/m")
    assert "no effect with cache = false" in warned(cache=False)
    assert "keep_fresh" not in warned(max_rate="12/m", routes=[{}, {"path": "/a", "cache": False}])


def test_nothing_of_it_is_imported_while_it_is_off():
    ours = ("keep_fresh", "ranking", "refresh.uses", "cronsim", "zoneinfo")
    script = "import sys, swrproxy.processes.single; print(*sys.modules)"
    imported = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert "refresh.backlog" in imported and not [name for name in ours if name in imported]


async def test_the_flags_and_their_variables_are_the_settings():
    check = ("check", "--origin", "http://127.0.0.1:9", "--sitemap", "http://site.test/s.xml")
    without, with_budget = await asyncio.gather(
        run(*check), run(*check, env=os.environ | {"SWRPROXY_KEEP_FRESH": "600/h"})
    )
    assert "--keep-fresh" in without.stderr and with_budget.returncode == 0


@given(*[st.floats(1e-9, 1e7)] * 3, st.floats(1.01, 100))
def test_more_use_or_more_age_is_never_worth_less(rate, age, turn, more):
    value = ranking.value_of_renewing(rate, age)
    assert 0 < value <= age * (1 + 1e-9)
    assert ranking.value_of_renewing(rate, age * more) > value
    assert ranking.value_of_renewing(rate * more, age) >= value * (1 - 1e-9)
    replacing = ranking.value_of_replacing(rate, age, turn)
    assert ranking.value_of_replacing(rate * more, age, turn) >= replacing * (1 - 1e-9)
