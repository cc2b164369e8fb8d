"""Routes with `auth`: who is let in, who shares a copy, and what the origin is told."""

import asyncio
import json
import random
import re
from collections import Counter

import pytest

from swrproxy import limits
from swrproxy.config.text import ConfigError
from swrproxy.front.handler import Handler
from swrproxy.policy.requests import keys
from tests.cache.test_sessions import jwt
from tests.disk.conftest import SLICE, Object
from tests.harness import on_both_protocols, on_stores, seeds
from tests.harness.nodes import config_of

ANN, AMY, BOB = ({"authorization": f"Bearer {name}"} for name in ("a-ann", "a-amy", "b-bob"))


def tenant_of(exchange):
    """A token names its tenant before a dash. It may come as a header or as a cookie."""
    said = exchange.headers.get("Authorization", "") + exchange.headers.get("Cookie", "")
    return (found := re.search(r"\b([a-c])-\w+", said)) and found[1]


@pytest.fixture
async def check(origins):
    check = await origins()

    @check.script
    def _(exchange):
        if tenant := tenant_of(exchange):
            return exchange.reply("", 202, x_tenant=tenant)
        return exchange.reply("sign in", 401, www_authenticate="Bearer")

    return check


@pytest.fixture
def guarded(start, check, origin):
    origin.script(lambda e: e.reply(f"{e.headers.get('X-Tenant')} {e.number}"))

    def guarded(auth=(), **settings):
        auth = {"url": f"{check.url}/me", "key": ["X-Tenant"], **dict(auth)}
        return start(auth=auth, **settings)

    return guarded


@on_both_protocols
async def test_tenant_shares_one_copy_and_a_stranger_gets_the_refusal(guarded, check, origin):
    proxy = await guarded()
    assert [(await proxy.fill(**who)).text for who in (ANN, AMY, BOB)] == ["a 1", "a 1", "b 2"]
    refused = await proxy.get(x_tenant="a")
    assert (refused.status, refused.text, refused.cache) == (401, "sign in", "detail=auth-refused")
    assert refused.headers["WWW-Authenticate"] == "Bearer"
    assert (check.count, origin.count) == (4, 2)


async def test_check_is_told_of_the_request_and_of_nothing_forged(guarded, check):
    proxy = await guarded()
    forged = "X-Tenant X_Tenant X-Forwarded-Uri X_Forwarded_Method X-Original-Url X-Real-Ip"
    headers = dict.fromkeys(forged.split(), "forged") | {"Range": "bytes=0-1", "X-Own": "1"}
    await proxy.get("/r?x=1", "POST", body=b"data", headers=headers, **ANN)
    asked = check.last
    assert (asked.method, asked.target, asked.body) == ("GET", "/me", b"")
    assert {name: value for name, value in asked.headers.items() if name != "Via"} == {
        "Host": check.url.removeprefix("http://"),
        "Authorization": "Bearer a-ann",
        "X-Own": "1",
        "X-Forwarded-Method": "POST",
        "X-Forwarded-Proto": "http",
        "X-Forwarded-Host": "site.test",
        "X-Forwarded-Uri": "/r?x=1",
        "X-Forwarded-For": "127.0.0.1",
        "X-Original-Url": "http://site.test/r?x=1",
        "X-Original-Uri": "/r?x=1",
        "X-Original-Method": "POST",
    }


@pytest.mark.parametrize("send_credentials", [False, True])
async def test_fill_carries_only_what_the_route_names(guarded, origin, send_credentials):
    auth = {"send_credentials": send_credentials}
    proxy = await guarded(auth, key={"headers": ["X-Unit"]}, vary=["Accept-Language"])
    own = dict.fromkeys(("X-Odd", "X_Tenant", "Accept", "User-Agent", "Origin", "Referer"), "own")
    await proxy.fill(headers=own, x_unit="m", accept_language="fr", cookie="s=secret", **ANN)
    sent = origin.last.headers
    assert (sent["X-Tenant"], sent["X-Unit"], sent["Accept-Language"]) == ("a", "m", "fr")
    assert "own" not in sent.values()
    assert ("Authorization" in sent, "Cookie" in sent) == (send_credentials, send_credentials)
    assert (await proxy.get(x_unit="m", accept_language="fr", **AMY)).text == "a 1"


async def test_request_that_passes_keeps_its_headers_but_not_a_forged_one(guarded, origin):
    proxy = await guarded()
    forged = {"X-Tenant": "b", "X_Tenant": "b", "X-Rewrite-Url": "/b", "Connection": "X-Tenant"}
    await proxy.get(method="DELETE", headers=forged, **ANN)
    sent = origin.last.headers
    assert (sent.getall("X-Tenant"), sent["Authorization"]) == (["a"], "Bearer a-ann")
    assert not {"X_Tenant", "X-Rewrite-Url"} & {*sent}


