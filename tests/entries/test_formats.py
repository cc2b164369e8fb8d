"""What each release stored still opens. Fixtures never change; a new version gets a new one."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import msgspec
import pytest

from swrproxy.entries.records import LEASES, RECORDS
from swrproxy.refresh.queue import Job
from tests.harness import on_stores

FIXTURES = Path(__file__).parents[1] / "fixtures"
# The origin is part of every key. Nothing listens there, and offline mode never asks.
SITE = {"origin": "http://127.0.0.1:1", "store": {"namespace": "sample"}}


@on_stores("sqlite")
async def test_version_1_database_opens_whole(start, tmp_path, clock):
    """It holds each kind of record, which are the same in every store."""
    shutil.copy(FIXTURES / "store-v1.db", tmp_path / "cache.db")
    with closing(sqlite3.connect(tmp_path / "cache.db")) as database, database:
        database.execute("UPDATE item SET expires = 1e12")
    clock.advance(10)
    proxy = await start(**SITE)
    assert (await proxy.stats())["mode"] == "offline"

    page = await proxy.get("/page")
    assert (page.text, page.cache, page.headers["Age"]) == ("a page", "hit; ttl=50", "10")
    assert (page.headers["ETag"], page.headers["X-Latin"]) == ('"1"', "caf\xe9")
    for language in ("en", "fr"):
        assert (await proxy.get("/varies", accept_language=language)).text == language
    assert (await proxy.get("/purged")).status == 504
    assert (await proxy.get("/softly-purged")).cache == "hit; ttl=-10"
    assert (await proxy.explain("/failing"))["last_outcome"]["reason"] == "origin-status"
    await proxy.purge(tag="a-tag")
    assert (await proxy.get("/page")).status == 504


@pytest.mark.parametrize("release", ["store-v1.db", "disk-v1/swrproxy-1/store.db"])
def test_records_are_written_as_the_releases_wrote_them(release, tmp_path):
    shutil.copy(FIXTURES / release, tmp_path / "cache.db")
    with closing(sqlite3.connect(tmp_path / "cache.db")) as database:
        items = database.execute("SELECT key, value FROM item").fetchall()
    records = [(k, v) for k, v in items if k.endswith(":stale") or ":lease:" in k]
    assert records
    for key, value in records:
        codec = RECORDS if key.endswith(":stale") else LEASES
        old = msgspec.msgpack.decode(value[5:])
        new = msgspec.msgpack.decode(codec.dump(key, codec.load(key, value))[5:])
        assert msgspec.msgpack.encode(without_later_fields(new, old)) == value[5:]


def without_later_fields(new, old):
    if not isinstance(old, dict):
        return new
    return {name: without_later_fields(new[name], old[name]) for name in old}


def test_version_1_job_opens():
    job = msgspec.json.decode((FIXTURES / "job-v1.json").read_bytes(), type=Job)
    assert job == Job(
        1,
        "http://site.test/a?b=1",
        {"accept": "*/*"},
        "site",
        "stale",
        (1800000000.0, 1800000002.5),
    )


@on_stores("sqlite")
async def test_record_of_a_later_version_is_a_miss(start, tmp_path):
    await (await start()).fill()
    with closing(sqlite3.connect(tmp_path / "cache.db")) as database, database:
        key, value = database.execute(
            "SELECT key, value FROM item WHERE key LIKE '%:stale'"
        ).fetchone()
        assert RECORDS.load(key, value)
        database.execute("UPDATE item SET value = ? WHERE key = ?", (b"\x02" + value[1:], key))
    assert (await (await start()).get()).text == "answer 2"
