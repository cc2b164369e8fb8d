"""Nobody is given somebody else's page, or can change what others are given."""

import re

import pytest

from tests.harness import on_both_protocols, on_stores
from tests.harness.wire import until

pytestmark = on_both_protocols


def echo(header, **named):
    return lambda exchange: exchange.reply(exchange.headers.get(header, "none"), **named)


@pytest.mark.parametrize(
    ("answer", "detail"),
    [
        ({"cache_control": "private, max-age=60"}, "private"),
        ({"cache_control": 'max-age=60, private="X-User"'}, "private"),
        ({"cache_control": "max-age=60; private"}, "private"),
        ({"cache_control": "no-store"}, "no-store"),
        ({"cache_control": "private", "connection": "cache-control"}, "private"),
        ({"cdn_cache_control": "no-store", "cache_control": "max-age=60"}, "no-store"),
        ({"set_cookie": "a=1", "cache_control": "public, max-age=60"}, "set-cookie"),
        ({"cdn_cache_control": "stale-if-error=9", "cache_control": "private"}, "private"),
        ({"vary": "*"}, "vary"),
        ({"vary": "X-Forwarded-For"}, "vary"),
    ],
)
async def test_override_never_makes_a_private_answer_public(start, origin, answer, detail):
    proxy = await start(origin_cache_control="override", status_ttl={200: "1h"}, client_ttl="1h")
    origin.answers(**answer)
    assert (await proxy.fill()).cache == f"fwd=uri-miss; detail={detail}"
    second = await proxy.get()
    assert second.text == "answer 2"
    assert "3600" not in second.headers.get("Cache-Control", "")


async def test_no_cache_answer_is_not_shared_between_waiters(proxy, origin):
    origin.answers(cache_control="no-cache", etag='"same"')
    origin.hold()
    burst = proxy.burst(5)
    await proxy.has_waiters(5)
    origin.release()
    assert len({answer.text for answer in await burst}) == 5


async def test_no_cache_answer_to_a_cookie_is_not_stored_for_revalidation(proxy, origin):
    origin.answers("ann's", cache_control="no-cache", last_modified="Mon, 01 Jan 2024 00:00:00 GMT")
    await proxy.fill(cookie="ann")
    await proxy.get(cookie="bob")
    assert "If-Modified-Since" not in origin.last.headers


async def test_cookie_is_served_what_the_origin_gave_a_lifetime(proxy, origin):
    origin.answers(cache_control="max-age=60")
    await proxy.fill(cookie="ann")
    assert (await proxy.get(cookie="bob")).cache.startswith("hit")
    assert (await proxy.get(authorization="bob")).cache.endswith("detail=authorization")


@pytest.mark.parametrize(
    "control", ["public, max-age=9", "s-maxage=9", "max-age=9, must-revalidate"]
)
async def test_authorization_is_cached_only_with_the_origins_leave(proxy, origin, control):
    origin.answers(cache_control=control)
    await proxy.fill(authorization="ann")
    assert (await proxy.get(authorization="bob")).cache.startswith("hit")


@pytest.mark.parametrize(
    ("control", "whose"),
    [
        ("no-cache, must-revalidate", "override"),
        ("max-age=0, must-revalidate", "override"),
        ("s-maxage=0", "override"),
        ("public, no-cache", "override"),
        ("must-revalidate", "override"),
        ("must-revalidate", "respect"),
    ],
)
async def test_routes_ttl_never_shares_what_the_origin_wants_to_authorize_each_time(
    start, origin, control, whose
):
    proxy = await start(origin_cache_control=whose)
    origin.script(echo("Authorization", cache_control=control))
    await proxy.fill(authorization="ann")
    assert (await proxy.fill(authorization="bob")).text == "bob"
    assert (await proxy.get()).text == "none"


async def test_signed_in_client_does_not_cost_others_their_copy(proxy, origin, clock):
    origin.script(
        lambda e: e.reply(cache_control="private" if "Cookie" in e.headers else "max-age=5")
    )
    await proxy.fill()
    clock.advance(6)
    await proxy.fill(cookie="ann")
    assert "Cookie" not in origin.last.headers
    assert (await proxy.get()).cache == "hit; ttl=5"


