"""`top` and `advise`: what they name, that it works when pasted, and what they never hold."""

import asyncio
import random
import re

import pytest

from swrproxy import limits
from swrproxy.config import addresses
from swrproxy.insight import advice
from swrproxy.insight.traffic import Traffic
from swrproxy.policy.reasons import Reason
from swrproxy.policy.storage import storing
from swrproxy.policy.storage.answers import Answer
from tests.harness.nodes import Proxy, config_of, pasted
from tests.harness.wire import until
from tests.policy.test_parsers import NOW, router

LISTEN = "server.listen = 0\nadmin.listen = 0\n"


@pytest.fixture
def site(nodes, origin, clock):
    async def site(route="", top=""):
        proxy = nodes(Proxy)
        proxy.text = f'{LISTEN}{top}[[route]]\norigin = "{origin.url}"\n{route}\n'
        return await proxy.start(proxy.text, clock)

    return site


async def advised(proxy):
    await proxy.settle()
    return (await proxy.admin("/advice")).json["advice"]


async def take_advice(proxy, title):
    (one,) = await advised(proxy)
    assert title in one["title"] and one["evidence"] and one["risk"]
    proxy.app.reload(config_of(proxy.text + one["toml"]))


CASES = {
    "cookies were banner": ({}, lambda n: {"cookie": f"banner={n}"}),
    "follow Accept, User-Agent": ({"vary": "User-Agent, Accept"}, lambda n: {"user_agent": n}),
    "cookies were PHPSESSID": ({"set_cookie": "PHPSESSID=1; HttpOnly"}, lambda n: {}),
}


@pytest.mark.parametrize("title", CASES)
async def test_what_would_share_more_is_left_to_audit(site, origin, title):
    proxy, (headers, asked) = await site(), CASES[title]
    origin.answers("page", **headers)
    for number in range(24):
        assert not (await proxy.fill(**asked(number))).cache.startswith("hit")
    (one,) = await advised(proxy)
    assert title in one["title"] + one["evidence"] and one["toml"] == ""
    assert one["command"].startswith(f"swrproxy audit {origin.url}")
    assert one["effect"].startswith("At best, the share who wait on this route falls from 100.0%")
    printed = (await proxy.command("advise")).stdout
    assert one["command"] in printed and pasted(printed) == ""


@pytest.mark.parametrize(
    ("target", "body", "written"),
    [
        ("/graphql", b'{"query": "mutation { like }"}', None),
        ("/graphql", b'{"documentId": "like"}', None),
        ("/?action=refresh", b"a", "/orders"),
        ("/api", b"a", "/api/orders"),
    ],
)
async def test_posts_beside_writes_are_never_to_be_cached(site, origin, target, body, written):
    proxy = await site()

    @origin.script
    async def _(exchange):
        await asyncio.sleep(0.12)
        exchange.reply(status=201 if exchange.target == written else 200)

    await asyncio.gather(*(proxy.get(target, "POST", body=body) for _ in range(6)))
    await proxy.get(written or "/other", "POST")
    assert await advised(proxy) == []


async def test_origin_that_forbids_storing_is_named(site, origin):
    proxy = await site()
    origin.answers(cache_control="no-store")
    for _ in range(4):
        await proxy.fill("/wiki")
    (one,) = await advised(proxy)
    assert "/wiki" in one["evidence"] and "no-store" in one["evidence"]
    assert one["remedy"] and not one["toml"]


async def test_origin_that_redirects_to_itself_needs_the_host(site, origin):
    proxy = await site()
    moved = {"status": 301, "location": "http://site.test/"}
    origin.script(lambda e: e.reply(**{} if e.headers["Host"] == "site.test" else moved))
    await proxy.fill()
    await take_advice(proxy, "Host")
    assert (await proxy.get()).status == 200


async def test_refused_form_is_not_blamed_on_the_host(site, origin):
    proxy = await site()
    origin.answers("Wrong password", status=403)
    await proxy.get("/login", "POST", body=b"password=x", origin="http://site.test")
    assert await advised(proxy) == []


async def test_large_uncompressed_answers(site, origin):
    proxy = await site()
    origin.answers("text " * 9000, content_type="text/css")
    for target in ("/a", "/b", "/c"):
        await proxy.fill(target, accept_encoding="gzip")
    await take_advice(proxy, "Compress")
    await proxy.fill(accept_encoding="gzip")
    assert len((await proxy.get(accept_encoding="gzip")).body) < 1000


