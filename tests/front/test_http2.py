"""What is particular to HTTP/2. Modules with `on_both_protocols` have the behaviour."""

import asyncio
import resource
import socket
import subprocess
import sys

import pytest

from swrproxy import limits
from tests.harness import servers
from tests.harness.http2 import PREFACE, ResetError, fields_for, frame, headers
from tests.harness.nodes import launcher, limited
from tests.harness.wire import until

ON = {"http2": True}
GET = fields_for()


def changed(**new):
    return [(name, new.get(name[1:], value)) for name, value in GET]


MALFORMED = {
    "upper case": [*GET, ("X-A", "1")],
    "line feed in a value": [*GET, ("x-a", "1\r\nx-b: 2")],
    "zero in a value": [*GET, ("x-a", "1\0")],
    "control in a value": [*GET, ("x-a", "1\x0b2")],
    "space around a value": [*GET, ("x-a", " 1")],
    "colon in a name": [*GET, ("x-a: 1\r\nx-b", "2")],
    "space in a name": [*GET, ("x a", "1")],
    "connection": [*GET, ("connection", "x-a")],
    "transfer-encoding": [*GET, ("transfer-encoding", "chunked")],
    "upgrade": [*GET, ("upgrade", "websocket")],
    "te": [*GET, ("te", "gzip")],
    "another host": [*GET, ("host", "other.test")],
    "two hosts": [*GET[:2], GET[3], ("host", "site.test"), ("host", "other.test")],
    "no host": [*GET[:2], GET[3]],
    "user in the authority": changed(authority="a@site.test"),
    "two paths": [*GET, (":path", "/b")],
    "pseudo-header last": [*GET[:3], ("x-a", "1"), GET[3]],
    "unknown pseudo-header": [*GET, (":status", "200")],
    "no method": GET[1:],
    "space in the method": changed(method="GET /b HTTP/1.1\r\nX:"),
    "lower-case method": changed(method="get"),
    "space in the path": changed(path="/a HTTP/1.1\r\nX: y"),
    "empty path": changed(path=""),
    "absolute path": changed(path="http://other.test/"),
    "fragment": changed(path="/a#b"),
    "connect": [(":method", "CONNECT"), (":authority", "site.test:80")],
    "length with no data": [*GET, ("content-length", "5")],
    "two lengths": [*GET, ("content-length", "0"), ("content-length", "5")],
}


@pytest.mark.parametrize("fields", MALFORMED.values(), ids=MALFORMED)
async def test_malformed_request_reaches_no_origin(start, origin, fields):
    wire = await (await start(server=ON)).connect()
    wire.send(PREFACE + frame(4, 0, 0) + headers(1, fields))
    while True:  # until its answer, its reset or the connection's end
        header = await wire.reader.readexactly(9)
        await wire.reader.readexactly(int.from_bytes(header[:3]))
        if header[3] in (1, 3, 7):
            break
    assert origin.count == 0


@pytest.mark.parametrize("length", [10, 100_000])
@pytest.mark.parametrize("more", [-1, 1])
async def test_data_that_disagrees_with_its_length_is_never_whole(
    start, origin, connect, length, more
):
    answered = []
    origin.script(answered.append)
    client = await connect(await start(server=ON))
    number = client.begin(fields_for("/", "POST", content_length=length), ends=False)
    await client.send(number, bytes(min(length, length + more)))
    await asyncio.sleep(0.1)
    await client.send(number, b"x" * more, ends=True)
    with pytest.raises(ResetError):
        await client.response(number)
    await until(lambda: not origin.in_flight)
    assert not answered


async def test_cookies_are_joined_and_trailers_end_a_body(start, origin, connect):
    client = await connect(await start(server=ON))
    number = client.begin(
        fields_for("/", "PUT", [("cookie", "a=1"), ("cookie", "b=2")]), ends=False
    )
    await client.send(number, b"body")
    client.h2.send_headers(number, [("x-sum", "1")], end_stream=True)
    client.flush()
    assert (await client.response(number)).status == 200
    assert (origin.last.headers["Cookie"], origin.last.body) == ("a=1; b=2", b"body")


async def test_sign_in_of_a_connection_is_sent_to_http1(start, origin, connect):
    origin.answers("", 401, www_authenticate="Negotiate")
    client = await connect(await start(server=ON))
    for sent in ({}, {"authorization": "NTLM TlRMTVNTUAAB"}):
        with pytest.raises(ResetError, match="13"):
            await client.ask(**sent)
    assert origin.count == 1


