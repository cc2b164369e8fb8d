"""Stores as they are really run: failovers, ACLs, moves and mistakes."""

import asyncio
import itertools
import re
import ssl
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import pytest

from swrproxy import limits
from swrproxy.config import addresses
from swrproxy.stores.guard import Guard
from swrproxy.stores.redis import RedisStore
from swrproxy.stores.streams import Streams
from tests.harness import on_stores, servers
from tests.harness.nodes import run
from tests.harness.wire import until

DOCS = (Path(__file__).parents[2] / "docs" / "stores.md").read_text()
ACL, QUEUE_ACL = (
    line.replace("swrproxy:*", "ns:*").split()
    for line in re.findall(r"ACL SETUSER swrproxy (.*)", DOCS)
)
_numbers = itertools.count()


async def purges_spread(nodes, timeout=60):
    """Waits until a purge on each node has reached all the others."""
    for sender in nodes:
        target = f"/purged/{next(_numbers)}"
        before = {node: (await node.get(target)).text for node in nodes}

        async def is_stored(sender=sender, target=target):
            return (await sender.admin("/purge", {"url": target})).status == 200

        await until(is_stored, timeout)
        for node in nodes:

            async def is_gone(node=node, target=target, old=before[node]):
                return (await node.get(target)).text != old

            await until(is_gone, timeout)


@pytest.fixture
async def endpoint():
    """One address whose new connections go wherever `port` says, as a name that moves does."""

    class Endpoint:
        port = None

    async def pipe(reader, writer):
        with suppress(OSError, RuntimeError):
            while data := await reader.read(65536):
                writer.write(data)
        writer.close()

    async def serve(reader, writer):
        with suppress(OSError, asyncio.CancelledError):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", Endpoint.port)
            await asyncio.gather(pipe(reader, far_writer), pipe(far_reader, writer))
        writer.close()

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    Endpoint.url = f"redis://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    yield Endpoint
    server.close()


@pytest.mark.parametrize("found_by", ["a list", "an endpoint"])
async def test_primary_is_found_after_a_failover(start, own_server, endpoint, found_by):
    old = own_server("redis", "--repl-diskless-sync-delay", 0)
    new = own_server("redis", "--replicaof", "127.0.0.1", old.port)
    endpoint.port = old.port
    url = endpoint.url if found_by == "an endpoint" else f"{old.url},127.0.0.1:{new.port}"
    nodes = [await start(store={"url": url}) for _ in range(2)]
    await until(lambda: "state=online" in old.say("INFO replication", b"\r\n\r\n"))
    assert old.say("FAILOVER", b"\r\n") == "+OK\r\n"
    await until(lambda: "role:master" in new.say("INFO replication", b"\r\n\r\n"))
    endpoint.port = new.port
    await purges_spread(nodes)


async def test_sentinels_primary_is_killed_under_load(launch, origin, tmp_path):
    store = await asyncio.to_thread(servers.Sentinels, tmp_path)
    origin.script(
        lambda e: e.reply(
            e.target if "kept" in e.target else None,
            cache_control="max-age=1" if "kept" in e.target else "max-age=600",
        )
    )
    answers = []

    async def load(node):
        wire = await node.connect()
        for number in range(20_000):
            answer = await wire.ask(target := f"/kept/{number % 20}")
            answers.append((answer.status, answer.text) == (200, target))
            await asyncio.sleep(0.005)

    try:
        nodes = [await launch(store={"url": store.url}) for _ in range(2)]
        loads = [asyncio.create_task(load(node)) for node in nodes * 2]
        await purges_spread(nodes)
        store.stop()
        await until(lambda: store.has_promoted)
        promoted = time.monotonic()
        await purges_spread(nodes)
        print(f"purges reached every node {time.monotonic() - promoted:.1f} s after the promotion")
        assert not any(each.done() for each in loads)
        for each in loads:
            each.cancel()
        assert len(answers) > 100 and all(answers)
    finally:
        store.close()


def user(own_server, *rights):
    server = own_server("redis")
    assert server.say(" ".join(("ACL SETUSER app", *rights)), b"\r\n") == "+OK\r\n"
    return server, {"url": server.url.replace("//", "//app:PASSWORD@"), "namespace": "ns"}


