"""Whatever is not cached passes through as it came."""

import asyncio
import gzip
import ssl
import threading
from wsgiref.simple_server import WSGIRequestHandler, make_server

import pytest
import trustme
import websockets

from tests.harness import on_both_protocols
from tests.harness.servers import free_port
from tests.harness.wire import CutError, request_bytes, until

pytestmark = on_both_protocols


@pytest.mark.parametrize("method", ["GET", "POST"])
@pytest.mark.parametrize(
    "target",
    [
        "/a%2Fb/%41?x=%2F+y&x=2",
        "//a//b",
        "/a?",
        "/caf%C3%A9%0A",
        "/%zz%",
        "/a/./b/../c",
        "//[",
        "/caf\xc3\xa9?\xe9",
        '/{a}|"b"',
    ],
)
async def test_target_reaches_the_origin_byte_for_byte(proxy, origin, target, method):
    assert (await proxy.get(target, method)).status == 200
    assert origin.targets == [target]


@pytest.mark.parametrize("strip_prefix", [False, True])
@pytest.mark.parametrize(
    "target",
    [
        "/public/../admin",
        "/public/%2e%2e/admin",
        "/public/.%2E/admin",
        "/public/..%2fadmin",
        "/public/..;x/admin",
        "/public/..\\admin",
        "/public/%252e%252e/admin",
        "/public/x/../../admin",
        "/public/../public/admin",
        "/public%2f..%2fadmin",
        "/publicity",
        "/public/..#/admin",
    ],
)
async def test_path_cannot_leave_its_route(start, origin, target, strip_prefix):
    proxy = await start(routes=[{"path": "/public", "strip_prefix": strip_prefix}])
    assert (await proxy.get(target)).status in (400, 404)
    assert origin.count == 0


@pytest.mark.parametrize(
    "target", ["/%61dmin/x", "//admin/x", "/./admin/x", "/a/../admin/x", "/admin;v=1/x"]
)
async def test_path_cannot_dodge_a_stricter_route(start, target):
    proxy = await start(routes=[{}, {"path": "/admin", "cache": False}])
    answer = await proxy.get(target)
    assert answer.status == 400 or answer.cache.endswith("cache-off")


async def test_named_host_wins_and_then_the_longest_path(start, origin):
    places = [
        {},
        {"path": "/a"},
        {"path": "/a/b/"},
        {"host": "*.x.test"},
        {"host": "w.x.test"},
        {"path": "/café"},
    ]
    proxy = await start(
        routes=[place | {"origin": f"{origin.url}/{n}"} for n, place in enumerate(places)]
    )
    for host, target, route in [
        ("x.test", "/ab", 0),
        ("x.test", "/a?/b", 1),
        ("x.test", "/a/bc", 1),
        ("x.test", "/a/b", 2),
        ("v.w.x.test", "/a/b", 3),
        ("W.x.test.:8080", "/a/b", 4),
        ("x.test", "/caf%c3%a9/x", 5),
    ]:
        await proxy.get(target, host=host)
        assert origin.last.target == f"/{route}{target}"


async def test_strip_prefix_preserve_host_and_origin_headers(start, origin):
    route = {
        "path": "/api",
        "strip_prefix": True,
        "preserve_host": True,
        "origin_headers": {"X-Api-Key": "ours"},
    }
    proxy = await start(origin=f"{origin.url}/v2/", routes=[route])
    await proxy.fill("/api/items?q=1", x_api_key="theirs")
    await proxy.fill("/api")
    assert origin.targets == ["/v2/items?q=1", "/v2/"]
    headers = origin.requests[0].headers
    assert (headers["Host"], headers.getall("X-Api-Key")) == ("site.test", ["ours"])
    assert (await proxy.get("/api/items?q=1")).cache.startswith("hit")


@pytest.mark.http1
async def test_header_bytes_and_repeats_are_kept_as_sent(proxy, origin):
    disposition = ("Content-Disposition", 'attachment; filename="caf\xe9.txt"')
    origin.answers(headers=[disposition, ("Set-Cookie", "a=1"), ("set-cookie", "b=2, c")])
    answer = await proxy.get(headers=[("X-Name", "Ren\xe9"), ("X-List", "1"), ("x-list", "2")])
    assert b'filename="caf\xe9.txt"\r\nSet-Cookie: a=1\r\nset-cookie: b=2, c\r\n' in answer.head
    assert (origin.last.headers["X-Name"], origin.last.headers["X-List"]) == ("Ren\xe9", "1, 2")
    origin.answers(headers=[disposition])
    await proxy.fill("/stored")
    assert (await proxy.get("/stored")).headers[disposition[0]] == disposition[1]


async def test_control_characters_from_the_origin_become_spaces(proxy, origin):
    origin.answers(x_odd="a\x01b\x7fc")
    assert (await proxy.get()).headers["X-Odd"] == "a b c"