async def test_stalled_download_and_upload_hold_up_no_other_stream(
    start, origin, connect, monkeypatch
):
    origin.reads_bodies = False
    origin.script(
        lambda e: asyncio.sleep(60) if e.method == "PUT" else e.reply(bytes(int(e.target[1:])))
    )
    client = await connect(await start(server=ON))
    stalled = client.begin(fields_for("/5000000"))
    await client.head(stalled)
    upload = client.begin(fields_for("/0", "PUT"), ends=False)
    sending = asyncio.create_task(client.send(upload, bytes(30_000_000)))
    for size in (10, 300_000, 10):
        assert len((await client.ask(f"/{size}")).body) == size
    assert not sending.done()
    sending.cancel()
    monkeypatch.setattr(limits, "STALL_TIME", 0.1)
    await client.head(late := client.begin(fields_for("/5000000")))
    await asyncio.sleep(0.3)
    with pytest.raises(ResetError):
        assert [piece async for piece in client.pieces(late)]


async def test_uploads_that_wait_with_full_windows_leave_room_for_the_others(
    start, origin, connect
):
    origin.reads_bodies, body = False, bytes(1_000_000)

    @origin.script
    async def measure(exchange):
        exchange.reply(str(sum([len(piece) async for piece in exchange.pieces()])))

    async def upload(number, rest):
        await client.send(number, rest, ends=True)
        return (await client.response(number)).text

    client = await connect(await start(server=ON, max_concurrency=4))
    origin.hold()
    numbers = [client.begin(fields_for("/", "POST"), ends=False) for _ in range(100)]
    for number in numbers:
        await client.send(number, body[: limits.HTTP2_WINDOW])
    origin.release()
    async with asyncio.timeout(30):
        sizes = await asyncio.gather(*(upload(n, body[limits.HTTP2_WINDOW :]) for n in numbers))
    assert sizes == [str(len(body))] * 100


async def test_silent_upload_gets_one_ping_for_each_silence(start, connect, monkeypatch):
    monkeypatch.setattr(limits, "HTTP2_PING_TIME", 0)
    client = await connect(await start(server=ON))
    number = client.begin(fields_for("/", "POST"), ends=False)
    for count in (1, 2):
        await client.send(number, b"piece")
        await until(lambda count=count: client.pings == count)
    await asyncio.sleep(0.6)  # until the connection has been looked at again
    assert client.pings == 2
    await client.send(number, b"", ends=True)
    assert (await client.response(number)).status == 200


async def test_reset_write_counts_until_its_work_has_ended(start, origin, connect, monkeypatch):
    monkeypatch.setattr(limits, "HTTP2_STREAMS", 3)
    client = await connect(await start(server=ON))
    origin.hold()
    for count in range(1, 4):
        number = client.begin(fields_for("/", "POST"))
        await origin.has(count)
        client.h2.reset_stream(number)
    with pytest.raises(ResetError, match="7"):
        await client.ask("/", "POST")
    origin.release()


async def test_drain_says_goaway_and_finishes_what_has_begun(start, origin, connect):
    proxy = await start(server=ON)
    client = await connect(proxy)
    origin.hold()
    number = client.begin(GET)
    await origin.has(1)
    stopping = asyncio.create_task(proxy.app.stop())
    await until(lambda: client.goaways == [(2**31 - 1, 0), (number, 0)])
    origin.release()
    assert (await client.response(number)).text == "answer 1"
    await client.listening
    client.close()
    await stopping


async def test_preface_counts_only_at_the_start_and_only_with_the_setting(start):
    for proxy, before in ((await start(), 0), (await start(server=ON), 3)):
        wire = await proxy.connect()
        for _ in range(before):
            await wire.ask()
        wire.send(PREFACE)
        assert (await wire.response()).status == 505


FLOODS = {
    "resets": lambda n: headers(n, changed(path=f"/{n}")) + frame(3, 0, n, bytes(3) + b"\x08"),
    "streams": lambda n: headers(n, changed(path="/large")),
    "continuations": lambda n: headers(1, GET, 0) if n == 1 else frame(9, 0, 1, b"\x40\x01a\x01b"),
    "large heads": lambda n: headers(n, [*GET, *[("x-a", "a" * 3000)] * 500]),
    "pings": lambda _: frame(6, 0, 0, bytes(8)),
    "settings": lambda _: frame(4, 0, 0),
    "priorities": lambda n: frame(2, 0, n, bytes(5)),
    "window updates": lambda _: frame(8, 0, 0, (1).to_bytes(4)),
    "empty data": lambda n: headers(1, changed(method="PUT"), 4) if n == 1 else frame(0, 0, 1),
}


