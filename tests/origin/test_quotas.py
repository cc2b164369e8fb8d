"""`max_rate` is a promise, and a 429 pauses a route."""

import asyncio
import random

import pytest

from swrproxy.config import units
from swrproxy.config.conflicts import warnings
from swrproxy.origin.quota import Quota
from swrproxy.stores.contract import StoreError
from swrproxy.tasks import Tasks
from tests.harness import on_shared_stores, on_stores, seeds
from tests.harness.nodes import config_of
from tests.harness.servers import free_port
from tests.harness.wire import until


class TimedStore:
    """Its values expire by the test's clock, and other tasks run between any two of its calls."""

    def __init__(self, clock):
        self.values, self.calls, self.is_down, self._clock = {}, 0, False, clock

    async def _call(self):
        self.calls += 1
        await asyncio.sleep(0)
        if self.is_down:
            raise StoreError
        self.values = {key: held for key, held in self.values.items() if held[1] > self._clock()}

    async def get(self, keys):
        await self._call()
        return [self.values.get(key, [None])[0] for key in keys]

    async def swap(self, key, old, new, seconds):
        await self._call()
        if is_same := self.values.get(key, [None])[0] == old:
            self.values[key] = new, self._clock() + seconds
        return is_same


def quota_on(store, rate, clock, workers=1, tasks=None):
    return Quota(units.rate(rate), store, "name", workers, tasks or Tasks(), clock)


async def turn_of(quota):
    if quota.wait or not await quota.take(0):
        return None
    return quota.claim()


@pytest.mark.parametrize("rate", ["1/s", "10/m", "128/h", "150/d"])
@pytest.mark.parametrize("seed", seeds(4))
async def test_no_window_holds_more_than_the_rate(clock, rate, seed):
    """Two nodes race, restart, give turns back, and use others long after they took them."""
    chance, store, tasks, most = random.Random(seed), TimedStore(clock), Tasks(), units.rate(rate)
    nodes = [quota_on(store, rate, clock, tasks=tasks) for _ in range(2)]
    sent, held = [], []

    async def ask(node):
        if (turn := await turn_of(node)) is not None:
            held.append((node, turn))
        while held and chance.random() < 0.8:
            owner, turn = held.pop(chance.randrange(len(held)))
            if chance.random() < 0.1:
                owner.give_back(turn)
            elif await owner.use(turn):
                sent.append(clock())

    for _ in range(max(300, 5 * most.count)):
        await asyncio.gather(*map(ask, nodes))
        await tasks.wait()
        if chance.random() < 0.02:
            nodes[chance.randrange(2)] = quota_on(store, rate, clock, tasks=tasks)
        share = most.seconds / most.count
        clock.advance(chance.choice((0, 0, share / 50, share, nodes[0].wait)))
        clock.advance(most.seconds * chance.random() * (chance.random() < 0.003))

    assert len(sent) > 2 * most.count
    spans = [last - first for first, last in zip(sent, sent[most.count :], strict=False)]
    assert most.seconds < min(spans) < 1.1 * most.seconds  # and no stricter than it need be


async def test_daily_quota_has_a_small_record_and_two_calls_for_a_turn(clock):
    store = TimedStore(clock)
    quota = quota_on(store, "100000/d", clock)
    for _ in range(1500):
        clock.advance(100)
        assert await turn_of(quota)
    ((record, _),) = store.values.values()
    assert (len(record) < 2000, store.calls) == (True, 2 * 1500)


@pytest.mark.parametrize(("workers", "allowed"), [(1, 6), (3, 2)])
async def test_losing_the_store_frees_no_turn_and_its_return_forgets_none(clock, workers, allowed):
    store = TimedStore(clock)
    quota = quota_on(store, "12/h", clock, workers)
    assert all([await turn_of(quota) for _ in range(6)])
    store.is_down = True
    assert sum([bool(await turn_of(quota)) for _ in range(9)]) == allowed
    store.is_down, store.values = False, {}
    clock.advance(2)
    await quota.look_again()
    other = quota_on(store, "12/h", clock)
    assert sum([bool(await turn_of(other)) for _ in range(9)]) == 6 - allowed


async def retry_after(proxy, method="GET"):
    refused = await proxy.get("/refused", method)
    assert (refused.status, refused.cache.split("=")[-1]) == (503, "origin-rate")
    return int(refused.headers["Retry-After"])


@on_shared_stores
async def test_spent_quota_holds_on_other_nodes_and_after_a_restart(start, origin, clock):
    nodes = [await start(max_rate="10/d") for _ in range(2)]
    answers = await asyncio.gather(*(nodes[n % 2].get(f"/{n}") for n in range(30)))
    assert sorted(answer.status for answer in answers) == [200] * 10 + [503] * 20
    for node in nodes:
        await node.stop()
    clock.advance(80_000)
    again = await start(max_rate="10/d")
    assert [await retry_after(again, method) for method in ("GET", "GET", "POST")] == [6401] * 3
    assert origin.count == 10
    clock.advance(6401)
    assert (await again.get()).status == 200


