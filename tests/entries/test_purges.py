import asyncio
import copy

import msgspec
import pytest

from swrproxy import limits
from swrproxy.entries.ledger import Ledger
from swrproxy.policy.purging.index import By, Purge, selector
from swrproxy.tasks import Tasks
from tests.harness import on_every_store, on_shared_stores, on_stores
from tests.harness.nodes import config_of
from tests.harness.wire import request_bytes, until

SITE = {
    "routes": [{"name": "site"}, {"name": "news", "path": "/news", "region": "short"}],
    "region": {"short": {}},
    "key": {"ignore_query": ["utm_*"]},
}
PAGES = ["/item", "/item-1", "/news/a", "/news/b?p=1"]


async def cached(node, targets=PAGES):
    """Which of these a node has, found without fetching the others."""
    states = [await node.explain(target) for target in targets]
    return [
        target for target, facts in zip(targets, states, strict=True) if facts["state"] == "fresh"
    ]


@on_every_store
@pytest.mark.parametrize(
    ("asked", "left"),
    [
        ({"url": "https://SITE.test/item"}, PAGES[1:]),
        ({"url": "/news/b?utm_x=1&p=1"}, PAGES[:3]),
        ({"url": "http://other.test/item"}, PAGES),
        ({"prefix": "http://site.test/news/"}, PAGES[:2]),
        ({"prefix": "/item"}, PAGES[2:]),
        ({"tag": "item"}, PAGES[1:]),
        ({"tag": "second"}, []),
        ({"route": "site"}, PAGES[2:]),
        ({"region": "short"}, PAGES[:2]),
        ({"older_than": "25s"}, PAGES[2:]),
        ({"all": True}, []),
    ],
    ids=str,
)
async def test_purge_removes_what_it_selects_and_nothing_else(
    start, origin, clock, store, asked, left
):
    origin.script(
        lambda e: e.reply(surrogate_key=f"{e.target[1:]} other", cache_tag="first,second")
    )
    nodes = [await start(**SITE) for _ in range(1 if store["url"] == "memory://" else 2)]
    for target in PAGES:
        for node in nodes:
            await node.fill(target)
        clock.advance(10)
    await nodes[0].purge(**asked)
    assert await cached(nodes[0]) == left
    if len(nodes) > 1:
        await nodes[1].app.sync()
        assert await cached(nodes[1]) == left
        assert await cached(await start(**SITE)) == left
    for target in PAGES:
        await nodes[0].fill(target)
    assert await cached(nodes[-1]) == PAGES


@on_every_store
async def test_url_purge_takes_every_variant_fresh_and_stale(start, origin, clock):
    proxy = await start(key={"headers": ["X-Tenant"]})
    origin.answers(vary="Accept-Language")
    asked = [
        {"accept_language": "en"},
        {"accept_language": "fr"},
        {"accept_language": "fr", "x_tenant": "t"},
    ]
    for headers in asked:
        await proxy.fill(**headers)
        clock.advance(40)
    await proxy.purge(url="http://site.test/")
    origin.answers(status=500)
    assert [(await proxy.fill(**headers)).status for headers in asked] == [500] * 3


@on_every_store
@pytest.mark.parametrize("asked", [{"url": "/"}, {"tag": "t"}, {"all": True}], ids=str)
@pytest.mark.parametrize("revalidating", [False, True])
async def test_fetch_in_flight_is_not_stored_or_given_to_later_requests(
    proxy, origin, clock, asked, revalidating
):
    origin.answers("old", surrogate_key="t", etag='"1"')
    if revalidating:
        await proxy.fill()
        clock.advance(700)
        origin.answers(status=304)
    origin.hold()
    before = proxy.begin()
    await origin.has(1 + revalidating)
    await proxy.purge(**asked)
    after = proxy.begin()
    await proxy.has_waiters(2)

    @origin.script
    def _(exchange):
        if exchange.number > 1 + revalidating:
            return exchange.reply("new")
        return exchange.reply("old", 304 if revalidating else 200, surrogate_key="t")

    origin.release()
    assert ((await before).text, (await after).text) == ("old", "new")
    assert (await proxy.get()).text == "new"
    assert "If-None-Match" not in origin.last.headers