async def test_ordinary_requests_are_served_under_every_flood(launch, origin, connect):
    origin.script(lambda e: e.reply(bytes(20_000_000) if e.target == "/large" else "page"))
    popen = launcher(limited(resource.RLIMIT_DATA, 700 * 2**20))
    proxy = await launch(server=ON | {"access_log": "off"}, popen=popen)
    for target in ("/large", "/"):  # the flood of resets may swamp the scripted origin
        await proxy.get(target)
    ordinary, wide_open = await connect(proxy), frame(4, 0, 0, b"\0\4" + (2**30).to_bytes(4))
    wide_open += frame(8, 0, 0, (2**30).to_bytes(4))
    for name, flood in FLOODS.items():
        count = {"large heads": 5, "streams": 200, "resets": 3000}.get(name, 30_000)
        data = PREFACE + wide_open + b"".join(flood(2 * n + 1) for n in range(count))
        wires = [await proxy.connect() for _ in range(20)]
        for wire in wires:  # none of them reads
            wire.writer.transport.pause_reading()
            wire.send(data)
        for _ in range(10):
            assert (await ordinary.ask()).text == (await proxy.get()).text == "page", name
        if name != "streams":
            wires[0].writer.transport.resume_reading()
            async with asyncio.timeout(20):
                while not await wires[0].is_closed():
                    await wires[0].reader.read(1 << 20)
    assert (await proxy.get("/new")).text == "page"
    assert proxy.status("VmHWM") < 300 * 1024 and " internal " not in proxy.events


@pytest.mark.parametrize("has_tls", [False, True])
async def test_curl_and_nghttp_agree(start, origin, tmp_path, has_tls):
    pem = servers.certificate(tmp_path)
    origin.answers(body := "text " * 100_000)
    proxy = await start(server=ON | ({"tls_cert": pem, "tls_key": pem} if has_tls else {}))
    url = f"http{'s' * has_tls}://127.0.0.1:{proxy.port}/"
    how = ("--cacert", pem) if has_tls else ("--http2-prior-knowledge",)
    curl = (servers.need("curl"), "-sS", "--noproxy", "*", *how, "-w", "%{http_version}", url)
    for command, end in ((curl, "2"), ((servers.need("nghttp"), url), "")):
        assert await asyncio.to_thread(subprocess.check_output, command, text=True) == body + end
    assert origin.count == 1


def test_without_its_library_the_setting_is_refused_and_unset_it_imports_nothing():
    hide = launcher("import sys; sys.modules['ngh2'] = None")["launcher"]
    said = subprocess.run((*hide, "check", "--origin", "http://a", "--http2"), capture_output=True)
    assert said.returncode == 2 and b'pip install ".[http2]"' in said.stderr
    ask = "import sys, swrproxy.processes.single; print([m for m in sys.modules if"
    ask += " 'ngh2' in m or 'http2' in m or 'swrproxy.disk' in m])"
    assert subprocess.check_output((sys.executable, "-c", ask)) == b"[]\n"


async def test_upload_still_on_its_way_after_its_answer_ends_no_other_stream(
    start, origin, connect
):
    origin.reads_bodies = False
    origin.script(lambda e: e.reply("too large", 413) if e.method == "PUT" else e.reply("page"))
    proxy = await start(server=ON)
    client = await connect(proxy)
    number = client.begin(fields_for("/", "PUT", content_length=1_000_000), ends=False)
    await client.send(number, b"x")
    assert (await client.response(number)).status == 413
    for _ in range(15):  # less than its window, and sent before the reset had reached the client
        client.writer.write(frame(0, 0, number, bytes(16384)))
        await proxy.admin("/healthz")
    assert not client.goaways and (await client.ask()).text == "page"


