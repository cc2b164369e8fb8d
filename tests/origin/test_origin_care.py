"""Limits, backoff, the breaker, failover, refresh-ahead, warming and modes."""

import asyncio
import gzip
import ipaddress
import json
import socket
import threading

import aiohttp
import pytest

from swrproxy import limits
from tests.harness import on_every_store, on_stores
from tests.harness.servers import free_port
from tests.harness.wire import request_bytes, until


async def pipelined(node, targets):
    wire = await node.connect()
    wire.send(b"".join(map(request_bytes, targets)))
    return [await wire.response() for _ in targets]


@on_stores("memory", "memcached")
async def test_retry_after_is_obeyed_by_every_node(start, origin, clock, store):
    nodes = [await start() for _ in range(1 if store["url"] == "memory://" else 2)]
    await nodes[0].fill()
    clock.advance(61)
    origin.answers(status=429, retry_after=5)
    for number in range(100):
        assert (await nodes[number % len(nodes)].fill()).text == "answer 1"
        clock.advance(0.03)
    assert origin.count == 2
    clock.advance(2.6)
    await nodes[-1].fill()
    assert origin.count == 3


async def test_failing_key_backs_off_further_each_time(proxy, origin, clock):
    await proxy.fill()
    clock.advance(61)
    origin.answers(status=500)
    for _ in range(120):
        await proxy.fill()
        clock.advance(0.5)
    assert 6 <= origin.count - 1 <= 7


@pytest.mark.parametrize("status", [500, 503])
async def test_one_bad_url_does_not_affect_the_others(proxy, origin, clock, status):
    origin.script(
        lambda exchange: exchange.reply(status=status if exchange.target == "/bad" else 200)
    )
    await proxy.fill("/good")
    for _ in range(20):
        clock.advance(40)
        assert (await proxy.fill("/bad")).status == status
    assert (await proxy.get("/good")).text == "answer 22"
    assert "origin-down" not in proxy.events


async def test_origin_is_followed_to_its_new_address(start, origins, monkeypatch):
    old = await origins()
    new = await origins(address="127.0.0.2", port=old.port)
    address = ["127.0.0.1"]

    async def resolve(self, host, port=0, family=0):
        assert host == "origin.test"
        return [
            {
                "hostname": host,
                "host": address[0],
                "port": port,
                "family": socket.AF_INET,
                "proto": 0,
                "flags": 0,
            }
        ]

    monkeypatch.setattr(aiohttp.resolver.DefaultResolver, "resolve", resolve)
    monkeypatch.setattr(limits, "DNS_TIME", 1)
    monkeypatch.setattr(limits, "ORIGIN_CONNECTION_AGE", 0.2)
    proxy = await start(origin=f"http://origin.test:{old.port}", cache=False)
    await proxy.get()
    address[0] = "127.0.0.2"

    async def has_moved():  # the old address still answers, on a connection that is never idle
        assert (await proxy.get()).status == 200
        return new.count

    await until(has_moved)


async def test_breaker_serves_copies_at_once_and_recovers_gradually(proxy, origin, clock):
    targets = [f"/{number}" for number in range(30)]
    await pipelined(proxy, targets)
    clock.advance(700)
    await origin.stop()
    answers = await pipelined(proxy, targets)
    assert [answer.cache.split(";")[0] for answer in answers] == ["fwd=stale"] * 5 + ["hit"] * 25
    assert await proxy.metric("origin_up") == 0
    assert (await proxy.get("/cold")).status == 502

    await origin.start()
    turns = asyncio.Semaphore(0)

    @origin.script
    async def _(exchange):
        await turns.acquire()
        exchange.reply()

    clock.advance(20)
    for done, running in ((0, 1), (1, 2), (3, 4)):
        await origin.has(30 + done + running)
        await proxy.app.backlog.tick()
        assert len(proxy.app.flights) == running
        for _ in range(running):
            turns.release()
    await proxy.logs("origin-up")
    assert proxy.events.count("origin-down") == 1