@on_shared_stores
async def test_fetch_in_flight_on_another_node_does_not_outlive_the_purge(start, origin):
    one, two = await start(), await start()
    origin.hold()
    before = one.begin()
    await origin.has(1)
    await two.purge(url="/")
    after = two.begin()
    origin.release()
    assert ((await before).text, (await after).text) == ("answer 1", "answer 2")


async def test_copy_purged_during_a_failing_fetch_is_no_fallback(proxy, origin, clock):
    await proxy.fill()
    clock.advance(700)
    origin.answers(status=500)
    origin.hold()
    waiting = proxy.begin()
    await origin.has(2)
    await proxy.purge(url="/")
    origin.release()
    assert (await waiting).status == 500


@on_stores("memory", "memcached")
@pytest.mark.parametrize("asked", [{"url": "/"}, {"all": True}, {"older_than": "1s"}], ids=str)
async def test_soft_purge_makes_the_copy_stale_and_never_lengthens_its_life(
    start, origin, clock, store, asked
):
    settings = {"ttl": "1h", "stale_while_revalidate": "100s", "stale_if_error": 0}
    proxy = await start(**settings)
    await proxy.fill()
    clock.advance(10)
    for left in range(100, 0, -10):
        await proxy.purge(**asked, soft=True)
        reader = proxy if store["url"] == "memory://" else await start(**settings)
        facts = await reader.explain("/")
        assert (facts["state"], facts["served_stale_for"]) == ("stale", left)
        clock.advance(10 if left > 10 else 5)
    assert (await proxy.fill()).text == "answer 1"
    assert (await proxy.get()).cache == "hit; ttl=3600"


@pytest.mark.parametrize("asked", [{"url": "/"}, {"all": True}, {"older_than": "1s"}])
async def test_copy_is_not_aged_by_soft_purges_from_before_its_fetch(start, origin, clock, asked):
    proxy = await start(ttl="1h", stale_while_revalidate="100s")
    await proxy.purge(**asked, soft=True)
    clock.advance(86400)
    await proxy.fill()
    for _ in range(10):  # more than are kept apart
        clock.advance(2)
        await proxy.purge(**asked, soft=True)
    answer = await proxy.get()
    assert answer.text == "answer 1" and answer.cache.startswith("hit; ttl=-")


async def test_soft_purge_does_not_serve_what_must_be_revalidated(proxy, origin):
    origin.answers(cache_control="max-age=60, must-revalidate")
    await proxy.fill()
    await proxy.purge(url="/", soft=True)
    assert (await proxy.get()).text == "answer 2"


@on_stores("memcached")
async def test_ten_thousand_purges_leave_bounded_indexes_and_bring_nothing_back(
    start, clock, memcached, store, monkeypatch
):
    monkeypatch.setattr(limits, "PURGE_SELECTORS", 500)
    monkeypatch.setattr(limits, "PURGE_PAGES", 10)
    proxy = await start()
    await proxy.fill("/purged")
    await proxy.purge(url="/purged")
    for number in range(10_000):
        by = By.TAG if number % 2 else By.PREFIX
        proxy.app.ledger.add(Purge(by, selector(by, b"/other/%d" % number), clock()))
    await proxy.app.sync()
    await proxy.fill("/later")
    assert len(proxy.app.ledger.index) == 500
    listed = [
        line
        for line in memcached.say("lru_crawler metadump hash").splitlines()
        if store["namespace"] in line
    ]
    assert sum("purges" in line for line in listed) == 11
    assert not any("exp=-1" in line for line in listed)
    for node in (proxy, await start()):
        assert await cached(node, ["/purged", "/later"]) == ["/later"]


@on_stores("memcached")
async def test_worker_that_is_behind_puts_back_no_page_that_is_too_old(
    start, clock, memcached, store, monkeypatch
):
    monkeypatch.setattr(limits, "PURGE_PAGES", 2)
    app = (await start()).app
    behind = Ledger(app.store, store["namespace"], Tasks(), app.log)
    for then in (behind.sync, behind.keep_alive):
        for number in range(500):
            app.ledger.add(Purge(By.TAG, selector(By.TAG, b"%d" % number), clock()))
        await app.sync()
        await then()
    listed = memcached.say("lru_crawler metadump hash").splitlines()
    assert sum(store["namespace"] in line and "purges" in line for line in listed) == 3


