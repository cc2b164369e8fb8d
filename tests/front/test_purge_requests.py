"""The purges that applications send to the public listener."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from swrproxy.policy.purging.senders import _literals
from swrproxy.policy.reasons import RefusedError
from tests.harness import on_both_protocols
from tests.harness.wire import until

pytestmark = on_both_protocols

PAGES = {"/dir/1?q=1": "a", "/dir/2": "b", "/other": "/c.1"}
ALLOWED = {"purge_from": ["127.0.0.1"]}
AB = ["/dir/1?q=1", "/dir/2"]


async def filled(start, origin, header="Surrogate-Key", **settings):
    proxy = await start(**{"server": ALLOWED, "routes": [{"host": "site.test"}]} | settings)
    form = '"all", "{}"' if header == "Cache-Groups" else "all,{}"
    origin.script(lambda e: e.reply(headers={header: form.format(PAGES.get(e.target))}))
    for target in PAGES:
        await proxy.fill(target)
    return proxy


async def states(proxy):
    said = {target: (await proxy.get(target)).cache for target in PAGES}
    gone = [target for target in PAGES if said[target].startswith("fwd")]
    return gone, [target for target in PAGES if "ttl=-" in said[target]]


@pytest.mark.parametrize(
    ("method", "target", "headers", "gone", "stale"),
    [
        ("PURGE", "/dir/1?q=1", {}, AB[:1], []),
        ("PURGE", "http://site.test/dir/2", {}, AB[1:], []),
        ("PURGE", "http://other.test/dir/2", {"X-Purge-Method": "default"}, None, []),
        ("PURGE", "/dir/2", {"Fastly-Soft-Purge": 1}, [], AB[1:]),
        ("PURGE", "/dir/.*", {"X-Purge-Method": "regex"}, AB, []),
        ("PURGE", "/.*", {"X-Purge-Method": "regex"}, [*PAGES], []),
        ("PURGE", "/other", {"Surrogate-Key": "a b"}, AB, []),
        ("PURGE", "/", {"xkey": "a /c.1"}, [AB[0], "/other"], []),
        ("PURGEKEYS", "/", {"xkey-purge": "a, b"}, AB, []),
        ("PURGEKEYS", "/", {"xkey-softpurge": "a b"}, [], AB),
        (
            "PURGE",
            "http://cache/",
            {"X-Magento-Tags-Pattern": "((^|,)a(,|$))|((^|,)b(,|$))"},
            AB,
            [],
        ),
        ("PURGE", "http://cache/", {"X-Magento-Tags-Pattern": ".*"}, [*PAGES], []),
        ("PURGE", "/", {"X-Cache-Tags-Pattern": "a|b", "X-Purge-Method": "tags"}, AB, []),
        ("BAN", "/", {"X-Cache-Tags": "(^|,)(a|b)(,|$)", "X-Host": ".*", "X-Url": ".*"}, AB, []),
        ("BAN", "/", {"ApiPlatform-Ban-Regex": r"(a|b)($|\,)"}, AB, []),
        ("BAN", "/", {"ApiPlatform-Ban-Regex": r"(\/c\.1)($|\,)"}, ["/other"], []),
        ("BAN", "/", {"Cache-Tags": "a b"}, AB, []),
        ("BAN", "/", {"Cache-Tags": "a|b"}, AB, []),
        ("BAN", "/", {"Purge-Cache-Tags": "a|/c.1"}, [AB[0], "/other"], []),
        ("PURGE", "/other", {"Purge-Cache-Tags": "(a|b)"}, AB, []),
        ("PURGETAGS", "/", {"X-Cache-Tags": "a,b"}, AB, []),
        ("PURGE", "/", {"Clear-Cache": "true"}, [*PAGES], []),
        ("BAN", "/", {"Clear-Cache": "true"}, [*PAGES], []),
        ("PURGE", "/.*", {}, [*PAGES], []),
        ("PURGE", "/dir/*", {"X-Purge-Method": "default"}, AB, []),
        ("PURGE", "/dir/(.*)", {"X-VC-Purge-Method": "regex", "X-VC-Purge-Key": "k"}, AB, []),
        ("SOFTPURGE", "/dir/2", {"Traceparent": "00-1", "User-Agent": "Guzzle"}, [], AB[1:]),
        ("PURGE", "/", {"X-Magento-Tags-Pattern": "((^|,)/c.1(,|$))"}, ["/other"], []),
        ("PURGE", "/", {"X-Magento-Tags-Pattern": "((^|,)a x(,|$))|((^|,)b(,|$))"}, AB, []),
        ("BAN", "/", {"Cache-Tags": " ".join(f"node:{n}" for n in range(900)) + " b"}, AB[1:], []),
    ],
    ids=lambda value: str(value)[:40],
)
async def test_purge_request(start, origin, method, target, headers, gone, stale):
    proxy = await filled(start, origin)
    answer = await proxy.get(target, method, headers=headers)
    assert (answer.status, origin.count) == (404 if gone is None else 200, len(PAGES))
    assert gone is None or answer.json["purged"]
    assert await states(proxy) == (gone or [], stale)


@pytest.mark.parametrize(
    "header",
    ["xkey", "Cache-Tags", "X-Cache-Tags", "Purge-Cache-Tags", "X-Magento-Tags", "Cache-Groups"],
)
async def test_tags_are_read_from(start, origin, header):
    proxy = await filled(start, origin, header)
    await proxy.purge(tag="b")
    assert await states(proxy) == (["/dir/2"], [])


@pytest.mark.parametrize(
    ("method", "target", "headers"),
    [
        ("BAN", "/", {"X-Cache-Tags": "(a+)+$"}),
        ("BAN", "/", {"X-Url": "^/dir"}),
        ("BAN", "/", {"Cache-Tags": "node:.*"}),
        ("PURGE", "/.*dir.*", {}),
        ("PURGE", "/dir/*.html", {}),
        ("PURGE", "/dir/2", {"X-Purge-Tags": "a"}),
        ("PURGE", "/dir/2", {"X-Purge-Method": "everything"}),
        ("PURGE", "/dir/2", {"Clear-Cache": "pages"}),
        ("FULLBAN", "/", {}),
        ("PURGE", "/", {"X-Magento-Tags-Pattern": "((^|,)a.*(,|$))"}),
        ("PURGE", "/dir/[12]", {"X-Purge-Method": "regex"}),
        ("PURGE", "/dir/2", {"xkey": ""}),
    ],
)
async def test_any_other_expression_is_refused(start, origin, method, target, headers):
    proxy = await filled(start, origin)
    answer = await proxy.get(target, method, headers=headers)
    assert answer.status == 400 and re.search(
        "not run here|names no tags|understood|must be", answer.text
    )
    assert await states(proxy) == ([], [])


@pytest.mark.parametrize(
    ("allowed", "trusted", "headers", "status"),
    [
        ("192.0.2.0/24", [], {}, 403),
        ("192.0.2.0/24", [], {"x_forwarded_for": "192.0.2.1"}, 403),
        ("127.0.0.1", [], {"x_forwarded_for": "203.0.113.7"}, 403),
        ("127.0.0.1", [], {"via": "1.1 balancer"}, 403),
        ("127.0.0.1", ["127.0.0.1"], {"x_forwarded_for": "203.0.113.7"}, 403),
        ("127.0.0.1", ["127.0.0.1"], {"x_forwarded_for": "unknown"}, 403),
        ("127.0.0.1", ["127.0.0.1"], {"x_real_ip": "203.0.113.7"}, 403),
        ("192.0.2.0/24", ["127.0.0.1"], {"x_forwarded_for": "192.0.2.1, 203.0.113.7"}, 403),
        ("192.0.2.0/24", ["127.0.0.1"], {"x_forwarded_for": "203.0.113.7, 192.0.2.1"}, 403),
        ("192.0.2.0/24", ["127.0.0.1"], {"x_forwarded_for": "192.0.2.1"}, 200),
        ("127.0.0.1", ["127.0.0.1"], {}, 200),
    ],
)
async def test_who_may_purge(start, origin, allowed, trusted, headers, status):
    proxy = await filled(start, origin, server={"purge_from": allowed, "trusted_proxies": trusted})
    assert (await proxy.get("/other", "PURGE", **headers)).status == status
    assert await states(proxy) == (["/other"] if status == 200 else [], [])


@pytest.mark.parametrize(
    "headers",
    [
        pytest.param({"Proxy-Connection": "Keep-Alive"}, marks=pytest.mark.http1, id="MediaWiki"),
        {"X-Pool": "a", "Priority": "u=1", "DNT": "1"},
        {"X-Datadog-Tags": "a=b", "X-Envoy-Original-Path": "/other", "X-Cache-Key": "k"},
        {"X-Purge-Key": "secret", "X-Purge-Request-Id": "7", "X-Host": "site.test"},
    ],
)
async def test_header_that_is_not_known_never_costs_a_purge(start, origin, headers):
    proxy = await filled(start, origin)
    assert (await proxy.get("/other", "PURGE", headers=headers)).status == 200
    assert await states(proxy) == (["/other"], [])


@pytest.mark.http1
@pytest.mark.parametrize(
    "rest", [b"Transfer-Encoding: chunked\r\n\r\n0\r\n\r\n", b"Content-Length: 2\r\n\r\n{}"]
)
async def test_body_that_says_nothing_never_costs_a_purge(start, origin, rest):
    proxy = await filled(start, origin)
    wire = await proxy.connect()
    wire.send(b"PURGE /other HTTP/1.1\r\nHost: site.test\r\n" + rest)
    assert (await wire.response()).status == 200
    assert await states(proxy) == (["/other"], [])


async def test_purge_that_selects_in_another_way_is_told_the_way_out(start, origin):
    proxy = await filled(start, origin, harmless_headers=["X-Cache-Group"])
    assert "X-Ban-Url" in (await proxy.get("/other", "PURGE", x_ban_url="/dir")).text
    assert (await proxy.get("/other", "PURGE", body=b'{"tags": ["a"]}')).status == 400
    assert await states(proxy) == ([], [])
    assert (await proxy.get("/other", "PURGE", x_cache_group="a")).status == 200


async def test_without_purge_from_it_goes_to_the_origin(proxy, origin):
    for method in ("PURGE", "BAN"):
        await proxy.get("/", method)
        assert origin.last.method == method


async def test_purge_that_the_store_did_not_take_gets_503(start, origin, own_server):
    server = own_server("memcached")
    proxy = await filled(start, origin, store={"url": server.url})
    server.stop()
    await until(lambda: proxy.app.stores[0].trouble)
    assert (await proxy.get("/other", "PURGE")).status == 503
    assert await states(proxy) == (["/other"], [])


@given(st.text(r"ab|().*\^$,+", max_size=10))
@pytest.mark.http1
def test_expression_that_is_accepted_matches_the_tags_read_from_it(pattern):
    try:
        tags = _literals(pattern.encode(), b"x")
    except RefusedError:
        return
    assert tags and all(re.fullmatch(pattern.encode(), tag) for tag in tags)
