"""Real processes: nodes, workers, signals and the refresh queue."""

import asyncio
import json
import os
import signal
import time
from collections import Counter
from pathlib import Path

import pytest

from swrproxy import limits
from tests.harness import on_stores, released
from tests.harness.nodes import launcher, run
from tests.harness.servers import freeze
from tests.harness.wire import Wire, request_bytes, until


async def answers_with(node, text, target="/", timeout=20):
    async def does():
        return (await node.get(target)).text == text

    await until(does, timeout)


@on_stores("memcached", "redis", "sqlite", "cluster")
async def test_four_nodes_ask_the_origin_once_per_key_cold_and_per_expiry(launch, origin):
    nodes = await asyncio.gather(*(launch(server={"access_log": "off"}) for _ in range(4)))
    keys = [f"/{number}" for number in range(10)]

    def everyone():
        return asyncio.gather(*(node.burst(25, key) for node in nodes for key in keys))

    async def all_have(text):
        return {(await node.get(key)).text for node in nodes for key in keys} == {text}

    async def all_wait():
        return (
            sum([f["waiters"] for node in nodes for f in (await node.stats())["flights"]]) == 1000
        )

    origin.answers("first", cache_control="max-age=2")
    origin.hold()
    cold = everyone()
    await until(all_wait)
    origin.release()
    answers = [answer.text for burst in await cold for answer in burst]
    origin.hold()
    assert (answers, Counter(origin.targets)) == (["first"] * 1000, dict.fromkeys(keys, 1))

    await asyncio.sleep(2.1)
    origin.answers("second")
    assert [answer.text for burst in await everyone() for answer in burst] == ["first"] * 1000
    origin.release()
    await until(lambda: all_have("second"))
    assert Counter(origin.targets) == dict.fromkeys(keys, 2)


@on_stores("memcached")
async def test_purge_and_invalidation_reach_another_node_within_a_second(launch):
    one, two = await asyncio.gather(launch(), launch())
    await two.get()
    await one.purge(all=True)
    await answers_with(two, "answer 2", timeout=1)
    await one.get(method="PUT")
    await answers_with(two, "answer 4", timeout=1)


@on_stores("memcached")
async def test_another_node_takes_over_from_a_killed_lease_holder(launch, origin):
    one, two = await asyncio.gather(launch(), launch())
    origin.hold()
    (await one.connect()).send(request_bytes())
    await origin.has(1)
    waiting = two.begin()
    one.process.kill()
    origin.release()
    assert (await asyncio.wait_for(waiting, 10)).text == "answer 2"


@on_stores("redis")
async def test_holder_that_was_paused_past_its_lease_overwrites_nothing(launch, origin):
    one, two = await asyncio.gather(launch(), launch())
    origin.hold()
    late = one.begin()
    await origin.has(1)
    freeze(one.process)
    origin.release()
    assert (await asyncio.wait_for(two.get(), 10)).text == "answer 2"

    async def has_stored_it():
        return not (await two.stats())["flights"]

    await until(has_stored_it)
    one.signal(signal.SIGCONT)
    assert (await late).text == "answer 1"
    await answers_with(one, "answer 2")
    assert (await (await launch()).get()).text == "answer 2"


@on_stores("redis")
@pytest.mark.parametrize("workers", [1, 2])
async def test_sigterm_during_a_fetch_serves_the_client_and_releases_leases(
    launch, origin, redis, store, workers
):
    node = await launch(server={"workers": workers, "shutdown_timeout": "3s"}, on_miss="accept")
    finish = asyncio.Event()

    @origin.script
    async def _(exchange):
        await (finish if exchange.target == "/" else asyncio.Event()).wait()
        exchange.reply("done")

    idle, waiting = await node.connect(), node.begin(prefer="wait=60")
    assert (await node.get("/never-ends")).status == 202
    await origin.has(2)
    leases = f"KEYS {store['namespace']}*lease*"
    assert redis.say(leases, b"\r\n").startswith("*2")
    node.signal(signal.SIGTERM)
    assert await idle.is_closed()
    await until(lambda: is_draining(node))
    finish.set()
    assert ((await waiting).text, (await waiting).headers["Connection"]) == ("done", "close")
    assert await node.exit_code(3) == 0
    assert redis.say(leases, b"\r\n") == "*0\r\n"


async def is_draining(node):
    return (await node.admin("/readyz")).status == 503


