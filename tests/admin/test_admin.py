"""The admin listener, the logs and the metrics."""

import json
import re
import subprocess

import pytest
from aiohttp.test_utils import make_mocked_request

from swrproxy import limits
from swrproxy.admin import access
from swrproxy.policy.reasons import RefusedError
from tests.harness import on_stores
from tests.harness.servers import need
from tests.harness.wire import ask, until

GUARDED = ["/metrics", "/stats", "/explain?url=/", "/"]


async def test_token_guards_all_but_health(start):
    proxy = await start(admin={"token": "t0ken"})
    for path in ("/healthz", "/readyz"):
        assert (await proxy.admin(path)).status == 200
    for path in GUARDED:
        for offered, status in (("", 401), ("Bearer wrong\xe9", 401), ("Bearer t0ken", 200)):
            assert (await proxy.admin(path, authorization=offered)).status == status
    for path in ("/purge", "/refresh", "/warm", "/mode"):
        assert (await proxy.admin(path, {})).status == 401


@pytest.mark.parametrize("path", [*GUARDED, "/purge", "/healthz", "/readyz"])
def test_off_loopback_with_no_token_only_health_and_metrics_answer(path):
    request = make_mocked_request("GET", path, {"Host": "localhost"})
    if path in ("/healthz", "/readyz", "/metrics"):
        assert access.check(request, None, on_loopback=False) is None
    else:
        with pytest.raises(RefusedError, match="needs a token"):
            access.check(request, None, on_loopback=False)


@pytest.mark.parametrize(
    "headers",
    [
        {"origin": "http://evil.test"},
        {"origin": "null"},
        {"sec_fetch_site": "cross-site"},
        {"sec_fetch_site": "same-site"},
        {
            "host": "rebound.test:8081",
            "origin": "http://rebound.test:8081",
            "sec_fetch_site": "same-origin",
        },
    ],
)
async def test_page_on_another_site_cannot_use_it(proxy, headers):
    await proxy.fill()
    assert (await proxy.admin("/purge", {"all": True}, **headers)).status == 403
    assert (await proxy.admin("/stats", **headers)).status == 403
    assert (await proxy.get()).cache.startswith("hit")


@pytest.mark.parametrize(
    ("path", "body", "status"),
    [
        *(
            ("/purge", body, 400)
            for body in (b"", b"[]", b"{}", b"\xff", b"[" * 100_000, b'{"all": false}')
        ),
        ("/purge", b'{"tag": "a", "url": "/"}', 400),
        ("/purge", b'{"tag": 1}', 400),
        ("/purge", b'{"tag": "\\ud800"}', 400),
        ("/purge", b'{"all": true, "sotf": true}', 400),
        ("/purge", b'{"older_than": "ages"}', 400),
        ("/purge", b'{"url": "ftp://a/"}', 400),
        ("/purge", b" " * (limits.ADMIN_BODY + 1), 413),
        ("/mode", b'{"mode": "sideways"}', 400),
        ("/mode", b'{"mode": []}', 400),
        ("/warm", b'{"urls": "/"}', 400),
        ("/refresh", b"{}", 400),
        ("/nowhere", b"{}", 404),
    ],
    ids=lambda value: str(value)[:30],
)
async def test_bad_request_gets_an_error_in_json(proxy, path, body, status):
    answer = await ask(proxy.admin_port, path, "POST", body=body, host="localhost")
    assert (answer.status, list(answer.json)) == (status, ["error"])


async def test_public_listener_reserves_no_path(proxy, origin):
    for path in ("/healthz", "/metrics", "/purge"):
        await proxy.get(path)
    assert origin.count == 3


async def test_explain_follows_an_entry_through_its_life(proxy, origin, clock):
    assert (await proxy.explain("/"))["state"] == "missing"
    origin.answers(cache_control="max-age=100", vary="Accept-Language", cache_tag="t")
    await proxy.fill(accept_language="en")
    clock.advance(40)
    facts = await proxy.explain("/", "Accept-Language: en")
    assert facts | {"key": "", "origin": ""} == {
        "url": "http://site.test/",
        "route": "/",
        "region": None,
        "origin": "",
        "key": "",
        "state": "fresh",
        "reason": "fresh",
        "why": "A fresh copy is stored.",
        "status": 200,
        "bytes": 8,
        "age": 40,
        "fresh_for": 60,
        "served_stale_for": 660,
        "served_on_error_for": 3660,
        "lifetime_set_by": "the origin's max-age",
        "tags": ["t"],
        "vary": ["accept-language"],
        "variants": 1,
        "fetching": False,
        "last_outcome": {"reason": "stored", "status": 200, "seconds_ago": 40},
    }
    assert "-H" in (await proxy.explain("/"))["advice"]
    for step, state in ((61, "stale"), (600, "expired")):
        clock.advance(step)
        assert (await proxy.explain("/", "Accept-Language: en"))["state"] == state
    assert origin.count == 1