@pytest.mark.parametrize("rights", [ACL, ["on", ">PASSWORD", "~ns:*", "+@all", "-@dangerous"]])
async def test_confined_user_works_and_recovers_from_a_pause(start, own_server, rights):
    server, store = user(own_server, *rights)
    nodes = [await start(store=store) for _ in range(2)]
    await purges_spread(nodes)
    assert "store-down" not in nodes[0].events
    server.freeze()
    await nodes[0].logs("store-down")
    server.thaw()
    await purges_spread(nodes)


async def test_missing_right_is_named_once_and_so_is_a_change_of_cause(start, own_server):
    server, store = user(own_server, "on >PASSWORD ~* +@all -@scripting")
    proxy = await start(store=store)

    async def has_failed(times):
        return await proxy.metric("store_errors_total") >= times

    await until(lambda: has_failed(5))
    assert (await proxy.get()).status == 200
    (line,) = [line for line in proxy.events.splitlines() if "store-" in line]
    assert "'eval'" in line
    server.say("ACL SETUSER app +eval -pexpire", b"\r\n")
    await proxy.logs("'pexpire'")
    server.say("ACL SETUSER app +pexpire", b"\r\n")
    await proxy.logs("store-up")
    assert proxy.events.count("store-") == 3


async def test_queue_needs_more_rights_and_their_lack_is_no_outage(
    start, launch, configure, own_server, tmp_path
):
    server, store = user(own_server, *ACL)
    (file := tmp_path / "c.toml").write_text(configure(store=store, refresh="queue"))
    proxy = await start(store=store, refresh="queue", on_miss="accept")
    await proxy.logs("store-refused")
    assert (await run("check", "--connect", file)).returncode == 1
    server.say(" ".join(("ACL SETUSER app", *QUEUE_ACL)), b"\r\n")
    assert (await run("check", "--connect", file)).returncode == 0
    worker = await launch("worker", store=store, refresh="queue", on_miss="accept")
    await until(lambda: proxy.metric("queue_workers"))
    await proxy.get()
    await until(lambda: _is_200(proxy))
    assert "store-" not in worker.events and "store-down" not in proxy.events


async def _is_200(proxy):
    return (await proxy.get()).status == 200


async def test_cluster_is_found_on_new_addresses_behind_the_same_name(start, endpoint, tmp_path):
    cluster = await asyncio.to_thread(servers.Cluster, tmp_path)
    try:
        endpoint.port = cluster.nodes[0].port
        nodes = [await start(store={"url": endpoint.url}) for _ in range(2)]
        await purges_spread(nodes)
        cluster.stop()
        cluster = await asyncio.to_thread(servers.Cluster, tmp_path)
        endpoint.port = cluster.nodes[0].port
        await purges_spread(nodes)
    finally:
        cluster.stop()


@on_stores("redis")
async def test_dead_workers_job_is_found_behind_running_ones(proxy, store, monkeypatch):
    monkeypatch.setattr(limits, "LEASE_TIME", 1.0)
    guard = Guard(RedisStore(addresses.store(store["url"])), store["namespace"], proxy.log)
    streams = Streams(guard, store["namespace"])
    for number in range(16):
        await streams.add("normal", f"job {number}", b"{}")
    running, (lost,) = await streams.take("live", 15), await streams.take("dead", 1)
    await asyncio.sleep(1.1)
    await streams.beat("live", 3, b"{}", running)
    assert await streams.take("live", 1) == [lost]
    await guard.close()


@on_stores("sqlite")
@pytest.mark.parametrize("removed", ["cache.db", "cache.db*"])
async def test_removed_file_is_replaced_under_two_processes(launch, tmp_path, removed):
    nodes = [await launch() for _ in range(2)]
    await purges_spread(nodes)
    for path in tmp_path.glob(removed):
        path.unlink()
    await purges_spread(nodes)


