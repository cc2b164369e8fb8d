"""Origins and clients as they really behave."""

import asyncio
import gzip
import socket
import threading
from contextlib import suppress

import pytest
from hypothesis import given

from swrproxy import limits
from swrproxy.origin import heads
from swrproxy.origin.errors import OriginError
from swrproxy.policy.syntax.dates import format_date
from tests.harness import on_stores
from tests.harness.wire import request_bytes, until
from tests.policy.test_parsers import made_of


def signs_in_connections(origin):
    users = {}

    @origin.script
    def _(exchange):
        step = exchange.headers.get("Authorization", "").split()
        if step[1:] == ["hello"]:
            users[exchange.writer] = None
            return exchange.reply("", 401, www_authenticate=f"{step[0]} challenge")
        if step and exchange.writer in users:
            users[exchange.writer] = step[1]
        if user := users.get(exchange.writer):
            return exchange.reply(f"page of {user}", cache_control="public, max-age=60")
        return exchange.reply("", 401, www_authenticate="NTLM")


async def sign_in(proxy, user, scheme="NTLM", **headers):
    wire = await proxy.connect()
    assert (await wire.ask(authorization=f"{scheme} hello", **headers)).status == 401
    assert (await proxy.get()).status == 401  # a stranger comes between the steps
    assert (await wire.ask(authorization=f"{scheme} {user}", **headers)).text == f"page of {user}"
    return wire


@pytest.mark.parametrize("scheme", ["NTLM", "Negotiate"])
async def test_signed_in_connection_serves_one_client_and_ends_with_it(
    start, origin, origins, scheme
):
    proxy = await start(origin=[origin.url, (other := await origins()).url], balance="least-busy")
    signs_in_connections(origin)
    signs_in_connections(other)
    wires = {user: await sign_in(proxy, user, scheme) for user in ("ann", "bob")}
    for target in ("/", "/other", "/"):
        for user, wire in wires.items():
            answer = await wire.ask(target)
            assert answer.text == f"page of {user}"
            assert answer.cache.endswith("signed-in-connection")
            assert (await proxy.get(target)).status == 401
    own = [r.writer for r in origin.requests + other.requests if "Authorization" in r.headers]
    for wire in wires.values():
        wire.close()
    await until(lambda: all(writer.is_closing() for writer in own))


async def test_people_behind_one_load_balancer_connection_stay_apart(start, origin):
    proxy = await start(server={"trusted_proxies": ["127.0.0.1"]})
    signs_in_connections(origin)
    wire = await sign_in(proxy, "ann", x_forwarded_for="192.0.2.1")
    assert (await wire.ask(x_forwarded_for="192.0.2.2")).status == 401
    assert (await wire.ask(x_forwarded_for="192.0.2.1")).text == "page of ann"


async def test_tied_connections_are_bounded(proxy, origin, monkeypatch):
    monkeypatch.setattr(limits, "TIED_CONNECTIONS", 1)
    signs_in_connections(origin)
    ann, bob = await sign_in(proxy, "ann"), await sign_in(proxy, "bob")
    assert [(await wire.ask()).status for wire in (bob, ann)] == [200, 401]


@pytest.mark.parametrize("is_reused", [False, True])
@pytest.mark.parametrize("method", ["GET", "DELETE", "PUT", "POST"])
async def test_only_a_safe_request_on_a_reused_connection_is_repeated(
    proxy, origin, method, is_reused, monkeypatch
):
    monkeypatch.setattr(limits, "ORIGIN_IDLE_TIME", 60)
    if is_reused:
        await proxy.fill("/first")
    origin.script(lambda exchange: exchange.hang_up())
    assert (await proxy.get("/it", method)).status == 502
    assert origin.targets.count("/it") == (2 if is_reused and method == "GET" else 1)


async def test_refusal_of_an_upload_arrives_although_the_origin_closes_at_once(start):
    def refuse_all():
        with suppress(OSError):
            while True:
                with listening.accept()[0] as connection:
                    connection.recv(1000)
                    connection.sendall(b"HTTP/1.1 413 Large\r\nContent-Length: 7\r\n\r\ntoo big")

    with socket.create_server(("127.0.0.1", 0)) as listening:
        threading.Thread(target=refuse_all, daemon=True).start()
        proxy = await start(origin=f"http://127.0.0.1:{listening.getsockname()[1]}")
        for _ in range(30):
            answer = await proxy.get(method="POST", body=bytes(8_000_000))
            assert (answer.status, answer.text) == (413, "too big")
        listening.shutdown(socket.SHUT_RDWR)


def answers_with_head(origin, lines, body=b"ok"):
    origin.script(lambda exchange: exchange.writer.write(lines + body))