@pytest.mark.http1
async def test_no_header_is_invented_and_none_crosses_its_hop(proxy, origin):
    origin.answers(connection="X-Hop", x_hop="1", keep_alive="timeout=5", proxy_authenticate="x")
    answer = await proxy.get(
        method="POST",
        body=b"x",
        connection="X-Mine",
        x_mine="1",
        te="trailers",
        proxy_authorization="x",
    )
    assert set(answer.headers) == {"Date", "Content-Length", "Cache-Status"}
    sent = dict(origin.last.headers)
    assert sent.pop("Via").startswith("1.1 swrproxy-")
    assert sent == {
        "Host": f"127.0.0.1:{origin.port}",
        "Content-Length": "1",
        "X-Forwarded-For": "127.0.0.1",
        "X-Forwarded-Host": "site.test",
        "X-Forwarded-Proto": "http",
        "Forwarded": 'for=127.0.0.1;host="site.test";proto=http',
    }


@pytest.mark.parametrize(
    "said",
    [
        {
            "x_forwarded_for": "192.0.2.66, 203.0.113.7, 198.51.100.2",
            "x_forwarded_proto": "https",
            "x_forwarded_host": "www.test",
        },
        {
            "forwarded": 'for=192.0.2.66, for="203.0.113.7:4711", '
            'for=198.51.100.2;proto=https;host="www.test"'
        },
    ],
)
async def test_trusted_proxy_is_believed_up_to_the_first_stranger(start, origin, said):
    proxy = await start(server={"trusted_proxies": ["127.0.0.1", "198.51.100.0/24"]})
    await proxy.get(**said)
    assert origin.last.headers["X-Forwarded-For"] == "203.0.113.7, 198.51.100.2, 127.0.0.1"
    assert origin.last.headers["Forwarded"] == 'for=203.0.113.7;host="www.test";proto=https'


@pytest.mark.http1
async def test_proxy_that_is_its_own_origin_answers_508(start):
    port = free_port()
    proxy = await start(
        server={"listen": port}, origin=f"http://127.0.0.1:{port}", preserve_host=True
    )
    assert (await proxy.get()).status == 508


@pytest.mark.http1
async def test_one_proxy_may_stand_behind_another(start):
    inner = await start()
    outer = await start(origin=f"http://127.0.0.1:{inner.port}")
    assert (await outer.get()).text == "answer 1"


@pytest.mark.parametrize(
    ("sent", "seen"),
    [
        ("ORIGIN/base/login?to=1", "http://site.test/app/login?to=1"),
        ("ORIGIN/base", "http://site.test/app"),
        ("/base/login", "/app/login"),
        ("/basement", "/basement"),
        ("next/page", "next/page"),
        ("https://elsewhere.test/base/x", "https://elsewhere.test/base/x"),
    ],
)
async def test_redirect_to_the_origins_own_address_is_made_public(start, origin, sent, seen):
    proxy = await start(
        origin=f"{origin.url}/base", routes=[{"path": "/app", "strip_prefix": True}]
    )
    origin.answers(status=302, location=sent.replace("ORIGIN", origin.url))
    assert (await proxy.get("/app/")).headers["Location"] == seen
    assert origin.count == 1


async def test_event_stream_flows_as_it_arrives_and_outlasts_origin_timeout(start, origin):
    proxy = await start(origin_timeout="1s")
    events = asyncio.Queue()

    @origin.script
    async def _(exchange):
        exchange.head(content_type="text/event-stream", transfer_encoding="chunked")
        await exchange.chunk(await events.get())
        await exchange.chunk(await events.get())
        await exchange.reader.read()

    wire = await proxy.connect()
    wire.send(request_bytes())
    pieces = wire.pieces(await wire.head())
    for event in (b"data: 1\n\n", b"data: 2\n\n"):
        await asyncio.sleep(1.1)
        events.put_nowait(event)
        assert await anext(pieces) == event
    wire.close()
    await until(lambda: origin.in_flight == 0)


@pytest.mark.http1
async def test_websocket_library_works_through_the_proxy(start):
    async def shout(socket):
        await socket.send("hello")
        async for message in socket:
            await socket.send(message.upper())

    async with websockets.serve(
        shout, "127.0.0.1", 0, subprotocols=["chat"], max_size=None, compression=None
    ) as server:
        proxy = await start(
            origin=f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}", max_concurrency=1
        )
        url, options = (
            f"ws://127.0.0.1:{proxy.port}/",
            {"subprotocols": ["chat"], "max_size": None, "proxy": None},
        )
        async with (
            websockets.connect(url, **options) as one,
            websockets.connect(url, **options) as two,
        ):
            assert (one.subprotocol, await one.recv(), await two.recv()) == (
                "chat",
                "hello",
                "hello",
            )
            await one.send(b"x" * 8_000_000)
            assert await one.recv() == b"X" * 8_000_000
        assert one.close_code == 1000