async def test_sigterm_does_not_wait_for_an_event_stream(launch, origin):
    node = await launch()
    origin.script(lambda exchange: exchange.head(content_type="text/event-stream"))
    wire = await node.connect()
    wire.send(request_bytes())
    await wire.head()
    node.signal(signal.SIGTERM)
    assert await node.exit_code(5) == 0


@pytest.mark.parametrize("workers", [1, 2])
async def test_reload_keeps_the_cache_and_a_broken_file_keeps_the_settings(
    launch, configure, workers
):
    server = {"workers": workers}
    node = await launch(server=server)
    await node.get()
    routes = [{}, {"path": "/live", "cache": False}]
    await node.reload(configure(server=server, routes=routes, store={"memory": "1GiB"}))
    assert "restart-needed settings=store.memory" in node.events
    await node.reload(configure(server=server, ttl="soon"))
    assert "reload-failed" in node.events
    assert "[defaults]: ttl: 'soon' is not a duration" in node.events
    for pid in node.workers:  # their successors must not read the broken file either
        os.kill(pid, signal.SIGKILL)
    for _ in range(5):
        assert (await node.get()).text == "answer 1"
        assert (await node.get("/live")).cache.endswith("cache-off")
    assert await node.metric('reloads_total{result="failed"}') == 1


@pytest.mark.parametrize("workers", [1, 2])
async def test_twenty_reloads_under_load_fail_no_request(launch, configure, origin, workers):
    server, done = {"workers": workers, "access_log": "off"}, asyncio.Event()
    origin.script(lambda exchange: exchange.reply(exchange.target))
    node = await launch(server=server)

    async def load(target, method):
        wire, count = await node.connect(), 0
        while not done.is_set():
            answer = await wire.ask(target, method)
            assert (answer.status, answer.text) == (200, target)
            count += 1
        return count

    loads = asyncio.gather(*(load(f"/{n}", "POST" if n < 2 else "GET") for n in range(8)))
    for number in range(20):
        await node.reload(configure(server=server, ttl=60 + number, max_concurrency=4 + number))
    done.set()
    assert min(await loads) > 0
    assert sum(request.method == "GET" for request in origin.requests) == 6


class TestWorkers:
    @staticmethod
    async def one_wire_each(node):
        """A connection to each worker, made while the other cannot accept it."""
        wires = []
        for other in node.workers:
            os.kill(other, signal.SIGSTOP)
            await until(lambda other=other: ") T " in Path(f"/proc/{other}/stat").read_text())
            wires.append(await node.connect())
            await wires[-1].ask("/hello", "OPTIONS")
            os.kill(other, signal.SIGCONT)
        return wires

    async def test_workers_on_memory_share_fetches_purges_and_counts(self, launch, origin):
        node = await launch(server={"workers": 2})
        wires = await self.one_wire_each(node)

        async def both():
            return {answer.text for answer in await asyncio.gather(*(wire.ask() for wire in wires))}

        assert await both() == {"answer 3"}
        for number in range(4, 9):
            await node.purge(url="/")
            assert await both() == {f"answer {number}"}
        stats = await node.stats()
        assert (stats["workers"], stats["total"]["requests"]) == (2, 14)
        await node.admin("/mode", {"mode": "bypass"})
        assert len(await both()) == 2

    async def test_dead_worker_is_replaced_and_its_counts_stay(self, launch):
        node = await launch(server={"workers": 2})
        await self.one_wire_each(node)
        assert await node.metric("requests_total") == 2
        os.kill(node.workers[0], signal.SIGKILL)
        await node.logs("worker-started", 3)
        assert "worker-died" in node.events
        assert (await node.metric("workers"), await node.metric("requests_total")) == (2, 2)

    async def test_workers_stop_when_their_supervisor_is_killed(self, launch):
        node = await launch(server={"workers": 2})
        node.process.kill()

        async def port_is_closed():
            try:
                (await Wire.open(node.port)).close()
            except ConnectionError:
                return True

        await until(port_is_closed)


async def test_proxy_runs_without_uvloop(launch):
    node = await launch(popen=launcher("import sys; sys.modules.update(uvloop=None)"))
    wire = await node.connect()
    assert [(await wire.ask()).text for _ in range(2)] == ["answer 1"] * 2
    assert (await wire.ask(method="PUT", body=bytes(1_000_000))).text == "answer 2"
    assert "uvloop" not in Path(f"/proc/{node.process.pid}/maps").read_text()