async def test_failover_repeats_only_what_is_safe(start, origin, origins):
    second = await origins()
    second.answers("second")
    proxy = await start(origin=[origin.url, second.url], cache=False)
    for script in (
        lambda exchange: exchange.reply(status=503),
        lambda exchange: exchange.hang_up(),
    ):
        origin.script(script)
        assert (await proxy.get()).text == "second"
        assert (await proxy.get(method="POST", body=b"pay")).status in (502, 503)
    assert [request.method for request in second.requests] == ["GET", "GET"]


async def test_connection_that_the_origin_may_be_closing_is_not_reused(start, origin, monkeypatch):
    monkeypatch.setattr(limits, "ORIGIN_IDLE_TIME", 0.1)
    proxy = await start()
    await proxy.get(method="POST", body=b"x")
    idle = origin.last.writer
    origin.script(lambda e: e.hang_up() if e.writer is idle else e.reply())
    await asyncio.sleep(0.2)
    assert (await proxy.get(method="POST", body=b"x")).status == 200


async def test_unreachable_origin_is_skipped_even_for_an_upload(start, origin):
    proxy = await start(origin=[f"http://127.0.0.1:{free_port()}", origin.url])
    for _ in range(8):
        assert (await proxy.get(method="POST", body=bytes(100_000))).status == 200
        assert len(origin.last.body) == 100_000
    assert await proxy.metric("origin_failures_total") == 5


@on_every_store
async def test_clients_go_before_refreshes_which_go_by_priority(start, origin, clock):
    routes = [{"path": f"/{name}", "priority": name} for name in ("low", "normal", "high")]
    proxy = await start(routes=routes, max_concurrency=1)
    stale = ["/low/0", "/low/1", "/low/2", "/low/3", "/normal", "/high"]
    await pipelined(proxy, stale)
    await proxy.settle()
    clock.advance(61)
    origin.hold()
    await proxy.get(stale[0])
    await origin.has(7)
    await pipelined(proxy, stale[1:])
    client = proxy.begin("/low/cold")

    limiter = proxy.app.origins.of(proxy.request_for("/low").route).limiter

    @origin.script
    async def once_all_others_are_queued(exchange):
        await until(lambda: len(limiter.waiting) == len(proxy.app.flights) - 1)
        exchange.reply()

    await until(lambda: len(limiter.waiting) == 2)
    origin.release()
    await client
    await proxy.settle()
    # Two refreshes run at a time, and /low/1 had begun before the others were due. /normal begins
    # as /high ends, and so may or may not be in time for its slot.
    assert origin.targets[6:9] == ["/low/0", "/low/cold", "/high"]
    assert sorted(origin.targets[9:11]) == ["/low/1", "/normal"]
    assert origin.targets[11:] == ["/low/2", "/low/3"]
    assert origin.most_in_flight == 1


@on_stores("memcached")
async def test_client_on_one_node_goes_before_refreshes_on_another(start, origin, clock):
    busy, other = await start(max_concurrency=1), await start(max_concurrency=1)
    targets = [f"/{number}" for number in range(20)]
    await pipelined(busy, targets)
    clock.advance(61)
    origin.hold()
    await pipelined(busy, targets)
    await origin.has(21)
    client = other.begin("/cold")
    await other.has_waiters(1)
    await asyncio.sleep(0.3)
    origin.release()
    await client
    assert origin.targets.index("/cold") == 21


async def test_full_queue_gives_the_stale_copy_or_503(start, origin, clock, monkeypatch):
    monkeypatch.setattr(limits, "ORIGIN_QUEUE", 2)
    proxy = await start(max_concurrency=1)
    await proxy.fill("/old")
    clock.advance(700)
    origin.hold()
    waiting = [proxy.begin(f"/{number}") for number in range(3)]
    await proxy.has_waiters(3)
    assert (await proxy.get("/old")).text == "answer 1"
    for method in ("GET", "POST"):
        refused = await proxy.get("/new", method)
        assert (refused.status, refused.headers["Retry-After"]) == (503, "1")
    origin.release()
    assert {(await each).status for each in waiting} == {200}


async def test_event_stream_holds_no_slot(start, origin):
    proxy = await start(max_concurrency=1)
    origin.script(lambda exchange: exchange.head(content_type="text/event-stream"))
    for _ in range(3):
        wire = await proxy.connect()
        wire.send(request_bytes())
        assert (await wire.head()).status == 200


