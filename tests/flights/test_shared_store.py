"""Several nodes on one store, and a store that loses things or goes away."""

import asyncio
import itertools
import os
import random
import re
import time
from urllib.parse import unquote

import pytest

from swrproxy import limits
from tests.harness import on_shared_stores, on_stores
from tests.harness.wire import request_bytes, until


def memcached_keys(server, store):
    """Keys and their expiries."""
    found = re.findall(r"key=(\S+) exp=(\d+)", server.say("lru_crawler metadump hash"))
    return {
        unquote(key): int(expiry) for key, expiry in found if key.startswith(store["namespace"])
    }


@on_stores("memcached")
async def test_memcached_holds_a_fresh_key_and_a_longer_lived_stale_key(proxy, memcached, store):
    await proxy.fill()
    keys = memcached_keys(memcached, store)
    (fresh,), (stale,) = (
        [keys[key] for key in keys if key.endswith(end)] for end in (":fresh", ":stale")
    )
    assert stale - fresh == pytest.approx(3600, abs=2)
    assert sum(":body:" in key for key in keys) == 1


@on_stores("memcached")
async def test_dropping_the_fresh_key_is_a_soft_purge(start, memcached, store):
    await (await start()).fill()
    (fresh,) = (key for key in memcached_keys(memcached, store) if key.endswith(":fresh"))
    memcached.say(f"delete {fresh}", b"\r\n")
    other = await start()
    assert (await other.fill()).cache == "hit; ttl=-1"
    assert (await other.get()).text == "answer 2"


@on_stores("memcached", "two-memcached", "redis", "cluster", "sqlite")
async def test_large_body_long_url_and_long_lifetime_hit_after_a_restart(start, origin, clock):
    body, target = os.urandom(3_000_000), "/" + "é %".encode().hex() * 256
    origin.answers(body)
    proxy = await start(ttl="40d")
    await proxy.fill(target)
    await proxy.stop()
    clock.advance(39 * 86400)
    answers = await (await start(ttl="40d")).burst(5, target)
    assert {(answer.cache, answer.body == body) for answer in answers} == {("hit; ttl=86400", True)}


@on_stores("memcached")
@pytest.mark.parametrize("piece", [":body:.*:1$", ":stale$"])
@pytest.mark.parametrize("harm", ["delete {}", "set {} 0 60 3\r\nbad", "append {} 0 60 1\r\nx"])
async def test_lost_or_damaged_piece_is_a_miss_that_repairs_it(
    start, origin, memcached, store, piece, harm
):
    origin.answers(body := os.urandom(1_200_000), etag='"1"')
    await (await start()).fill()
    (key,) = (key for key in memcached_keys(memcached, store) if re.search(piece, key))
    memcached.say(harm.format(key), b"\r\n")
    for cache in ("fwd=uri-miss; stored", "hit; ttl=60"):
        answer = await (await start()).fill()
        assert (answer.cache, answer.body == body) == (cache, True)


@on_shared_stores
async def test_stale_memory_copy_looks_in_the_store_before_the_origin(start, origin, clock):
    one, two, three = [await start() for _ in range(3)]
    for node in (one, two, three):
        await node.fill()
    clock.advance(650)
    await one.fill()
    assert (await two.fill()).text == "answer 1"
    assert (await two.get()).text == "answer 2"
    clock.advance(20)
    assert (await three.get()).text == "answer 2"
    assert origin.count == 2


@on_shared_stores
async def test_variants_written_by_several_nodes_at_once_are_all_kept(start, origin):
    origin.script(lambda e: e.reply(e.headers["Accept-Language"], vary="Accept-Language"))
    nodes, languages = [await start() for _ in range(3)], [f"l{n}" for n in range(6)]
    asked = [
        (language, node.begin(accept_language=language)) for language in languages for node in nodes
    ]
    assert all([(await answer).text == language for language, answer in asked])
    for node in nodes:
        await node.settle()
    late = await start()
    assert (await late.explain("/", "Accept-Language: l0"))["variants"] == 6
    for language in languages:
        answer = await late.get(accept_language=language)
        assert (answer.text, answer.cache) == (language, "hit; ttl=60")


@on_stores("memcached")
@pytest.mark.parametrize("answer", [{"cache_control": "private"}, {"status": 500}])
async def test_waiter_on_another_node_learns_why_nothing_was_stored(start, origin, clock, answer):
    one, two = await start(), await start()
    origin.answers(**answer)
    origin.hold()
    first = one.begin()
    await origin.has(1)
    second = two.begin()
    await two.has_waiters(1)
    await asyncio.sleep(0.05)
    clock.advance(1)
    origin.release()
    assert (await first).text == "answer 1"
    assert (await second).text != "answer 1"
    assert (await second).status == answer.get("status", 200)


@on_stores("memcached")
async def test_page_that_turned_private_is_dropped_by_other_nodes(start, origin, clock):
    one, two = await start(), await start()
    for node in (one, two):
        await node.fill()
    clock.advance(61)
    origin.answers(cache_control="private")
    for node in (one, two):
        await node.fill()
    assert (await two.get()).text == "answer 3"


