"""Who fetches a large or slow answer, and what becomes of the copy that it is to replace."""

import asyncio

import pytest

from swrproxy import limits
from tests.disk.conftest import SLICE
from tests.disk.test_large_answers import KINDS, set_up
from tests.harness import on_stores
from tests.harness.wire import request_bytes, until


async def begin(big, exchange, size):
    if big.has_length:
        exchange.head(headers=big.headers, content_length=len(big.body))
    else:
        exchange.head(headers=big.headers, transfer_encoding="chunked")
    await send(big, exchange, big.body[:size])


async def send(big, exchange, data):
    if big.has_length:
        exchange.writer.write(data)
    else:
        await exchange.chunk(data)


def cut_near_the_end(big):
    async def answer(exchange):
        await begin(big, exchange, len(big.body) - 1000)
        exchange.hang_up()

    return answer


@pytest.mark.parametrize("has_length", [False, True])
async def test_client_gets_the_good_copy_if_its_refresh_is_cut(
    with_disk, big, origin, clock, has_length
):
    big.as_a_report(has_length)
    proxy, good = await with_disk(stale_while_revalidate="0s"), big.body
    await proxy.fill()
    big.body = good[::-1]
    origin.script(cut_near_the_end(big))
    clock.advance(61)
    answer = await proxy.fill()
    assert answer.body == good and answer.cache.endswith("stale-if-error")

    origin.script(big.answer)
    clock.advance(61)
    assert (await proxy.get()).body == big.body


@KINDS
async def test_copy_that_fills_the_disk_makes_way_only_for_a_whole_one(
    with_disk, big, origin, clock, kind, monkeypatch
):
    monkeypatch.setattr(limits, "SLICE", 2**20)
    big.change(13_000_000)
    set_up(big, kind)
    proxy, good = await with_disk(), big.body
    await proxy.fill()
    big.change(13_000_000)
    set_up(big, kind)
    origin.script(cut_near_the_end(big))
    clock.advance(61)
    await proxy.fill()
    assert origin.count == 2
    assert (await proxy.fill()).body == good

    origin.script(big.answer)
    clock.advance(61)
    await proxy.fill()
    answer = await proxy.get()
    assert (answer.cache, answer.body) == ("hit; ttl=60", big.body)


@pytest.mark.parametrize("window", ["0s", "10m"])
@pytest.mark.parametrize("has_length", [False, True])
async def test_export_that_outlasts_its_ttl_is_made_once(
    with_disk, big, origin, clock, slices, has_length, window
):
    big.as_a_report(has_length)
    may_end = asyncio.Event()

    @origin.script
    async def slowly(exchange):
        await begin(big, exchange, 5 * SLICE)
        await may_end.wait()
        await send(big, exchange, big.body[5 * SLICE :])
        await send(big, exchange, b"")

    workers, crowd = [await with_disk(stale_while_revalidate=window) for _ in range(2)], []
    for worker in workers * 2:
        (wire := await worker.connect()).send(request_bytes())
        crowd.append(asyncio.create_task(wire.rest(await wire.head())))
        await until(lambda: len(slices()) >= 4)
        clock.advance(61)
    may_end.set()
    assert set(await asyncio.gather(*crowd)) == {big.body}
    for worker in workers:
        await worker.settle()
    assert origin.count == 1


@on_stores("redis")
async def test_node_refreshes_a_sliced_copy_that_a_queue_worker_cannot_see(
    with_disk, launch, big, clock, tmp_path
):
    big.as_a_report()
    elsewhere = {"store": {"disk": tmp_path / "elsewhere"}, "max_object_size": "100KB"}
    worker = await launch("worker", refresh="queue", **elsewhere)
    proxy = await with_disk(refresh="queue")
    await until(lambda: proxy.metric("queue_workers"))
    await proxy.fill()
    big.body = big.body[::-1]
    clock.advance(61)
    await proxy.fill()
    answer = await proxy.get()
    assert (answer.cache, answer.body) == ("hit; ttl=60", big.body)
    assert worker.process.poll() is None and not list(tmp_path.glob("elsewhere/*/slices/*/*"))


@on_stores("sqlite")
@pytest.mark.parametrize("kind", ["video/mp4", "application/x-ndjson"])
async def test_live_segment_flows_to_the_viewers_of_every_worker(start, origin, kind):
    may_end = asyncio.Event()

    @origin.script
    async def live(exchange):
        exchange.head(content_type=kind, transfer_encoding="chunked")
        await exchange.chunk(b"first")
        await may_end.wait()
        await exchange.chunk(b"last")
        await exchange.chunk(b"")

    workers, viewers = [await start() for _ in range(2)], []
    async with asyncio.timeout(20):
        for worker in workers * 2:
            (wire := await worker.connect()).send(request_bytes())
            viewers.append(pieces := wire.pieces(await wire.head()))
            assert await anext(pieces) == b"first"
    may_end.set()
    for pieces in viewers:
        assert [piece async for piece in pieces] == [b"last"]
    for worker in workers:
        await worker.settle()
    assert (await (await start()).get()).text == "firstlast" and origin.count == len(workers)
