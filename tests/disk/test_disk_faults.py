"""Whatever the origin, the disk or a process does, no client gets a wrong byte."""

import asyncio
import os
import random
import resource
import shutil
import signal
import socket
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

import pytest

from swrproxy import limits
from tests.disk.conftest import SLICE
from tests.disk.test_large_answers import KINDS, set_up
from tests.harness import servers
from tests.harness.nodes import launcher, limited
from tests.harness.wire import CutError, request_bytes, until


async def test_object_that_changes_between_slices(with_disk, big, slices):
    proxy = await with_disk()
    await proxy.fill(range="bytes=0-9")
    big.change(21 * SLICE)
    assert (await proxy.fill(range="bytes=500000-500009")).body == big.body[500000:500010]
    assert (await proxy.fill(range="bytes=0-9")).body == big.body[:10]
    big.change()
    assert (await proxy.get()).body == big.body


@pytest.mark.parametrize("is_warm", [False, True])
@pytest.mark.parametrize("fault", [{"has_ranges": False}, {"shift": 7}])
async def test_origin_that_ignores_or_misreads_ranges(with_disk, big, fault, is_warm):
    proxy = await with_disk()
    if is_warm:
        await proxy.fill(range="bytes=0-9")
    vars(big).update(fault)
    assert (await proxy.fill(range="bytes=500000-600000")).body == big.body[500000:600001]
    assert (await proxy.fill()).body == big.body


def flip(path, _other):
    with path.open("r+b") as file:
        file.seek(5000)
        file.write(b"damage")


HARMS = {
    "removed": lambda path, _: path.unlink(),
    "short": lambda path, _: path.write_bytes(path.read_bytes()[:-1]),
    "empty": lambda path, _: path.write_bytes(b""),
    "flipped": flip,
    "swapped": lambda path, other: shutil.copy(other, path),
}


@KINDS
async def test_damaged_and_missing_slices_cost_a_fetch(with_disk, big, slices, kind):
    set_up(big, kind)
    proxy = await with_disk()
    for name, harm in HARMS.items():
        await proxy.purge(all=True)
        before = set(slices())
        await proxy.fill()
        own = [path for path in slices() if path not in before]
        harm(own[7], own[8])
        for _ in range(2):
            assert (await proxy.fill()).body == big.body, name


async def test_report_that_has_changed_is_cut_and_not_joined(with_disk, big, slices):
    big.as_a_report()
    proxy = await with_disk()
    await proxy.fill()
    flip(slices()[7], None)
    big.body = big.body[::-1]
    with pytest.raises((CutError, ConnectionError)):
        await proxy.get()
    assert (await proxy.get()).body == big.body


@KINDS
async def test_cut_body_is_never_served_as_whole(with_disk, big, origin, kind):
    set_up(big, kind)
    proxy = await with_disk()

    @origin.script
    async def cut(exchange):
        if kind == "chunks":
            exchange.head(headers=big.headers, transfer_encoding="chunked")
            await exchange.chunk(big.body[:500_000])
        else:
            exchange.head(headers=big.headers, content_length=len(big.body))
            exchange.writer.write(big.body[:500_000])
        exchange.hang_up()

    with pytest.raises((CutError, ConnectionError)):
        await proxy.get()
    await proxy.settle()
    origin.script(big.answer)
    assert (await proxy.get()).body == big.body


@KINDS
async def test_sigkill_in_a_fill(launch, big, origin, tmp_path, kind):
    big.change(14_000_000)
    set_up(big, kind)

    @origin.script
    async def stall(exchange):
        framing = {"content_length": len(big.body)} if big.has_length else {}
        exchange.head(headers=big.headers, **framing)
        exchange.writer.write(big.body[:10_000_000])
        await asyncio.Event().wait()

    settings = {"store": {"disk": tmp_path / "disk"}, "max_object_size": "1MB"}
    proxy = await launch(**settings)
    (await proxy.connect()).send(request_bytes())
    await until(lambda: list(tmp_path.glob("disk/*/slices/*/*-1")))
    proxy.signal(signal.SIGKILL)
    await proxy.exit_code()
    origin.script(big.answer)
    assert (await (await launch(**settings)).get()).body == big.body


@KINDS
async def test_full_disk_costs_no_answer(launch, big, origin, tmp_path, kind):
    big.change(10_000_000)
    set_up(big, kind)
    popen = launcher(limited(resource.RLIMIT_FSIZE, 2_000_000))
    proxy = await launch(store={"disk": tmp_path / "disk"}, max_object_size="1MB", popen=popen)
    assert (await proxy.get()).body == big.body
    assert kind == "ranges" or origin.count == 1  # a report may never be the same again
    assert (await proxy.get()).body == big.body
    await proxy.logs("disk-failed")
    assert " internal " not in proxy.events