async def test_slow_reader_of_many_streams_loses_none(start, origin, connect, monkeypatch):
    """The last stream waits for four seconds, while the others are read."""
    origin.answers(bytes(16_000))
    proxy = await start(server=ON)
    await proxy.fill("/")
    monkeypatch.setattr(limits, "STALL_TIME", 2)
    wire, ended = await proxy.connect(), 0
    wire.send(PREFACE + frame(4, 0, 0) + b"".join(headers(2 * n + 1, GET) for n in range(40)))
    while ended < 40:
        header = await wire.reader.readexactly(9)
        size = len(await wire.reader.readexactly(int.from_bytes(header[:3])))
        assert header[3] != 3, "a stream was reset"
        if header[3] == 0:
            ended += header[4] & 1
            await asyncio.sleep(size / 140_000)
            wire.send(frame(8, 0, 0, size.to_bytes(4)))


@pytest.mark.skipif(sys.platform != "linux", reason="other kernels do not say what they hold")
async def test_drain_delivers_what_the_kernel_still_holds(start, origin, monkeypatch):
    monkeypatch.setattr("swrproxy.front.http2.connection.LINGER_TIME", 0.1)
    origin.answers(bytes(1_000_000) + b"end")
    proxy, received, room = await start(server=ON), b"", (2**24).to_bytes(4)
    with socket.socket() as client:
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
        client.connect(("127.0.0.1", proxy.port))
        client.send(PREFACE + frame(4, 0, 0, b"\0\4" + room) + frame(8, 0, 0, room))
        client.send(headers(1, GET))
        await origin.has(1)
        stopping = asyncio.create_task(proxy.app.stop())
        while b"end" not in received[-100:]:
            received += (data := await asyncio.to_thread(client.recv, 30_000))
            client.send(frame(8, 0, 0, len(data).to_bytes(4)))
            await asyncio.sleep(0.03 if len(received) < 800_000 else 0)
    await stopping


async def test_refused_head_has_no_body(start, connect):
    client = await connect(await start(server=ON))
    answer = await client.ask("/" + "a" * limits.REQUEST_LINE, "HEAD")
    assert (answer.status, answer.body) == (414, b"")


async def test_client_with_a_small_window_is_no_flood(start, origin):
    origin.answers(body := bytes(5_000_000))
    proxy = await start(server=ON)
    command = servers.need("nghttp"), "-w", "10", "-W", "10", f"http://127.0.0.1:{proxy.port}/"
    assert len(await asyncio.to_thread(subprocess.check_output, command)) == len(body)


@pytest.mark.parametrize("ends_connection", [False, True])
async def test_large_answer_to_a_cancelled_write_is_dropped(
    start, origin, connect, ends_connection
):
    sent, proxy = [], await start(server=ON)

    @origin.script
    async def answer(exchange):
        exchange.head(transfer_encoding="chunked")
        for _ in range(100):
            sent.append(await exchange.chunk(bytes(1_000_000)))

    client = await connect(proxy)
    client.h2.update_settings({4: 2**30})  # each stream's window
    origin.hold()
    number = client.begin(fields_for("/", "POST"))
    await origin.has(1)
    client.h2.reset_stream(number) if not ends_connection else client.close()
    client.flush()
    await proxy.has_connections(int(not ends_connection))
    origin.release()
    await until(lambda: not origin.in_flight)
    assert len(sent) < 20


@pytest.mark.parametrize("cancelled", ["GET", "POST"])
async def test_client_that_cancels_every_stream_may_ask_anew_at_once(
    start, origin, connect, cancelled
):
    client = await connect(await start(server=ON))
    origin.hold()
    numbers = [client.begin(fields_for(f"/old/{n}", cancelled)) for n in range(100)]
    await origin.has(100)
    for number in numbers:
        client.h2.reset_stream(number)
    numbers = [client.begin(fields_for(f"/new/{n}")) for n in range(100)]
    origin.release()
    assert {(await client.response(number)).status for number in numbers} == {200}


@pytest.mark.skipif(sys.platform != "linux", reason="other kernels may hold more")
async def test_page_waits_behind_little_of_a_cancelled_download_on_a_slow_link(start, origin):
    origin.script(lambda e: e.reply(bytes(20_000_000) if e.target == "/large" else "page"))
    proxy, room = await start(server=ON), (2**30).to_bytes(4)
    await proxy.fill("/page")
    with socket.socket() as link:
        link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 16384)
        link.settimeout(30)
        link.connect(("127.0.0.1", proxy.port))
        link.send(PREFACE + frame(4, 0, 0, b"\0\4" + room) + frame(8, 0, 0, room))
        link.send(headers(1, changed(path="/large")))

        async def next_frame():
            """Its stream and its size. The proxy has its turns between two frames."""
            header = await asyncio.to_thread(received.read, 9)
            payload = await asyncio.to_thread(received.read, int.from_bytes(header[:3]))
            await proxy.admin("/healthz")
            return int.from_bytes(header[5:]), len(payload)

        with link.makefile("rb") as received:
            for _ in range(50):
                await next_frame()
            link.send(frame(3, 0, 1, (8).to_bytes(4)) + headers(3, changed(path="/page")))
            unwanted = 0
            while (found := await next_frame())[0] != 3:
                unwanted += found[1]
    assert unwanted < 200_000


