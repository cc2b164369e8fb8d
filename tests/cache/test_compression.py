"""`compress` and `etag`."""

import asyncio
import gzip
import json
import subprocess

import brotli
import pytest

from tests.harness import on_stores
from tests.harness.servers import need
from tests.harness.wire import CutError

TEXT = json.dumps([{"number": n, "name": f"item {n}"} for n in range(500)]).encode()
JSON = {"content_type": "application/json"}
UNPACK = {"br": brotli.decompress, "gzip": gzip.decompress, "identity": bytes}


def plain(answer):
    return UNPACK[answer.headers.get("Content-Encoding", "identity")](answer.body)


async def in_every_form(proxy):
    for coding in UNPACK:
        await proxy.fill(accept_encoding=coding)
    answers = {coding: await proxy.get(accept_encoding=coding) for coding in UNPACK}
    assert [a.headers.get("Content-Encoding", "identity") for a in answers.values()] == [*UNPACK]
    return answers


@pytest.mark.parametrize("sends_gzip", [False, True])
async def test_chromium_curl_and_a_plain_client_read_the_same_from_one_fetch(
    start, origin, page, sends_gzip
):
    proxy = await start(compress=True)
    packed = gzip.compress(TEXT[:99]) + gzip.compress(TEXT[99:])
    sent = {"body": packed, "content_encoding": "gzip"} if sends_gzip else {"body": TEXT}
    origin.answers(**sent, content_type="text/plain", vary="Accept-Encoding")
    url, host = f"http://127.0.0.1:{proxy.port}/a", f"127.0.0.1:{proxy.port}"
    assert (await proxy.fill("/a", host=host, accept_encoding="br")).body == TEXT
    response = await page.goto(url)
    assert (await response.body(), response.headers["content-encoding"]) == (TEXT, "br")
    curl = (need("curl"), "-sS", "--noproxy", "*", "--compressed", "-D", "/dev/stderr", url)
    done = await asyncio.to_thread(subprocess.run, curl, capture_output=True)
    assert (done.stdout, b"Content-Encoding" in done.stderr) == (TEXT, True)
    answer = await proxy.get("/a", host=host)
    assert (answer.body, answer.headers.getall("Vary")) == (TEXT, ["Accept-Encoding"])
    assert [r.headers["Accept-Encoding"] for r in origin.requests if r.target == "/a"] == [
        "identity"
    ]


@pytest.mark.parametrize("tag", [{"etag": '"v"'}, {}])
async def test_conditions_and_ranges_are_right_in_each_form(start, origin, tag):
    proxy = await start(compress=True, etag=True)
    origin.answers(TEXT, **JSON, **tag)
    answers = await in_every_form(proxy)
    assert len({answer.headers["ETag"] for answer in answers.values()}) == 3
    for coding, whole in answers.items():
        etag, both = whole.headers["ETag"], {"accept_encoding": "br, gzip"}
        assert (plain(whole), whole.headers["Vary"]) == (TEXT, "Accept-Encoding")
        same = await proxy.get(if_none_match=etag, **both)
        assert (same.status, same.headers["ETag"]) == (304, etag)
        assert (await proxy.get(if_none_match=etag)).status == (
            304 if coding == "identity" else 200
        )
        part = await proxy.get(range="bytes=5-", if_range=etag, **both)
        assert (part.status, part.body, part.headers["ETag"]) == (206, whole.body[5:], etag)
        head = await proxy.get(method="HEAD", accept_encoding=coding)
        assert head.headers["Content-Length"] == str(len(whole.body))
    assert (await proxy.get(range="bytes=0-4", accept_encoding="br")).body == TEXT[:5]
    other = await proxy.get(range="bytes=0-4", if_range=answers["br"].headers["ETag"])
    assert (other.status, other.body, origin.count) == (200, TEXT, 1)