async def test_disk_that_cannot_be_used_costs_no_answer(with_disk, big, tmp_path):
    (tmp_path / "disk").write_text("a file")
    answer = await (await with_disk()).get()
    assert (answer.body, answer.cache) == (big.body, "fwd=uri-miss; detail=disk-failed")


@KINDS
async def test_answer_larger_than_the_disk(with_disk, big, tmp_path, kind):
    big.change(34_000_000)
    set_up(big, kind)
    proxy = await with_disk()
    assert (await proxy.fill()).body == big.body
    again = await proxy.fill()
    assert again.body == big.body and again.cache.endswith("too-large")
    assert sum(path.stat().st_size for path in tmp_path.glob("disk/**/*")) < 32 * 2**20


@KINDS
async def test_eviction_under_a_slow_reader(with_disk, big, origin, kind, monkeypatch):
    monkeypatch.setattr(limits, "SLICE", 2**20)
    big.change(15_000_000)
    set_up(big, kind)
    proxy = await with_disk()
    await proxy.fill()
    slow = await proxy.connect()
    slow.writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
    slow.send(request_bytes())
    head = await slow.head()
    for other in ("/a", "/b"):
        await proxy.fill(other)
    assert await slow.rest(head) == big.body and origin.count > 3
    assert await proxy.metric("disk_evictions_total") > 10