async def test_only_those_wait_whose_turn_can_come_in_time(start, origin, clock):
    proxy = await start(max_rate="2/m", origin_timeout="100s")
    asking = [proxy.begin(f"/{number}") for number in range(7)]
    await until(lambda: sum(task.done() for task in asking) == 5)
    assert sorted(task.result().status for task in asking if task.done()) == [200] * 2 + [503] * 3
    assert await retry_after(proxy) == 121
    clock.advance(61)
    assert [each.status for each in await asyncio.gather(*asking)].count(200) == origin.count == 4


async def test_failover_and_redirects_each_cost_a_turn(start, origin, origins):
    failing = await origins()
    failing.answers(status=503)
    origin.script(lambda e: e.reply(status=302, location="/b") if e.target == "/a" else e.reply())
    proxy = await start(
        origin=[failing.url, origin.url], follow_redirects=["127.0.0.1"], max_rate="4/d"
    )
    assert [(await proxy.get(target)).status for target in ("/a", "/c")] == [200, 503]
    assert (failing.targets, origin.targets) == (["/a", "/c"], ["/a", "/b"])


async def test_request_that_is_repeated_on_a_new_connection_costs_a_turn(start, origin):
    proxy = await start(max_rate="2/d")
    await proxy.get("/first")
    origin.script(lambda e: e.hang_up())
    assert (await proxy.get("/second")).cache.endswith("origin-rate") and origin.count == 2


@on_stores("memory", "sqlite")
async def test_origin_that_cannot_be_reached_costs_no_turn(start, origins):
    proxy = await start(origin=f"http://127.0.0.1:{(port := free_port())}", max_rate="2/d")
    for number in range(4):
        assert (await proxy.get(f"/{number}")).status == 502
    await origins(port=port)
    assert [(await proxy.get(f"/new{number}")).status for number in range(3)] == [200, 200, 503]


@on_stores("redis")
@pytest.mark.parametrize("own", [{"max_rate": "100/s"}, {"origin_headers": {"X-Api-Key": "k"}}])
async def test_429_pauses_the_route_on_all_nodes(start, origin, clock, own):
    routes = [own, {"path": "/other"} | own]
    one, other = [await start(routes=routes, stale_while_revalidate=0) for _ in range(2)]
    await other.fill("/old")
    clock.advance(61)
    origin.answers(status=429, retry_after=300)
    assert (await one.get("/a")).status == 429
    origin.answers()
    assert (await other.get("/old")).cache.endswith("stale-if-limited")
    assert (await retry_after(other), origin.count) == (300, 2)
    assert (await other.get("/other")).status == 200
    clock.advance(250)
    waiting = other.begin("/b")
    await until(lambda: other.metric('origin_requests{state="waiting"'))
    assert origin.count == 3
    clock.advance(50)
    assert (await waiting).status == 200
    await one.logs("origin-paused")


@on_stores("redis")
@pytest.mark.parametrize(("rate", "status"), [("2/m", 200), ("100/m", 429)])
async def test_client_with_a_copy_does_not_wait_for_what_another_node_spent(
    start, origin, clock, rate, status
):
    one, other = [await start(max_rate=rate, ttl="5s", stale_while_revalidate=0) for _ in range(2)]
    await other.fill("/old")
    clock.advance(6)
    origin.answers(status=status, retry_after=30)
    await one.get("/a")
    assert (await other.get("/old")).cache.endswith("stale-if-limited")


async def test_429_stops_those_who_already_wait_for_a_slot(start, origin):
    proxy = await start(max_rate="100/s", max_concurrency=1)
    origin.answers(status=429, retry_after=300)
    origin.hold()
    asking = [proxy.begin(f"/{number}") for number in range(4)]
    await proxy.has_waiters(4)
    origin.release()
    assert sorted(each.status for each in await asyncio.gather(*asking)) == [429, 503, 503, 503]
    assert origin.count == 1


@pytest.mark.parametrize(
    ("settings", "headers"),
    [({"origin_headers": {"Accept": "a/b"}}, {}), ({"max_rate": "9/s"}, {"authorization": "ann"})],
)
async def test_429_that_is_not_about_the_proxy_pauses_nobody(start, origin, settings, headers):
    proxy = await start(**settings)
    origin.answers(status=429, retry_after=300)
    await proxy.get("/a", **headers)
    origin.answers()
    assert (await proxy.get("/b")).status == 200


@pytest.mark.parametrize(
    ("rate", "table", "count"),
    [("9/d", {}, 1), ("9/s", {}, 0), ("9/d", {"disk": "d"}, 0), ("9/d", {"url": "redis://a"}, 0)],
)
def test_check_warns_if_a_restart_would_forget_the_quota(configure, rate, table, count):
    said = list(warnings(config_of(configure(max_rate=rate, store=table))))
    assert len(said) == count and all("a restart forgets" in each for each in said)