@on_stores("redis")
async def test_lease_is_renewed_while_a_long_fetch_runs(start, origin, monkeypatch):
    monkeypatch.setattr(limits, "LEASE_TIME", 1.0)
    nodes = [await start(), await start()]
    origin.hold()
    bursts = [node.burst(25) for node in nodes]
    await asyncio.sleep(3 * limits.LEASE_TIME)
    origin.release()
    assert {answer.text for burst in bursts for answer in await burst} == {"answer 1"}
    assert origin.count == 1


@pytest.mark.parametrize("kind", ["memcached", "redis"])
@pytest.mark.parametrize(("harm", "mend"), [("stop", "start"), ("freeze", "thaw")])
async def test_requests_go_on_through_a_store_outage_and_it_mends_itself(
    start, origin, own_server, kind, harm, mend
):
    server = own_server(kind)
    proxy = await start(store={"url": server.url}, max_concurrency=4)
    await proxy.fill("/before")
    getattr(server, harm)()
    assert {answer.text for answer in await proxy.burst(20, "/during")} == {"answer 2"}
    assert (await proxy.get("/before")).cache.startswith("hit")
    assert (await proxy.get("/during")).cache.startswith("hit")
    assert await proxy.metric("store_up") == 0
    ready = await proxy.admin("/readyz")
    assert (ready.status, ready.json["store"]) == (200, "down")

    getattr(server, mend)()
    await proxy.logs("store-up")
    causes = re.findall('ERROR store-down .* cause="(.*?)"', proxy.events)
    assert len(causes) in (1, 2)  # a connection may be cut before the next is refused
    assert not any(one in other for one, other in itertools.permutations(causes, 2))
    assert (await proxy.get("/before")).cache.startswith("hit")
    await proxy.fill("/after")
    assert (await (await start(store={"url": server.url})).get("/after")).cache.startswith("hit")


@pytest.mark.parametrize("failure", [lambda e: e.reply(status=500), lambda e: e.reset()])
async def test_copy_in_a_store_that_came_back_during_a_failed_fetch_is_served(
    start, origin, own_server, failure
):
    server = own_server("memcached")
    first, second = [await start(store={"url": server.url}) for _ in range(2)]
    await first.fill()
    server.freeze()
    origin.script(failure)
    origin.hold()
    asking = second.begin()
    await origin.has(2)
    server.thaw()
    await second.logs("store-up")
    origin.release()
    assert (await asking).text == "answer 1"


@on_stores("sqlite")
async def test_copy_found_after_a_failed_fetch_goes_only_to_waiters_of_its_variant(start, origin):
    one, two = await start(), await start()
    origin.hold()
    asking = []
    for language in ("en", "fr"):
        asking.append(two.begin(accept_language=language, cookie="flies=apart"))
        await two.has_waiters(len(asking))
    await origin.has(1)
    stored = asyncio.Event()

    @origin.script
    async def fails_the_first_at_last(exchange):
        if exchange.number == 1:
            await stored.wait()
            return exchange.reply(status=500, cache_control="no-store")
        if exchange.number == 2:
            return exchange.reply("en", vary="Accept-Language", cache_control="max-age=60")
        exchange.reply(status=500)

    origin.release()
    await one.fill(accept_language="en")
    stored.set()
    english, french = await asyncio.gather(*asking)
    assert (english.text, french.status) == ("en", 500)


@pytest.mark.parametrize("scheme", ["memcached", "redis"])
async def test_store_that_swallows_everything_from_the_start_is_loud(start, origins, scheme):
    firewall = await origins()
    proxy = await start(store={"url": f"{scheme}://127.0.0.1:{firewall.port}"})
    await proxy.logs("ERROR store-down")
    await proxy.fill()
    assert (await proxy.get()).cache.startswith("hit")
    assert await proxy.metric("store_errors_total") > 0


@pytest.mark.parametrize(
    ("kind", "options"), [("memcached", ("-m", 3, "-M")), ("redis", ("--maxmemory", "3mb"))]
)
async def test_full_store_is_reported_and_costs_no_request(
    start, origin, own_server, kind, options
):
    proxy = await start(store={"url": own_server(kind, *options).url})
    origin.answers(body := bytes(400_000))
    for number in range(15):
        assert (await proxy.fill(f"/{number}")).body == body
    assert (await proxy.get("/14")).cache.startswith("hit")
    await proxy.logs("store-full")
    assert proxy.events.count("ERROR") == 1
    assert await proxy.metric("store_up") == 0


async def test_one_dead_memcached_costs_only_its_share(start, own_server):
    servers = [own_server("memcached") for _ in range(2)]
    store = {"url": f"{servers[0].url},127.0.0.1:{servers[1].port}"}
    one, two = await start(store=store), await start(store=store)
    for number in range(40):
        await one.fill(f"/{number}")
    servers[1].stop()
    answers = [await two.get(f"/{number}") for number in range(40)]
    assert {answer.status for answer in answers} == {200}
    assert 5 < sum(answer.cache.startswith("hit") for answer in answers) < 35