async def test_page_that_turns_private_loses_its_copy(proxy, origin, clock):
    await proxy.fill()
    clock.advance(61)
    origin.answers(cache_control="private")
    await proxy.fill()
    assert (await proxy.get()).text == "answer 3"


async def test_304_that_sets_a_cookie_is_not_replayed(proxy, origin, clock):
    origin.answers(etag='"1"')
    await proxy.fill()
    clock.advance(61)
    origin.answers(status=304, set_cookie="secret=1")
    await proxy.fill()
    origin.answers("new")
    answer = await proxy.get()
    assert answer.text == "new"
    assert "Set-Cookie" not in answer.headers


async def test_origins_cookies_are_not_replayed_to_it(start, origin):
    proxy = await start(origin=f"http://localhost:{origin.port}")
    origin.answers(set_cookie="session=ann")
    await proxy.get()
    await proxy.get()
    assert "Cookie" not in origin.last.headers


async def test_strip_drops_cookies_both_ways(start, origin):
    proxy = await start(cookies="strip")
    origin.script(echo("Cookie", set_cookie="a=1"))
    first = await proxy.fill(cookie="ann")
    assert first.text == "none"
    assert "Set-Cookie" not in first.headers
    assert (await proxy.get(cookie="bob")).cache.startswith("hit")


async def test_only_keyed_cookies_reach_the_origin(start, origin):
    proxy = await start(key={"cookies": ["lang"]})
    origin.script(echo("Cookie"))
    assert (await proxy.fill(cookie="session=ann; lang=en")).text == "lang=en"
    assert (await proxy.get(cookie="lang=en; session=bob")).cache.startswith("hit")
    assert (await proxy.get(cookie="lang=fr")).text == "lang=fr"
    assert (await proxy.get(cookie="session=ann")).text == "none"
    assert (await proxy.get(method="POST", cookie="session=ann")).text == "session=ann"


@on_stores("sqlite")
async def test_keyed_credential_has_its_own_copy_and_reaches_no_store_or_log(
    start, origin, clock, tmp_path
):
    proxy = await start(key={"headers": ["Authorization"]})
    origin.answers(vary="Authorization")
    for _ in range(2):
        assert (
            await proxy.fill("/?token=hunter2", authorization="Bearer sesame")
        ).text == "answer 1"
        assert (
            await proxy.fill("/?token=hunter2", authorization="Bearer other")
        ).text == "answer 2"
    clock.advance(61)
    await proxy.fill("/?token=hunter2", authorization="Bearer sesame")
    assert origin.last.headers["Authorization"] == "Bearer sesame"
    await proxy.purge(url="/?token=hunter2")
    await proxy.stop()
    written = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert b"answer 3" in written
    assert b"token=-" in written
    assert b"sesame" not in written
    assert b"hunter2" not in written


async def test_ignored_parameters_never_reach_a_fill(start, origin):
    proxy = await start(key={"ignore_query": ["utm_*"], "sort_query": True})
    await proxy.fill("/p?b=2&utm_source=evil&a=1&a=0&utm%5Fx=1")
    assert origin.targets == ["/p?a=1&a=0&b=2"]
    assert (await proxy.get("/p?a=1&b=2&a=0")).cache.startswith("hit")
    assert not (await proxy.get("/p?a=0&a=1&b=2")).cache.startswith("hit")


@pytest.mark.parametrize(
    "asked",
    [
        {"body": b"x=evil"},
        {"x_http_method_override": "DELETE"},
        {"x_original_url": "/admin"},
        {"if_match": '"x"'},
    ],
)
async def test_what_is_not_in_the_key_neither_fills_nor_is_served(proxy, origin, asked):
    assert (await proxy.fill(**asked)).cache.startswith("fwd=bypass")
    assert (await proxy.fill()).text == "answer 2"
    assert (await proxy.get(**asked)).text == "answer 3"


@pytest.mark.parametrize(
    "name",
    [
        "X-Forwarded-Host",
        "X-Forwarded-Proto",
        "X-Forwarded-Port",
        "X-Forwarded-Prefix",
        "X-Forwarded-For",
        "Forwarded",
        "X-Real-IP",
        "X-Host",
        "X_Forwarded_Host",
        "X.Forwarded.Host",
        "X_Original_Uri",
        "X_HTTP_Method_Override",
        "X_Tenant",
        "Accept_Encoding",
    ],
)
async def test_clients_forwarding_header_never_reaches_the_origin(start, origin, name):
    proxy = await start(key={"headers": ["X-Tenant"]})
    await proxy.get(headers={name: "evil"})
    assert b"evil" not in origin.last.message.head