async def test_popular_key_that_goes_stale(site, clock):
    proxy = await site()
    for _ in range(4):
        await proxy.fill()
        clock.advance(61)
    await take_advice(proxy, "before they go stale")
    assert proxy.app.config.routes[0].refresh_ahead


async def test_memory_that_is_too_small(site, origin):
    proxy = await site(top='store.memory = "64KiB"\n')
    for number in range(600):
        await proxy.fill(f"/{number % 150}")
    assert (await advised(proxy))[0]["toml"] == '# In [store]:\nmemory = "1MiB"\n'


async def rare_visits(proxy, clock):
    """Five pages, each asked for twice every two hours. Returns how many of the 60 waited."""
    before = await proxy.metric("waits_total")
    for _ in range(6):
        for number in range(10):
            await proxy.fill(f"/{number % 5}")
        clock.advance(7200)
    return await proxy.metric("waits_total") - before


async def test_advice_for_expired_copies_has_the_effect_that_it_names(site, clock):
    proxy = await site()
    assert await rare_visits(proxy, clock) == 30
    printed = (await proxy.command("advise")).stdout
    assert "from 50.0% to 8.3%" in " ".join(printed.split())
    assert 'keep_fresh = "60/h"' in pasted(printed)
    proxy.app.reload(config_of(proxy.text + pasted(printed)))
    assert await advised(proxy) == []
    assert await rare_visits(proxy, clock) == 5


async def test_longer_stale_time_is_not_offered_where_the_origin_forbids_it(site, origin, clock):
    proxy = await site()
    origin.answers(cache_control="max-age=60, must-revalidate")
    await rare_visits(proxy, clock)
    (one,) = await advised(proxy)
    assert not one["toml"] and 'origin_cache_control = "override"' in one["remedy"]
    proxy.app.reload(config_of(proxy.text + 'origin_cache_control = "override"'))
    await rare_visits(proxy, clock)
    assert 'stale_while_revalidate = "30d"' in (await advised(proxy))[0]["toml"]


@pytest.mark.parametrize(
    ("route", "offered"),
    [
        ('max_wait = "1s"', ['stale_if_error = "30d"', 'keep_fresh = "60/h"']),
        ('max_rate = "40/h"', ['stale_while_revalidate = "30d"', 'keep_fresh = "20/h"']),
        ('keep_fresh = "9/d"', ['stale_while_revalidate = "30d"']),
        ('key.headers = ["Authorization"]', []),
    ],
)
async def test_advice_for_expired_copies_fits_the_routes_settings(site, clock, route, offered):
    proxy = await site(route)
    await rare_visits(proxy, clock)
    (one,) = await advised(proxy)
    assert one["toml"].splitlines()[1:] == offered and one["effect"]
    config_of(proxy.text + one["toml"])


async def test_no_budget_is_offered_for_pages_that_auth_keys(site, origins, clock):
    check = await origins()
    check.answers(x_tenant="a")
    proxy = await site(f'auth = {{ url = "{check.url}", key = ["X-Tenant"] }}')
    await rare_visits(proxy, clock)
    (one,) = await advised(proxy)
    assert one["toml"].splitlines()[1:] == ['stale_while_revalidate = "30d"']


async def test_largest_cause_of_waiting_is_the_one_advised_on(site):
    proxy = await site()
    for number in range(20):
        await proxy.fill(f"/{number}")
    (one,) = await advised(proxy)
    assert "sitemap" in one["remedy"] and "20 of 20 requests" in one["evidence"]
    for _ in range(21):
        await proxy.purge(url="http://site.test/0")
        await proxy.fill("/0")
    await take_advice(proxy, "purged")
    assert proxy.app.config.routes[0].keep_fresh


async def test_undeclared_proxy_in_front(site):
    proxy = await site()
    for number in range(3):
        await proxy.fill(f"/{number}", x_forwarded_for="203.0.113.7")
    (one,) = await advised(proxy)
    assert "127.0.0.1" in one["evidence"] and "trusted_proxies" in one["remedy"]


@pytest.mark.parametrize(("body", "kind"), [(b"q=tea", "cache"), (b'{"query": "{a}"}', "graphql")])
async def test_repeated_post_is_named_with_its_setting(site, body, kind):
    proxy = await site()
    for number in range(6):
        await proxy.get("/search", "POST", body=body)
        await proxy.get("/orders", "POST", body=b"%d" % number)
    (one,) = await advised(proxy)
    assert "/search" in one["title"] and f'post = "{kind}"' in one["remedy"] and not one["toml"]