@on_stores("redis")
async def test_dead_holders_slot_expires(launch, start, origin):
    doomed, proxy = await launch(max_concurrency=1), await start(max_concurrency=1)
    origin.hold()
    (await doomed.connect()).send(request_bytes("/a"))
    await origin.has(1)
    doomed.process.kill()
    origin.release()
    assert (await asyncio.wait_for(proxy.get("/b"), 10)).status == 200


async def test_refreshes_are_bounded_with_no_setting(proxy, origin, clock, monkeypatch):
    targets = [f"/{number}" for number in range(300)]
    await pipelined(proxy, targets)
    monkeypatch.setattr(limits, "BACKLOG_BYTES", 200_000)
    clock.advance(61)
    origin.hold()
    assert {answer.status for answer in await pipelined(proxy, targets)} == {200}
    assert len(proxy.app.flights) == limits.BACKGROUND_REFRESHES
    dropped = await proxy.metric('refreshes_total{event="dropped"')
    assert 0 < dropped == 300 - 64 - len(proxy.app.backlog)
    origin.release()
    await proxy.settle()
    clock.advance(1)
    await pipelined(proxy, targets)
    await proxy.settle()
    assert origin.count == 600


@on_stores("memcached")
async def test_mass_expiry_on_two_nodes_stays_within_every_bound(start, origin, clock, memcached):
    """`make bench ARGS=expiry` runs this at full size, with real processes."""

    def connections():
        return int(memcached.say("stats").partition("curr_connections ")[2].split()[0])

    idle = connections(), threading.active_count()
    nodes = [await start(max_concurrency=8) for _ in range(2)]
    targets = [f"/{number}" for number in range(200)]
    await pipelined(nodes[0], targets)
    await nodes[0].settle()
    clock.advance(61)

    @origin.script
    async def _(exchange):
        await asyncio.sleep(0.005)
        exchange.reply("new")

    origin.hold()
    for node in nodes:
        assert {answer.cache for answer in await pipelined(node, targets)} == {"hit; ttl=-1"}
    await origin.has(208)
    assert len(asyncio.all_tasks()) < 150
    origin.release()
    for node in nodes:
        await node.settle()
    assert (origin.most_in_flight, origin.count) == (8, 400)
    assert connections() - idle[0] <= 2 * limits.STORE_CONNECTIONS
    assert threading.active_count() - idle[1] <= 2 * (limits.STORE_CONNECTIONS + 2)
    assert {answer.text for answer in await pipelined(await start(), targets)} == {"new"}