@pytest.mark.http1
async def test_header_named_in_connection_cannot_poison_its_variant(proxy, origin):
    origin.script(echo("X-Theme", vary="X-Theme"))
    assert (await proxy.fill(x_theme="dark", connection="X-Theme")).text == "none"
    assert (await proxy.get(x_theme="dark")).text == "dark"


async def test_underscore_twin_cannot_poison_a_variant(proxy, origin):
    """WSGI gives an application X_Theme and X-Theme under one name."""
    origin.script(lambda e: e.reply(e.headers.get("X_Theme", "none"), vary="X-Theme"))
    await proxy.fill(headers={"X_Theme": "evil"})
    assert (await proxy.get()).text == "none"


@pytest.mark.parametrize("by_vary", [True, False])
@pytest.mark.parametrize("name", ["tenant_id", "tenant-id"])
async def test_no_other_spelling_of_a_keyed_header_fills_its_copy(start, origin, by_vary, name):
    @origin.script
    def as_php_reads_it(exchange):
        said = [v for n, v in exchange.headers.items() if re.fullmatch("(?i)tenant.id", n)]
        exchange.reply(",".join(said), headers={"Vary": name} if by_vary else {})

    proxy = await start(key={"headers": [] if by_vary else [name]})
    for other in {"tenant_id", "tenant-id", "tenant.id"} - {name}:
        await proxy.fill(headers={other: "evil"})
        await proxy.fill(headers={name: "acme", other: "evil"})
    assert (await proxy.get()).text == ""
    assert (await proxy.get(headers={name: "acme"})).text == "acme"


@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("X-Scheme", "http"),
        ("X-Original-Proto", "http"),
        ("X-Original-Uri", "/"),
        ("X-Http-Host-Override", "site.test"),
    ],
)
async def test_header_that_restates_the_url_is_keyed_if_it_differs(proxy, origin, name, truth):
    origin.script(echo(name))
    for _ in range(2):
        assert (await proxy.fill(headers={name: "other"})).text == "other"
        assert (await proxy.fill()).text == "none"
        assert (await proxy.fill(headers={name: truth})).text == "none"
    assert origin.count == 2


async def test_odd_spelling_of_a_language_cannot_poison_its_variant(proxy, origin):
    origin.script(echo("Accept-Language", vary="Accept-Language"))
    await proxy.fill(accept_language="DE-de , ZH-hant-tw;Q=0.9")
    usual = "de-DE,zh-Hant-TW;q=0.9"
    assert ((await proxy.get(accept_language=usual)).text, origin.count) == (usual, 1)


async def test_trusted_proxys_word_is_part_of_the_key(start, origin):
    proxy = await start(server={"trusted_proxies": ["127.0.0.0/8"]})
    for _ in range(2):
        assert (await proxy.fill()).text == "answer 1"
        assert (await proxy.fill(x_forwarded_proto="https")).text == "answer 2"
        assert (await proxy.fill(x_forwarded_host="other.test")).text == "answer 3"
        assert (await proxy.fill(x_forwarded_user="ann")).text == "answer 4"
        assert (await proxy.fill(x_forwarded_user="bob")).text == "answer 5"
    assert origin.last.headers["X-Forwarded-User"] == "bob"


async def test_hosts_do_not_share_entries(proxy):
    await proxy.fill(host="a.test")
    assert (await proxy.get(host="A.TEST:80")).text == "answer 1"
    assert (await proxy.get(host="b.test")).text == "answer 2"
    assert (await proxy.get(host="a.test:81")).text == "answer 3"


@pytest.mark.parametrize("target", ["/a?b=1&token=", "/a;jsessionid=", "/a&api_key="])
async def test_secret_after_any_separator_is_left_out_of_the_access_log(proxy, target):
    await proxy.get(target + "hunter2")
    await until(lambda: proxy.access_log)
    assert f'site.test{target}-"' in proxy.access_log