async def test_open_route_to_the_same_origin_cannot_name_a_tenant(start, check, origin):
    auth = {"url": check.url, "key": ["X-Tenant"]}
    proxy = await start(routes=[{}, {"path": "/reports", "auth": auth}])
    await proxy.get("/Reports", headers={"X-Tenant": "a", "X_Tenant": "a"})
    assert "a" not in origin.last.headers.values()


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        (lambda e: e.reply(status=500), "status 500"),
        (lambda e: e.reply(), "has no X-Tenant"),
        (lambda e: e.reply(x_tenant=""), "has no X-Tenant"),
        (lambda e: e.hang_up(), "closed the connection"),
        (lambda e: asyncio.Event().wait(), "no answer in"),
    ],
)
async def test_check_that_fails_gives_no_copy(guarded, check, configure, script, cause):
    proxy = await guarded()
    await proxy.fill(**ANN)
    auth = {"url": f"{check.url}/me", "key": ["X-Tenant"], "timeout": "300ms"}
    proxy.app.reload(config_of(configure(auth=auth)))
    check.script(script)
    answer = await proxy.get(**ANN)
    assert (answer.status, answer.cache) == (503, "detail=auth-failed")
    await proxy.logs(cause)
    assert "a-ann" not in proxy.events + proxy.access_log + answer.text


async def test_checks_under_way_are_bounded(guarded, check, monkeypatch):
    monkeypatch.setattr(limits, "AUTH_CHECKS", 2)
    proxy = await guarded()
    check.hold()
    waiting = proxy.burst(2, **ANN)
    await check.has(2)
    assert (await proxy.get(**ANN)).status == 503
    check.release()
    assert [answer.status for answer in await waiting] == [200, 200]


async def test_cookie_of_the_check_goes_to_its_client_alone(guarded, check):
    proxy = await guarded({"ttl": "30s"})
    check.script(lambda e: e.reply(x_tenant="a", set_cookie=f"renewed={e.number}"))
    answers = [await proxy.fill(**who) for who in (ANN, AMY, ANN)]
    assert [a.headers.get("Set-Cookie") for a in answers] == ["renewed=1", "renewed=2", None]
    assert {answer.text for answer in answers} == {"a 1"}


@on_both_protocols
async def test_yes_is_remembered_only_for_the_same_request(guarded, check, clock):
    proxy = await guarded({"ttl": "30s"})

    async def checks(*arguments, **asked):
        before = check.count
        await proxy.fill(*arguments, **ANN | asked)
        return check.count - before

    assert [await checks(), await checks(), await checks(accept="text/csv")] == [1, 0, 0]
    others = [await checks("/b"), await checks(method="HEAD"), await checks(x_odd="1")]
    assert others == [1, 1, 1]
    token = {"cookie": f"id={jwt(exp=int(clock.now) + 10)}"}
    assert [await checks(**token), await checks(**token)] == [1, 0]
    clock.advance(10)
    assert [await checks(**token), await checks()] == [1, 0]
    clock.advance(20)
    assert await checks() == 1


@pytest.mark.parametrize(
    ("said", "sent"),
    [
        ("public, max-age=60, s-maxage=600", "private, max-age=60"),
        ('private="a, b", no-cache', "private, no-cache"),
    ],
)
async def test_answers_leave_as_private(guarded, origin, said, sent):
    proxy = await guarded(origin_cache_control="force")
    origin.answers(cache_control=said, cdn_cache_control="max-age=9", etag='"1"')
    answers = [await proxy.fill(**ANN), await proxy.get(if_none_match='"1"', **AMY)]
    answers += [await proxy.get(**AMY), await proxy.get(method="PUT", **AMY)]
    assert [answer.status for answer in answers] == [200, 304, 200, 200]
    assert origin.count == 2
    for answer in answers:
        assert answer.headers.getall("Cache-Control") == [sent]
        assert "CDN-Cache-Control" not in answer.headers


@pytest.mark.parametrize("status", [401, 403])
async def test_origins_no_to_one_client_leaves_the_copy(guarded, origin, clock, status):
    proxy = await guarded({"send_credentials": True})
    await proxy.fill(**ANN)
    origin.answers("not you", status, cache_control="max-age=60")
    clock.advance(61)
    assert (await proxy.fill(**AMY)).text == "a 1"
    clock.advance(600)
    assert (await proxy.fill(**AMY)).status == status
    origin.answers(status=500)
    assert (await proxy.get(**ANN)).text == "a 1"


