"""Requests that are keyed by their body."""

import asyncio
import gc
import json

import pytest

from swrproxy import limits
from tests.harness import on_both_protocols, on_stores
from tests.harness.wire import request_bytes, until

pytestmark = on_both_protocols


@pytest.fixture(autouse=True)
def echo(origin):
    origin.script(lambda e: e.reply(b"%b %b" % (e.method.encode(), e.body[-20:]), etag='"v"'))


def post(proxy, body=b"q=1", method="POST", **headers):
    return proxy.fill("/search", method=method, body=body, **headers)


async def test_query_is_cached_on_every_route_and_purges_nothing(proxy, origin):
    await proxy.fill("/search")
    await post(proxy, method="QUERY")
    assert (await post(proxy, method="QUERY")).cache == "hit; ttl=60"
    assert (await post(proxy, method="QUERY", if_none_match='"v"')).status == 304
    assert ((await proxy.get("/search")).text, origin.count) == ("GET ", 2)
    for method, why in (("POST", "method"), ("GET", "request-body")):
        assert (await post(proxy, method=method)).cache.endswith(why)


async def test_requests_that_differ_in_anything_never_share_an_answer(start, origin):
    proxy, large = await start(post="cache", key={"headers": ["X-Token"]}), bytes(900_000)
    different = [
        {},
        *(
            {"body": body}
            for body in (b"q=2", b"q=1 ", b"", large + b"a", large + b"b", b"a" + large)
        ),
        *({"method": method} for method in ("QUERY", "GET")),
        *({"content_type": kind} for kind in ("a/b", "a/c", "A/b")),
        {"headers": {"Content_Type": "a/b"}},
        {"content_encoding": "gzip"},
        *({"x_token": token} for token in ("ann", "bob")),
    ]
    for wanted in ("stored", "ttl=60"):
        for asked in different:
            assert (await post(proxy, **asked)).cache.endswith(wanted)
    assert (await proxy.get("/search")).cache.endswith("stored")
    for credential in ({"cookie": "a=1"}, {"authorization": "a"}):
        for _ in range(2):
            answer = await post(proxy, **credential)
            assert (answer.text, answer.cache[:3]) == ("POST q=1", "fwd")
    assert (await post(proxy)).cache == "hit; ttl=60"


async def test_chunked_body_shares_the_copy_and_a_larger_one_passes_whole(start, origin):
    proxy = await start(post="cache", max_request_size=200_000)
    wire = await proxy.connect()
    for size, how in ((3, "ttl=60"), (200_000, "ttl=60"), (600_000, "request-too-large")):
        await post(proxy, body := b"x" * size)
        head = request_bytes("/search", "POST", transfer_encoding="chunked")
        wire.send(head + b"%x\r\n%b\r\n0\r\n\r\n" % (size, body))
        assert (await wire.response()).cache.endswith(how)
        assert origin.last.body == body


@on_stores("sqlite")
async def test_stale_post_is_refreshed_with_its_body_which_is_kept_nowhere(
    start, origin, clock, tmp_path
):
    proxy = await start(post="cache")
    origin.answers(etag='"v"', last_modified="Mon, 01 Jan 2024 00:00:00 GMT")
    await post(proxy, b"needle")
    clock.advance(61)
    assert (await post(proxy, b"needle", if_none_match='"v"', range="bytes=0-1")).text == "answer 1"
    assert (origin.last.method, origin.last.body) == ("POST", b"needle")
    assert not [name for name in origin.last.headers if name.startswith("If-")]
    origin.answers(status=500)
    clock.advance(700)
    assert (await post(proxy, b"needle")).text == "answer 2"
    await proxy.stop()
    assert not [p for p in tmp_path.rglob("*") if p.is_file() and b"needle" in p.read_bytes()]


async def test_purge_of_the_url_removes_every_bodys_copy(start):
    proxy = await start(post="cache")
    for _ in range(2):
        assert [(await post(proxy, b)).cache[-6:] for b in (b"a", b"b")] == ["stored"] * 2
        await proxy.purge(url="/search")


async def test_post_gets_a_202_unless_it_is_a_browsers_form(start):
    proxy = await start(post="cache", on_miss="accept")
    first = await post(proxy)
    assert (first.status, "Location" in first.headers) == (202, False)
    assert (await post(proxy)).text == "POST q=1"
    assert (await post(proxy, b"q=2", accept="text/html")).status == 200


async def test_explain_takes_a_body(start):
    proxy = await start(post="cache")
    await post(proxy, content_type="a/b")
    for data, state in (("q=1", "fresh"), ("q=2", "missing")):
        asked = ("http://site.test/search", "-d", data, "-H", "Content-Type: a/b", "--json")
        assert json.loads((await proxy.command("explain", *asked)).stdout)["state"] == state


async def test_held_bodies_are_bounded_and_let_go(start, origin, monkeypatch):
    monkeypatch.setattr(limits, "QUERY_BYTES", 100_000)
    proxy = await start(post="cache", on_miss="accept")
    origin.hold()
    assert (await proxy.get(method="POST", body=bytes(60_000))).status == 202
    second = proxy.begin("/2", method="POST", body=bytes(60_000))
    await origin.has(2)
    assert (await proxy.get(method="POST", body=b"small")).status == 202
    origin.release()
    assert (await asyncio.wait_for(second, 30)).cache.endswith("buffers-full")
    await until(lambda: gc.collect() >= 0 and proxy.app.queries.held == 0)


async def test_origin_purges_a_group_on_its_own_host_with_no_token(proxy, origin):
    groups = {"/a": '"x", "y z"', "/b": '"x"', "/c": '"Y Z"'}
    origin.script(
        lambda e: e.reply(cache_groups=groups.get(e.target, ""), cache_group_invalidation='"y z"')
    )
    places = [("/a", "site.test"), ("/b", "site.test"), ("/c", "site.test"), ("/a", "other.test")]
    for target, host in places:
        await proxy.fill(target, host=host)
    assert (await proxy.get("/a")).cache.startswith("hit")  # a safe request's is ignored
    await proxy.get("/edit", "POST")
    said = [(await proxy.get(target, host=host)).cache[:3] for target, host in places]
    assert said == ["fwd", "hit", "hit", "hit"]


@pytest.mark.parametrize("post", ["cache", "graphql"])
async def test_bypassed_query_purges_nothing(start, origin, post):
    proxy = await start(post=post, bypass={"cookies": ["sid"]})
    origin.answers('{"data": {}}')
    asked = {"method": "POST", "body": b'{"query": "{ a }"}', "content_type": "application/json"}
    await proxy.fill(**asked)
    assert (await proxy.fill(**asked, cookie="sid=ann")).cache.endswith("bypass-rule")
    assert (await proxy.get(**asked)).cache.startswith("hit")


@pytest.mark.parametrize(
    ("post", "method", "target", "body"),
    [
        ("graphql", "GET", "/?query=mutation%7Ba%7D", None),
        ("graphql", "QUERY", "/", b'{"query": "mutation { a }"}'),
        ("cache", "POST", "/order", b"{}"),
    ],
)
async def test_write_on_a_route_of_queries_is_sent_once(start, origin, post, method, target, body):
    proxy = await start(post=post, bypass={"paths": ["/order"]})
    origin.script(lambda e: e.reply() if e.target == "/open" else e.hang_up())
    await proxy.fill("/open")
    answer = await proxy.get(target, method, body=body, content_type="application/json")
    assert (answer.status, origin.count) == (502, 2)