@pytest.mark.parametrize(
    "head",
    [
        b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\nX-Note: yes\r\nContent-Length: 2\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nContent-Length: 2, 02\r\nX-Note: yes\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nContent-Length : 2\r\nX-Note : yes\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nMy Own Line: 1\r\nnone\r\nX-Note: yes\r\nContent-Length: 2\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nX-Note:\r\n  yes\r\nContent-Length: 2\r\n\r\n",
        b"\r\nHTTP/1.1 200\nX-Note: yes\0\nContent-Length: 2\nTransfer-Encoding: identity\n\n",
    ],
)
async def test_head_that_can_be_read_in_one_way_is_mended(proxy, origin, head):
    answers_with_head(origin, head)
    for answer in (await proxy.fill(), await proxy.get()):
        assert (answer.text, answer.headers["X-Note"]) == ("ok", "yes")
        assert {*answer.headers} == {"X-Note", "Date", "Content-Length", "Age", "Cache-Status"}
    assert origin.count == 1


async def test_sloppy_line_still_keeps_a_page_private(proxy, origin):
    answers_with_head(
        origin, b"HTTP/1.1 200 OK\r\nCache-Control : private\r\nContent-Length: 2\r\n\r\n"
    )
    assert (await proxy.get()).cache.endswith("private")


