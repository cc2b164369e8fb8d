"""The compiled lane answers some of an HTTP/2 connection's streams, and the library the others."""

import asyncio
import os
import subprocess

import pytest
from hpack import Encoder
from hypothesis import given
from hypothesis import strategies as st

from swrproxy import limits
from swrproxy.front.lanes.ready import lane_in_use
from tests.front.test_http2 import GET, MALFORMED, ON, changed
from tests.harness import servers
from tests.harness.http2 import PREFACE, ResetError, fields_for, frame, headers
from tests.harness.wire import until

pytestmark = pytest.mark.skipif(lane_in_use() != "compiled", reason="it is not in use")
START = PREFACE + frame(4, 0, 0)


async def prepare(proxy, connect, *targets, **sent):
    client = await connect(proxy)
    for target in (targets or ("/",)) * 2:
        await client.ask(target, **sent)
        await proxy.settle()
    return client


async def repeats(proxy):
    return await proxy.metric("lane_hits_total")


async def next_frame(wire):
    header = await wire.reader.readexactly(9)
    payload = await wire.reader.readexactly(int.from_bytes(header[:3]))
    return header[3], header[4], int.from_bytes(header[5:]), payload


async def raw_connection(proxy):
    """On which the lane has answered stream 3, and Python the one before."""
    wire, before = await proxy.connect(), await repeats(proxy)
    for data in (START + headers(1, GET), headers(3, GET)):
        wire.send(data)
        while (await next_frame(wire))[:2] != (0, 1):
            pass
    assert await repeats(proxy) == before + 1
    return wire


async def test_browser_with_ever_new_cookies_is_repeated(start, origin, connect):
    def jar(visit, *more):
        crumbs = [f"_ga_{number}={visit}" for number in range(90)]
        return [("te", "trailers"), *(("cookie", crumb) for crumb in (*crumbs, *more))]

    origin.answers(body := os.urandom(40_000), content_security_policy="x" * 300)
    proxy = await start(server=ON, preset="site")
    client = await prepare(proxy, connect, headers=jar(0))
    for visit in range(1, 4):
        answer = await client.ask(headers=jar(visit))
        assert (answer.body, answer.headers["Content-Security-Policy"]) == (body, "x" * 300)
    assert (await client.ask(headers=jar(4, "session=ann"))).cache == "fwd=request; detail=cookie"
    assert await repeats(proxy) == 3


@pytest.mark.parametrize("table", ["0", "4K"])
async def test_strict_client_finds_its_windows_and_its_table_respected(start, origin, table):
    """h2load ends a connection on which either is not. Every fifth answer is Python's."""
    origin.script(lambda e: e.reply(bytes(20_000 if "pass" in e.target else 900)))
    proxy = await start(server=ON, routes=[{}, {"path": "/pass", "cache": False}])
    urls = [f"http://127.0.0.1:{proxy.port}/{'pass' * (n % 5 == 0)}?{n}" for n in range(10)]
    sizes = "-w16", "-W16", f"--header-table-size={table}"
    command = servers.need("h2load"), *sizes, "-m4", "-n200", *urls
    said = await asyncio.to_thread(subprocess.check_output, command, text=True)
    assert "200 succeeded" in said and f"({20 * (8 * 900 + 2 * 20_000)}) data" in said
    assert await repeats(proxy) > 20


async def test_hits_behind_haproxy_are_repeated(start, origin, haproxy):
    """It sends Host, and no :authority."""
    origin.script(lambda exchange: exchange.reply(exchange.target * 3000))
    proxy = await start(server=ON, routes=[{}, {"path": "/pass", "cache": False}])
    port = haproxy(f"mode http\n http-reuse always\n server one 127.0.0.1:{proxy.port} proto h2")

    async def visit():
        wire = await proxy.connect(port)
        for target in ("/a", "/b", "/pass") * 5:
            assert (await wire.ask(target)).text == target * 3000

    await visit()
    await asyncio.gather(*(visit() for _ in range(10)))
    assert await repeats(proxy) > 20


