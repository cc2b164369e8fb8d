"""A large answer changes at its origin, and nobody is left with parts of two versions."""

import asyncio
import os
import random
import subprocess
from email.utils import formatdate

import pytest

from tests.disk.conftest import SLICE
from tests.harness import seeds, servers
from tests.harness.wire import CutError, request_bytes

SIZE = 20 * SLICE + 123
VERSIONS = [random.Random(number).randbytes(SIZE) for number in range(2)]


@pytest.fixture
def nginx(tmp_path):
    server = servers.nginx(tmp_path, f"server {{ listen 127.0.0.1:PORT; root {tmp_path}; }}")
    yield server
    server.stop()


@pytest.fixture
def publish(tmp_path):
    def publish(body, modified):
        (new := tmp_path / "new").write_bytes(body)
        os.utime(new, (modified, modified))
        new.replace(tmp_path / "file")

    return publish


async def wget(proxy, path, *flags):
    command = (servers.need("wget"), "--no-config", "--no-proxy", "-q", "--waitretry=0", "-t3")
    url = f"http://127.0.0.1:{proxy.port}/file"
    await asyncio.to_thread(
        subprocess.run, (*command, "--header=Host: site.test", *flags, "-O", path, url), timeout=30
    )
    return path.read_bytes()


async def test_file_that_is_replaced_within_its_second_is_not_joined(with_disk, nginx, publish):
    second = 4_000_000_000  # nginx's clock cannot be stopped, but it stays short of this
    publish(VERSIONS[0], second)
    proxy = await with_disk(origin=nginx.url)
    assert (await proxy.fill("/file", range="bytes=0-9")).body == VERSIONS[0][:10]
    publish(VERSIONS[1], second)
    assert (await proxy.get("/file")).body == VERSIONS[0]


async def test_version_from_the_second_of_its_fetch_is_not_renewed_or_resumed(
    with_disk, big, clock
):
    big.headers["Last-Modified"] = formatdate(clock.now, usegmt=True)
    proxy = await with_disk(stale_while_revalidate="0s")
    first = await proxy.fill()
    big.body = big.body[::-1]
    clock.advance(61)
    rest = await proxy.fill(range="bytes=500000-", if_range=first.headers["ETag"])
    assert (rest.status, rest.body, rest.headers["ETag"]) == (200, big.body, big.headers["ETag"])


@pytest.mark.parametrize("has_length", [False, True])
async def test_export_is_resumed_only_from_the_same_copy(
    with_disk, big, clock, tmp_path, has_length
):
    big.as_a_report(has_length)
    proxy, old = await with_disk(stale_while_revalidate="0s"), big.body
    await proxy.fill("/file")
    resumed = {"range": "bytes=500000-", "if_range": (await proxy.get("/file")).headers["ETag"]}
    assert (await proxy.get("/file", **resumed)).body == old[500000:]

    big.body = old[::-1]
    clock.advance(61)
    await proxy.fill("/file")
    for asked in (resumed, {"range": "bytes=500000-"}):
        answer = await proxy.get("/file", **asked)
        assert (answer.status, answer.body) == (200, big.body)


async def test_resumed_export_is_not_continued_from_another_fetch(with_disk, big, slices):
    big.as_a_report()
    proxy = await with_disk()
    etag = (await proxy.fill()).headers["ETag"]
    slices()[7].write_bytes(b"damaged")
    big.body = bytes(SLICE) + big.body[SLICE:-SLICE] + bytes(SLICE)
    with pytest.raises((CutError, ConnectionError)):
        await proxy.get(range=f"bytes={5 * SLICE}-", if_range=etag)


@pytest.mark.parametrize("growth", [b"", b"more"])
async def test_wget_gets_one_version_of_a_file_that_is_stored_in_part(
    with_disk, nginx, publish, tmp_path, growth
):
    publish(VERSIONS[0], 1_000_000)
    proxy = await with_disk(origin=nginx.url)
    await proxy.fill("/file", range=f"bytes=0-{3 * SLICE}")
    publish(VERSIONS[1] + growth, 2_000_000)
    assert await wget(proxy, tmp_path / "got") == VERSIONS[1] + growth


@pytest.mark.parametrize("heeds_if_range", [False, True])
async def test_file_whose_ranges_have_different_etags_is_read_whole(
    with_disk, big, origin, heeds_if_range
):
    @origin.script
    async def answer(exchange):
        big.headers["ETag"] = f'"edge-{exchange.number}"'
        if not heeds_if_range:
            exchange.headers.popall("If-Range", None)
        await big.answer(exchange)

    proxy = await with_disk()
    assert (await proxy.fill(range="bytes=0-")).body == big.body
    asked = origin.count
    assert (await proxy.get()).body == big.body
    assert (await proxy.get(range="bytes=500000-")).body == big.body[500000:]
    assert origin.count == asked


async def download(proxy, chance):
    """Breaks off at random, and resumes as a browser does: with a strong ETag, or not at all."""
    had, etag = b"", None
    for _ in range(50):
        resumed = {"range": f"bytes={len(had)}-", "if_range": etag} if had and etag else {}
        wire, patience = await proxy.connect(), chance.randrange(2 * SIZE)
        wire.send(request_bytes(**resumed or chance.choice(({}, {"range": "bytes=0-"}))))
        try:
            head = await wire.head()
            if head.status not in (200, 206):
                continue
            if not (resumed and head.status == 206):
                had, etag = b"", head.headers.get("ETag")
            async for piece in wire.pieces(head):
                had, patience = had + piece[:patience], patience - len(piece)
                if patience < 0:
                    break
        except (CutError, ConnectionError, asyncio.IncompleteReadError):
            pass
        finally:
            wire.close()
        if len(had) >= SIZE:
            return had
    raise AssertionError("the download never ended")


@pytest.mark.parametrize("kind", ["ranges", "length", "chunks"])
@pytest.mark.parametrize("seed", seeds(6))
async def test_no_download_is_a_mixture_whenever_the_file_is_replaced(
    with_disk, big, origin, clock, slices, kind, seed
):
    chance, versions = random.Random(seed), []
    if kind != "ranges":
        big.as_a_report(has_length=kind == "length")

    def replace():
        big.body = chance.randbytes(SIZE)
        versions.append(big.body)
        if kind == "ranges":  # as nginx names it
            big.headers["ETag"] = f'"{int(clock.now):x}-{SIZE:x}"'
            big.headers["Last-Modified"] = formatdate(int(clock.now), usegmt=True)

    def lose_a_slice():
        for path in chance.sample(found := slices(), min(1, len(found))):
            path.unlink(missing_ok=True)

    def meddle():
        if len(versions) < 12:
            clock.advance(chance.choice((0, 0, 0.3, 0.3, 3, 61)))
            for event in (replace, lose_a_slice):
                if chance.random() < 0.6:
                    event()

    @origin.script
    async def answer(exchange):
        await big.answer(exchange)
        meddle()

    async def client(number):
        own = random.Random(f"{seed} {number}")
        for _ in range(4):
            body = await download(workers[number % 2], own)
            is_one_version = body in versions
            assert is_one_version
            meddle()

    replace()
    workers = [await with_disk() for _ in range(2)]
    await asyncio.gather(*map(client, range(4)))
    assert len(versions) > 1