async def test_origin_that_needs_a_session_is_asked_again_with_it(guarded, origin):
    proxy = await guarded()
    origin.script(lambda e: e.reply(**({} if "Cookie" in e.headers else {"set_cookie": "s=new"})))
    answer = await proxy.get(cookie="s=a-ann")
    assert (answer.text, answer.headers.get("Set-Cookie")) == ("answer 2", None)


async def test_purge_and_explain_reach_each_tenants_copy(guarded, origin):
    proxy = await guarded()
    for who in (ANN, BOB):
        await proxy.fill(**who)
    assert (await proxy.explain("/"))["reason"] == "auth-needed"
    states = [(await proxy.explain("/", f"X-Tenant: {name}"))["state"] for name in "abc"]
    assert states == ["fresh", "fresh", "missing"]
    await proxy.purge(url="http://site.test/")
    assert [(await proxy.fill(**who)).text for who in (ANN, BOB)] == ["a 3", "b 4"]


@on_stores("sqlite")
async def test_change_of_auth_starts_the_route_empty_but_for_its_ttl(start, guarded, origin):
    await (await start()).fill()
    changes = ({}, {"ttl": "5s"}, {"send_credentials": True}, {"key": []})
    texts = [(await (await guarded(auth)).fill(**ANN)).text for auth in changes]
    assert texts == ["a 2", "a 2", "a 3", "None 4"]


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ('auth = { key = ["X-Tenant"] }', "needs the url"),
        ('auth = { url = "http://a.test", key = ["Cookie"] }', "cannot say who"),
        ('auth = { url = "http://a.test", key = ["X"] }\norigin_headers = { x = "1" }', "remove"),
        ('auth = { url = "http://a.test", key = ["X"] }\nwarm = "http://a.test/"', "remove warm"),
    ],
)
def test_mistakes_are_refused(setting, words):
    with pytest.raises(ConfigError, match=words):
        config_of(f'[[route]]\norigin = "http://127.0.0.1:1"\n{setting}')


async def test_unstored_answer_is_made_with_the_clients_headers(guarded, origin):
    proxy = await guarded()
    origin.script(
        lambda e: e.reply(
            f"{e.headers['Accept']} {e.headers.get('Cookie')}", cache_control="no-store"
        )
    )
    texts = [(await proxy.fill(accept="text/csv", cookie="s=a-ann")).text for _ in range(2)]
    assert texts == ["text/csv s=a-ann"] * 2


async def test_event_stream_keeps_last_event_id(guarded, origin):
    proxy = await guarded()
    origin.script(
        lambda e: e.reply(
            f"after {e.headers.get('Last-Event-ID')}", content_type="text/event-stream"
        )
    )
    assert (await proxy.get(last_event_id="7", **ANN)).text == "after 7"


async def test_origin_runs_the_method_that_the_check_was_told(guarded, check, origin):
    proxy = await guarded()
    await proxy.get(method="POST", body=b"", x_http_method_override="DELETE", **ANN)
    run = origin.last.headers.get("X-Http-Method-Override", origin.last.method)
    assert check.last.headers["X-Forwarded-Method"] == run


async def test_open_route_cannot_name_a_guarded_url(start, check, origin):
    proxy = await start(routes=[{}, {"path": "/reports", "auth": {"url": check.url}}])
    origin.script(lambda e: e.reply(e.headers.get("X-Original-Url", e.target)))
    assert (await proxy.get("/reports/1")).status == 401
    assert (await proxy.get("/", x_original_url="/reports/1")).text == "/"


async def test_polled_post_is_sent_once(guarded, origin):
    proxy = await guarded(post="cache", poll=True)

    @origin.script
    def _(e):
        if e.method == "POST":
            return e.reply("", 202, location="/job", retry_after="0", set_cookie="lb=1")
        return e.reply("result")

    assert (await proxy.get(method="POST", body=b"q", **ANN)).text == "result"
    assert [r.method for r in origin.requests].count("POST") == 1


async def test_403_to_one_clients_slice_leaves_the_copy(guarded, origin, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "SLICE", SLICE)
    big = Object(origin)
    origin.script(
        lambda e: e.reply("no", 403) if "amy" in e.headers["Authorization"] else big.answer(e)
    )
    store = {"disk": tmp_path / "disk", "disk_size": "32MiB"}
    proxy = await guarded({"send_credentials": True}, store=store, max_object_size="100KB")
    await proxy.fill(range="bytes=0-9", **ANN)
    assert (await proxy.fill(range="bytes=0-9", **ANN)).cache.startswith("hit")
    assert (await proxy.fill(range="bytes=700000-700009", **AMY)).status == 403
    again = await proxy.get(range="bytes=0-9", **ANN)
    assert (again.body, again.cache[:3]) == (big.body[:10], "hit")