async def test_lane_and_library_together_stay_within_the_connections_window(start, origin, connect):
    origin.script(lambda e: e.reply(bytes(10_000)))
    proxy = await start(server=ON)
    await prepare(proxy, connect)
    wire, received = await raw_connection(proxy), 20_000

    async def receive(size):
        nonlocal received
        while received < size:
            kind, _, _, payload = await next_frame(wire)
            received += len(payload) * (kind == 0)
        await proxy.settle()
        wire.send(frame(6, 0, 0, bytes(8)))
        while (found := await next_frame(wire))[0] != 6:
            received += len(found[3]) * (found[0] == 0)
        return received

    paths = ["/", "/", "/new", "/", "/", "/", "/", "/"]
    wire.send(b"".join(headers(5 + 2 * n, changed(path=path)) for n, path in enumerate(paths)))
    assert await receive(65_535) == 65_535
    wire.send(headers(21, changed(path="/" + "a" * limits.REQUEST_LINE)))  # a 414
    for more in (1, 9_999, 20_000):
        wire.send(frame(8, 0, 0, more.to_bytes(4)))
        allowed = received + more
        assert await receive(allowed) == allowed
    wire.send(frame(8, 0, 0, (100_000).to_bytes(4)))
    assert await receive(100_000) == 100_000


async def test_new_settings_hold_for_the_lane_too(start, origin, connect):
    origin.answers(body := bytes(1000))
    proxy = await start(server=ON)
    client = await prepare(proxy, connect)
    for settings, is_repeated in (({1: 0}, 1), ({4: 999}, 0), ({4: 1000}, 1)):
        client.h2.update_settings(settings)
        client.flush()
        await proxy.admin("/healthz")
        before = await repeats(proxy)
        assert [(await client.ask()).body for _ in range(2)] == [body] * 2
        assert await repeats(proxy) == before + is_repeated


async def test_late_frames_for_answered_streams_do_no_harm(start, connect):
    proxy = await start(server=ON)
    await prepare(proxy, connect)
    wire = await raw_connection(proxy)
    for number in range(5, 500, 2):
        urgency = frame(16, 0, 0, number.to_bytes(4) + b"u=1")
        late = frame(8, 0, number, b"\0\0\0\1") + frame(3, 0, number, b"\0\0\0\x08")
        wire.send(urgency + headers(number, GET) + frame(2, 0, number, bytes(5)) + urgency + late)
        assert [(await next_frame(wire))[::2] for _ in range(2)] == [(1, number), (0, number)]
    assert await repeats(proxy) == 249


BLOCK = Encoder().encode(GET)
BROKEN = {
    "a stream that is used again": (headers(3, GET), 1),
    "data for an answered stream": (frame(0, 1, 3, b"x"), 1),
    "an index that is in no table": (frame(1, 5, 5, b"\xff\x7f"), 9),
    "a field that is cut short": (frame(1, 5, 5, BLOCK[:-2]), 9),
    "more padding than there is": (frame(1, 13, 5, b"\xff" + BLOCK), 1),
    "no room for its priority": (frame(1, 37, 5, b"\0"), 6),
    "a frame inside a head": (frame(1, 1, 5, BLOCK) + frame(6, 0, 0, bytes(8)), 1),
    "a frame that is too large": (frame(1, 5, 5, bytes(16_385)), 6),
    "a head that unpacks to too much": (headers(5, [*GET, *[("a", "b" * 3000)] * 50]), 11),
}


@pytest.mark.parametrize(("data", "code"), BROKEN.values(), ids=BROKEN)
async def test_broken_frames_end_the_connection_with_their_code(start, connect, data, code):
    proxy = await start(server=ON)
    await prepare(proxy, connect)
    wire = await raw_connection(proxy)
    wire.send(data)
    kind, _, _, payload = await next_frame(wire)
    assert (kind, int.from_bytes(payload[4:8])) == (7, code)


