"""Who waits for the origin, for how long, and what is counted of it."""

import asyncio

import pytest

from swrproxy.config.text import ConfigError
from tests.harness import on_both_protocols, on_stores
from tests.harness.nodes import config_of
from tests.harness.wire import until

PAST_THE_WINDOW = 60 + 600 + 1
CAUSES = ("first", "expired", "evicted", "purged", "variant", "pass")


async def waits(proxy):
    counts = {c: await proxy.metric(f'waits_total{{cause="{c}",route="/"}}') for c in CAUSES}
    return {cause: count for cause, count in counts.items() if count}


@on_both_protocols
async def test_quick_origin_gives_a_new_page_within_max_wait(start, clock):
    proxy = await start(max_wait="30s")
    await proxy.fill()
    clock.advance(PAST_THE_WINDOW)
    assert (await proxy.get()).text == "answer 2"


@on_both_protocols
async def test_slow_origin_gives_the_old_page_and_the_fetch_goes_on(start, origin, clock):
    proxy = await start(max_wait="20ms")
    await proxy.fill()
    clock.advance(PAST_THE_WINDOW)
    origin.hold()
    old = await proxy.get()
    assert (old.text, old.cache) == ("answer 1", "fwd=stale; ttl=-601; detail=stale-if-slow")
    assert [answer.text for answer in await proxy.burst(5)] == ["answer 1"] * 5
    assert await waits(proxy) == {"first": 1, "expired": 1}
    origin.release()
    await proxy.settle()
    assert ((await proxy.get()).text, origin.count) == ("answer 2", 2)


async def test_nobody_waits_for_a_refresh_that_has_outlasted_max_wait(start, origin, clock):
    proxy = await start(max_wait="100s", stale_while_revalidate="10s")
    await proxy.fill()
    clock.advance(61)
    origin.hold()
    await proxy.get()
    await origin.has(2)
    clock.advance(100)
    assert (await proxy.get()).cache.endswith("stale-if-slow")


@on_stores("memcached")
async def test_max_wait_holds_while_another_node_fetches(start, origin, clock):
    one, two = await start(max_wait="20ms"), await start(max_wait="20ms")
    await one.fill()
    clock.advance(PAST_THE_WINDOW)
    origin.hold()
    await one.get()
    await origin.has(2)
    assert (await two.get()).text == "answer 1"
    origin.release()
    await one.settle()
    assert ((await two.get()).text, origin.count) == ("answer 2", 2)


@pytest.mark.parametrize(
    ("answer", "asked", "later"),
    [
        ({}, {}, 3661),
        ({"cache_control": "max-age=60, must-revalidate"}, {}, PAST_THE_WINDOW),
        ({}, {"cache_control": "no-cache"}, PAST_THE_WINDOW),
        ({}, {"authorization": "Bearer a"}, PAST_THE_WINDOW),
    ],
)
async def test_max_wait_gives_no_copy_that_is_not_allowed(
    start, origin, clock, answer, asked, later
):
    proxy = await start(max_wait=0, client_cache_control=True)
    origin.answers(**answer)
    await proxy.fill()
    clock.advance(later)
    assert (await proxy.get(**asked)).text == "answer 2"


async def test_copy_that_is_purged_during_the_wait_is_not_given(start, origin, clock):
    proxy = await start(max_wait="1s")
    await proxy.fill()
    clock.advance(PAST_THE_WINDOW)
    origin.hold()
    waiting = proxy.begin()
    await origin.has(2)
    await proxy.purge(url="http://site.test/")
    (flight,) = proxy.app.flights
    await until(lambda: flight.is_overdue)
    origin.release()
    assert (await waiting).text != "answer 1"


@pytest.mark.parametrize(("settings", "status"), [({}, 202), ({"max_wait": 0}, 200)])
async def test_accepting_route_never_waits_for_an_expired_copy(
    start, origin, clock, settings, status
):
    proxy = await start(on_miss="accept", **settings)
    await proxy.fill()
    clock.advance(PAST_THE_WINDOW)
    origin.hold()
    assert (await proxy.get()).status == status


async def test_poller_gets_the_old_copy_if_the_fetch_fails(start, origin, clock):
    proxy = await start(on_miss="accept")
    await proxy.fill()
    clock.advance(PAST_THE_WINDOW)
    origin.answers(status=500)
    assert (await proxy.fill()).status == 202
    for pause in (0, 5):
        clock.advance(pause)
        assert (await proxy.get()).text == "answer 1"


async def test_nobody_waits_for_a_page_that_is_known_to_hang(start, origin, clock):
    proxy = await start(origin_timeout="300ms")
    await proxy.fill()
    clock.advance(PAST_THE_WINDOW)
    origin.hold()
    assert (await proxy.fill()).cache.startswith("fwd=stale")
    clock.advance(200)
    assert (await proxy.fill()).cache.startswith("hit")
    origin.release()
    clock.advance(200)
    assert (await proxy.fill()).text == "answer 1"
    assert (await proxy.get()).cache == "hit; ttl=60"


