"""Variants, conditions, ranges, invalidation, and the route settings that shape them."""

import asyncio
import gzip
import hashlib
from email import message_from_bytes

import pytest

from swrproxy import limits
from tests.harness import on_both_protocols, on_every_store, on_stores
from tests.harness.wire import CutError, request_bytes, until

pytestmark = on_both_protocols

DIGITS = b"0123456789"


def by_language(exchange):
    exchange.reply(
        exchange.headers.get("Accept-Language", "none"), headers={"vary": "accept-language"}
    )


@on_every_store
async def test_cold_burst_gets_one_fetch_per_variant(proxy, origin):
    origin.script(by_language)
    origin.hold()
    languages = ["en", "fr", "de"] * 5
    asked = [proxy.begin(accept_language=language) for language in languages]
    await proxy.has_waiters(15)
    origin.release()
    assert [(await each).text for each in asked] == languages
    assert origin.count == 3


@on_stores("memory", "memcached")
async def test_origin_that_changes_its_vary_serves_no_wrong_variant(proxy, origin, clock):
    origin.script(by_language)
    await proxy.fill(accept_language="en", x_theme="dark")
    origin.script(lambda exchange: exchange.reply(exchange.headers["X-Theme"], vary="X-Theme"))
    assert (await proxy.fill(accept_language="fr", x_theme="en")).text == "en"
    assert (await proxy.fill(accept_language="en", x_theme="light")).text == "light"
    assert (await proxy.get(accept_language="de", x_theme="en")).cache.startswith("hit")


@on_every_store
async def test_variants_are_bounded(start, origin, store, monkeypatch):
    monkeypatch.setattr(limits, "VARIANTS", 4)
    proxy = await start()
    origin.script(by_language)
    await proxy.fill(accept_language="first")
    await asyncio.gather(*(proxy.get(accept_language=f"l{n}") for n in range(12)))
    await proxy.settle()
    await proxy.admin("/mode", {"mode": "offline"})
    reader = proxy if store["url"] == "memory://" else await start()
    answers = {f"l{n}": await reader.get(accept_language=f"l{n}") for n in range(12)}
    stored = {language: answer.text for language, answer in answers.items() if answer.status == 200}
    assert len(stored) == 4
    assert list(stored) == list(stored.values())


async def test_error_for_one_variant_does_not_displace_the_others(proxy, origin):
    origin.script(by_language)
    await proxy.fill(accept_language="en")
    origin.answers(status=500, cache_control="max-age=60")
    await proxy.fill(accept_language="xx")
    assert (await proxy.get(accept_language="en")).text == "en"


@pytest.mark.parametrize("says_vary", [True, False])
async def test_browsers_share_an_encoding_and_others_get_plain_bytes(proxy, origin, says_vary):
    @origin.script
    def _(exchange):
        vary = {"Vary": "Accept-Encoding"} if says_vary else {}
        if "gzip" in exchange.headers["Accept-Encoding"]:
            return exchange.reply(gzip.compress(b"plain"), headers=vary, content_encoding="gzip")
        return exchange.reply("plain", headers=vary)

    for accepted in ("gzip, deflate, br", "gzip, deflate, br, zstd", "br,gzip"):
        answer = await proxy.fill(accept_encoding=accepted)
        assert gzip.decompress(answer.body) == b"plain"
        assert answer.headers["Vary"] == "Accept-Encoding"
    assert origin.count == 1
    assert (await proxy.get()).body == b"plain"
    assert (await proxy.get(accept_encoding="br, gzip;q=0")).body == b"plain"


@pytest.mark.parametrize("age", [None, 61, 700], ids=["cold", "stale", "expired"])
@pytest.mark.parametrize("arrives", ["whole", "in pieces"])
@pytest.mark.parametrize(
    ("asked", "status", "body"),
    [
        ({"method": "HEAD"}, 200, b""),
        ({"range": "bytes=2-4"}, 206, b"234"),
        ({"if_none_match": '"v"'}, 304, b""),
    ],
)
async def test_special_request_fills_with_a_plain_get(
    proxy, origin, clock, age, arrives, asked, status, body
):
    if age:
        origin.answers(DIGITS, etag='W/"v"')
        await proxy.fill()
        clock.advance(age)

    @origin.script
    async def _(exchange):
        exchange.head(content_length=10, etag='"v"')
        if arrives == "in pieces":
            await asyncio.sleep(0.02)
        exchange.writer.write(DIGITS)

    answer = await proxy.fill(**asked)
    assert (answer.status, answer.body) == (status, body)
    assert origin.last.method == "GET"
    assert "Range" not in origin.last.headers
    assert origin.last.headers.get("If-None-Match") == ('W/"v"' if age else None)
    whole = await proxy.get()
    assert (whole.status, whole.body, whole.cache) == (200, DIGITS, "hit; ttl=60")