@pytest.mark.parametrize(
    ("answer", "asked", "advised", "setting"),
    [
        ({"set_cookie": "a=1"}, {}, 'cookies = "strip"', {"cookies": "strip"}),
        ({}, {"Cookie": "a=1"}, 'cookies = "strip"', {"cookies": "strip"}),
        (
            {},
            {"Authorization": "x"},
            'key = { headers = ["Authorization"] }',
            {"key": {"headers": ["Authorization"]}},
        ),
        (
            {"cache_control": "no-cache"},
            {},
            'origin_cache_control = "override"',
            {"origin_cache_control": "override"},
        ),
        ({"status": 302}, {}, 'status_ttl = { 302 = "10s" }', {"status_ttl": {302: "10s"}}),
    ],
)
@on_stores("memcached")
async def test_explains_advice_makes_the_page_cacheable(
    start, origin, answer, asked, advised, setting
):
    origin.answers(**answer)
    await (await start()).fill(headers=asked)
    facts = await (await start()).explain(
        "/", *(f"{name}: {value}" for name, value in asked.items())
    )
    assert (facts["state"], advised in facts["advice"]) == ("pass", True)
    proxy = await start(**setting)
    await proxy.fill(headers=asked)
    assert (await proxy.get(headers=asked)).cache.startswith("hit")


async def test_explain_names_no_cookie_that_is_stripped_already(start, origin):
    proxy = await start(strip_cookies=["first"])
    origin.answers(headers=[("Set-Cookie", "first=1"), ("Set-Cookie", "second=2")])
    await proxy.fill()
    said = (await proxy.command("explain", "http://site.test/")).stdout
    assert "it sets the cookie second" in said


async def test_explain_mentions_what_a_browsers_cookies_would_change(proxy):
    await proxy.fill()
    assert [other["reason"] for other in (await proxy.explain("/"))["with_credentials"]] == [
        "cookie"
    ]


@on_stores("redis")
async def test_metrics_count_every_outcome_and_satisfy_promtool(start, origin, clock):
    proxy = await start(routes=[{"name": 'odd "name"\\', "refresh": "queue"}])
    origin.script(lambda exchange: (clock.advance(2), exchange.reply()))
    await proxy.fill()
    await proxy.burst(3)
    await proxy.get("/a", "POST")
    await proxy.fill("/b", prefer="respond-async")
    clock.advance(61)
    await proxy.fill()
    await proxy.get(host="no such host")
    total = (await proxy.stats())["total"]
    counted = [
        total[name]
        for name in ("hit", "stale", "miss", "accepted", "pass", "error", "origin_requests")
    ]
    assert (counted, total["origin_seconds_saved"]) == ([3, 1, 1, 1, 1, 1, 4], 8)
    assert await proxy.metric("request_seconds_count") == 8
    text = (await proxy.admin("/metrics")).text
    assert "site.test" not in text
    result = subprocess.run(
        (need("promtool"), "check", "metrics"), input=text, capture_output=True, text=True
    )
    assert (result.returncode, result.stderr) == (0, "")


@pytest.mark.parametrize("style", ["text", "json"])
async def test_access_log_has_a_line_per_request_and_no_credentials(start, style):
    proxy = await start(server={"access_log": style}, cookies="strip")
    for _ in range(2):
        await proxy.fill('/"a\\?q=1&api_key=hunter2', cookie="hunter2")
    await proxy.get("/\xe9\x9b", "POST", authorization="hunter2")
    await until(lambda: proxy.access_log.count("\n") == 3)
    lines, url = proxy.access_log.splitlines(), "site.test/%22a%5C?q=1&api_key=-"
    assert "hunter2" not in proxy.access_log
    assert proxy.access_log.isascii()
    if style == "text":
        assert (
            lines[1]
            == f'2027-01-15T08:00:00Z 127.0.0.1 "GET {url}" 200 8 0.0ms hit fresh route="/"'
        )
        assert re.search(r"ms pass method", lines[2])
    else:
        logged = [(line["url"], line["outcome"], line["reason"]) for line in map(json.loads, lines)]
        assert logged == [
            (url, "miss", "stored"),
            (url, "hit", "fresh"),
            ("site.test/%E9%9B", "pass", "method"),
        ]