@pytest.mark.parametrize(
    ("lines", "fault"),
    [
        (
            b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\nContent-Length: 1\r\n",
            "two different Content-L",
        ),
        (b"HTTP/1.1 200 OK\r\nContent-Length: -2\r\n", "is not a number"),
        (
            b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\nTransfer-Encoding: chunked\r\n",
            "both Content-L",
        ),
        (b"HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\n", "more than chunked"),
        (b"HTTP/1.1 200 OK\r\nA: b\r\n Content-Length: 2\r\n", "indented line"),
        (b"HTTP/1.1 OK\r\n", "status line"),
        (b"\x15\x03\x01", "not HTTP"),
        (b"HTTP/1.1 200 OK\r\nA: " + b"a" * limits.ORIGIN_HEAD + b"\r\n", "head is larger"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
async def test_fault_is_named_in_the_log_and_by_explain(proxy, origin, lines, fault):
    answers_with_head(origin, lines + b"\r\n")
    assert [(await proxy.fill(method=method)).status for method in ("GET", "POST")] == [502, 502]
    assert fault in (await proxy.explain("/"))["last_outcome"]["fault"]
    await proxy.logs(fault, 2)


@given(
    made_of(
        "\r\n",
        "\n",
        "A",
        ":",
        ": ",
        " ",
        "\t",
        "5",
        ",",
        "Content-Length:",
        "Transfer-Encoding: chunked",
    )
)
def test_mended_head_needs_no_more_mending_and_has_one_framing(middle):
    data = b"HTTP/1.1 200 OK\r\n" + middle + b"\r\n\r\n"
    with suppress(OriginError):
        head = heads.mended(data[: heads.END.search(data).end()])
        assert heads.mended(head) == head
        assert head.count(b"\r") == head.count(b"\n") == head.count(b"\r\n")
        assert head.count(b"\nContent-Length:") + head.count(b"\nTransfer-Encoding:") <= 1


async def test_start_of_a_further_answer_after_a_chunked_one_closes_the_connection(proxy, origin):
    chunked = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
    answers_with_head(origin, chunked, b"2\r\nok\r\n0\r\n\r\nHTTP/1.1 200 OK\r\nA: ")
    assert (await proxy.get()).text == "ok"
    await until(origin.last.writer.is_closing)


@pytest.mark.parametrize("method", ["GET", "POST"])
async def test_interim_answers_reach_a_waiting_client_and_are_not_stored(proxy, origin, method):
    go_on = asyncio.Event()

    @origin.script
    async def _(exchange):
        exchange.head(102)
        exchange.head(103, link="</a.css>; rel=preload")
        await go_on.wait()
        exchange.reply("page")

    wire = await proxy.connect()
    wire.send(request_bytes(method=method))
    assert (await wire.head()).status == 102
    assert (await wire.head()).headers["Link"] == "</a.css>; rel=preload"
    go_on.set()
    assert (await wire.response()).text == "page"
    if method == "GET":
        assert "Link" not in (hit := await wire.ask()).headers and hit.status == 200
    wire.send(b"GET /old HTTP/1.0\r\n\r\n")
    assert (await wire.response()).status == 200


async def test_origin_whose_clock_is_behind_is_asked_once(proxy, origin, clock):
    origin.answers(date=format_date(int(clock()) - 3600).decode(), cache_control="max-age=60")
    await proxy.fill()
    assert ((await proxy.get()).cache, origin.count) == ("hit; ttl=60", 1)


def revalidates(origin, first, not_modified):
    @origin.script
    def _(exchange):
        if {"If-None-Match", "If-Modified-Since"} & {*exchange.headers}:
            return exchange.reply(status=304, headers=not_modified)
        return exchange.reply(headers=first)


OLD, OLDER = "Mon, 01 Jan 2024 00:00:00 GMT", "Sun, 01 Jan 2023 00:00:00 GMT"


@pytest.mark.parametrize(
    ("first", "not_modified", "body"),
    [
        ({"ETag": '"2"', "Last-Modified": OLD}, {"ETag": '"1"'}, "answer 3"),
        ({"Last-Modified": OLD}, {"Last-Modified": OLDER}, "answer 3"),
        ({"ETag": '"2-gzip"'}, {"ETag": '"2"'}, "answer 1"),
        ({"ETag": 'W/"2"'}, {"ETag": '"2"'}, "answer 1"),
    ],
)
async def test_304_for_another_version_renews_nothing(
    proxy, origin, clock, first, not_modified, body
):
    revalidates(origin, first, not_modified)
    for _ in range(2):
        await proxy.fill()
        clock.advance(61)
    assert (await proxy.get()).text == body


async def test_date_within_the_second_of_the_fetch_is_no_validator(proxy, origin, clock):
    revalidates(origin, {"Last-Modified": format_date(int(clock())).decode()}, {})
    for _ in range(3):
        await proxy.fill()
        clock.advance(61)
    assert ["If-Modified-Since" in r.headers for r in origin.requests] == [False, False, True]


@pytest.mark.parametrize(
    ("validator", "step"), [({"Last-Modified": OLD}, 1500), ({"ETag": '"1"'}, 40_000)]
)
async def test_304s_never_keep_a_body_for_ever(proxy, origin, clock, validator, step):
    revalidates(origin, validator, {})
    bodies = []
    for _ in range(5):
        bodies.append((await proxy.fill()).text)
        clock.advance(step)
    assert bodies == ["answer 1"] * 3 + ["answer 4"] * 2


@on_stores("memory", "redis")
async def test_popular_variant_outlasts_a_hundred_rare_ones(start, origin, store):
    proxy = await start()
    origin.answers(vary="User-Agent")
    for agent in ("popular", "popular", *range(100)):
        await proxy.fill(user_agent=agent)
    reader = proxy if store["url"] == "memory://" else await start()
    assert (await reader.get(user_agent="popular")).text == "answer 1"


async def test_each_range_is_sent_as_soon_as_its_bytes_have_come(proxy, origin):
    pieces = asyncio.Queue()

    @origin.script
    async def _(exchange):
        exchange.head(content_length=10, content_type="video/mp4")
        for _ in range(3):
            exchange.writer.write(await pieces.get())

    whole = await proxy.connect()
    whole.send(request_bytes(range="bytes=0-"))
    pieces.put_nowait(b"0123")
    head = await whole.head()
    assert (head.status, head.headers["Content-Range"]) == (206, "bytes 0-9/10")
    assert await whole.reader.readexactly(4) == b"0123"
    assert (await proxy.get(range="bytes=0-1")).body == b"01"
    assert (await proxy.get(range="bytes=10-")).status == 416
    middle, both, backwards = (
        proxy.begin(range=f"bytes={r}") for r in ("3-5", "0-0,5-6", "5-6,0-0")
    )
    pieces.put_nowait(b"456")
    assert (await middle).body == b"345"
    assert b"5-6/10\r\n\r\n56\r\n" in (await both).body
    pieces.put_nowait(b"789")
    assert await whole.reader.readexactly(6) == b"456789"
    assert ((await backwards).status, origin.count) == (206, 1)


@pytest.mark.parametrize(
    "headers",
    [
        {"content_type": "application/x-ndjson"},
        {"content_type": "application/jsonl"},
        {"x_accel_buffering": "no"},
    ],
)
async def test_stream_of_records_flows_every_time(proxy, origin, clock, headers):
    ends = asyncio.Semaphore(0)

    @origin.script
    async def _(exchange):
        exchange.head(transfer_encoding="chunked", **headers)
        await exchange.chunk(b"%d\n" % exchange.number)
        await ends.acquire()
        await exchange.chunk(b"")

    for first in (b"1\n", b"2\n"):
        wire = await proxy.connect()
        wire.send(request_bytes())
        assert await anext(wire.pieces(await wire.head())) == first
        ends.release()
        await proxy.settle()
        clock.advance(700)


async def test_each_viewer_of_a_camera_starts_in_the_present_and_holds_no_slot(start, origin):
    proxy = await start(max_concurrency=1)

    @origin.script
    async def _(exchange):
        exchange.head(
            content_type="multipart/x-mixed-replace; boundary=f", transfer_encoding="chunked"
        )
        await exchange.chunk(b"frame %d" % exchange.number)
        await exchange.reader.read()

    for frame in (b"frame 1", b"frame 2"):
        wire = await proxy.connect()
        wire.send(request_bytes())
        assert await anext(wire.pieces(await wire.head())) == frame


@pytest.mark.parametrize("asked", [b"GET / HTTP/1.0\r\n\r\n", request_bytes(connection="close")])
async def test_last_request_is_answered_after_its_client_has_closed_its_half(proxy, origin, asked):
    origin.hold()
    wire = await proxy.connect()
    wire.send(asked)
    wire.writer.write_eof()
    await origin.has(1)
    origin.release()
    assert (await wire.response()).text == "answer 1"
    assert await wire.is_closed()


PAGE = "http://site.test/caf\xe9"
URLSET = f'<?xml version="1.0" encoding="UTF-8"?><urlset><url><loc> {PAGE} </loc></url></urlset>'
SITEMAPS = {
    "blank line": f"\n\n{URLSET}".encode(),
    "mark and blank line": f"\r\n{URLSET}".encode("utf-8-sig"),
    "utf-16": URLSET.encode("utf-16"),
    "text": f"\n{PAGE}\r\n\r\n".encode("utf-8-sig"),
    "packed text": gzip.compress(PAGE.encode()),
    "rss": f"<rss><channel><link>/</link><item><link>{PAGE}</link></item></channel></rss>".encode(),
    "atom": f'<feed><entry><link rel="e" href="/"/><link href="{PAGE}"/></entry></feed>'.encode(),
}


@pytest.mark.parametrize("form", SITEMAPS)
async def test_sitemap_is_read_in_every_form_and_behind_a_redirect(proxy, origin, form):
    moved = {"status": 301, "location": "/wp-sitemap.xml"}
    origin.script(lambda e: e.reply(**moved) if e.target == "/map" else e.reply(SITEMAPS[form]))
    assert (await proxy.admin("/sitemap?url=http://site.test/map")).json == {"urls": [PAGE]}


@pytest.mark.parametrize(
    ("location", "words"), [("http://other.test/", "no route names"), ("/map", "more than 5")]
)
async def test_sitemap_is_not_followed_to_another_site_or_for_ever(proxy, origin, location, words):
    origin.answers(status=302, location=location)
    assert words in (await proxy.admin("/sitemap?url=http://site.test/map")).json["error"]


@pytest.mark.parametrize(
    ("body", "charset", "status"),
    [
        (b"<rss>caf\xe9</rss>", "ISO-8859-1", 200),
        ("<rss>\u65e5\u672c</rss>".encode("shift_jis"), "Shift_JIS", 200),
        (b'\n<?xml version="1.0" encoding="utf-8"?><rss>caf\xe9&nbsp;</rss>', "utf-8", 200),
        (b"<rss>caf\xe9", "ISO-8859-1", 502),
    ],
)
async def test_feed_that_readers_take_is_served(start, origin, body, charset, status):
    origin.answers(body, content_type=f"application/rss+xml; charset={charset}")
    assert (await (await start(validate="xml")).get()).status == status


async def test_origin_on_a_unix_socket(start, origin, tmp_path_factory):
    path = tmp_path_factory.mktemp("s") / "a"
    proxy = await start(origin=f"unix://{path}:/base")
    assert (await proxy.get("/cold")).status == 502
    server = await asyncio.start_unix_server(origin.serve, path)
    origin.answers(location="http://localhost/base/b")
    assert (await proxy.fill("/a")).headers["Location"] == "http://site.test/b"
    assert (origin.last.target, origin.last.headers["Host"]) == ("/base/a", "localhost")
    assert [*(await proxy.stats())["origins"]] == [f"unix://{path}"]
    server.close()


async def test_least_busy_server_is_asked_and_equals_take_turns(start, origin, origins):
    other = await origins()
    proxy = await start(origin=[origin.url, other.url], balance="least-busy", cache=False)
    for _ in range(4):
        await proxy.get()
    assert (origin.count, other.count) == (2, 2)
    other.hold()
    held = [proxy.begin(), proxy.begin()]
    await other.has(3)
    await asyncio.wait(held, return_when=asyncio.FIRST_COMPLETED)
    for _ in range(4):
        await proxy.get()
    assert (origin.count, other.count) == (7, 3)
    other.release()
    await asyncio.gather(*held)
    await other.stop()
    assert {(await proxy.get()).status for _ in range(4)} == {200}


async def test_bad_chunk_is_an_origins_fault_with_aiohttps_python_parser(
    launch, origin, monkeypatch
):
    monkeypatch.setenv("AIOHTTP_NO_EXTENSIONS", "1")
    proxy = await launch(validate="json")

    @origin.script
    async def _(exchange):
        exchange.head(transfer_encoding="chunked")
        for piece in (b"2\r\n{}\r\n", b"zz\r\n"):
            exchange.writer.write(piece)
            await asyncio.sleep(0.05)

    assert (await proxy.get()).cache.endswith("origin-broken")