@pytest.mark.parametrize("is_late", [False, True])
@pytest.mark.parametrize("length", [{}, {"content_length": 0}])
async def test_get_that_ends_with_an_empty_frame_is_like_any_other(
    start, origin, connect, monkeypatch, is_late, length
):
    monkeypatch.setattr(limits, "HTTP2_END_TIME", 60)
    proxy, outcomes = await start(server=ON), []
    client = await connect(proxy)
    for _ in range(2):
        number = client.begin(fields_for(**length), ends=False)
        await proxy.admin("/healthz") if is_late else None
        await client.send(number, b"", ends=True)
        outcomes.append((await client.response(number)).cache)
        await proxy.settle()
    assert "stored" in outcomes[0] and outcomes[1].startswith("hit")
    assert "Transfer-Encoding" not in origin.last.headers


@pytest.mark.parametrize("is_late", [False, True])
async def test_get_whose_body_has_no_length_passes_with_it(
    start, origin, connect, monkeypatch, is_late
):
    monkeypatch.setattr(limits, "HTTP2_END_TIME", 0 if is_late else 60)
    proxy = await start(server=ON)
    await proxy.fill()
    client = await connect(proxy)
    number = client.begin(GET, ends=False)
    await origin.has(1 + is_late)
    await client.send(number, b"body", ends=True)
    assert (await client.response(number)).text == "answer 2" and origin.last.body == b"body"


@pytest.mark.parametrize("ends_connection", [False, True])
async def test_get_that_is_given_up_before_its_end_frees_its_place(
    start, origin, connect, monkeypatch, ends_connection
):
    monkeypatch.setattr(limits, "HTTP2_END_TIME", 60)
    proxy = await start(server=ON)
    monkeypatch.setattr(limits, "CONNECTIONS", 1)  # and so one stream
    client, other = await connect(proxy), await connect(proxy)
    number = client.begin(GET, ends=False)
    with pytest.raises(ResetError, match="7"):
        await client.ask()
    client.h2.reset_stream(number) if not ends_connection else client.close()
    client.flush()
    await proxy.has_connections(2 - ends_connection)
    assert (await other.ask()).text == "answer 1"


async def test_head_that_is_never_finished_has_the_time_of_any_head(start, connect, monkeypatch):
    monkeypatch.setattr(limits, "HEAD_TIME", 0.1)
    proxy, start_up = await start(server=ON), PREFACE + frame(4, 0, 0)
    idle = await connect(proxy)
    await idle.ask()
    unfinished = (
        PREFACE[:-1],
        start_up + headers(1, GET)[:4],
        start_up + headers(1, GET)[:-1],
        start_up + headers(1, GET, 1),
        start_up + headers(1, GET) + headers(3, GET, 1) + frame(9, 0, 3),
    )
    wires = [await proxy.connect() for _ in unfinished]
    for wire, data in zip(wires, unfinished, strict=True):
        wire.send(data)
    async with asyncio.timeout(20):
        await asyncio.gather(*(wire.reader.read() for wire in wires))
    assert (await idle.ask()).status == 200


@pytest.mark.parametrize(
    ("cookies", "status"),
    [(["a=" + "b" * 66_000], 431), (["a=" + "b" * 3000] * 30, 431), (["a=b"] * 600, 200)],
    ids=["one large", "large together", "many small"],
)
async def test_large_head_fails_only_its_own_stream(start, origin, connect, cookies, status):
    client = await connect(await start(server=ON))
    origin.hold()
    earlier = client.begin(fields_for("/earlier"))
    large = client.begin(fields_for(headers=[("cookie", cookie) for cookie in cookies]))
    origin.release()
    assert (await client.response(large)).status == status
    assert (await client.response(earlier)).status == (await client.ask()).status == 200
