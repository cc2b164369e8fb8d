"""`share = "anonymous"`, `force`, `strip_cookies` and `max_ttl`; and requests that are signed."""

import asyncio
import base64
import json
import os
import random
import time

import pytest

from swrproxy.app.worker import App
from swrproxy.policy.requests.request import Route
from swrproxy.telemetry.log import Log
from tests.harness import on_stores, seeds
from tests.harness.nodes import config_of
from tests.harness.wire import until

JWT = "eyJhbGciOiJIUzI1NiJ9.eyJzdWIiOiIxIn0.c2ln"
SCRIPT = {"Content-Type": "text/javascript", "ETag": '"v"'}
MEMBERS = [
    {"Cookie": "sid=member-1"},
    {"Cookie": "_ga=1; sid=member-2"},
    {"Authorization": "Bearer member-3"},
    {"X-Token": "member-4"},
    {"X-Anything": "eyJmember-5.e30.c2ln"},
]


def guarded(origin, headers, refusal=401):
    def answer(exchange):
        is_member = "Cookie" in exchange.headers or "Authorization" in exchange.headers
        exchange.reply("secret" if is_member else "no", 200 if is_member else refusal, headers)

    origin.script(answer)


@pytest.mark.parametrize("preset", ["site", "api", "nextjs"])
@pytest.mark.parametrize("said", ["s-maxage=31536000", "public, max-age=600"])
@pytest.mark.parametrize("refusal", [401, 404, 307])
async def test_guarded_page_goes_to_members_alone(start, origin, preset, said, refusal):
    guarded(origin, {"Cache-Control": said, "Location": "/login"}, refusal)
    proxy = await start(preset=preset)
    for _ in range(2):
        assert (await proxy.fill(cookie="sid=1")).text == "secret"
        assert (await proxy.fill()).status == refusal


async def test_members_get_hits_on_assets_that_a_stranger_can_get(start, origin):
    origin.answers("code", headers=SCRIPT)
    proxy = await start(preset="site")
    assert (await proxy.fill(cookie="sid=1")).cache == "fwd=uri-miss; detail=cookie"
    assert (await proxy.fill(cookie="sid=2")).cache.startswith("hit")
    assert [each.headers.get("Cookie") for each in origin.requests] == ["sid=1", None]


@pytest.mark.parametrize("refusal", [401, 404])
async def test_refused_stranger_is_remembered(start, origin, clock, refusal):
    guarded(origin, SCRIPT, refusal)
    proxy = await start(preset="site")
    for _ in range(5):
        assert (await proxy.fill(cookie="sid=1")).text == "secret"
        clock.advance(10)
    assert origin.count == 6


@pytest.mark.parametrize(
    "headers",
    [
        {"Content-Type": "text/html", "ETag": '"v"', "Cache-Control": "s-maxage=60"},
        {"Content-Type": "text/css"},
        SCRIPT | {"Vary": "Cookie"},
    ],
)
async def test_member_passes_by_any_other_copy(start, origin, headers):
    origin.answers(headers=headers)
    proxy = await start(preset="site")
    await proxy.fill()
    assert (await proxy.fill(cookie="sid=1")).text == "answer 2" and origin.count == 2


async def test_member_gets_a_stale_asset_while_the_origin_fails(start, origin, clock):
    origin.answers("code", headers=SCRIPT)
    proxy = await start(preset="site")
    await proxy.fill()
    clock.advance(1000)
    origin.answers("down", 503)
    assert (await proxy.fill(cookie="sid=1")).text == "code"