async def test_other_files_are_never_touched_and_the_index_is_made_anew(
    with_disk, big, tmp_path, slices
):
    names = ("notes.txt", "slices/ab/" + "ab" * 16 + "-0", "swrproxy-1/slices/ab/notes.txt")
    for name in names:
        (path := tmp_path / "disk" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text("mine")
    big.change(8_000_000)
    for round_ in range(2):
        proxy = await with_disk()
        for number in range(3):
            await proxy.fill(f"/{round_}/{number}")
        await proxy.stop()
        (tmp_path / "disk/swrproxy-1/slices.db").write_bytes(b"damaged" * 1000)
    assert [(tmp_path / "disk" / name).read_text() for name in names] == ["mine"] * 3
    assert 10 * 2**20 < len(slices()) * SLICE < 19 * 2**20


async def test_version_1_folder_opens_whole(start, tmp_path):
    """Its one answer is the last slice of a large file. Nothing listens at its origin."""
    shutil.copytree(Path(__file__).parents[1] / "fixtures/disk-v1", tmp_path / "disk")
    with closing(sqlite3.connect(tmp_path / "disk/swrproxy-1/store.db")) as database, database:
        database.execute("UPDATE item SET expires = 1e12")
    store = {"disk": tmp_path / "disk", "namespace": "sample"}
    proxy = await start(origin="http://127.0.0.1:33009", store=store)
    answer = await proxy.get("/large", range="bytes=-8")
    assert (answer.cache, answer.text) == ("hit; ttl=60", "the end.")
    assert answer.headers["Content-Range"] == "bytes 41943040-41943047/41943048"


async def test_report_that_has_grown_is_not_passed_off_as_whole(with_disk, big, slices):
    big.as_a_report(has_length=False)
    proxy = await with_disk()
    await proxy.fill()
    flip(slices()[7], None)
    big.body += b"more"
    with pytest.raises((CutError, ConnectionError)):
        await proxy.get()


async def test_slice_that_cannot_be_claimed_in_a_fill_costs_no_answer(
    with_disk, big, origin, slices
):
    @origin.script
    async def obstructed(exchange):
        exchange.head(content_length=len(big.body))
        exchange.writer.write(big.body[: 2 * SLICE])
        await until(slices)
        first = slices()[0]
        first.with_name(first.name.replace("-0", "-9")).write_text("in the way")
        exchange.writer.write(big.body[2 * SLICE :])

    proxy = await with_disk()
    assert (await proxy.fill()).body == big.body and origin.count == 1
    assert (await proxy.get(range="bytes=0-")).cache.endswith("disk-failed")


async def test_aborted_download_leaves_no_slice_open(launch, big, tmp_path):
    big.change(30_000_000)
    proxy = await launch(store={"disk": tmp_path / "disk"}, max_object_size="1MB")
    await proxy.get()

    def open_slices():
        found = []
        for descriptor in Path(f"/proc/{proxy.process.pid}/fd").iterdir():
            with suppress(FileNotFoundError):
                found += [descriptor] if "/slices/" in str(descriptor.readlink()) else []
        return len(found)

    await until(lambda: not open_slices())
    clients = [await proxy.connect() for _ in range(5)]
    for client in clients:
        client.send(request_bytes())
        await client.head()
    await until(lambda: open_slices() >= len(clients))
    for client in clients:
        client.writer.transport.abort()
    await until(lambda: not open_slices())


async def test_small_range_does_not_wait_for_a_slow_fill(with_disk, big, origin, slices):
    @origin.script
    async def stall_when_whole(exchange):
        if "Range" in exchange.headers:
            return await big.answer(exchange)
        exchange.head(headers=big.headers, content_length=len(big.body))
        exchange.writer.write(big.body[: SLICE + 1])
        return await asyncio.Event().wait()

    proxy = await with_disk(origin_timeout="10m")
    (await proxy.connect()).send(request_bytes())
    await until(slices)
    at = 2 * SLICE + 5  # in a slice that the fill has claimed
    assert (await proxy.get(range=f"bytes={at}-{at + 9}")).body == big.body[at : at + 10]


@pytest.mark.parametrize("damaged", [0, 3])
async def test_parts_of_a_report_are_of_one_version(with_disk, big, slices, damaged):
    big.as_a_report()
    big.headers["Last-Modified"] = "Mon, 01 Jan 2024 00:00:00 GMT"
    big.body = b"X" * 20 * SLICE
    proxy = await with_disk()
    await proxy.fill()
    flip(slices()[damaged], None)
    big.body = (b"X" * damaged * SLICE).ljust(20 * SLICE, b"Y")
    answer = await proxy.get(range="bytes=0-9,200000-200009,500000-500009")
    assert answer.body.count(b"Y" * 10) == (2 if damaged else 3)


async def test_download_is_not_resumed_with_another_version(with_disk, big, slices):
    big.as_a_report()
    big.headers["Last-Modified"] = date = "Mon, 01 Jan 2024 00:00:00 GMT"
    proxy = await with_disk()
    await proxy.fill()
    flip(slices()[7], None)
    big.body, big.headers["Last-Modified"] = big.body[::-1], date.replace("2024", "2025")
    answer = await proxy.get(range=f"bytes={7 * SLICE}-", if_range=date)
    assert (answer.status, answer.body) == (200, big.body)


async def test_slices_are_fetched_in_the_stored_encoding(with_disk, tmp_path):
    (tmp_path / "file").write_bytes(body := random.Random(1).randbytes(5 * SLICE))
    os.utime(tmp_path / "file", (1_000_000, 1_000_000))
    site = f"listen 127.0.0.1:PORT; root {tmp_path}; gzip on; gzip_proxied any; gzip_types *;"
    nginx = servers.nginx(tmp_path, f"server {{ {site} }}")  # it sends no Vary by default
    try:
        proxy = await with_disk(origin=nginx.url)
        await proxy.fill("/file", range="bytes=0-9")
        assert (await proxy.get("/file", accept_encoding="gzip")).body == body
    finally:
        nginx.stop()


async def test_one_odd_request_costs_others_nothing(with_disk, big, origin):
    @origin.script
    async def answer(exchange):
        if "X-Odd" not in exchange.headers:
            return await big.answer(exchange)
        await is_joined.wait()
        return exchange.reply("too long", 400)

    proxy, is_joined = await with_disk(), asyncio.Event()
    await proxy.fill(range="bytes=0-9")
    odd = proxy.begin(range=f"bytes={SLICE}-{SLICE + 9}", x_odd="1")
    await origin.has(2)
    other = proxy.begin(range=f"bytes={SLICE}-{SLICE + 9}")
    await proxy.get(range="bytes=0-9")
    is_joined.set()
    odd, other = await asyncio.gather(odd, other)
    assert other.body == big.body[SLICE : SLICE + 10]
    assert odd.status == 502 or odd.body == other.body  # it may find the slice that the other got
    assert (await proxy.get(range="bytes=0-9")).cache.startswith("hit")


async def test_servers_that_name_one_file_differently_cut_no_download(with_disk, tmp_path):
    """nginx makes its ETag of a file's time, and copies on two machines seldom have the same."""
    body, running = random.Random(1).randbytes(20 * SLICE), []

    def write(content, age):
        for number in range(2):
            (file := tmp_path / f"site{number}/file").parent.mkdir(exist_ok=True)
            file.write_bytes(content)
            os.utime(file, (age + number, age + number))

    write(body, 1_000_000)
    try:
        for root in (tmp_path / "site0", tmp_path / "site1"):
            running.append(servers.nginx(root, f"server {{ listen 127.0.0.1:PORT; root {root}; }}"))
        proxy = await with_disk(origin=[each.url for each in running], balance="least-busy")
        for target in ("/file", "/file?again"):
            await proxy.fill(target, range="bytes=0-9")
        assert (await proxy.fill("/file")).body == body

        write(body[::-1], 2_000_000)
        answer = await proxy.get("/file?again", range=f"bytes={SLICE}-")
        assert answer.body == body[::-1][SLICE:]
    finally:
        for each in running:
            each.stop()
