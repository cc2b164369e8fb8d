"""What the public listener refuses, and what it withstands."""

import asyncio
import resource
import socket

import pytest

from swrproxy import limits
from tests.harness import on_stores
from tests.harness.nodes import launcher, limited
from tests.harness.wire import request_bytes, until

GET = b"GET / HTTP/1.1\r\nHost: site.test\r\n"
POST = b"POST / HTTP/1.1\r\nHost: site.test\r\n"
CHUNKED = POST + b"Transfer-Encoding: chunked\r\n\r\n"
REFUSED = {
    "length and chunks": (
        POST + b"Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
        400,
    ),
    "two lengths": (POST + b"Content-Length: 1\r\nContent-Length: 1\r\n\r\nx", 400),
    "signed length": (POST + b"Content-Length: +1\r\n\r\nx", 400),
    "odd coding": (POST + b"Transfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n", 400),
    "chunks in 1.0": (CHUNKED.replace(b"1.1", b"1.0") + b"0\r\n\r\n", 400),
    "bad chunk size": (CHUNKED + b"0x1\r\nx\r\n0\r\n\r\n", 400),
    "long chunk": (CHUNKED + b"1\r\nxx\r\n0\r\n\r\n", 400),
    "bare line feed in a chunk": (CHUNKED + b"1;\nx\r\n0\r\n\r\n", 400),
    "two hosts": (GET + b"host: site.test\r\n\r\n", 400),
    "no host": (b"GET / HTTP/1.1\r\n\r\n", 400),
    **{
        f"host {host!r}": (request_bytes(host=host), 400)
        for host in ("", "a b", "a/b", "u@a", "a:99999", "\xe9")
    },
    "bare line feeds": (b"GET / HTTP/1.1\nHost: site.test\n\n", 400),
    "one bare line feed": (GET + b"A: 1\nB: 2\r\n\r\n", 400),
    "bare carriage return": (GET + b"A: 1\rB: 2\r\n\r\n", 400),
    "folded": (GET + b"A: 1\r\n 2\r\n\r\n", 400),
    "space before colon": (GET + b"A : 1\r\n\r\n", 400),
    "null": (GET + b"A: \0\r\n\r\n", 400),
    "two spaces": (b"GET  / HTTP/1.1\r\nHost: site.test\r\n\r\n", 400),
    "method in lower case": (request_bytes(method="connect"), 400),
    "tls": (b"\x16\x03\x01\x02\x00\x01", 400),
    "connect": (b"CONNECT site.test:443 HTTP/1.1\r\nHost: site.test:443\r\n\r\n", 405),
    "http/2": (b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", 505),
    "long line": (request_bytes("/" + "a" * limits.REQUEST_LINE), 414),
    "endless line": (b"GET /" + b"a" * limits.REQUEST_LINE, 414),
    "large head": (request_bytes(a="a" * limits.REQUEST_HEAD), 431),
    "many headers": (
        request_bytes(headers={f"A{n}": "1" for n in range(limits.HEADER_COUNT)}),
        431,
    ),
}


@pytest.mark.parametrize("lane", [None, "none"])
@pytest.mark.parametrize("case", REFUSED)
async def test_refused_request_reaches_neither_cache_nor_origin(start, origin, case, lane):
    proxy = await start(lane=lane)
    await proxy.fill()
    await proxy.get()
    wire, (data, status) = await proxy.connect(), REFUSED[case]
    wire.send(data)
    answer = await wire.response()
    assert (answer.status, answer.cache) == (status, "detail=bad-request")
    assert origin.count == 1
    assert case.startswith("host") or await wire.is_closed()


async def test_large_cookie_jar_and_long_url_pass(proxy, origin):
    origin.answers(cache_control="max-age=60", link="x" * 20_000)
    for cache in ("fwd=uri-miss; stored", "hit; ttl=60"):
        assert (await proxy.fill("/" + "u" * 8192, cookie="c" * 16384)).cache == cache
    assert len(origin.last.headers["Cookie"]) == 16384


async def test_absolute_form_only_selects_a_route(start, origin, origins):
    other = await origins()
    proxy = await start(routes=[{}, {"host": "named.test", "cache": False}])
    await proxy.get(f"{other.url}/x?y")
    assert (other.count, origin.targets) == (0, ["/x?y"])
    assert (await proxy.get("http://named.test", host="site.test")).cache.endswith("cache-off")
    assert origin.last.headers["X-Forwarded-Host"] == "named.test"


async def test_dripping_idle_and_stalled_connections_are_closed(proxy, origin, monkeypatch):
    for name in ("HEAD_TIME", "IDLE_TIME", "STALL_TIME"):
        monkeypatch.setattr(limits, name, 0.6)
    origin.answers(bytes(30_000_000))
    idle, dripping, uploading, unread = [await proxy.connect() for _ in range(4)]
    uploading.send(POST + b"Content-Length: 10\r\n\r\nhalf")
    unread.send(request_bytes())
    dripping.send(GET)
    refusal = asyncio.create_task(dripping.response())
    while not refusal.done():
        dripping.send(b"a")
        await asyncio.sleep(0.05)
    assert (refusal.result().status, (await uploading.response()).status) == (408, 408)
    assert await idle.is_closed()

    await proxy.has_connections(0)  # all are gone
    assert origin.count == 1


async def test_blank_lines_do_not_keep_a_connection_open(proxy, monkeypatch):
    monkeypatch.setattr(limits, "IDLE_TIME", 0.6)
    wire = await proxy.connect()
    closing = asyncio.create_task(wire.is_closed())
    await until(lambda: closing.done() or wire.send(b"\r\n"), 20)
    assert closing.result()


@pytest.mark.parametrize("bulk", [{"x" * 15_000: "1"}, {"x": "1" * 15_000}])
async def test_waiting_refreshes_count_all_of_their_requests(proxy, clock, monkeypatch, bulk):
    monkeypatch.setattr(limits, "BACKLOG_BYTES", 40_000)
    for number in range(4):
        await proxy.fill(f"/{number}")
    clock.advance(70)
    await proxy.admin("/mode", {"paused": True})
    for number in range(4):
        await proxy.get(f"/{number}", headers=bulk)
    assert await proxy.metric("refresh_backlog") == 2


async def test_admin_body_that_is_cut_short_is_no_internal_error(proxy):
    wire = await proxy.connect(proxy.admin_port)
    wire.send(
        request_bytes("/purge", "POST", host="localhost", expect="100-continue", body=b"{}")[:-1]
    )
    assert (await wire.head()).status == 100
    wire.close()
    for _ in range(3):  # `nothing_fails_unseen` reads the log
        assert (await proxy.admin("/healthz")).status == 200


async def test_at_the_connection_limit_idle_ones_make_way_and_busy_ones_do_not(
    start, origin, monkeypatch
):
    monkeypatch.setattr(limits, "CONNECTIONS", 3)
    proxy = await start()
    idle = [await proxy.connect() for _ in range(3)]
    origin.hold()
    busy = []
    for number in range(3):
        busy.append(proxy.begin(f"/{number}"))
        await origin.has(number + 1)
    assert all([await wire.is_closed() for wire in idle])
    assert (await (await proxy.connect()).response()).status == 503
    origin.release()
    assert {(await each).status for each in busy} == {200}


async def test_waiters_for_one_key_are_bounded(proxy, origin, monkeypatch):
    monkeypatch.setattr(limits, "WAITERS", 3)
    origin.hold()
    waiting = proxy.burst(3)
    await proxy.has_waiters(3)
    assert (await proxy.get()).status == 503
    origin.release()
    assert {answer.status for answer in await waiting} == {200}


async def test_slow_uploads_and_heads_are_bounded(proxy, origin, monkeypatch):
    monkeypatch.setattr(limits, "STREAMED_UPLOADS", 1)
    monkeypatch.setattr(limits, "UNFINISHED_HEAD_BYTES", 50_000)
    for data in (CHUNKED + b"1\r\nx\r\n", GET + b"A: " + b"a" * 30_000):
        first, second = await proxy.connect(), await proxy.connect()
        first.send(data)
        await origin.has(1)
        await proxy.get(method="PUT", body=b"small ones still pass")
        second.send(data)
        assert (await second.response()).status == 503


@pytest.mark.parametrize("size", [1000, 200_000, 2_000_000])
async def test_client_that_pipelines_and_never_reads_is_not_answered_ahead(proxy, origin, size):
    origin.answers(bytes(size))
    await proxy.fill()
    wire = await proxy.connect()
    wire.writer.transport.pause_reading()
    wire.send(request_bytes() * 100_000)
    counts = [0, await proxy.metric("requests_total")]
    while counts[-1] != counts[-2]:
        await asyncio.sleep(0.1)
        counts.append(await proxy.metric("requests_total"))
    assert counts[-1] * size < 20_000_000  # what the kernel's buffers hold


async def test_bodies_that_slow_readers_keep_alive_are_bounded(start, origin, monkeypatch):
    monkeypatch.setattr(limits, "FLIGHT_BYTES", 45_000_000)
    proxy = await start(store={"memory": 45_000_000})
    origin.answers(bytes(20_000_000))
    for number in range(4):
        await proxy.fill(f"/{number}")
        for _ in range(2):
            wire = await proxy.connect()
            wire.send(request_bytes(f"/{number}"))
            await wire.head()

    await proxy.has_connections(4)  # two bodies are left


async def test_small_bodies_that_are_never_read_count_too(start, origin, monkeypatch):
    monkeypatch.setattr(limits, "FLIGHT_BYTES", 1_100_000)
    proxy = await start(store={"memory": 1_100_000})
    origin.answers(bytes(250_000))
    for number in range(6):
        await proxy.fill(f"/{number}")
        wire = await proxy.connect()
        wire.writer.transport.pause_reading()
        wire.send(request_bytes(f"/{number}") * 100)
        await wire.writer.drain()

    await proxy.has_connections(4, timeout=20)  # four bodies are left


async def test_at_the_admin_listeners_limit_idle_ones_make_way_and_busy_ones_do_not(
    start, origin, monkeypatch
):
    monkeypatch.setattr(limits, "ADMIN_CONNECTIONS", 2)
    proxy = await start()
    idle = [await proxy.connect(proxy.admin_port) for _ in range(2)]
    origin.hold()
    busy = []
    for number in range(2):
        busy.append(asyncio.create_task(proxy.admin("/refresh", {"url": f"/{number}"})))
        await origin.has(number + 1)
    async with asyncio.timeout(limits.HEAD_TIME / 2):
        for wire in (*idle, await proxy.connect(proxy.admin_port)):
            assert await wire.is_closed()
    origin.release()
    assert {(await each).status for each in busy} == {200}
    assert (await proxy.admin("/healthz")).status == 200


async def test_admin_listener_closes_a_connection_whose_head_drips(start, monkeypatch):
    monkeypatch.setattr(limits, "HEAD_TIME", 0.3)
    proxy = await start()
    wire = await proxy.connect(proxy.admin_port)
    wire.send(GET)
    closing = asyncio.create_task(wire.is_closed())
    await until(lambda: closing.done() or wire.send(b"a"))
    assert closing.result()


async def test_running_out_of_descriptors_does_not_end_the_process(launch, origin):
    node = await launch(popen=launcher(limited(resource.RLIMIT_NOFILE, 48)))
    await node.get()
    origin.hold()
    flood = asyncio.gather(
        *(node.get(f"/{number}") for number in range(100)), return_exceptions=True
    )
    await node.logs("Too many open files")
    origin.release()
    await flood
    assert (await node.get()).cache.startswith("hit")
    assert (await node.get("/new")).status == 200


@on_stores("sqlite")
async def test_running_out_of_disk_does_not_end_the_process(launch, origin):
    node = await launch(popen=launcher(limited(resource.RLIMIT_FSIZE, 500_000)))
    origin.answers(body := bytes(200_000))
    for number in range(10):
        assert (await node.get(f"/{number}")).body == body
    await node.logs("ERROR store-")
    assert (await node.get("/9")).cache.startswith("hit")


async def test_answer_on_its_way_survives_making_room(start, origin, monkeypatch):
    monkeypatch.setattr(limits, "CONNECTIONS", 1)
    proxy = await start()
    origin.answers(b"x" * 200_000)
    await proxy.fill(connection="close")
    loop = asyncio.get_running_loop()
    with socket.socket() as slow:
        slow.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 16384)
        slow.setblocking(False)
        await loop.sock_connect(slow, ("127.0.0.1", proxy.port))
        await loop.sock_sendall(slow, request_bytes())
        received = await loop.sock_recv(slow, 1)
        await proxy.get()
        while not received.endswith(b"x" * 200_000):
            received += (piece := await loop.sock_recv(slow, 65536))
            assert piece