async def test_force_gives_strangers_hits_and_members_their_own(start, origin):
    @origin.script
    def answer(exchange):
        who = exchange.headers.get("Cookie")
        cookies = [] if who else [("Set-Cookie", "PHPSESSID=new")]
        cookies += [("Set-Cookie", "cart=1")] * (exchange.target == "/cart")
        said = "public, no-store, private, no-cache"
        exchange.reply(who or "anyone", 200, [*SCRIPT.items(), *cookies], cache_control=said)

    forced = {"origin_cache_control": "force", "strip_cookies": ["PHP*"]}
    proxy = await start(preset="site", bypass={"paths": ["/login"]}, **forced)
    first, second = await proxy.fill(), await proxy.fill()
    assert second.cache.startswith("hit") and "Set-Cookie" not in (*first.headers, *second.headers)
    assert (await proxy.fill(cookie="PHPSESSID=a")).text == "PHPSESSID=a"
    assert (await proxy.fill("/login")).headers["Set-Cookie"] == "PHPSESSID=new"
    assert (await proxy.fill("/issues?key=1")).cache.endswith("no-store")
    cart = await proxy.fill("/cart")
    assert (await proxy.explain("/cart"))["last_outcome"]["fault"] == "it sets the cookie cart"
    assert cart.cache.endswith("set-cookie") and len(cart.headers.getall("Set-Cookie")) == 2


async def test_client_ttl_does_not_open_a_forced_copy_to_a_cache_further_on(start, origin):
    origin.answers(cache_control="private, no-store")
    proxy = await start(preset="site", origin_cache_control="force", client_ttl="1m")
    assert (await proxy.fill()).headers["Cache-Control"] == "private, max-age=60"


async def test_balancers_cookie_costs_no_hit_and_no_second_fetch(start, origin):
    origin.answers(headers=[("Set-Cookie", "AWSALB=1"), ("Set-Cookie", "AWSALBCORS=1")])
    proxy = await start(preset="site")
    for _ in range(3):
        await proxy.fill(cookie="AWSALB=0; AWSALBCORS=0")
    assert origin.count == 1


async def test_nextjs_page_follows_a_deployment_and_its_assets_stay(start, origin, clock):
    origin.answers("old", cache_control="s-maxage=31536000, stale-while-revalidate=31536000")
    proxy = await start(preset="nextjs")
    for target in ("/", "/_next/static/a.js"):
        await proxy.fill(target)
    printed = await proxy.command("explain", "http://site.test/_next/static/a.js")
    assert "fresh 365 d" in printed.stdout
    origin.answers("new")
    clock.advance(60)
    assert [(await proxy.fill(each)).text for each in ("/", "/_next/static/a.js")] == ["new", "old"]


@on_stores("memory", "redis")
async def test_max_ttl_holds_for_copies_from_before_it(start, configure, origin, clock, store):
    origin.answers(cache_control="max-age=31536000, immutable")
    await (proxy := await start()).fill()
    if store["url"] == "memory://":
        proxy.app.reload(config_of(configure(max_ttl="10s")))
    else:
        proxy = await start(max_ttl="10s")
    clock.advance(11)
    assert "ttl=-" in (await proxy.get()).cache


@pytest.mark.parametrize(
    "signed",
    [
        {"Authorization": "AWS4-HMAC-SHA256 Credential=a, SignedHeaders=host;range, Signature=b"},
        {"Authorization": "SharedKey account:c2ln"},
        {"Authorization": "SharedKey account:c2ln", "Content-Length": "0"},
        {"Authorization": "GOOG4-RSA-SHA256 Credential=a"},
        {"Signature-Input": 'sig=("@method" "range")', "Signature": "sig=:c2ln:"},
    ],
)
async def test_signed_request_passes_untouched(start, origin, signed):
    origin.answers(cache_control="public, max-age=600")
    proxy = await start(compress=True)
    sent = signed | {"Range": "bytes=0-1", "If-None-Match": '"a" , "b"', "Accept-Encoding": "zstd"}
    for method in ("HEAD", "GET"):
        assert (await proxy.fill(method=method, headers=sent)).cache.endswith("detail=signed")
        assert origin.last.method == method and sent.items() <= dict(origin.last.headers).items()
    assert (await proxy.get()).text == "answer 3"


