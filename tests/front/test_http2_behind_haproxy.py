"""HAProxy as an HTTP/2 client, which puts many people's requests on one connection."""

import asyncio
import hashlib
import os
from pathlib import Path

import pytest

from swrproxy import limits
from tests.harness.wire import request_bytes, until

MIB = 1024  # as /proc counts


def bytes_read(proxy):
    return int(Path(f"/proc/{proxy.process.pid}/io").read_text().split()[1])


@pytest.fixture
def behind(launch, haproxy):
    """Starts a proxy, and returns it with the port of an HAProxy in front of it."""

    async def behind(**settings):
        proxy = await launch(server={"http2": True}, **settings)
        port = haproxy(
            "mode http\n http-reuse always\n retries 0\n option abortonclose\n"
            f" server one 127.0.0.1:{proxy.port} proto h2"
        )
        assert (await (await proxy.connect(port)).ask("/first")).status == 200
        return proxy, port

    return behind


async def test_event_streams_flow_however_many_window_updates_answer_them(behind, origin):
    proxy, port = await behind(cache=False)
    before, events = proxy.status("VmHWM"), [b"data: %d\n\n" % number for number in range(100)]
    in_step = asyncio.Barrier(90)

    @origin.script
    async def stream(exchange):
        exchange.head(content_type="text/event-stream", transfer_encoding="chunked")
        for event in (*events, b""):
            await in_step.wait()
            await exchange.chunk(event)
            await asyncio.sleep(0.005)

    wires = [await proxy.connect(port) for _ in range(90)]
    answers = await asyncio.gather(*(wire.ask("/events") for wire in wires))
    assert {answer.body for answer in answers} == {b"".join(events)}
    assert await proxy.metric("connections") == 1
    assert proxy.status("VmHWM") - before < 20 * MIB


async def test_large_uploads_that_wait_for_a_slot_all_finish(behind, origin):
    proxy, port = await behind(max_concurrency=4)
    before, body = proxy.status("VmHWM"), os.urandom(2_000_000)
    origin.reads_bodies, read_before = False, bytes_read(proxy)

    @origin.script
    async def digest(exchange):
        seen = hashlib.sha1()
        async for piece in exchange.pieces():
            seen.update(piece)
        exchange.reply(seen.hexdigest())

    origin.hold()
    wires = [await proxy.connect(port) for _ in range(100)]
    for wire in wires:
        wire.send(request_bytes("/", "POST", content_length=len(body)))
        wire.send(body)
    await origin.has(1 + 4)
    await until(lambda: bytes_read(proxy) - read_before > 96 * limits.HTTP2_WINDOW)
    origin.release()
    async with asyncio.timeout(30):
        answers = [(await wire.response()).text for wire in wires]
    assert answers == [hashlib.sha1(body).hexdigest()] * 100
    assert await proxy.metric("connections") == 1
    assert proxy.status("VmHWM") - before < 90 * MIB  # of 190 that were sent


@pytest.mark.parametrize("method", ["GET", "POST"])
async def test_cancelled_requests_are_dropped_and_disturb_no_other(behind, origin, method):
    proxy, port = await behind(cache=False)
    before, piece, may_end = proxy.status("VmHWM"), bytes(100_000), asyncio.Event()

    @origin.script
    async def answer(exchange):
        exchange.head(transfer_encoding="chunked")
        for _ in range(1000 if exchange.target == "/large" else 1):
            await exchange.chunk(piece)
        await may_end.wait() if exchange.target == "/long" else None
        await exchange.chunk(b"")

    (bystander := await proxy.connect(port)).send(request_bytes("/long"))
    begun = await bystander.head()
    for _ in range(3):
        origin.hold()
        wires, count = [await proxy.connect(port) for _ in range(60)], origin.count
        for wire in wires:
            wire.send(request_bytes("/large", method))
        await origin.has(count + 60)
        for wire in wires[::2]:  # before their answers begin
            wire.close()
        origin.release()
        for wire in wires[1::2]:  # and after
            assert (await wire.head()).status == 200
            wire.close()
        await until(lambda: origin.in_flight == 1)
    may_end.set()
    assert await bystander.rest(begun) == piece
    assert (await bystander.ask("/", method)).body == piece
    assert proxy.status("VmHWM") - before < 60 * MIB  # each answer has 95