@on_stores("memcached")
async def test_one_purge_takes_fifty_thousand_urls_with_one_line(proxy, origin):
    origin.answers("x", surrogate_key="all")
    await proxy.fill("/0")
    tiers = proxy.app.tiers
    requests = [proxy.request_for(f"/{number}") for number in range(50_000)]
    for request in requests[1:]:
        tiers.admit(request, copy.copy(tiers.memory.get(requests[0])))
    assert all(map(tiers.memory.get, requests))
    await proxy.purge(tag="all")
    assert len(proxy.app.ledger.index) == 1
    assert not any(map(tiers.memory.get, requests))


@on_stores("memcached")
@pytest.mark.parametrize("is_recent", [True, False])
async def test_purged_copy_stays_gone_when_the_store_evicts_the_ledger(
    start, memcached, store, monkeypatch, is_recent
):
    monkeypatch.setattr("swrproxy.entries.ledger.REPEATED_MICROSECONDS", 10**9 * is_recent)
    one, two = await start(), await start()
    for target in ("/purged", "/kept"):
        for node in (one, two):
            await node.fill(target)
    async with two.cut_off_from_the_ledger():  # so it has not heard of the purge
        await one.purge(url="/purged")
        memcached.say(f"delete {store['namespace']}:{{purges}}", b"\r\n")
    for node in (one, two, one, two):
        await node.app.sync()
    assert await cached(one, ["/purged", "/kept"]) == ["/kept"]
    assert await cached(two, ["/purged", "/kept"]) == ["/kept"] * is_recent
    assert await cached(await start(), ["/purged"]) == []


@on_stores("memcached")
async def test_purged_copy_stays_gone_when_the_store_evicts_an_old_page(start, clock, memcached):
    proxy = await start()
    await proxy.fill()
    await proxy.purge(url="/")
    for number in range(150):
        proxy.app.ledger.add(Purge(By.TAG, selector(By.TAG, b"%d" % number), clock()))
    await proxy.app.sync()
    page = await proxy.first_ledger_page()
    await proxy.stop()  # or it would put the page back
    assert memcached.say(f"delete {page}", b"\r\n") == "DELETED\r\n"
    assert await cached(await start(), ["/"]) == []


@on_shared_stores
async def test_purges_from_many_nodes_at_once_are_all_kept(start):
    nodes, targets = [await start() for _ in range(3)], [f"/{number}" for number in range(31)]
    for target in targets:
        await nodes[0].fill(target)
    await asyncio.gather(*(nodes[n % 3].purge(url=target) for n, target in enumerate(targets[1:])))
    assert await cached(await start(), targets) == ["/0"]


async def test_purge_that_the_store_missed_says_so_holds_here_and_is_sent_later(start, own_server):
    server = own_server("memcached")
    one, two = [await start(store={"url": server.url}) for _ in range(2)]
    for node in (one, two):
        await node.fill()
    server.freeze()
    answer = await one.admin("/purge", {"url": "/"})
    assert (answer.status, answer.json["stored"]) == (503, False)
    assert "did not take" in answer.json["error"]
    assert (await one.get()).text == "answer 2"
    server.thaw()

    async def has_heard():
        return (await two.get()).text != "answer 1"

    await until(has_heard)


@pytest.mark.parametrize(
    "change",
    [
        {"key": {"sort_query": True}},
        {"cookies": "strip"},
        {"preserve_host": True},
        {"origin_headers": {"X-Key": "2"}},
        {},
    ],
    ids=str,
)
@on_stores("memory", "memcached")
async def test_reload_that_changes_what_is_asked_serves_nothing_old(
    proxy, origins, configure, change
):
    await proxy.fill()
    proxy.app.reload(config_of(configure(ttl="5m")))
    assert (await proxy.get()).cache.startswith("hit")
    proxy.app.reload(config_of(configure(**change or {"origin": (await origins()).url})))
    assert (await proxy.get()).cache == "fwd=uri-miss; stored"


@pytest.mark.parametrize("asked", [{"route": "site"}, {"region": "old"}], ids=str)
async def test_moving_a_url_to_another_route_does_not_undo_its_purge(start, configure, asked):
    site, regions = {"name": "site", "region": "old"}, {"old": {}, "new": {}}
    proxy = await start(routes=[site], region=regions)
    await proxy.fill("/news")
    await proxy.purge(**asked)
    proxy.app.reload(
        config_of(configure(routes=[site, {"path": "/news", "region": "new"}], region=regions))
    )
    assert (await proxy.get("/news")).text == "answer 2"