@pytest.mark.parametrize("spell", [str, str.lower])
async def test_url_that_signs_a_header_passes(proxy, origin, spell):
    await proxy.fill("/other")
    target = spell("/a?X-Goog-Signature=a&X-Goog-SignedHeaders=host%3Brange")
    assert (await proxy.get(target, range="bytes=0-1")).cache.endswith("detail=signed")
    assert origin.last.headers["Range"] == "bytes=0-1"


def presigned(ends):
    moment = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(ends - 900))
    policy = {"Statement": [{"Condition": {"DateLessThan": {"AWS:EpochTime": ends}}}]}
    encoded = base64.b64encode(json.dumps(policy).encode(), b"-~").decode().replace("=", "_")
    return [
        f"X-Amz-Date={moment}&X-Amz-Expires=900&X-Amz-SignedHeaders=host&X-Amz-Signature=a",
        f"X-Goog-Date={moment}&X-Goog-Expires=900&X-Goog-Signature=a",
        f"AWSAccessKeyId=a&Expires={ends}&Signature=a",
        f"Policy={encoded}&Signature=a",
        time.strftime("se=%Y-%m-%dT%H%%3A%M%%3A%SZ&sig=a", time.gmtime(ends)),
    ]


@pytest.mark.parametrize("query", presigned(1_800_000_030))
@pytest.mark.parametrize("said", [{}, {"Cache-Control": "max-age=9999, stale-if-error=9999"}])
async def test_copy_ends_with_its_presigned_url(proxy, origin, clock, query, said):
    origin.answers("object", headers=said)
    await proxy.fill(target := f"/a?{query}")
    clock.advance(29)
    assert (await proxy.get(target)).cache.startswith("hit")
    assert (await proxy.get(target, "HEAD")).cache.endswith("signed")
    clock.advance(1)
    origin.answers("down", 503)
    assert (await proxy.get(target)).status == 503
    await proxy.admin("/mode", {"mode": "offline"})
    assert (await proxy.get(target)).status == 504


@pytest.mark.parametrize("value", [f"{JWT}, {JWT}", f'"{JWT}"'])
async def test_jwt_that_is_repeated_or_quoted_is_a_credential(proxy, value):
    await proxy.fill(x_grafana_id=value)
    assert (await proxy.get()).text == "answer 2"


async def test_jwt_is_a_credential_in_any_header_and_is_named(proxy, origin):
    wire = await proxy.connect()
    for _ in range(3):  # the lanes learn that this name is harmless
        await wire.ask(x_grafana_id="none")
    assert (await wire.ask(x_grafana_id=JWT)).cache.endswith("detail=authorization")
    assert (await proxy.explain("/", f"X-Grafana-Id: {JWT}"))["credentials"] == ["X-Grafana-Id"]
    await proxy.get(cookie="sid=value; bare")
    await until(lambda: 'by="cookie sid, cookie (unnamed)"' in proxy.access_log)
    assert 'by="X-Grafana-Id"' in proxy.access_log and "value" not in proxy.access_log


@pytest.mark.parametrize(
    "name", ["npm-auth-type", "X-Dashboard-Uid", "X-Datasource-Uid", "X-Query-Group-Id"]
)
async def test_header_that_only_sounds_like_a_credential_costs_no_hit(proxy, name):
    await proxy.fill(headers={name: "a"})
    assert (await proxy.get(headers={name: "b"})).cache.startswith("hit")


