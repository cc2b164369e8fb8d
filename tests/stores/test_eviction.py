"""What makes way in a full cache: whatever spares the least waiting for its room."""

import asyncio
import os
import random
import subprocess
import sys
from contextlib import closing

import pytest

from swrproxy import limits
from swrproxy.disk.folder import Folder
from swrproxy.stores.bounded import Bounded
from swrproxy.stores.memory import MemoryStore
from swrproxy.stores.sqlite import SqliteStore
from tests.harness import on_stores, released
from tests.harness.wire import request_bytes

CHEAP, DEAR = 1e-7, 1e-4
WAYS = ("slow-head", "slow-body", "renewed", "varying")
REPORTS = [f"/{way}/{number}" for way in WAYS for number in range(5)]


class Site:
    """Its reports take 2 s, in one way or another. Its other answers, and its 304s, take 5 ms."""

    def __init__(self, origin, clock, size):
        self.origin, self.clock, self.body = origin, clock, bytes(size)
        self.head_has_arrived = asyncio.Event()
        origin.script(self.answer)

    async def answer(self, exchange):
        way = exchange.target.split("/")[1]
        headers = {"renewed": {"ETag": '"1"'}, "varying": {"Vary": "Accept-Language"}}.get(way, {})
        self.clock.advance(0.005)
        if "If-None-Match" in exchange.headers:
            return exchange.reply(status=304, headers=headers)
        if way == "slow-body":
            exchange.head(content_length=len(self.body))
            exchange.writer.write(self.body[:-1])
            await self.head_has_arrived.wait()
            self.head_has_arrived.clear()
            self.clock.advance(2)
            return exchange.writer.write(self.body[-1:])
        self.clock.advance(0 if way == "cheap" else 2)
        exchange.reply(self.body, headers=headers)

    async def make_reports(self, proxy):
        wire = await proxy.connect()
        for target in REPORTS:
            wire.send(request_bytes(target))
            head = await wire.head()
            if "slow-body" in target:
                self.head_has_arrived.set()
            await wire.rest(head)
            await proxy.settle()
        for target in (target for target in REPORTS if "renewed" in target):
            await proxy.purge(url=target, soft=True)
            await proxy.fill(target)
            assert "If-None-Match" in self.origin.last.headers

    async def flood(self, proxy, size):
        wire = await proxy.connect()
        for number in range(size // len(self.body)):
            await wire.ask(f"/cheap/{number}")
        await proxy.settle()

    async def lost_by(self, proxy):
        targets = (*REPORTS, "/cheap/0")
        return [each for each in targets if not (await proxy.get(each)).cache.startswith("hit")]


async def test_reports_outlast_a_flood_in_memory(start, origin, clock):
    proxy, site = await start(ttl="1h", store={"memory": "2MiB"}), Site(origin, clock, 60_000)
    await site.make_reports(proxy)
    await site.flood(proxy, 20 * limits.MIB)
    assert await site.lost_by(proxy) == ["/cheap/0"]


@on_stores("sqlite")
async def test_reports_outlast_a_flood_in_sqlite(start, origin, clock):
    settings, site = {"ttl": "1h", "store": {"max_size": "4MiB"}}, Site(origin, clock, 130_000)
    await site.make_reports(proxy := await start(**settings))
    await site.flood(proxy, 32 * limits.MIB)
    assert await site.lost_by(await start(**settings)) == ["/cheap/0"]


async def test_reports_outlast_a_flood_in_slices(start, origin, clock, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "SLICE", 512 * limits.KIB)
    store, site = {"disk": tmp_path / "disk", "disk_size": "32MiB"}, Site(origin, clock, 600_000)
    await site.make_reports(proxy := await start(ttl="1h", max_object_size="1KB", store=store))
    await site.flood(proxy, 100 * limits.MIB)
    await proxy.stop()
    later = await start(ttl="1h", max_object_size="1KB", store=store)
    assert await site.lost_by(later) == ["/cheap/0"]


async def test_hits_in_any_lane_keep_a_page_among_others_as_cheap(start, origin, clock):
    proxy, site = await start(ttl="1h", store={"memory": "1MiB"}), Site(origin, clock, 30_000)
    wire = await proxy.connect()
    for number in range(150):
        await wire.ask("/cheap/popular")
        await wire.ask(f"/cheap/{number}")
    assert origin.count == 151 and await proxy.metric("memory_bytes") < 40 * len(site.body)


async def test_dear_copies_make_way_once_everything_is_purged(start, origin, clock):
    proxy, site = await start(ttl="1h", store={"memory": "1MiB"}), Site(origin, clock, 45_000)
    await site.make_reports(proxy)
    await proxy.purge(all=True)
    for _ in range(4):
        asked = origin.count
        await site.flood(proxy, 15 * len(site.body))
    assert origin.count == asked


@pytest.fixture(params=["memory", "sqlite"])
async def small_store(request, tmp_path):
    is_file = request.param == "sqlite"
    store = SqliteStore(f"{tmp_path}/a.db", limits.MIB) if is_file else MemoryStore(limits.MIB)
    yield store
    await store.close()


async def fill(store, name, count, worth):
    keys = [f"{name}{number}" for number in range(count)]
    for key in keys:
        await store.set(key, bytes(30_000), 60, worth)
    return keys


async def test_store_keeps_its_leases_and_its_dear_values(small_store):
    assert await small_store.swap("lease", None, b"mine", 60)
    await fill(small_store, "fairly dear", 100, DEAR / 20)
    dear = await fill(small_store, "dear", 20, DEAR)
    await fill(small_store, "cheap", 200, CHEAP)
    assert all(await small_store.get(["lease", *dear]))


async def test_cheap_value_stays_long_enough_to_be_read_among_dear_ones(small_store):
    await fill(small_store, "dear", 50, DEAR)
    assert all(await small_store.get(await fill(small_store, "piece", 3, CHEAP)))


def ask_for(table, keys, worth):
    """Returns the hits."""
    return sum(bool(table.get(key)) or not table.put(key, "page", 10, worth) for key in keys)


def test_crawl_does_not_flush_popular_keys():
    table = Bounded(1000)
    ask_for(table, [number // 2 for number in range(100)], CHEAP)
    ask_for(table, range(1000, 20_000), CHEAP)
    assert all(table.get(popular) for popular in range(50))


def test_cheap_keys_in_steady_use_outlast_a_crawl_of_dear_ones_and_no_longer():
    table, busy = Bounded(1000), range(30)
    ask_for(table, [number // 3 for number in range(90)], CHEAP)
    for start in range(1000, 20_000, 20):
        ask_for(table, range(start, start + 20), DEAR)
        assert ask_for(table, busy, CHEAP) == 30
    ask_for(table, range(20_000, 21_000), DEAR)
    assert not any(table.peek(key) for key in busy)


def test_dear_keys_that_nobody_uses_make_way_in_the_end():
    table, chance = Bounded(1000), random.Random(1)
    ask_for(table, range(60), 100 * CHEAP)
    ask_for(table, chance.choices(range(100, 180), k=10_000), CHEAP)
    assert ask_for(table, range(100, 180), CHEAP) == 80


@pytest.mark.parametrize("seed", range(3))
def test_table_keeps_count_whatever_is_done_to_it(seed):
    chance, table, held = random.Random(seed), Bounded(5000, lambda size: size % 7 == 0), {}
    table.on_removal = lambda key, _: held.pop(key)
    for _ in range(5000):
        key, size = chance.randrange(300), chance.choice((1, 1, 1, 10, 300)) * chance.randint(1, 10)
        if (draw := chance.random()) < 0.1:
            table.delete(key)
        elif draw < 0.5:
            assert table.get(key) == held.get(key)
        elif table.put(key, size, size, 10 ** chance.uniform(-9, 0)):
            held[key] = size
        assert table.size == sum(held.values()) <= 5000 and len(table) == len(held)


RELEASED_NODE = """
import asyncio, pathlib, sys
from swrproxy.disk.folder import Folder
from swrproxy.stores.sqlite import SqliteStore

async def main(home):
    store, folder = SqliteStore(f"{home}/a.db", 2**20), Folder(home, 2**20)
    for line in sys.stdin:
        for name in line.split():
            await store.set(name, bytes(30_000), 60)
            (claim := folder.claim(name, 30_000)).write(bytes(30_000))
            folder.finish(claim)
        print(flush=True)

asyncio.run(main(pathlib.Path(sys.argv[1])))
"""


@pytest.mark.timeout(400)
async def test_released_node_and_this_one_evict_from_the_same_files(tmp_path):
    def names(start, count):
        return [f"{number:032x}-0" for number in range(start, start + count)]

    def released_node_writes(keys):
        print(*keys, file=old.stdin, flush=True)
        assert old.stdout.readline() == "\n"

    async def write(keys, worth):
        for key in keys:
            await store.set(key, bytes(30_000), 60, worth)
            (claim := folder.claim(key, 30_000)).write(bytes(30_000))
            folder.finish(claim, worth)

    async def held(keys):
        return sum(map(bool, await store.get(keys))), folder.count(keys)

    command, pipe = (sys.executable, "-c", RELEASED_NODE, tmp_path), subprocess.PIPE
    environment, store = os.environ | released.install(), SqliteStore(f"{tmp_path}/a.db", 2**20)
    with (
        subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=environment) as old,
        closing(Folder(tmp_path, 2**20)) as folder,
    ):
        released_node_writes(first := names(0, 10))
        await write(dear := names(100, 10), DEAR)
        assert await held(first + dear) == (20, 20)
        released_node_writes(second := names(200, 5))
        await write(names(300, 200), CHEAP * 10)
        assert (await held(dear), await held(first + second)) == ((10, 10), (0, 0))
        released_node_writes(third := names(600, 50))
        await write(last := names(700, 3), CHEAP)
        assert await held(third[-10:] + last) == (13, 13)
        assert max((await store.usage()).size, folder.tidy(())[0]) <= 2**20
    await store.close()