async def test_refused_upload_is_not_read_as_a_request(guarded, origin):
    proxy = await guarded()
    wire = await proxy.connect()
    inner = b"GET /in HTTP/1.1\r\nHost: site.test\r\nAuthorization: a-ann\r\n\r\n"
    assert (await wire.ask("/", "POST", body=inner * 3000)).status == 401
    await proxy.fill(**ANN)
    assert origin.targets == ["/"]


async def test_graphql_and_websockets_are_checked_too(guarded, origin):
    proxy = await guarded({"ttl": "30s"}, post="graphql", compress=True, etag=True)
    origin.script(
        lambda e: e.reply(
            json.dumps({"data": e.headers["X-Tenant"] * 2000}), content_type="application/json"
        )
    )
    asked = {"method": "POST", "body": b'{"query":"{a}"}', "content_type": "application/json"}
    got = [(await proxy.fill(**asked, **who)).json["data"][0] for who in (ANN, AMY, BOB, ANN, BOB)]
    assert (got, origin.count) == (list("aabab"), 2)
    up = {"upgrade": "websocket", "connection": "Upgrade"}
    assert (await proxy.get(**up)).status == 401
    origin.script(lambda e: e.head(101, **up))
    assert (await proxy.get(**up, **ANN)).status == 101


@on_both_protocols
async def test_reload_to_auth_ends_the_lanes_replies(start, check, configure):
    proxy = await start()
    wire = await proxy.connect()
    for _ in range(4):
        await wire.ask()
    proxy.app.reload(config_of(configure(auth={"url": check.url, "ttl": "30s"})))
    for _ in range(3):
        assert (await wire.ask(**ANN)).status == 200
    assert (await wire.ask()).status == 401


@pytest.mark.parametrize("name", ["X-Project-Id", "X_Workspace", "X-Matched-Path", "X-Mine"])
async def test_header_that_may_choose_a_page_is_not_sent_as_a_credential(guarded, origin, name):
    settings = {"preset": "nextjs", "vary": ["X-Workspace"], "credential_headers": ["X-Mine"]}
    proxy = await guarded({"send_credentials": True}, **settings)
    await proxy.fill(headers={name: "anns"}, **ANN)
    assert (name in origin.last.headers) == (name == "X-Mine")


async def test_nothing_fetches_without_the_credentials_that_the_origin_needs(start, check, origin):
    proxy = await start(auth={"url": check.url, "send_credentials": True})
    await proxy.fill(**ANN)
    assert (await proxy.admin("/refresh", {"url": "http://site.test/"})).status == 409
    assert ((await proxy.explain("/"))["state"], origin.count) == ("fresh", 1)


async def test_check_gets_the_clients_token_and_the_origin_the_proxys(guarded, origin, tmp_path):
    (token := tmp_path / "token").write_text("the-proxys")
    proxy = await guarded({"send_credentials": True}, origin_auth={"file": token})
    assert (await proxy.fill(**ANN)).text == "a 1"
    assert origin.last.headers.getall("Authorization") == ["Bearer the-proxys"]


async def test_sign_in_that_leads_to_a_page_makes_nobody_wait_for_it(start, check, origin):
    auth = {"url": check.url, "key": ["X-Tenant"]}
    proxy = await start(routes=[{"cache": False}, {"path": "/reports", "auth": auth}])
    await proxy.fill("/reports", **BOB)
    assert "with_credentials" not in await proxy.explain("/reports", "X-Tenant: b")
    origin.answers(status=302, location="/reports")
    await proxy.get("/login", "POST")
    assert (await proxy.get("/reports", **BOB)).cache == "hit; ttl=-1"