async def leaks(start, origin, clock, seed, workers=()):
    """Members and strangers in any order. Returns the answers that had a member's mark wrongly."""
    chance, found = random.Random(seed), []
    words = "public private no-store no-cache must-revalidate immutable max-age=0 max-age=30 "
    words += "public s-maxage=30 s-maxage=9999 stale-while-revalidate=99 stale-if-error=99"
    extras = [
        *(("Vary", name) for name in ("Cookie", "Authorization", "X-Token", "Accept-Language")),
        ("CDN-Cache-Control", "public, max-age=50"),
        ("Content-Type", "text/css"),
        ("Expires", "Fri, 01 Jan 2100 00:00:00 GMT"),
        ("Set-Cookie", "AWSALB=1"),
    ]

    def marks(text):
        return {number for number in "12345" if f"member-{number}" in text}

    @origin.script
    async def answer(exchange):
        await asyncio.sleep(chance.choice((0, 0, 0.004)))
        mark = " ".join(f"member-{n}" for n in marks(exchange.message.head.decode()))
        statuses = (200, 200, 200, 404, 500, *[304] * 4 * ("If-None-Match" in exchange.headers))
        said = ", ".join(chance.sample(words.split(), chance.randrange(4)))
        headers = [*chance.sample(extras, chance.randrange(3)), ("Cache-Control", said)]
        exchange.reply(mark, chance.choice(statuses), headers, etag='"v"', x_for=mark)

    forced = {"path": "/forced", "origin_cache_control": "force"}
    queued = {"path": "/queued", "refresh": "queue", "on_miss": "accept", "accept_after": "20ms"}
    settings = {"preset": "site", "routes": [{}, forced, queued], "refresh_ahead": True}
    nodes = [await start(**settings) for _ in range(2)]
    for worker in workers:
        await worker(**settings)
        await until(lambda: nodes[0].metric("queue_workers"))

    async def visit(node, target):
        who = chance.choice([*MEMBERS, {}, {}, {}])
        own = chance.choice([{}, {}, {"If-None-Match": '"v"'}, {"Range": "bytes=0-"}])
        answer = await node.get(target, chance.choice(["GET", "GET", "HEAD"]), headers=who | own)
        if not marks(answer.head.decode() + answer.text) <= marks(str(who)):
            found.append((target, who, answer))

    for _ in range(150):
        target = chance.choice(["/a", "/b", "/forced/a", "/queued/a"])
        steps = [visit(chance.choice(nodes), target) for _ in range(chance.choice((1, 2, 8)))]
        url = f"http://site.test{target}"
        chores = [("/warm", {"urls": [url]}), ("/refresh", {"url": url}), ("/purge", {"url": url})]
        chores += [("/purge", {"all": True, "soft": True})]
        if chance.random() < 0.2:
            steps.append(chance.choice(nodes).admin(*chance.choice(chores)))
        await asyncio.gather(*steps)
        clock.advance(chance.choice((0, 0, 1, 20, 70, 200)))
    return found


@on_stores("redis")
@pytest.mark.parametrize("seed", seeds(3))
async def test_nothing_made_for_a_member_reaches_anybody_else(
    start, configure, origin, clock, seed
):
    apps = []

    async def worker(**settings):
        config = config_of(configure(**settings))
        apps.append(App(config, Log("off", quiet.fileno(), quiet.fileno()), clock=clock))
        await apps[0].work(4)

    with open(os.devnull, "wb") as quiet:
        try:
            assert await leaks(start, origin, clock, seed, [worker]) == []
            assert any(name == "refreshes_total" for name, _, _ in apps[0].samples())
        finally:
            await apps[0].close()
            apps[0].log.close()


@on_stores("redis")
async def test_that_property_fails_without_the_rule(start, origin, clock, monkeypatch):
    never = property(lambda _: False, lambda *_: None)
    monkeypatch.setattr(Route, "is_anonymous", never, raising=False)
    assert await leaks(start, origin, clock, 0)


async def test_reload_that_takes_a_path_out_of_max_ttl_except(start, configure, origin, clock):
    origin.answers(cache_control="max-age=86400")
    proxy = await start(max_ttl="10s", max_ttl_except=["/a"])
    await proxy.fill("/a")
    proxy.app.reload(config_of(configure(max_ttl="10s")))
    clock.advance(11)
    await proxy.fill("/a")
    assert origin.count == 2