async def test_malformed_upload_is_one_request_and_not_the_origins_fault(start, origin):
    proxy = await start()
    wire = await proxy.connect()
    wire.send(CHUNKED + b"2\r\nok\r\n")
    await origin.has(1)
    wire.send(b"zz\r\n")
    assert (await wire.response()).status == 400
    await until(lambda: proxy.app.origins.of(proxy.app.router.routes[0]).limiter.in_flight == 0)
    assert await proxy.metric("requests_total") == 1
    assert "pass-failed" not in repr(proxy.events)


async def test_pause_in_an_upload_does_not_count_against_the_origin(start, origin):
    proxy = await start(origin_timeout="300ms")
    wire = await proxy.connect()
    wire.send(request_bytes(method="POST", content_length=40000) + b"x" * 20000)
    await asyncio.sleep(0.6)
    wire.send(b"x" * 20000)
    assert (await wire.response()).status == 200


@pytest.mark.parametrize("kind", ["text/plain", "text/event-stream"])
async def test_half_close_never_makes_a_cut_answer_without_a_length_look_whole(start, origin, kind):
    proxy, rest = await start(cache=False), asyncio.Event()

    @origin.script
    async def _(exchange):
        exchange.head(transfer_encoding="chunked", content_type=kind)
        await exchange.chunk(b"half")
        await rest.wait()

    wire = await proxy.connect()
    wire.send(b"GET / HTTP/1.0\r\nConnection: keep-alive\r\n\r\n")
    await wire.reader.readuntil(b"half")
    wire.writer.write_eof()
    with pytest.raises(ConnectionResetError):
        await wire.reader.read()
    rest.set()
