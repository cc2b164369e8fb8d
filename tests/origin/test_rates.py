"""`max_rate`, `max_client_rate`, and taking turns."""

import asyncio

import pytest

from swrproxy import limits
from swrproxy.origin.rates import ClientRates, client_of
from tests.harness.wire import until

BEHIND = {"trusted_proxies": ["127.0.0.1"]}


async def test_client_over_its_rate_gets_hits_stale_copies_and_429(start, origin, clock):
    proxy = await start(server=BEHIND, max_client_rate="3/h", stale_while_revalidate=0)
    crawler = {"x_forwarded_for": "2001:db8::1"}
    assert [(await proxy.fill(f"/{n}", **crawler)).status for n in range(4)] == [200, 200, 200, 429]
    refused = await proxy.get("/form", "POST", x_forwarded_for="2001:db8::2")
    assert (refused.cache, refused.headers["Retry-After"]) == (
        "fwd=method; detail=client-rate",
        "1200",
    )
    assert (await proxy.get("/0", **crawler)).cache.startswith("hit; ttl=60")
    assert (await proxy.get("/3", x_forwarded_for="2001:db8:1::1")).status == 200
    clock.advance(61)
    assert (await proxy.fill("/0", **crawler)).cache.endswith("detail=stale-if-limited")
    assert origin.count == 4
    clock.advance(1200)
    assert (await proxy.get("/4", **crawler)).status == 200

    assert await proxy.metric('requests_total{outcome="error",reason="client-rate"') == 2
    assert {row["reason"] for row in (await proxy.admin("/top")).json["not_cached"]} == {
        "client-rate"
    }
    await until(lambda: "error client-rate" in proxy.access_log)


async def test_workers_of_a_node_share_a_clients_rate(launch):
    proxy = await launch(server={"workers": 2}, max_client_rate="5/h")
    answers = await asyncio.gather(*(proxy.get(f"/{number}") for number in range(60)))
    assert [answer.status for answer in answers].count(200) == 5


async def test_max_rate_is_kept_by_each_node_while_the_store_is_down(
    start, origin, own_server, clock
):
    server = own_server("memcached")
    proxy = await start(
        store={"url": server.url}, max_rate="3/h", origin_timeout="300ms", stale_while_revalidate=0
    )
    await proxy.fill("/old")
    server.stop()
    answers = await asyncio.gather(*(proxy.get(f"/{number}") for number in range(5)))
    assert sorted(answer.status for answer in answers) == [200, 200, 503, 503, 503]
    assert sum(answer.cache.endswith("origin-rate") for answer in answers) == 3
    clock.advance(61)
    assert (await proxy.get("/old")).cache.endswith("stale-if-limited") and origin.count == 3


@pytest.mark.parametrize("queue", [1024, 496])
async def test_visitor_has_the_next_turn_after_a_crawlers_five_hundred(
    start, origin, monkeypatch, queue
):
    monkeypatch.setattr(limits, "ORIGIN_QUEUE", queue)
    proxy = await start(server=BEHIND, max_concurrency=4)
    origin.hold()
    crawling = [proxy.begin(f"/{n}", x_forwarded_for="192.0.2.1") for n in range(500)]
    await proxy.has_waiters(500)
    visiting = proxy.begin("/visitor", x_forwarded_for="192.0.2.2")
    await until(lambda: any(flight.request.target == b"/visitor" for flight in proxy.app.flights))
    await until(lambda: proxy.admin("/healthz"))
    origin.release()
    assert (await visiting).status == 200 and origin.targets.index("/visitor") < 8
    assert [each.status for each in await asyncio.gather(*crawling)].count(503) == (queue < 500)


@pytest.mark.long
async def test_table_of_clients_is_bounded_under_a_million_addresses(clock):
    rates = ClientRates(clock)
    for number in range(1_000_000):
        await rates.spend(f"{number}", 1, 60)
        assert number % 50_000 or bool(await rates.spend("crawler", 1, 60)) == bool(number)
    assert len(rates) == limits.RATED_CLIENTS
    assert client_of(b"::ffff:c000:201, 10.0.0.1") == "192.0.2.1"


@pytest.mark.parametrize("control", ["private", "no-cache", "max-age=60"])
async def test_request_that_joined_a_fetch_counts_if_it_then_asks_by_itself(start, origin, control):
    proxy = await start(max_client_rate="3/h")
    origin.answers(cache_control=control)
    origin.hold()
    asking = [proxy.begin("/") for _ in range(20)]
    await proxy.has_waiters(20)
    origin.release()
    statuses = [answer.status for answer in await asyncio.gather(*asking)]
    assert (origin.count, statuses.count(200)) == ((1, 20) if control == "max-age=60" else (3, 3))


@pytest.mark.parametrize("rate", ["max_rate", "max_client_rate"])
async def test_clock_that_is_set_back_stops_nobody_for_long(start, clock, rate):
    proxy = await start(origin_timeout="500ms", **{rate: "100/s"})
    await proxy.get("/before")
    clock.advance(-600)
    await proxy.get("/meanwhile")
    clock.advance(1)
    assert (await proxy.get("/after")).status == 200


async def test_turns_do_not_pile_up_behind_a_stalled_origin(start, origin, clock):
    proxy = await start(max_rate="2/s", max_concurrency=1)
    origin.hold()
    asking = [proxy.begin(f"/{number}") for number in range(30)]
    await proxy.has_waiters(30)
    for _ in range(3):
        await asyncio.sleep(0.12)
        clock.advance(2)
    origin.release()
    await origin.has(allowed := 1 + 2)  # the stalled one, and one second's worth
    await asyncio.sleep(0.2)
    assert origin.count == allowed
    for task in asking:
        task.cancel()