async def test_head_has_the_length_and_leaves_the_connection_usable(proxy, origin):
    origin.answers(DIGITS)
    wire = await proxy.connect()
    for _ in range(2):
        assert (await wire.ask(method="HEAD")).headers["Content-Length"] == "10"
    assert (await wire.ask()).body == DIGITS


@pytest.mark.parametrize(
    ("asked", "status", "body", "content_range"),
    [
        ({"range": "bytes=7-"}, 206, b"789", "bytes 7-9/10"),
        ({"range": "bytes=-2"}, 206, b"89", "bytes 8-9/10"),
        ({"range": "bytes=8-99"}, 206, b"89", "bytes 8-9/10"),
        ({"range": "bytes=10-"}, 416, b"", "bytes */10"),
        ({"range": "bytes=5-2"}, 200, DIGITS, None),
        ({"range": "lines=1-2"}, 200, DIGITS, None),
        ({"range": "bytes=0-,0-"}, 200, DIGITS, None),
        ({"range": "bytes=" + ",".join(["99-99"] * 201)}, 200, DIGITS, None),
        ({"range": "bytes=0-0", "if_range": '"v"'}, 206, b"0", "bytes 0-0/10"),
        ({"range": "bytes=0-0", "if_range": '"old"'}, 200, DIGITS, None),
        ({"range": "bytes=0-0", "if_range": 'W/"v"'}, 200, DIGITS, None),
        (
            {"range": "bytes=0-0", "if_range": "Mon, 01 Jan 2024 00:00:00 GMT"},
            206,
            b"0",
            "bytes 0-0/10",
        ),
        ({"range": "bytes=0-0", "if_range": "Tue, 02 Jan 2024 00:00:00 GMT"}, 200, DIGITS, None),
        ({"if_none_match": '"a", W/"v"', "range": "bytes=0-0"}, 304, b"", None),
        (
            {"if_none_match": '"a"', "if_modified_since": "Tue, 02 Jan 2024 00:00:00 GMT"},
            200,
            DIGITS,
            None,
        ),
        ({"if_modified_since": "Mon, 01 Jan 2024 00:00:00 GMT"}, 304, b"", None),
        ({"if_modified_since": "Sun, 31 Dec 2023 00:00:00 GMT"}, 200, DIGITS, None),
    ],
)
async def test_conditions_and_ranges_are_answered_from_the_copy(
    proxy, origin, asked, status, body, content_range
):
    origin.answers(DIGITS, etag='"v"', last_modified="Mon, 01 Jan 2024 00:00:00 GMT")
    await proxy.fill()
    answer = await proxy.get(**asked)
    assert (answer.status, answer.body, answer.headers.get("Content-Range")) == (
        status,
        body,
        content_range,
    )
    assert origin.count == 1


async def test_several_ranges_make_a_multipart_body(proxy, origin):
    origin.answers(DIGITS, content_type="text/plain")
    await proxy.fill()
    answer = await proxy.get(range="bytes=0-1,-3")
    message = message_from_bytes(
        f"Content-Type: {answer.headers['Content-Type']}\r\n\r\n".encode() + answer.body
    )
    parts = [(part["Content-Range"], part.get_payload()) for part in message.get_payload()]
    assert parts == [("bytes 0-1/10", "01"), ("bytes 7-9/10", "789")]


async def test_ranges_into_a_huge_file_are_forwarded(start, origin):
    proxy = await start(max_object_size="1KiB")

    @origin.script
    async def _(exchange):
        if asked := exchange.headers.get("Range"):
            return exchange.reply("part", 206, content_range=f"bytes {asked[6:]}/1000000000")
        exchange.head(content_length=10**9)
        await exchange.reader.read()

    for first in (500, 600, 700):
        answer = await proxy.get(range=f"bytes={first}-{first + 3}")
        assert (answer.status, answer.text) == (206, "part")
    assert [("Range" in request.headers) for request in origin.requests] == [
        False,
        True,
        True,
        True,
    ]


@on_every_store
async def test_304_renews_the_lifetime_merges_headers_and_keeps_the_body(
    start, origin, clock, store
):
    proxy = await start()
    origin.answers(
        "body", etag='"1"', cache_control="max-age=5, must-revalidate", x_old="a", x_both="a"
    )
    await proxy.fill()
    clock.advance(6)
    origin.answers(status=304, cache_control="max-age=50", x_both="b", x_new="b", content_length=0)
    assert (await proxy.fill()).cache == "fwd=stale; fwd-status=304; stored"
    answer = await (proxy if store["url"] == "memory://" else await start()).get()
    assert (answer.text, answer.cache) == ("body", "hit; ttl=50")
    assert [answer.headers[name] for name in ("X-Old", "X-Both", "X-New")] == ["a", "b", "b"]