@pytest.mark.parametrize("prefer", ["", "respond-async"])
async def test_unsent_fetch_is_dropped_when_its_last_client_leaves(start, origin, prefer):
    proxy = await start(max_concurrency=1)
    origin.hold()
    wires = [await proxy.connect() for _ in range(4)]
    for number, (wire, path) in enumerate(zip(wires, b"abcc", strict=True), 1):
        wire.send(b"GET /%c HTTP/1.1\r\nHost: site.test\r\n\r\n" % path)
        await proxy.has_waiters(number)
    if prefer:
        assert (await proxy.get("/b", prefer=prefer)).status == 202
    for wire in wires[:3]:
        wire.close()
    await until(lambda: proxy.waiters == 1)
    origin.release()
    assert (await wires[3].response()).status == 200
    await proxy.settle()
    assert origin.targets == ["/a", *["/b"] * bool(prefer), "/c"]
    await proxy.logs("fetch-dropped", count=not prefer)


async def test_each_wait_is_counted_with_its_cause(start, origin, clock):
    proxy = await start(store={"memory": "256KiB"})
    origin.script(lambda exchange: exchange.reply("x" * 20000, vary="X-Size"))
    origin.hold()
    burst = proxy.burst(3)
    await proxy.has_waiters(3)
    origin.release()
    await burst
    await proxy.get()
    await proxy.fill(x_size="large")
    await proxy.get("/form", method="POST")
    assert await waits(proxy) == {"first": 3, "variant": 1, "pass": 1}
    await proxy.purge(url="http://site.test/")
    await proxy.fill()
    clock.advance(PAST_THE_WINDOW)
    await proxy.fill()
    assert await waits(proxy) == {"first": 3, "variant": 1, "pass": 1, "purged": 1, "expired": 1}
    for number in [*range(30)] * 2:
        await proxy.fill(f"/{number}")
    counted = await waits(proxy)
    assert counted["first"] == 33
    assert counted["evicted"] == origin.count - 35 > 10


@on_stores("sqlite")
async def test_202_and_a_purge_on_another_node_are_counted(start):
    one = await start(on_miss="accept")
    await one.fill()
    await one.purge(url="http://site.test/")
    two = await start(on_miss="accept")
    assert (await two.get()).status == 202
    assert (await waits(one), await waits(two)) == ({"first": 1}, {"purged": 1})


@pytest.mark.parametrize(
    ("setting", "way_out"),
    [
        ('stale_while_revalidate = "1h"', "set a longer stale_if_error"),
        ('origin_timeout = "1s"', "shorter than origin_timeout"),
        ("cache = false", "remove it"),
    ],
)
def test_max_wait_that_can_never_apply_is_refused(setting, way_out):
    route = '[[route]]\norigin = "http://127.0.0.1:1"\n'
    wait, other = 'max_wait = "1s"\n', route + 'path = "/other"\n'
    for text in (f"{route}{wait}{setting}\n{other}{wait}", f"[defaults]\n{wait}{route}{setting}"):
        with pytest.raises(ConfigError, match=f"max_wait: .*{way_out}"):
            config_of(text)
    assert config_of(f"[defaults]\n{wait}{route}{setting}\n{other}")


async def test_max_wait_holds_for_a_range_of_an_answer_that_must_flow(start, origin, clock):
    proxy = await start(max_wait="200ms")
    await proxy.fill()
    clock.advance(PAST_THE_WINDOW)

    @origin.script
    async def _(exchange):
        exchange.head(transfer_encoding="chunked", content_type="video/mp4")
        await exchange.chunk(b"new ")
        await asyncio.Event().wait()

    assert (await proxy.get(range="bytes=0-")).text == "answer 1"


async def test_max_wait_spares_a_follower_from_asking_again(start, origin, clock):
    proxy = await start(max_wait="30s")
    await proxy.fill()
    clock.advance(PAST_THE_WINDOW)
    origin.answers(status=400)
    origin.hold()
    burst = proxy.burst(2)
    await proxy.has_waiters(2)
    origin.release()
    assert (sorted(answer.status for answer in await burst), origin.count) == ([200, 400], 2)


@on_stores("sqlite")
async def test_nobody_waits_for_another_nodes_overdue_fetch(start, origin, clock):
    one, two = await start(max_wait="100s"), await start(max_wait="100s")
    await one.fill()
    clock.advance(PAST_THE_WINDOW)
    origin.hold()
    one.begin()
    await origin.has(2)
    clock.advance(100)
    async with asyncio.timeout(50):
        assert (await two.get()).cache.endswith("stale-if-slow")


@on_stores("memcached")
async def test_stop_does_not_wait_for_a_refresh_that_has_no_turn_yet(start, origin, clock):
    proxy = await start(ttl="1s", max_rate="1/m", server={"shutdown_timeout": "100s"})
    await proxy.fill()
    clock.advance(2)
    await proxy.get()
    await until(lambda: proxy.metric('origin_requests{state="waiting"}'))
    async with asyncio.timeout(30):
        await proxy.app.stop()
    await proxy.logs("fetch-dropped")
    assert origin.count == 1