class Trial:
    """Tenants, strangers and forgers ask in any order. Each tenant's bytes are its own letter."""

    def __init__(self, seed, check, origin, clock):
        self.chance, self.clock = random.Random(seed), clock
        self.tokens = [f"{tenant}-{name}" for tenant in "abc" for name in ("one", "two", "three")]
        self.revoked, self.trouble, self.faults, self.seen = {}, None, [], Counter()
        check.script(self._check)
        origin.script(self._answer)

    async def _check(self, exchange):
        said = exchange.headers.get("Authorization", "") + exchange.headers.get("Cookie", "")
        token = next((token for token in self.tokens if token in said), None)
        if self.trouble == "hangs":
            await asyncio.Event().wait()
        elif self.trouble:
            exchange.reply("", 500)
        elif token and token not in self.revoked:
            # A careless check repeats what it is told.
            exchange.reply("", 200, x_tenant=exchange.headers.get("X-Tenant", token[0]))
        else:
            exchange.reply("", self.chance.choice((302, 401, 403)))

    async def _answer(self, exchange):
        """As a CGI program, it reads X_Tenant as X-Tenant."""
        headers = exchange.headers
        letter = headers.get("X_Tenant", headers.get("X-Tenant", "?")).upper()
        await asyncio.sleep(self.chance.random() / 200)
        if self.chance.random() < 0.05:
            return exchange.reply(letter, 500)
        said = self.chance.choice(("public, max-age=60", "private", "max-age=60"))
        return exchange.reply(letter * 40, etag=f'"{letter}"', cache_control=said, x_for=letter)

    async def run(self, nodes, rounds, ttl):
        chance = self.chance
        for _ in range(rounds):
            await asyncio.gather(*(self._ask(chance.choice(nodes), ttl) for _ in range(6)))
            self.trouble = chance.choices((None, "fails", "hangs"), (40, 4, 1))[0]
            event = chance.random()
            if event < 0.2:
                self.clock.advance(chance.choice((1, 31, 61, 700)))
            elif event < 0.25 and len(self.revoked) < 4:
                self.revoked.setdefault(chance.choice(self.tokens), self.clock.now)
            elif event < 0.3:
                await chance.choice(nodes).purge(url="http://site.test/1")
            elif event < 0.45:
                mode = {"mode": chance.choice(("offline", "normal", "normal", "normal"))}
                assert (await chance.choice(nodes).admin("/mode", mode)).status == 200

    async def _ask(self, node, ttl):
        chance, headers = self.chance, {}
        token = chance.choice((*self.tokens, None, "z-none"))
        if token:
            headers |= chance.choice(({"Authorization": token}, {"Cookie": f"id={token}"}))
        if chance.random() < 0.3:
            headers[chance.choice(("X-Tenant", "x-tenant", "X_Tenant"))] = chance.choice("abc")
        headers |= chance.choice(
            (
                *[{}] * 3,
                {"Range": "bytes=3-9"},
                {"If-None-Match": f'"{chance.choice("ABC")}"'},
                {"Prefer": "respond-async"},
            )
        )
        method = chance.choice(("GET", "GET", "GET", "HEAD", "POST"))
        body = b"query" if method == "POST" else None
        answer = await node.get(f"/{chance.randrange(2)}", method, headers=headers, body=body)
        is_revoked = token in self.revoked and self.clock.now >= self.revoked[token] + ttl
        is_let_in = token in self.tokens and not is_revoked and not (self.trouble and not ttl)
        shown = answer.headers.get("X-For", "") + answer.headers.get("ETag", "").strip('"')
        shown += answer.text if re.fullmatch("[A-C?]*", answer.text) else ""
        allowed = {token[0].upper()} if is_let_in else set()
        if not {*shown} <= allowed or (answer.status in (202, 304) and not allowed):
            self.faults.append((token, method, headers, answer.status, shown))
        self.seen[answer.status] += 1
        self.seen[answer.cache.partition(";")[0]] += 1


async def tried(seed, guarded, check, origin, clock, ttl):
    trial = Trial(seed, check, origin, clock)
    auth = {"ttl": ttl, "timeout": "200ms", "send_credentials": seed in (1, 2)}
    settings = {"post": "cache", "origin_cache_control": "force" if seed < 2 else "respect"}
    nodes = [await guarded(auth, lane=lane, **settings) for lane in (None, "python")]
    await trial.run(nodes, 60, ttl)
    return trial


@on_both_protocols
@on_stores("memcached")
@pytest.mark.parametrize("seed", seeds(4))
async def test_no_byte_reaches_anybody_but_its_tenant(seed, guarded, check, origin, clock):
    trial = await tried(seed, guarded, check, origin, clock, ttl=30 * (seed & 1))
    assert not trial.faults
    assert {200, 401, "hit"} <= trial.seen.keys()


@on_stores("memcached")
async def test_the_trial_notices_a_path_that_skips_the_check(
    guarded, check, origin, clock, monkeypatch
):
    route = Handler.route

    def letting_in_ranges(self, method, target, headers, peer):
        request = route(self, method, target, headers, peer)
        if b"range" in headers and request.identity is None:
            keys.admit(request, {b"x-tenant": b"a"})
        return request

    monkeypatch.setattr(Handler, "route", letting_in_ranges)
    assert (await tried(0, guarded, check, origin, clock, ttl=0)).faults