def endless_pieces(count, seed=b""):
    return (hashlib.sha256(seed + b"%d" % number).digest() * 8192 for number in range(count))


def chunked(count, seed=lambda exchange: b""):
    async def script(exchange):
        exchange.head(transfer_encoding="chunked")
        for piece in (*endless_pieces(count, seed(exchange)), b""):
            await exchange.chunk(piece)

    return script


async def test_chunked_body_that_outgrows_the_limit_is_delivered_whole_and_not_stored(
    start, origin
):
    proxy = await start(max_object_size="1MiB")
    origin.script(chunked(80))
    wire, budget, most_held, body = await proxy.connect(), proxy.app.budget, 0, bytearray()
    wire.send(request_bytes())
    async for piece in wire.pieces(await wire.head()):
        body += piece
        most_held = max(most_held, budget.used)
    assert body == b"".join(endless_pieces(80))
    assert 0 < most_held < 2 * limits.MIB
    assert (await proxy.get()).cache == "fwd=uri-miss; detail=too-large"
    assert budget.used == 0


@pytest.mark.parametrize("changes", [False, True])
async def test_reader_left_behind_by_a_huge_body_gets_it_whole_or_an_error(start, origin, changes):
    proxy = await start(max_object_size="1MiB")
    origin.script(chunked(160, lambda exchange: b"new" if changes and exchange.number > 1 else b""))
    origin.hold()
    slow = await proxy.connect()
    slow.send(request_bytes())
    quick = proxy.begin()
    await proxy.has_waiters(2)
    origin.release()
    whole = b"".join(endless_pieces(160))
    assert (await quick).body == whole
    if changes:
        with pytest.raises(CutError):
            await slow.response()
    else:
        assert (await slow.response()).body == whole


async def test_full_flight_buffers_stream_without_storing(proxy, origin, monkeypatch):
    monkeypatch.setattr(limits, "FLIGHT_BYTES", limits.MIB)
    origin.script(chunked(20))
    assert (await proxy.fill()).body == b"".join(endless_pieces(20))
    assert (await proxy.explain("/"))["reason"] == "buffers-full"
    origin.answers("small")
    await proxy.fill()
    assert (await proxy.get()).cache.startswith("hit")


@on_stores("memory", "memcached")
@pytest.mark.parametrize("method", ["PUT", "POST", "DELETE", "PATCH"])
async def test_successful_unsafe_method_removes_every_variant(proxy, origin, method):
    origin.script(by_language)
    for language in ("en", "fr"):
        await proxy.fill(accept_language=language)
    await proxy.fill("/other")
    await proxy.get(method=method, body=b"x")
    for language in ("en", "fr"):
        assert (await proxy.fill(accept_language=language)).cache.endswith("stored")
    assert (await proxy.get("/other")).cache.startswith("hit")


async def test_location_is_invalidated_only_on_the_same_host_and_on_success(proxy, origin):
    for target, host in (
        ("/a/new", "site.test"),
        ("/b", "other.test"),
        ("/b", "site.test"),
        ("/c", "site.test"),
    ):
        await proxy.fill(target, host=host)
    origin.answers(status=303, location="new", content_location="http://other.test/b")
    await proxy.get("/a/form", "POST")
    origin.answers(status=403)
    await proxy.get("/c", "POST")
    assert (await proxy.get("/a/new")).status == 403
    for target, host in (("/b", "other.test"), ("/b", "site.test"), ("/c", "site.test")):
        assert (await proxy.get(target, host=host)).cache.startswith("hit")


async def test_unsafe_method_invalidates_even_if_its_client_has_gone(proxy, origin):
    await proxy.fill()
    origin.hold()
    wire = await proxy.connect()
    wire.send(request_bytes(method="DELETE"))
    await origin.has(2)
    wire.close()

    await proxy.has_connections(0)  # has gone
    origin.release()
    await until(lambda: len(proxy.app.ledger.index))
    assert (await proxy.get()).text == "answer 3"


async def test_clients_cannot_force_a_fetch_unless_the_route_lets_them(start, clock):
    proxy = await start(routes=[{}, {"path": "/obeys", "client_cache_control": True}])
    for path in ("/", "/obeys"):
        await proxy.fill(path)
    clock.advance(10)
    for control in ("no-cache", "max-age=0", "no-store", "min-fresh=55"):
        assert (await proxy.get(cache_control=control)).cache.startswith("hit")
    assert (await proxy.get("/obeys", cache_control="max-age=11")).cache.startswith("hit")
    for asked in (
        {"cache_control": "min-fresh=55"},
        {"cache_control": "no-cache"},
        {"pragma": "no-cache"},
    ):
        assert (await proxy.fill("/obeys", **asked)).cache == "fwd=request; stored"
    assert (await proxy.get("/obeys", cache_control="no-store")).cache.endswith("client-no-store")
    assert (await proxy.get("/obeys/cold", cache_control="only-if-cached")).status == 504
    clock.advance(5000)
    assert (await proxy.get("/obeys", cache_control="max-stale")).cache.startswith("hit")