async def test_client_that_does_not_read_gets_no_pile_of_answers(start, origin, connect):
    origin.answers(bytes(30_000))
    proxy, room = await start(server=ON), (2**30).to_bytes(4)
    await prepare(proxy, connect)
    wire = await raw_connection(proxy)
    wire.writer.transport.pause_reading()
    wire.send(frame(8, 0, 0, room))
    for first in range(5, 4005, 200):
        wire.send(b"".join(frame(1, 5, n, BLOCK) for n in range(first, first + 200, 2)))
        await proxy.admin("/healthz")
    assert 1 < await repeats(proxy) < 200


@pytest.mark.long
async def test_connection_that_only_it_answers_is_neither_idle_nor_slow(
    start, connect, monkeypatch
):
    """Every read ends inside the next head."""
    proxy = await start(server=ON)
    await prepare(proxy, connect)
    wire = await raw_connection(proxy)
    for name in ("HEAD_TIME", "IDLE_TIME"):
        monkeypatch.setattr(limits, name, 1.5)
    wire.send(headers(5, GET)[:12])
    for number in range(5, 65, 2):
        wire.send(headers(number, GET)[12:] + headers(number + 2, GET)[:12])
        assert [(await next_frame(wire))[0] for _ in range(2)] == [1, 0]
        await asyncio.sleep(0.1)
    assert await repeats(proxy) == 31


async def test_request_after_the_last_goaway_is_not_answered(start, origin, connect):
    proxy = await start(server=ON)
    client = await prepare(proxy, connect)
    origin.hold()
    slow = client.begin(fields_for("/slow"))
    await origin.has(2)
    stopping = asyncio.create_task(proxy.app.stop())
    await until(lambda: client.goaways)
    client.begin(GET)  # Python answers it, and offers its reply to the lane anew
    await until(lambda: len(client.goaways) == 2)
    late = client.begin(GET)
    origin.release()
    assert (await client.response(slow)).status == 200
    with pytest.raises(ResetError):
        await client.response(late)
    client.close()
    await stopping


def test_it_looks_up_no_request_that_is_malformed():
    from tests.front.fuzz_frames import compare_fields

    def is_read(fields):
        return compare_fields([(name.encode(), value.encode()) for name, value in fields])

    assert is_read(fields_for(headers=[("cookie", "a=1"), ("cookie", "b=2")]))
    accepted = [case for case, fields in MALFORMED.items() if is_read(fields)]
    assert accepted == ["user in the authority"]  # no reply is ever filed under that host


@given(st.data())
def test_it_reads_frames_as_the_library_does_however_they_arrive(data):
    from tests.front.fuzz_frames import HIT, compare

    encoder, frames, hits = Encoder(), b"", []
    extras = st.lists(st.tuples(st.sampled_from(["a", "cookie"]), st.sampled_from(["a=1", "a=2"])))
    for number in range(1, 2 * data.draw(st.integers(1, 3)), 2):
        is_hit, padding, cut = data.draw(st.tuples(st.booleans(), *[st.integers(0, 20)] * 2))
        block = encoder.encode([*(HIT if is_hit else GET), *data.draw(extras)[:9]])
        first = bytes((padding,)) + bytes(5) + block[:cut] + bytes(padding)
        frames += frame(1, 0x29, number, first) + frame(9, 4, number, block[cut:])
        frames += frame(8, 0, data.draw(st.sampled_from([0, number])), b"\0\0\1\0")
        hits += [number] * is_hit
    assert compare(frames, data.draw(st.integers(1, 40))) == hits
    place, byte = data.draw(st.integers(0, len(frames) - 1)), data.draw(st.binary(max_size=1))
    compare(frames[:place] + byte + frames[place + 1 :], 7)