@pytest.mark.http1
async def test_declined_upgrade_leaves_an_ordinary_connection(proxy, origin):
    wire = await proxy.connect()
    wire.send(
        request_bytes("/ws", connection="Upgrade", upgrade="websocket") + request_bytes("/next")
    )
    assert [(await wire.response()).text for _ in range(2)] == ["answer 1", "answer 2"]
    assert origin.requests[0].headers["Upgrade"] == "websocket"


@pytest.mark.parametrize("other", ["h2c", "websocket", "tcp"])
@pytest.mark.http1
async def test_other_upgrades_are_ignored(proxy, origin, other):
    wire = await proxy.connect()
    for _ in range(2):
        answer = await wire.ask(method="POST", body=b"payload", connection="Upgrade", upgrade=other)
        assert (answer.status, origin.last.body) == (200, b"payload")
        assert "Upgrade" not in origin.last.headers


async def test_upload_flows_as_it_arrives_after_100_continue(proxy, origin, protocol):
    origin.reads_bodies, got = False, asyncio.Queue()

    @origin.script
    async def _(exchange):
        async for piece in exchange.pieces():
            got.put_nowait(piece)
        exchange.reply("done")

    wire = await proxy.connect()
    wire.send(request_bytes(method="PUT", expect="100-continue", transfer_encoding="chunked"))
    assert (await wire.head()).status == 100
    extension, trailer = (b";ext=1", b"X-Trailer: 1\r\n") if protocol == "http1" else (b"", b"")
    for piece in (b"one", b"two"):
        wire.send(b"3%b\r\n%b\r\n" % (extension, piece))
        assert await got.get() == piece
    wire.send(b"0\r\n%b\r\n" % trailer + request_bytes("/next"))
    assert [(await wire.response()).text for _ in range(2)] == ["done", "done"]


async def test_cut_upload_never_looks_whole_to_the_origin(proxy, origin):
    origin.reads_bodies, ending = False, asyncio.Future()

    @origin.script
    async def _(exchange):
        try:
            ending.set_result([piece async for piece in exchange.pieces()])
        except CutError:
            ending.set_result("cut")

    wire = await proxy.connect()
    wire.send(request_bytes(method="PUT", transfer_encoding="chunked") + b"3\r\none\r\n")
    await origin.has(1)
    wire.close()
    assert await ending == "cut"


async def test_upload_that_the_origin_cuts_is_not_sent_again(proxy, origin):
    origin.script(lambda exchange: exchange.hang_up())
    assert (await proxy.get(method="PUT", body=bytes(100_000))).status == 502
    assert origin.count == 1


async def test_early_refusal_of_an_upload_reaches_the_client(proxy, origin, protocol):
    origin.reads_bodies = False
    origin.answers("too big", 413)
    wire = await proxy.connect()
    wire.send(request_bytes(method="PUT", content_length=10**9) + bytes(100_000))
    answer = await wire.response()
    assert (answer.status, answer.text) == (413, "too big")
    assert protocol == "http2" or answer.headers["Connection"] == "close"


async def test_compressed_request_body_is_not_unpacked(proxy, origin):
    body = gzip.compress(b"payload")
    await proxy.get(method="POST", body=body, content_encoding="gzip")
    assert origin.last.body == body


@pytest.mark.parametrize("direction", ["download", "chunked download", "upload"])
@pytest.mark.http1
@pytest.mark.long
async def test_a_gibibyte_adds_less_than_50_mib(launch, origin, direction):
    proxy, piece, count = await launch(), bytes(1 << 20), 1024
    origin.reads_bodies = False

    async def pour(writer, frame=b"%b"):
        for _ in range(count):
            writer.write(frame % piece)
            await writer.drain()

    @origin.script
    async def _(exchange):
        if direction == "upload":
            await asyncio.sleep(0.3)  # the client is ahead
            exchange.reply(str(sum([len(part) async for part in exchange.pieces()])))
        elif direction == "download":
            exchange.head(content_length=count * len(piece))
            await pour(exchange.writer)
        else:
            exchange.head(transfer_encoding="chunked")
            await pour(exchange.writer, b"100000\r\n%b\r\n")
            await exchange.chunk(b"")

    before, wire = proxy.status("VmRSS"), await proxy.connect()
    if direction == "upload":
        wire.send(request_bytes(method="PUT", content_length=count * len(piece)))
        await pour(wire.writer)
        moved = int((await wire.response()).text)
    else:
        wire.send(request_bytes())
        await asyncio.sleep(0.3)  # the origin is ahead
        moved = sum([len(part) async for part in wire.pieces(await wire.head())])
    assert moved == 1 << 30
    assert proxy.status("VmHWM") - before < 50 * 1024


