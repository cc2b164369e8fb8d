"""Servers and frameworks that are within their rights, or nearly, and easy to get wrong."""

import asyncio
import gzip
import socket

import pytest

from tests.harness.wire import request_bytes

YEAR = {"Cache-Control": "max-age=31536000"}


async def test_chunked_that_is_said_twice_and_done_once_is_served(proxy, origin):
    @origin.script
    async def answer(exchange):
        exchange.head(200, [("Transfer-Encoding", "chunked")] * 2)
        await exchange.chunk(b"whole")
        await exchange.chunk(b"")

    assert (await proxy.get()).text == "whole"


async def test_unix_socket_with_a_full_backlog_is_waited_for(start, tmp_path_factory):
    path, loop = str(tmp_path_factory.mktemp("s") / "s"), asyncio.get_running_loop()
    with socket.socket(socket.AF_UNIX) as server, socket.socket(socket.AF_UNIX) as other:
        server.bind(path)
        server.listen(0)
        server.setblocking(False)
        other.connect(path)
        asking = (await start(origin=f"unix://{path}")).begin()
        assert not (await asyncio.wait([asking], timeout=0.2))[0]
        server.accept()[0].close()
        with (await loop.sock_accept(server))[0] as ours:
            await loop.sock_recv(ours, 4096)
            ours.send(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok")
            assert (await asking).text == "ok"


async def test_server_that_fails_at_once_is_not_the_least_busy(start, origins, clock):
    sound, broken = await origins(), await origins()
    broken.answers("no", 500)
    proxy = await start(origin=[sound.url, broken.url], balance="least-busy", cache=False)
    sound.hold()
    asking = []
    for number in range(1, 41):
        asking.append(proxy.begin())
        while sound.count + sum(each.done() for each in asking) < number:
            await asyncio.sleep(0.001)
    sound.release()
    await asyncio.gather(*asking)
    assert broken.count < 8

    broken.answers("mended")
    clock.advance(11)
    assert "mended" in [(await proxy.get()).text for _ in range(2)]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("Content-Security-Policy", "script-src 'nonce-{}'"),
        ("Content-Security-Policy-Report-Only", "script-src 'nonce-{}'"),
        ("Link", "</a.js>; rel=preload; nonce={}"),
    ],
)
async def test_nonce_stays_with_its_body_after_a_304(proxy, origin, clock, name, value):
    origin.answers("page", headers={name: value.format(1)}, etag='"v"', x_other="old")
    await proxy.fill()
    origin.answers(status=304, headers={name: value.format(2)}, etag='"v"', x_other="new")
    clock.advance(61)
    await proxy.fill()
    headers = (await proxy.get()).headers
    assert (headers[name], headers["X-Other"]) == (value.format(1), "new")


async def test_surrogate_control_no_store_is_obeyed(proxy, origin):
    origin.answers(headers=YEAR, surrogate_control='no-store, content="BigPipe/1.0"')
    await proxy.fill()
    assert (await proxy.get()).cache.endswith("no-store") and origin.count == 2


@pytest.mark.parametrize(
    ("target", "headers"),
    [
        ("/app.tar.gz", {"Content-Type": "application/x-tar"}),
        ("/rows.json.gz?v=1", {"Content-Type": "application/json"}),
        ("/blob", {"Content-Type": "application/octet-stream"}),
        ("/export", {"Content-Type": "text/csv", "Content-Disposition": "attachment"}),
    ],
)
async def test_packed_file_keeps_the_origins_bytes(start, origin, target, headers):
    origin.answers(
        packed := gzip.compress(b"file" * 1000), headers=headers, content_encoding="gzip"
    )
    proxy = await start(compress=True)
    for accepted in ("identity", "identity", "br, gzip"):
        assert (await proxy.fill(target, accept_encoding=accepted)).body == packed


@pytest.mark.parametrize(
    ("setting", "sent"),
    [("Origin", "Origin, Accept-Language, Accept-Encoding"), (False, "Accept-Encoding")],
)
async def test_response_headers_lose_no_encoding_from_vary(start, origin, setting, sent):
    origin.answers("x" * 2000, content_type="text/html", vary="Accept-Language")
    proxy = await start(compress=True, response_headers={"Vary": setting})
    for _ in range(3):
        assert (await proxy.fill(accept_encoding="gzip")).headers.getall("Vary") == [sent]


@pytest.mark.parametrize(
    ("status", "said"), [(200, "no-cache"), (404, "max-age=5"), (302, "max-age=5")]
)
async def test_scripts_year_is_not_given_to_what_stands_in_for_it(start, origin, status, said):
    origin.answers("page", status, cache_control=said, etag='"v"')
    proxy = await start(response_headers=YEAR)
    for _ in range(2):
        assert (await proxy.fill("/gone.js")).headers.getall("Cache-Control") == [said]


@pytest.mark.parametrize("has_a_copy", [False, True])
async def test_deferred_graphql_parts_flow(start, origin, clock, has_a_copy):
    proxy, rest = await start(post="graphql"), asyncio.Event()
    query = {"method": "POST", "body": b'{"query": "{a ... @defer {b}}"}'}
    query |= {"content_type": "application/json"}
    if has_a_copy:
        origin.answers('{"data": {}}', content_type="application/json")
        await proxy.fill(**query)
        clock.advance(1000)

    @origin.script
    async def answer(exchange):
        exchange.head(content_type='multipart/mixed; boundary="-"', transfer_encoding="chunked")
        await exchange.chunk(b"first")
        await rest.wait()
        await exchange.chunk(b"")

    (wire := await proxy.connect()).send(request_bytes(**query))
    pieces = wire.pieces(await wire.head())
    assert await anext(pieces) == b"first"
    rest.set()
    assert [piece async for piece in pieces] == []


@pytest.mark.parametrize(
    ("target", "body", "is_edit"),
    [
        ("/wp-admin/admin-ajax.php", b"interval=60&action=heartbeat&screen_id=post", False),
        ("/?wc-ajax=get_refreshed_fragments", b"time=1", False),
        ("/wp-cron.php?doing_wp_cron=1.5", b"", False),
        ("/wp-admin/admin-ajax.php", b"action=inline-save&title=action%3Dheartbeat", True),
        ("/wp-comments-post.php", b"comment=hi", True),
    ],
)
async def test_only_wordpresss_edits_make_it_stale(start, origin, target, body, is_edit):
    proxy = await start(preset="wordpress")
    await proxy.fill()
    form = "application/x-www-form-urlencoded; charset=UTF-8"
    await proxy.get(target, "POST", body=body, content_type=form)
    assert origin.last.method == "POST"
    assert ("ttl=-" in (await proxy.get()).cache) == is_edit


async def test_form_that_is_never_stored_gets_each_visitors_campaign(start, origin):
    origin.script(lambda exchange: exchange.reply(exchange.target, cache_control="no-store"))
    proxy = await start(preset="site")
    for source in "ab":
        assert (await proxy.get(target := f"/form?utm_source={source}")).text == target
    before = origin.count
    await proxy.get("/confirm?token=1&utm_source=mail")
    assert origin.count == before + 1