@on_stores("sqlite")
async def test_sqlite_serves_only_whole_bodies_after_kill_9(launch, start, origin, clock):
    def body(target):
        return random.Random(target).randbytes(700_000)

    origin.script(lambda exchange: exchange.reply(body(exchange.target)))
    node = await launch(ttl="1h")

    async def write(lane):
        for number in range(100):
            await node.get(f"/{lane}/{number}")

    writers = asyncio.gather(*map(write, range(4)), return_exceptions=True)
    await origin.has(60)
    node.process.kill()
    await writers
    targets = origin.targets
    await origin.stop()
    clock.now = time.time()
    proxy = await start(ttl="1h")
    await proxy.admin("/mode", {"mode": "offline"})
    answers = {target: await proxy.get(target) for target in targets}
    served = {target: answer for target, answer in answers.items() if answer.status != 504}
    assert all(answer.body == body(target) for target, answer in served.items())
    assert set(targets[:4]) <= set(served)
    assert "store-down" not in proxy.events


@on_stores("memcached")
async def test_error_on_one_node_does_not_displace_the_variants_of_another(start, origin):
    origin.answers("good", vary="Accept-Language")
    await (await start()).fill(accept_language="en")
    origin.answers(status=503, cache_control="max-age=30")
    await (await start()).fill(accept_language="fr")
    assert (await (await start()).get(accept_language="en")).text == "good"


@on_stores("memcached")
async def test_node_that_has_waited_too_long_for_a_lease_fetches_for_itself(
    start, origin, monkeypatch
):
    monkeypatch.setattr(limits, "LEASE_TIME", 0.2)
    holder, impatient = await start(), await start(origin_timeout="1s")
    origin.script(lambda exchange: exchange.reply() if exchange.number > 1 else None)
    (await holder.connect()).send(request_bytes())
    await origin.has(1)
    assert (await impatient.get()).text == "answer 2"


@on_stores("memcached")
async def test_pause_of_the_proxy_is_not_taken_for_a_store_outage(proxy):
    async def answers_soon():
        await asyncio.sleep(0.05)
        await asyncio.sleep(0.05)
        return "answer"

    asking = asyncio.create_task(proxy.app.stores[0].run(answers_soon))
    await asyncio.sleep(0)
    time.sleep(1.2 * limits.STORE_TIME)
    assert await asking == "answer"


@on_stores("sqlite")
class TestCopyTooLargeForTheMemoryTier:
    BODY = bytes(600_000)

    @pytest.fixture
    async def proxy(self, start, origin):
        proxy = await start(store={"memory": "1MiB"})
        origin.answers(self.BODY, etag='"1"')
        await proxy.fill()
        return proxy

    async def test_it_is_revalidated(self, proxy, origin, clock):
        clock.advance(700)
        origin.answers(status=304)
        assert (await proxy.get()).body == self.BODY
        assert origin.last.headers["If-None-Match"] == '"1"'

    async def test_it_stands_in_for_a_cut_body(self, proxy, origin, clock):
        clock.advance(700)
        origin.script(lambda e: (e.head(content_length=9), e.writer.write(b"cut"), e.hang_up()))
        assert (await proxy.get()).body == self.BODY

    async def test_no_error_displaces_it(self, proxy, origin, clock):
        clock.advance(700)
        origin.answers(status=503, cache_control="max-age=30")
        assert [(await proxy.fill()).status for _ in range(2)] == [200, 200]

    async def test_it_goes_when_the_page_turns_private(self, proxy, origin, clock):
        clock.advance(70)
        origin.answers(status=403, cache_control="private")
        await proxy.fill()
        clock.advance(limits.MARKER_TIME + 1)
        assert (await proxy.get()).status == 403


@on_stores("sqlite")
async def test_full_buffers_on_one_node_fail_no_request_on_another(
    start, origin, clock, monkeypatch
):
    one, two = await start(), await start()
    origin.answers(body := bytes(2_000_000))
    await one.fill()
    clock.advance(700)
    monkeypatch.setattr(limits, "FLIGHT_BYTES", 1000)
    for node in (one, two):
        assert (await node.fill()).body == body


@on_stores("redis")
async def test_next_request_gets_what_another_process_has_refreshed(start, origin, clock):
    one, two = await start(), await start()
    await one.fill()
    await two.fill()
    clock.advance(61)
    origin.hold()
    await one.get()
    await origin.has(2)
    assert (await two.fill()).text == "answer 1"
    origin.release()
    await one.settle()
    clock.advance(2)
    assert (await two.get()).text == "answer 2"


@on_stores("redis")
async def test_next_request_gets_what_a_queue_worker_has_refreshed(launch, origin):
    proxy = await launch(refresh="queue")
    worker = await launch("worker", refresh="queue")
    await until(lambda: proxy.metric("queue_workers"))
    await proxy.get()
    await proxy.purge(all=True, soft=True)
    assert (await proxy.get()).text == "answer 1"
    await worker.logs("refresh-succeeded")
    await asyncio.sleep(1)
    assert (await proxy.get()).text == "answer 2"