async def test_change_made_while_a_route_did_not_cache_is_not_missed(proxy, configure):
    await proxy.fill()
    proxy.app.reload(config_of(configure(cache=False)))
    await proxy.get(method="DELETE")
    proxy.app.reload(config_of(configure()))
    assert (await proxy.get()).text == "answer 3"


@on_stores("memcached")
async def test_own_invalidation_holds_before_the_store_has_it(start):
    one, two = await start(), await start()
    async with one.cut_off_from_the_ledger():
        await two.purge(url="/other")
        await two.fill()
        await one.get(method="PUT")
        assert await cached(one, ["/"]) == []


async def test_wildcard_is_refused_rather_than_purging_nothing(proxy):
    answer = await proxy.admin("/purge", {"url": "/news/*"})
    assert (answer.status, "prefix" in answer.json["error"]) == (400, True)


async def test_soft_purge_in_the_middle_of_a_body_outlasts_a_waiter_that_joins(
    proxy, origin, clock
):
    rest = asyncio.Event()

    @origin.script
    async def slowly(exchange):
        exchange.head(content_length=3)
        await rest.wait()
        exchange.writer.write(b"old")

    async def join():
        wire = await proxy.connect()
        wire.send(request_bytes())
        await wire.head()

    await join()
    clock.advance(40)
    await proxy.purge(url="/", soft=True)
    await join()
    clock.advance(1)
    rest.set()
    await proxy.settle()
    assert (await proxy.get()).cache == "hit; ttl=-1"


async def test_tag_purge_during_a_revalidation_holds_if_the_304_drops_the_tag(proxy, origin, clock):
    origin.answers("old", etag='"1"', surrogate_key="item page")
    await proxy.fill()
    clock.advance(70)
    origin.hold()
    origin.answers(status=304, surrogate_key="page")
    await proxy.get()
    await origin.has(2)
    await proxy.purge(tag="item")
    origin.release()
    await proxy.settle()
    origin.answers("new")
    assert (await proxy.get()).text == "new"


async def test_purge_that_the_store_missed_is_sent_by_any_worker_that_heard_of_it(
    start, own_server
):
    """The worker that was asked may reach the store last, or die first."""
    store = {"url": own_server("memcached").url}
    sibling, other_node = await start(store=store), await start(store=store)
    await other_node.purge(url="/unrelated")
    await other_node.fill()
    missed = msgspec.msgpack.encode([Purge(By.URL, selector(By.URL, b"/"), 0)])
    await sibling.app.member.learn_purges(missed, are_stored=False)
    for node in (sibling, other_node):
        await node.app.sync()
    assert await cached(other_node, ["/"]) == []


@on_stores("memcached")
async def test_purged_copy_does_not_keep_an_error_with_a_lifetime_out_of_the_store(
    start, origin, clock
):
    first = await start()
    await first.fill()
    await first.purge(url="/")
    clock.advance(1)
    origin.answers(status=503, cache_control="max-age=30")
    for node in (first, await start()):
        assert (await node.fill()).text == "answer 2"


@on_stores("redis")
async def test_endless_purges_hold_up_no_miss(start, monkeypatch):
    proxy = await start()
    store = proxy.app.stores[0]

    def write():
        proxy.app.ledger.add(Purge(By.TAG, selector(By.TAG, b"busy"), 0))

    async def swap_and_meet_a_write(key, *rest, usual=store.swap):
        if key == proxy.ledger_key:
            write()
        return await usual(key, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(store, "swap", swap_and_meet_a_write)
        write()
        async with asyncio.timeout(10):
            assert (await proxy.get()).status == 200
            await proxy.purge(all=True)


async def test_miss_is_put_down_to_vary_only_while_another_variant_is_left(proxy, origin):
    origin.answers("x", vary="Accept-Language")

    async def said(language):
        return (await proxy.get(accept_language=language)).headers["Cache-Status"]

    assert "fwd=uri-miss" in await said("en")
    assert "fwd=vary-miss" in await said("fr")
    await proxy.purge(all=True)
    assert "fwd=uri-miss" in await said("en")
    assert "fwd=vary-miss" in await said("fr")