async def test_refresh_ahead_keeps_a_busy_key_fresh_for_few_more_requests(start, origin, clock):
    proxy = await start(ttl="15s", refresh_ahead=True)
    ends = []

    @origin.script
    async def _(exchange):
        ends.append(end := clock() + 3)
        await until(lambda: clock() >= end)
        exchange.reply()

    first = proxy.begin()
    await origin.has(1)
    clock.advance(3)
    await first
    for _ in range(480):
        clock.advance(0.25)
        await proxy.app.backlog.tick()
        await until(lambda: not len(proxy.app.flights) or ends[-1] > clock())
        assert not (await proxy.get()).cache.startswith(("hit; ttl=-", "fwd"))
    assert origin.count <= 1.5 * (1 + 120 // 18)


async def test_refresh_ahead_leaves_idle_keys_and_spreads_the_rest(start, origin, clock):
    proxy = await start(ttl="100s", refresh_ahead=True)
    used = [f"/{number}" for number in range(50)]
    await pipelined(proxy, ["/idle", *used, *used])
    counts = []
    for _ in range(300):
        clock.advance(1)
        await proxy.settle()
        counts.append(origin.count)
    assert (counts[85], counts[99], counts[-1]) == (51, 101, 101)
    assert len(set(counts)) > 6


async def test_warm_list_is_filled_at_start_and_kept_fresh(start, origin, clock):
    origin.answers(vary="Accept-Encoding")
    proxy = await start(routes=[{"warm": ["http://site.test/daily"]}])
    for fetched in (3, 6):
        await origin.has(fetched)
        await proxy.settle()
        for encoding in ("gzip, deflate, br", "gzip", "identity"):
            assert (await proxy.get("/daily", accept_encoding=encoding)).cache == "hit; ttl=60"
        clock.advance(59.5)


async def test_warm_command_takes_urls_files_and_sitemaps_and_reports_failures(
    start, origin, tmp_path
):
    proxy = await start(routes=[{"host": "site.test"}])
    documents = {
        "/index.xml": "<sitemapindex><sitemap><loc>http://site.test/map.gz</loc></sitemap></sitemapindex>",
        "/map.gz": gzip.compress(
            b'<urlset xmlns="x"><url><loc> http://site.test/c?a=1&amp;b=2 </loc></url></urlset>'
        ),
    }
    origin.script(lambda e: e.reply(documents.get(e.target), 500 if e.target == "/bad" else 200))
    (listed := tmp_path / "urls.txt").write_text(
        "# pages\r\n\r\n http://site.test/café \r\n", "utf-16"
    )
    arguments = ("http://site.test/a", "-f", listed, "--sitemap", "http://site.test/index.xml")
    result = await proxy.command("warm", *arguments)
    assert (result.returncode, result.stdout) == (0, "3 warm, 0 failed\n")
    for target in ("/a", "/caf%C3%A9", "/c?a=1&b=2"):
        assert (await proxy.get(target)).cache.startswith("hit")
    asked = origin.count
    result = await proxy.command(
        "warm", "http://site.test/a", "http://site.test/bad", f"{origin.url}/unrouted"
    )
    assert (result.returncode, result.stdout) == (1, "1 warm, 2 failed\n")
    assert "/bad: The origin answered with a status of failure" in result.stderr
    assert "/unrouted: No route matches" in result.stderr
    assert (await proxy.command("warm", "--sitemap", f"{origin.url}/index.xml")).returncode == 1
    assert origin.targets[asked:] == ["/bad"]


async def test_warm_route_fills_in_the_background(proxy, origin):
    origin.hold()
    answer = await proxy.admin("/warm", {"urls": ["http://site.test/a", 7]})
    assert answer.status == 202
    assert ["error" in result for result in answer.json["results"]] == [False, True]
    origin.release()
    await proxy.settle()
    assert (await proxy.get("/a")).cache.startswith("hit")


@on_stores("memory", "memcached")
async def test_refresh_command_replaces_a_fresh_copy(proxy, origin, clock):
    await proxy.fill()
    clock.advance(1)
    result = await proxy.command("refresh", "http://site.test/")
    assert (result.returncode, result.stdout) == (0, "http://site.test/: stored (200)\n")
    origin.answers(status=500)
    clock.advance(1)
    assert (await proxy.command("refresh", "http://site.test/")).returncode == 1
    assert (await proxy.get()).text == "answer 2"


@on_stores("memcached")
async def test_modes_hold_on_every_node(start, origin, clock):
    one, two = await start(), await start()
    origin.answers(cache_control="max-age=60")
    await two.fill()

    async def switch(word):
        assert (await one.command("mode", word)).returncode == 0
        await two.app.sync()

    await switch("bypass")
    assert (await two.get()).cache == "fwd=bypass; detail=bypass"
    await switch("normal")
    await switch("pause")
    clock.advance(61)
    assert (await two.get()).text == "answer 1"
    await two.app.backlog.tick()
    assert (len(two.app.flights), len(two.app.backlog)) == (0, 1)
    await switch("resume")
    await two.settle()
    await switch("offline")
    clock.advance(10**6)
    for node in (two, await start()):
        answer = await node.get()
        assert (answer.text, answer.cache) == ("answer 3", "hit; ttl=-999940; detail=offline")
        assert [(await node.get("/cold", method)).status for method in ("GET", "POST")] == [
            504,
            504,
        ]
    assert origin.count == 3


async def test_every_refresh_is_logged_and_counted(start, origin, clock):
    proxy = await start(server={"access_log": "json"})
    await proxy.fill()
    for status in (200, 500):
        clock.advance(61)
        origin.answers(status=status)
        await proxy.fill()
    await proxy.logs("refresh-failed")
    events = [json.loads(line) for line in proxy.events.splitlines()]
    assert [(event["event"], event.get("reason"), "seconds" in event) for event in events] == [
        ("refresh-started", None, False),
        ("refresh-succeeded", "stored", True),
        ("refresh-started", None, False),
        ("refresh-failed", "origin-status", True),
    ]
    assert {event["key"] for event in events} == {"http://site.test/"}
    assert (await proxy.stats())["total"]["refreshes"] == {
        "started": 2,
        "succeeded": 1,
        "failed": 1,
        "dropped": 0,
    }


@on_stores("memcached")
async def test_warming_asks_again_for_what_was_uncacheable(proxy, origin):
    origin.answers(set_cookie="a=1")
    await proxy.fill()
    origin.answers()
    assert (await proxy.command("warm", "http://site.test/")).stdout == "1 warm, 0 failed\n"


@pytest.mark.parametrize("fault", ["fails", "hangs", "unknown name"])
async def test_last_addresses_are_used_while_the_resolver_is_down(
    start, origin, monkeypatch, fault
):
    async def resolve(self, host, port=0, family=0):
        if not origin.count:
            return [{"host": "127.0.0.1", "family": socket.AF_INET}]
        if fault == "hangs":
            await asyncio.Event().wait()
        raise socket.gaierror(socket.EAI_AGAIN if fault == "fails" else socket.EAI_NONAME, fault)

    monkeypatch.setattr(aiohttp.resolver.DefaultResolver, "resolve", resolve)
    monkeypatch.setattr(limits, "DNS_TIME", 0)
    origin.answers(connection="close")
    proxy = await start(origin=f"http://origin.test:{origin.port}", cache=False)
    later = 502 if fault == "unknown name" else 200
    assert [(await proxy.get()).status for _ in range(3)] == [200, later, later]


@pytest.mark.parametrize("said", [{"retry_after": "30"}, {"x_ratelimit_remaining": "0"}])
async def test_spent_quota_that_is_a_403_leaves_the_copy(proxy, origin, clock, said):
    await proxy.fill()
    origin.answers(status=403, cache_control="max-age=60", **said)
    for pause in (61, 700):
        clock.advance(pause)
        assert (await proxy.fill()).text == "answer 1"
    assert (origin.count, (await proxy.get("/new")).status) == (3, 403)


async def test_origins_202_says_nothing_of_the_page(proxy, origin, clock):
    origin.script(lambda exchange: exchange.reply(status=200 if exchange.number == 3 else 202))
    answers = [await proxy.fill() for _ in range(3)]
    assert [answer.status for answer in answers] == [202, 202, 200]
    assert answers[2].cache.endswith("stored")
    for _ in range(2):
        clock.advance(61)
        assert (await proxy.fill()).text == "answer 3"


@on_stores("sqlite")
async def test_route_keeps_its_copies_when_its_servers_change(start, origin, origins):
    await (await start(preset="site")).fill()
    servers = [(await origins()).url, origin.url]
    proxy = await start(preset="site", origin=servers, key={"origin": [origin.url]})
    assert (await proxy.get()).cache.startswith("hit")


async def test_copy_from_the_future_is_stale(proxy, origin, clock):
    await proxy.fill()
    await proxy.get()
    clock.advance(-3600)
    assert (await proxy.fill()).text == "answer 1"
    assert (await proxy.get()).text == "answer 2"


async def test_fetch_that_is_dropped_at_a_stop_is_logged(start, origin):
    proxy = await start(on_miss="accept")
    origin.hold()
    await proxy.get("/report?token=s3cret")
    await proxy.stop()
    assert "fetches-dropped count=1 first=http://site.test/report?token=-" in proxy.events


async def test_fetch_that_no_client_caused_claims_no_trusted_address(start, origin):
    await start(routes=[{"warm": ["http://site.test/"]}])
    await origin.has(1)
    assert ipaddress.ip_address(origin.last.headers["X-Forwarded-For"]).is_global