async def test_answer_that_is_too_large_is_named(site, origin):
    proxy = await site('max_object_size = "1KB"')
    origin.answers("x" * 5000)
    await proxy.fill("/film")
    (one,) = await advised(proxy)
    assert "/film" in one["evidence"] and "disk" in one["remedy"]


async def test_origins_own_address_in_its_pages(site, origin):
    proxy = await site()
    origin.script(lambda e: e.reply(f"<a href=http://{e.headers['Host']}/next>"))
    await proxy.fill()
    await take_advice(proxy, "Host")
    assert (await proxy.get()).text == "<a href=http://site.test/next>"


async def test_top_names_the_urls_and_their_reasons_over_all_workers(launch, origin):
    proxy = await launch(server={"workers": 2})

    @origin.script
    async def _(exchange):
        await asyncio.sleep(0.5 * ("report" in exchange.target))
        exchange.reply(status=302 if "favicon" in exchange.target else 200)

    await proxy.get("/report?token=s3cret&year=2026")
    await proxy.burst(31, "/favicon.ico")

    async def counted():
        top = (await proxy.admin("/top")).json
        return top["not_cached"][0]["requests"] == 31 and top

    top = await until(counted, 10)
    assert (top["not_cached"][0]["url"], top["not_cached"][0]["reason"]) == (
        "http://site.test/favicon.ico",
        "status",
    )
    assert "http://site.test/report?token=&year=" in [row["url"] for row in top["costly"]]
    assert re.search(
        r"(?s)token=\.\.\.&year.*31  status +http://site.test/favicon.ico",
        (await proxy.command("top")).stdout,
    )


def test_endless_names_leave_it_bounded_and_no_value_is_kept():
    traffic, routes, chance = (
        Traffic(),
        router(key={"cookies": ["k*"]}, ignore_cookies=["x"]),
        random.Random(1),
    )
    for number in range(1500):
        name = f"{number}{'n' * chance.choice([1, 500])}"
        url = addresses.url(
            f"http://site.test/{number % 7 and name};sid=VALUE?p{name}=VALUE{number}&VALUE"
            "&VALUE==&VALUE=&utm_source%3DVALUE&utm_id%3DVALUE=1"
        )
        cookie = f"c{name}=VALUE; k{name}=VALUE; VALUE" if number % 2 else f"c{name}=VALUE"
        request = routes.request_for(url, {b"cookie": cookie.encode(), b"x-token": b"VALUE"})
        fields = [(b"Set-Cookie", f"s{name}=VALUE".encode()), (b"Set-Cookie", b"VALUE")]
        answer = Answer(200, b"OK", fields, {}, 0, NOW, NOW)
        traffic.asked(request, chance.choice([Reason.COOKIE, Reason.SET_COOKIE]), 1, answer)
        entry = storing.assess(routes.request_for(url), Answer(200, b"", [], {}, 0, NOW, NOW))
        traffic.stored(request, entry, answer, 0)
    report = traffic.report()
    assert max(map(len, report.values())) <= limits.TALLY_ROWS < sum(map(len, report.values()))
    assert max(len(part) for rows in report.values() for row in rows for part in row[0]) <= 200
    summed = advice.merged([report])
    assert "VALUE" not in repr(
        (vars(traffic), report, advice.advise(summed, {}, routes.routes, (), None))
    )


async def test_text_from_a_request_cannot_add_a_setting(site, origin):
    proxy = await site()
    for _ in range(4):
        await proxy.fill(cookie='a"]=1; *=1; ${HOME}=1; ok=1')
    (one,) = await advised(proxy)
    assert (one["toml"], one["command"]) == ("", f"swrproxy audit {origin.url}")


async def test_audit_is_not_offered_a_unix_socket(start, origin, tmp_path_factory):
    path = tmp_path_factory.mktemp("s") / "o"
    origin.answers("page", set_cookie="PHPSESSID=1")
    server = await asyncio.start_unix_server(origin.serve, path)
    proxy = await start(origin=f"unix://{path}:/base")
    for _ in range(4):
        await proxy.fill()
    server.close()
    (one,) = await advised(proxy)
    assert one["command"] == "swrproxy audit http://HOST:PORT/base" and "socket" in one["risk"]