async def test_status_ttl_sets_and_allows_lifetimes(start, origin):
    proxy = await start(status_ttl={404: "5s", 302: "7s"})
    origin.script(lambda exchange: exchange.reply(status=int(exchange.target[1:])))
    expected = {
        404: "hit; ttl=5",
        302: "hit; ttl=7",
        410: "hit; ttl=60",
        403: "fwd=uri-miss; detail=status",
    }
    for status, cache in expected.items():
        await proxy.fill(f"/{status}")
        assert (await proxy.get(f"/{status}")).cache == cache


async def test_client_ttl_gives_browsers_that_long_whatever_the_age(start, origin, clock):
    proxy = await start(client_ttl="30s")
    origin.answers(cache_control="max-age=600", etag='"1"')
    assert (await proxy.fill()).headers["Cache-Control"] == "max-age=30"
    clock.advance(100)
    for asked in ({}, {"if_none_match": '"1"'}):
        headers = (await proxy.get(**asked)).headers
        assert (headers["Cache-Control"], headers["Age"]) == ("max-age=130", "100")
        assert headers["Expires"] == "Fri, 15 Jan 2027 08:02:10 GMT"


BOMB = '<!DOCTYPE a [<!ENTITY x "xx"><!ENTITY y "&x;&x;">]><a>&y;</a>'


@pytest.mark.parametrize(
    ("kind", "good", "bad"),
    [
        ("json", '{"a": 1}', '{"a": '),
        ("json", "[]", ""),
        ("xml", "<rss/>", "<html><br></html>"),
        ("xml", "<a/>", BOMB),
    ],
)
@pytest.mark.parametrize("packed", [False, True])
async def test_document_that_does_not_parse_never_replaces_a_good_copy(
    start, origin, clock, kind, good, bad, packed
):
    proxy = await start(validate=kind)
    pack = (lambda text: gzip.compress(text.encode(), mtime=0)) if packed else str.encode
    encoding = {"Content-Encoding": "gzip"} if packed else {}
    origin.answers(pack(good), headers=encoding)
    await proxy.fill(accept_encoding="br, gzip")
    assert origin.last.headers["Accept-Encoding"] == "gzip"
    origin.answers(pack(bad), headers=encoding)
    for age in (61, 700):
        clock.advance(age)
        assert (await proxy.fill(accept_encoding="br, gzip")).body == pack(good)
    assert origin.count == 3
    cold = await proxy.get("/cold")
    assert (cold.status, cold.cache) == (502, "fwd=uri-miss; detail=invalid-body")


async def test_route_without_cache_only_proxies(start):
    proxy = await start(cache=False)
    await proxy.get()
    answer = await proxy.get()
    assert (answer.text, answer.cache) == ("answer 2", "fwd=bypass; detail=cache-off")


async def test_cache_status_of_a_cache_behind_is_kept(proxy, origin):
    origin.answers(cache_status="inner; hit", age=5)
    await proxy.fill()
    answer = await proxy.get()
    assert answer.headers.getall("Cache-Status") == ["inner; hit", "swrproxy; hit; ttl=60"]
    assert answer.headers.getall("Age") == ["5"]


async def test_chunked_page_that_was_once_too_large_is_delivered_and_tried_again(
    start, origin, clock
):
    proxy = await start(max_object_size=100)

    @origin.script
    def _(exchange):
        body = b"x" * (200 if exchange.number == 1 else 10)
        head = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
        exchange.writer.write(b"%b%x\r\n%b\r\n0\r\n\r\n" % (head, len(body), body))

    assert len((await proxy.fill()).body) == 200
    for cache in ("detail=too-large", "detail=too-large", "stored"):
        clock.advance(50)
        assert (await proxy.fill()).cache == f"fwd=uri-miss; {cache}"


async def test_endless_body_flows_while_it_is_read_and_is_dropped_after(start, origin):
    proxy = await start(origin_timeout="2s", max_concurrency=1)

    @origin.script
    async def _(exchange):
        exchange.head(transfer_encoding="chunked")
        while not exchange.writer.is_closing():
            await exchange.chunk(b"{}\n")
            await asyncio.sleep(0.05)

    wire = await proxy.connect()
    wire.send(request_bytes())
    pieces = wire.pieces(await wire.head())
    for _ in range(60):
        assert await anext(pieces)
    assert (await proxy.explain("/"))["reason"] == "too-slow"
    wire.close()
    await until(lambda: origin.in_flight == 0)
    origin.answers()
    assert (await proxy.get("/other")).status == 200