@pytest.mark.parametrize("tag", ['"v"', None])
async def test_origin_is_only_sent_its_own_tags(start, origin, clock, tag):
    proxy = await start(compress=True, etag=True, bypass={"query": ["pass"]})
    origin.answers(TEXT, **JSON, **{"etag": tag} if tag else {})
    held = (await in_every_form(proxy))["br"].headers["ETag"]
    clock.advance(61)
    await proxy.fill(accept_encoding="br", if_none_match=held)
    await proxy.get("/?pass", if_none_match=held, if_range=held, range="bytes=1-")
    assert [r.headers.get("If-None-Match") for r in origin.requests[1:]] == [tag, tag]
    assert not {"Range", "If-Range"} & {*origin.last.headers}
    assert (await proxy.get(accept_encoding="br", if_none_match=held)).status == 304
    await proxy.get(method="PUT", if_match=held)
    assert origin.last.headers["If-Match"].startswith(tag or '"swr-')


@on_stores("memory", "redis")
@pytest.mark.parametrize("change", ["refresh", "purge"])
async def test_no_old_form_is_served_after(start, origin, clock, change):
    proxy = await start(compress=True)
    origin.answers(TEXT, **JSON)
    await in_every_form(proxy)
    origin.answers(TEXT + b" ", **JSON)
    if change == "purge":
        await proxy.purge(url="/")
    else:
        clock.advance(61)
        await proxy.fill()
    assert [plain(await proxy.get(accept_encoding=c)) for c in UNPACK] == [TEXT + b" "] * 3


async def test_form_is_made_once_for_a_body_and_counts_against_memory(start, origin, clock):
    proxy = await start(compress=True)
    origin.answers(TEXT, **JSON, etag='"v"')
    await proxy.fill()
    before = await proxy.metric("memory_bytes")
    sizes = [len(answer.body) for answer in (await in_every_form(proxy)).values()]
    assert await proxy.metric("memory_bytes") > before + sizes[0] + sizes[1]
    origin.answers(status=304, x_new="1")
    clock.advance(61)
    await proxy.fill()
    answer = await proxy.get(accept_encoding="gzip")
    assert (answer.headers["Content-Encoding"], answer.headers["X-New"]) == ("gzip", "1")


@pytest.mark.parametrize(
    "answer",
    [
        {"body": TEXT, "cache_control": "no-transform", **JSON},
        {"body": TEXT, "cache_control": "no-store", **JSON},
        {"body": TEXT, "content_type": "image/png"},
        {"body": TEXT[:100], **JSON},
    ],
    ids=range(4),
)
async def test_left_alone(start, origin, answer):
    proxy = await start(compress=True)
    origin.answers(**answer)
    for _ in range(3):
        assert (await proxy.fill(accept_encoding="gzip")).body == answer["body"]


async def test_unpacking_is_bounded_and_a_cut_gzip_is_not_stored(launch, origin):
    proxy = await launch(compress=True, max_object_size="1MiB")
    origin.answers(gzip.compress(bytes(1 << 20)) * 300, content_encoding="gzip", **JSON)
    before, wire = proxy.status("VmRSS"), await proxy.connect()
    wire.send(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n")
    assert sum([len(piece) async for piece in wire.pieces(await wire.head())]) == 300 << 20
    assert proxy.status("VmHWM") - before < 50 * 1024
    origin.answers(gzip.compress(TEXT)[:-20], content_encoding="gzip", **JSON)
    for _ in range(2):
        with pytest.raises(CutError):
            await proxy.get("/cut")


@pytest.mark.parametrize(
    ("packed", "body"),
    [(b"", b""), (gzip.compress(TEXT) + b"\r\n", TEXT), (gzip.compress(TEXT) * 2, TEXT * 2)],
    ids=["empty", "padded", "two members"],
)
async def test_gzip_that_browsers_accept_is_unpacked(start, origin, packed, body):
    proxy = await start(compress=True)

    @origin.script
    def _(exchange):
        exchange.head(content_encoding="gzip", transfer_encoding="chunked")
        chunk = b"%x\r\n%b\r\n" % (len(packed), packed) if packed else b""
        exchange.writer.write(chunk + b"0\r\n\r\n")

    assert [(await proxy.fill()).body for _ in range(2)] == [body, body]
    assert origin.count == 1
