"""The store contract on every store, and what is special about each."""

import asyncio
import os
import secrets
import sqlite3

import pytest
import trustme

from swrproxy import limits
from swrproxy.stores.contract import LARGEST_VALUE, StoreError
from swrproxy.stores.memory import MemoryStore
from swrproxy.stores.opening import open_servers
from swrproxy.stores.sharded import Sharded
from swrproxy.stores.sqlite import SqliteStore
from tests.harness import on_stores
from tests.harness.nodes import config_of
from tests.harness.servers import free_port
from tests.harness.wire import until


@pytest.fixture
async def backend(configure):
    servers = open_servers(config_of(configure()).store, MemoryStore(8 * limits.MIB))
    opened = Sharded({server.name: server for server in servers})
    yield opened
    await opened.close()


@pytest.fixture
def key():
    return f"test:{{{secrets.token_hex(8)}}}:key"


@on_stores("memory", "memcached", "two-memcached", "redis", "cluster", "sqlite")
@pytest.mark.usefixtures("store")
class TestContract:
    async def test_values_come_back_as_they_were_in_the_order_asked(self, backend, key):
        values = [b"", b"\r\nEND\r\n", bytes(range(256)), os.urandom(LARGEST_VALUE)]
        keys = [f"{{{number}}}{key}".ljust(250, "x") for number in range(len(values))]
        for name, value in zip(keys, values, strict=True):
            await backend.set(name, value, 60)
        assert await backend.get([key, *keys, keys[0]]) == [None, *values, b""]
        await backend.delete(keys[1])
        await backend.delete(keys[1])
        assert await backend.get(keys[:2]) == [b"", None]

    async def test_swap_changes_only_what_it_expected(self, backend, key):
        for old, new, happens in [
            (b"a", b"b", False),
            (b"", b"b", False),
            (None, b"", True),
            (None, b"b", False),
            (b"", b"a", True),
            (b"b", None, False),
            (b"a", None, True),
            (None, b"c", True),
        ]:
            assert await backend.swap(key, old, new, 60) == happens
        assert await backend.get([key]) == [b"c"]

    async def test_one_of_many_swaps_wins(self, backend, key):
        for old in (None, b"start"):
            await (backend.set(key, old, 60) if old else backend.delete(key))
            wins = await asyncio.gather(*(backend.swap(key, old, b"%d" % n, 60) for n in range(20)))
            assert wins.count(True) == 1
            assert await backend.get([key]) == [b"%d" % wins.index(True)]

    async def test_values_expire_unless_touched_and_may_last_forty_days(self, backend, key):
        assert not await backend.touch(key, 60)
        await backend.set(key + "long", b"x", 40 * 86400)
        await backend.set(key + "touched", b"x", 1)
        assert await backend.touch(key + "touched", 60)
        await backend.swap(key + "swapped", None, b"x", 0.1)
        await backend.set(key, b"x", 1)

        async def have_expired():
            return await backend.get([key, key + "swapped"]) == [None, None]

        await until(have_expired, 4)
        assert await backend.get([key + "long", key + "touched"]) == [b"x", b"x"]


async def test_keys_stay_on_their_server_when_another_is_added_or_the_list_reordered():
    servers = {name: MemoryStore(limits.MIB) for name in "abcd"}
    keys = [f"n:{{{number}}}:stale" for number in range(400)]
    for name in keys:
        await Sharded({name: servers[name] for name in "abc"}).set(name, b"x", 60)
    assert all(await Sharded({name: servers[name] for name in "cab"}).get(keys))
    assert 260 < (await Sharded(servers).get(keys)).count(b"x") < 340


async def test_redis_with_a_password_and_tls(start, own_server, tmp_path):
    authority, pem, port = trustme.CA(), tmp_path / "server.pem", free_port()
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    authority.cert_pem.write_to_path(ca := tmp_path / "ca.pem")
    tls = (
        "--tls-port",
        port,
        "--tls-cert-file",
        pem,
        "--tls-key-file",
        pem,
        "--tls-auth-clients",
        "no",
    )
    own_server("redis", "--requirepass", "p@ss", *tls)
    url = f"rediss://:p%40ss@127.0.0.1:{port}/2?ssl_ca_certs={ca}"
    await (await start(store={"url": url})).fill()
    assert (await (await start(store={"url": url})).get()).cache.startswith("hit")
    for bad, cause in (
        (url.replace("p%40ss", "guess"), "password"),
        (url.partition("?")[0], "CERTIFICATE"),
    ):
        proxy = await start(store={"url": bad})
        await proxy.logs(cause)
        assert "p%40ss" not in proxy.events + (await proxy.admin("/metrics")).text


class TestSqlite:
    async def test_file_stays_within_its_size_and_keeps_what_is_read(self, tmp_path, monkeypatch):
        monkeypatch.setattr("swrproxy.stores.sqlite.USED_PRECISION", 0)
        store = SqliteStore(str(path := tmp_path / "new" / "cache.db"), 2 * limits.MIB)
        await store.set("popular", b"x", 60)
        for number in range(500):
            await store.set(f"k{number}", os.urandom(40_000), 60)
            assert await store.get(["popular"]) == [b"x"]
        assert (await store.usage()).evictions > 400
        assert path.with_suffix(".db-wal").stat().st_size < 5 * limits.MIB
        await store.close()
        assert path.stat().st_size <= 2 * limits.MIB
        assert path.stat().st_mode & 0o077 == 0

    @on_stores("sqlite")
    @pytest.mark.parametrize("offset", [0, 4096])
    async def test_damaged_file_is_set_aside_and_replaced(self, start, tmp_path, offset):
        proxy = await start()
        await proxy.fill()
        await proxy.stop()
        path = tmp_path / "cache.db"
        damaged = path.read_bytes()[:offset].ljust(path.stat().st_size, b"\xff")
        path.write_bytes(damaged)
        proxy = await start()
        await proxy.logs("was damaged")
        await until(lambda: proxy.app.ledger.is_known)
        assert (await proxy.fill()).text == "answer 2"
        assert (await (await start()).get()).text == "answer 2"
        assert (tmp_path / "cache.db.damaged").exists()

    @pytest.mark.parametrize(
        ("script", "words"),
        [
            ("", "another program"),
            ("PRAGMA application_id = 1937207920; PRAGMA user_version = 9", "schema 9"),
        ],
    )
    async def test_database_that_is_not_ours_is_left_alone(self, tmp_path, script, words):
        database = sqlite3.connect(path := tmp_path / "theirs.db")
        database.executescript(f"CREATE TABLE item (precious); {script}")
        database.close()
        before, store = path.read_bytes(), SqliteStore(str(path), limits.MIB)
        with pytest.raises(StoreError, match=words):
            await store.set("key", b"x", 60)
        await store.close()
        assert path.read_bytes() == before