async def test_blocked_log_pipe_stalls_no_request(launch):
    unread, pipe = os.pipe()
    node = await launch(popen={"stdout": pipe})
    wire, target = await node.connect(), "/" + "x" * 15_000
    for _ in range(800):
        assert (await wire.ask(target)).status == 200
    await until(lambda: node.metric("log_dropped_total"))
    node.signal(signal.SIGTERM)
    assert await node.exit_code(5) == 0
    os.close(unread)
    os.close(pipe)


@on_stores("redis")
@pytest.mark.usefixtures("store")
class TestQueue:
    @staticmethod
    async def has_workers(node, count):
        async def does():
            return len((await node.stats())["queue"]["workers"]) == count

        await until(does)

    @staticmethod
    async def on_real_time(start, clock, **settings):
        clock.now = time.time()
        return await start(refresh="queue", **settings)

    async def test_worker_runs_one_readable_job_per_key_with_no_credential(
        self, start, launch, origin, clock, redis, store
    ):
        proxy = await self.on_real_time(start, clock)
        worker = await launch("worker", refresh="queue")
        await self.has_workers(proxy, 1)
        origin.answers("old", cache_control="public, max-age=0, stale-while-revalidate=60")
        await proxy.fill("/r?a=1")
        origin.answers("new")
        origin.hold()
        for _ in range(3):
            clock.advance(0.6)
            assert (
                await proxy.fill("/r?a=1", cookie="secret", x_token="secret", accept="a/b")
            ).text == "old"
        await origin.has(2)
        listed = redis.say(f"XRANGE {store['namespace']}:{{queue}}:normal - +", b"}\r\n")
        job = json.loads(listed.splitlines()[-1])
        assert listed.startswith("*1\r\n")
        assert (job["version"], job["url"], job["headers"]) == (
            1,
            "http://site.test/r?a=1",
            {"accept": "a/b"},
        )

        async def shows_the_job():
            return (await proxy.stats())["queue"]["workers"][0]["jobs"] == [job["url"]]

        await until(shows_the_job)
        worker.signal(signal.SIGTERM)
        await worker.logs("stopping")
        origin.release()
        assert await worker.exit_code() == 0
        assert "refresh-succeeded" in worker.events
        clock.advance(0.6)
        await answers_with(proxy, "new", "/r?a=1")
        assert origin.count == 2

    @pytest.mark.timeout(400)  # it may install the release
    @pytest.mark.parametrize("worker", ["new", "released"])
    async def test_origin_hears_of_the_client_behind_a_job(
        self, start, launch, origin, clock, worker
    ):
        proxy = await self.on_real_time(start, clock, server={"trusted_proxies": ["127.0.0.1/32"]})
        old = released.install() if worker == "released" else {}
        await launch("worker", refresh="queue", popen={"env": os.environ | old})
        await self.has_workers(proxy, 1)
        await proxy.get(prefer="respond-async", x_forwarded_for="203.0.113.9", x_from_proxy="1")
        await origin.has(1)
        assert origin.last.headers["X-Forwarded-For"].startswith("203.0.113.9")
        assert ("X-From-Proxy" in origin.last.headers) == (worker == "released")

    async def test_killed_workers_job_is_taken_over(self, start, launch, origin, clock):
        proxy = await self.on_real_time(start, clock, on_miss="accept")
        first = await launch("worker", refresh="queue")
        await self.has_workers(proxy, 1)
        origin.hold()
        assert (await proxy.get()).status == 202
        await origin.has(1)
        await proxy.stop()  # so that only a worker can finish it
        second = await launch("worker", refresh="queue")
        first.process.kill()
        origin.release()
        proxy = await self.on_real_time(start, clock)
        await until(lambda: is_fresh(proxy, "/"))
        assert ((await proxy.get()).text, origin.count) == ("answer 2", 2)
        second.signal(signal.SIGTERM)
        await self.has_workers(proxy, 0)
        assert sum((await proxy.stats())["queue"]["depth"].values()) == 0

    async def test_jobs_run_in_order_of_priority(self, start, launch, origin, clock):
        routes = [{"path": f"/{name}", "priority": name} for name in ("low", "normal", "high")]
        proxy = await self.on_real_time(start, clock, routes=routes, on_miss="accept")
        await launch("worker", "--jobs", "1", refresh="queue", routes=routes)
        await self.has_workers(proxy, 1)
        origin.hold()
        await proxy.get("/low/first")
        await origin.has(1)
        for route in routes:
            await proxy.get(route["path"])

        async def all_are_queued():
            return await proxy.metric("queue_depth") == 4

        await until(all_are_queued)
        origin.release()
        await proxy.settle()
        assert origin.targets == ["/low/first", "/high", "/normal", "/low"]

    async def test_few_flights_watch_their_jobs_and_every_poller_still_gets_its_answer(
        self, start, launch, origin, clock, monkeypatch
    ):
        monkeypatch.setattr(limits, "WATCHING_FLIGHTS", 2)
        proxy = await self.on_real_time(start, clock, on_miss="accept")
        await launch("worker", refresh="queue")
        await self.has_workers(proxy, 1)
        origin.script(lambda exchange: exchange.reply(exchange.target))
        origin.hold()
        targets = [f"/{number}" for number in range(10)]
        for target in targets * 2:
            assert (await proxy.get(target)).status == 202
        await origin.has(10)
        await until(lambda: len(proxy.app.flights) <= 2, 20)
        origin.release()
        for target in targets:
            await answers_with(proxy, target, target)
        assert origin.count == 10

    async def test_fetch_that_needs_a_secret_is_not_queued(self, start, launch, origin, clock):
        settings = {"on_miss": "accept", "key": {"headers": ["X-Tenant"]}}
        proxy = await self.on_real_time(start, clock, **settings)
        await launch("worker", refresh="queue", **settings)
        await self.has_workers(proxy, 1)
        for target, tenant in (("/", {"x_tenant": "a"}), ("/?api_key=1", {}), ("/queued", {})):
            await proxy.fill(target, x_only_from_the_proxy="1", **tenant)
        assert ["X-Only-From-The-Proxy" in request.headers for request in origin.requests] == [
            True,
            True,
            False,
        ]

    @pytest.mark.parametrize("odd", [{"host": "site.test."}, {"headers": {"X_Tenant": "a"}}])
    async def test_fetch_that_a_job_would_file_under_another_key_is_not_queued(
        self, start, launch, origin, clock, odd
    ):
        settings = {"on_miss": "accept", "key": {"headers": ["X-Tenant"]}}
        proxy = await self.on_real_time(start, clock, **settings)
        await launch("worker", refresh="queue", **settings)
        await self.has_workers(proxy, 1)
        await proxy.fill(**odd)
        assert ((await proxy.get(**odd)).text, origin.count) == ("answer 1", 1)

    async def test_worker_sends_an_origin_that_is_down_one_refresh_at_a_time(
        self, start, launch, origin, clock
    ):
        proxy, targets = await self.on_real_time(start, clock), [f"/{n}" for n in range(16)]
        for target in targets:
            await proxy.fill(target)
        worker = await launch("worker", refresh="queue")
        await self.has_workers(proxy, 1)
        await proxy.purge(all=True, soft=True)
        await origin.stop()
        for target in targets[:5]:  # enough to open the breaker, and no more
            await proxy.fill(target)
        await worker.logs("origin-down")
        await worker.logs("refresh-failed", 5)
        origin.hold()
        await origin.start()
        for target in targets[5:]:
            await proxy.fill(target)

        async def at_most_one_job_is_left():
            queue = (await proxy.stats())["queue"]
            dropped = queue["workers"][0]["refreshes"].get("dropped", 0)
            return dropped >= 10 and sum(queue["depth"].values()) <= 1

        await until(at_most_one_job_is_left, 20)
        assert origin.in_flight <= 1

    async def test_with_no_worker_the_proxy_refreshes_and_says_so(self, start, clock):
        proxy = await start(refresh="queue")
        await proxy.fill()
        clock.advance(61)
        await proxy.fill()
        assert (await proxy.get()).text == "answer 2"
        await proxy.logs("queue-has-no-worker")


@on_stores("cluster")
async def test_queue_works_on_a_cluster(launch, origin):
    settings = {"refresh": "queue", "on_miss": "accept"}
    await launch("worker", **settings)
    node = await launch(**settings)
    assert (await node.get(x_only_from_the_proxy="1")).status == 202
    await answers_with(node, "answer 1")
    assert "X-Only-From-The-Proxy" not in origin.last.headers


async def is_fresh(node, target):
    return (await node.explain(target))["state"] == "fresh"


async def test_queue_without_redis_is_refused(configure, tmp_path):
    (path := tmp_path / "c.toml").write_text(configure(refresh="queue"))
    result = await run("check", "-c", path)
    assert (result.returncode, result.stdout) == (2, "")
    assert 'refresh: "queue" needs a redis:// store' in result.stderr