@pytest.mark.http1
async def test_http10_client_gets_no_chunks(proxy, origin):
    @origin.script
    async def _(exchange):
        exchange.head(transfer_encoding="chunked")
        await until(lambda: not proxy.waiters)
        await exchange.chunk(b"body")
        await exchange.chunk(b"")

    wire = await proxy.connect()
    wire.send(b"GET / HTTP/1.0\r\nConnection: keep-alive\r\n\r\n")
    answer = await wire.response()
    assert (answer.body, answer.headers["Connection"]) == (b"body", "close")
    wire = await proxy.connect()
    wire.send(b"GET / HTTP/1.0\r\nConnection: keep-alive\r\n\r\nGET / HTTP/1.0\r\n\r\n")
    assert [(await wire.response()).headers["Connection"] for _ in range(2)] == [
        "keep-alive",
        "close",
    ]
    assert await wire.is_closed()


async def test_body_that_ends_with_its_connection_is_stored(start):
    def application(environ, start_response):
        start_response("200 OK", [])
        yield from (b"from ", b"wsgiref")

    quiet = type("Quiet", (WSGIRequestHandler,), {"log_message": lambda *_: None})
    with make_server("127.0.0.1", 0, application, handler_class=quiet) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        proxy = await start(origin=f"http://127.0.0.1:{server.server_port}")
        assert (await proxy.fill()).text == "from wsgiref"
    assert (await proxy.get()).text == "from wsgiref"


async def test_body_that_ends_with_a_reset_is_not(proxy, origin):
    @origin.script
    async def _(exchange):
        exchange.writer.write(b"HTTP/1.0 200 OK\r\n\r\nhalf")
        await until(lambda: not proxy.waiters)
        exchange.reset()

    with pytest.raises(CutError):
        await proxy.get()
    origin.answers("whole")
    assert (await proxy.get()).text == "whole"


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize(
    "excess", [b"garbage", b"HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\nevil"]
)
async def test_bytes_after_an_answer_reach_nobody(proxy, origin, excess, late):
    origin.script(
        lambda e: e.writer.write(
            b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok" + (b"" if late else excess)
        )
    )
    assert (await proxy.get()).text == "ok"
    if late:
        origin.last.writer.write(excess)
    await until(origin.last.writer.is_closing)
    origin.answers()
    assert (await proxy.get("/next")).text == "answer 2"


async def test_malformed_later_chunk_cuts_the_body_at_once(proxy, origin):
    @origin.script
    async def _(exchange):
        exchange.head(transfer_encoding="chunked")
        await until(lambda: not proxy.waiters)
        exchange.writer.write(b"not a size\r\n")

    with pytest.raises(CutError):
        await proxy.get()


async def test_origin_that_stalls_after_early_hints_times_out(start, origin):
    proxy = await start(origin_timeout="200ms")
    origin.script(lambda exchange: exchange.head(103, link="</a.css>; rel=preload"))
    wire = await proxy.connect()
    wire.send(request_bytes())
    assert [(await wire.head()).status for _ in range(2)] == [103, 504]


@pytest.mark.http1
async def test_ipv6_on_both_sides(start, origins):
    try:
        origin = await origins(address="::1")
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    proxy = await start(server={"listen": "[::1]:0"}, origin=f"http://[::1]:{origin.port}")
    wire = await proxy.connect(address="::1")
    assert (await wire.ask(host="[::1]:8080")).status == 200
    assert origin.last.headers["Host"] == f"[::1]:{origin.port}"
    assert origin.last.headers["Forwarded"] == 'for="[::1]";host="[::1]:8080";proto=http'


async def test_https_origin_is_verified(start, origins, tmp_path):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("localhost").configure_cert(context)
    authority.cert_pem.write_to_path(ca := tmp_path / "ca.pem")
    origin = await origins(ssl=context)
    routes = [
        {"path": "/trusted", "origin_ca": ca, "preserve_host": True},
        {"path": "/unknown-authority"},
        {"path": "/wrong-name", "origin_ca": ca, "origin": f"https://127.0.0.1:{origin.port}"},
    ]
    proxy = await start(origin=f"https://localhost:{origin.port}", routes=routes)
    assert [(await proxy.get(route["path"])).status for route in routes] == [200, 502, 502]
    await proxy.logs("CERTIFICATE_VERIFY_FAILED", 2)


async def test_length_with_thousands_of_leading_zeros_is_still_a_length(proxy, origin):
    origin.script(lambda e: (e.head(content_length="0" * 5000 + "2"), e.writer.write(b"ok")))
    assert (await proxy.get()).text == "ok"