async def test_ledger_pages_outlast_a_full_memcached(start, own_server, clock, origin):
    server = own_server("memcached", "-m", 4)
    settings = {"store": {"url": server.url, "namespace": "ns"}}
    proxy = await start(**settings)
    for number in range(20):
        await proxy.fill(f"/{number}")
    for number in range(150):
        await proxy.get(f"/form/{number}", "POST")
    await proxy.app.sync()
    page = await proxy.first_ledger_page()
    (stored,) = await proxy.app.stores[0].get([page])
    for number in range(3000):  # of its size, so that they compete with it
        await proxy.app.stores[0].set(f"{page}:{number}", stored, 600)
    await proxy.app.ledger.keep_alive()
    assert int(re.search(r"STAT evictions (\d+)", server.say("stats"))[1]) > 1000
    new = await start(**settings)
    assert [(await new.get(f"/{n}")).cache[:3] for n in range(20)] == ["hit"] * 20
    await proxy.stop()
    await new.stop()
    server.say(f"delete {page}", b"\r\n")
    await (await start(**settings)).logs("purges-unknown")


async def test_memcached_without_compare_and_swap_is_down_with_the_cause(start, own_server):
    proxy = await start(store={"url": own_server("memcached", "-C").url})
    await proxy.logs("without -C")
    assert ((await proxy.get()).status, await proxy.metric("store_up")) == (200, 0)


@pytest.mark.parametrize("is_durable", [False, True])
async def test_restart_of_everything_from_an_old_snapshot(start, own_server, is_durable):
    """docs/stores.md: the purge is lost with it, unless Redis has an append-only file."""
    server = own_server("redis", *(("--appendonly", "yes", "--appendfsync", "always") * is_durable))
    proxy = await start(store={"url": server.url})
    await proxy.fill()
    server.say("SAVE", b"\r\n")
    await proxy.purge(url="/")
    await proxy.stop()
    server.stop()
    server.start()
    proxy = await start(store={"url": server.url})
    await until(lambda: proxy.app.ledger.is_known)
    assert (await proxy.get()).text == ("answer 2" if is_durable else "answer 1")


async def test_ca_from_plain_openssl_is_trusted_for_origins_and_redis(
    start, origins, own_server, tmp_path
):
    for line in (
        "req -x509 -newkey rsa:2048 -nodes -keyout ca.key -out ca.pem -subj /CN=ca",
        "req -newkey rsa:2048 -nodes -keyout key -out csr -subj /CN=a "
        "-addext subjectAltName=IP:127.0.0.1",
        "x509 -req -in csr -CA ca.pem -CAkey ca.key -copy_extensions copy -out cert",
    ):
        subprocess.run(
            (servers.need("openssl"), *line.split()), cwd=tmp_path, check=True, capture_output=True
        )
    context, port = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), servers.free_port()
    context.load_cert_chain(cert := tmp_path / "cert", key := tmp_path / "key")
    origin = await origins(ssl=context)
    own_server(
        "redis",
        "--tls-port",
        port,
        "--tls-cert-file",
        cert,
        "--tls-key-file",
        key,
        "--tls-auth-clients",
        "no",
    )
    proxy = await start(
        origin=f"https://127.0.0.1:{origin.port}",
        origin_ca=tmp_path / "ca.pem",
        store={"url": f"rediss://127.0.0.1:{port}?ssl_ca_certs={tmp_path}/ca.pem"},
    )
    assert ((await proxy.get()).status, await proxy.metric("store_up")) == (200, 1)
    (context,) = proxy.app.config.origin_tls.values()
    assert not context.verify_flags & ssl.VERIFY_X509_STRICT


@on_stores("memory", "sqlite", "two-memcached", "redis", "cluster")
async def test_check_connect_passes_and_leaves_nothing_behind(origin, store, tmp_path):
    result = await run("check", "--connect", "--origin", origin.url, "--store", store["url"])
    assert (result.returncode, result.stderr, origin.last.method) == (0, "", "HEAD"), result.stdout
    assert ("every operation works" in result.stdout) == (store["url"] != "memory://")
    assert not [*tmp_path.iterdir()]


async def test_check_connect_says_what_to_mend(origin, own_server):
    locked, closed = own_server("redis", "--requirepass", "x"), servers.free_port()
    for flags, words in [
        (("--store", own_server("memcached", "-C").url), "without -C"),
        (("--store", locked.url), "password in the URL"),
        (("--store", f"redis+sentinel://127.0.0.1:{closed}/a"), "no sentinel answers"),
        (("--origin", f"http://127.0.0.1:{closed}"), "listens there"),
        (("--origin", f"https://127.0.0.1:{locked.port}"), "FAILED"),
    ]:
        result = await run("check", "--connect", "--origin", origin.url, *flags)
        assert (result.returncode, result.stderr) == (1, "") and words in result.stdout
