"""What `audit` writes for the habits of real applications, and what a proxy then does."""

import asyncio
import json
import random
import tomllib
from urllib.parse import parse_qsl

import pytest

from swrproxy import limits
from tests.audit.test_command import LINKS, html, route
from tests.audit.test_random_sites import audited
from tests.harness.nodes import Proxy, run

PURGED = "s-maxage=18000, must-revalidate, max-age=0"


@pytest.fixture
def serve(nodes, origin, clock):
    """A proxy with what `audit` writes. It believes the address that a test claims."""

    async def serve(**plan):
        text = 'server.listen = 0\nserver.trusted_proxies = ["127.0.0.1"]\nadmin.listen = 0\n'
        return await nodes(Proxy).start(text + (await audited(origin, **plan))["toml"], clock)

    return serve


def token():
    return f'<input type="hidden" name="csrf" value="{random.getrandbits(80)}">'


def client(exchange):
    return exchange.headers["X-Forwarded-For"].partition(",")[0]


async def test_slow_origin_gets_more_time_and_fewer_trials(origin, monkeypatch):
    monkeypatch.setattr(limits, "AUDIT_TIME", 0.05)

    @origin.script
    async def _(exchange):
        await asyncio.sleep(0.02)
        exchange.reply(f'<a href="{exchange.target}x/"></a>', content_type="text/html")

    report = await audited(origin)
    assert report["finished"] and report["stored"] == report["pages"] > 3
    assert origin.count < 12 * report["pages"] and "# The origin is slow" in report["toml"]


async def test_nobody_waits_twice_for_an_origin_that_was_found_slow(
    origin, serve, clock, monkeypatch
):
    origin.answers("old")
    assert "max_wait" not in await route(origin)
    monkeypatch.setattr(limits, "AUDIT_SLOW_PAGE", 0)
    assert "With max_wait" in " ".join((await audited(origin))["warnings"])
    proxy = await serve()
    await proxy.fill()
    clock.advance(7 * 86400)
    origin.hold()
    answer = await proxy.get()
    origin.release()
    assert answer.text == "old" and "stale-if-slow" in answer.cache


async def test_slow_origin_that_forbids_stale_copies_is_promised_nothing(origin, monkeypatch):
    monkeypatch.setattr(limits, "AUDIT_SLOW_PAGE", 0)
    origin.answers("page", cache_control="max-age=60, must-revalidate")
    assert "max_wait" not in await route(origin)
    assert "will wait again" in " ".join((await audited(origin))["warnings"])


async def test_page_whose_difference_was_not_followed_up_is_not_shared(origin):
    @origin.script
    def _(exchange):
        is_over = any("Mobile" in each.headers["User-Agent"] for each in origin.requests[:-1])
        body = "narrow" * ("Mobile" in exchange.headers["User-Agent"])
        exchange.reply(body, status=429 if is_over else 200, content_type="text/html")

    assert (await route(origin))["bypass"] == {"paths": ["/"]}


@pytest.mark.parametrize("office", ["127.", "10.", "192.168."])
async def test_outsider_does_not_get_the_page_of_the_office(origin, serve, office):
    html(origin, lambda e: "wages" * (e.target == "/a" and client(e).startswith(office)))
    proxy = await serve()
    inside = office + "1.1.1"[2 * office.count(".") - 2 :]
    assert "wages" in (await proxy.fill("/a", x_forwarded_for=inside)).text
    assert "wages" not in (await proxy.get("/a", x_forwarded_for="198.51.100.1")).text
    await proxy.fill("/")
    assert (await proxy.get("/")).cache.startswith("hit")


async def test_office_with_a_public_address_is_found_if_that_is_given(origin):
    html(origin, lambda e: "staff" * (client(e) == "198.51.100.1"))
    command = ("audit", origin.url, "--preset", "site", "--rate", 5000, "--pages", 1)
    done = await run(*command, "-H", "X-Forwarded-For: 198.51.100.1")
    assert done.returncode == 1 and "differ in the client's address" in done.stdout
    assert "cache = false" in done.stdout
    assert (await run(*command, "-H", "X-Forwarded-For: office")).returncode == 2


async def test_neighbours_of_a_page_that_follows_the_address_are_not_shared(origin, serve):
    link = '<a href="/wiki/Special:MyTalk"></a>'
    html(origin, lambda e: link + client(e) * (":My" in e.target))
    proxy = await serve()
    for address in ("198.51.100.1", "198.51.100.2"):
        assert address in (await proxy.fill("/wiki/Special:MyPage", x_forwarded_for=address)).text
    await proxy.fill("/wiki/News")
    assert (await proxy.get("/wiki/News")).cache.startswith("hit")


async def test_my_page_is_found_among_many_links_and_not_shared_at_any_url(origin, serve):
    links = "".join(f'<a href="/wiki/{name}"></a>' for name in (*range(30), "Special:MyTalk"))

    @origin.script
    def _(exchange):
        is_mine = ":my" in exchange.target.lower()
        label = {} if is_mine else {"Cache-Control": "max-age=60"}
        exchange.reply(links + client(exchange) * is_mine, headers=label, content_type="text/html")

    proxy = await serve(pages=3)
    for target in ("/wiki/Special:MyPage", "/index.php?title=special:mypage"):
        for address in ("198.51.100.1", "198.51.100.2"):
            assert address in (await proxy.fill(target, x_forwarded_for=address)).text
    await proxy.fill("/wiki/News")
    assert (await proxy.get("/wiki/News")).cache.startswith("hit")


@pytest.mark.parametrize("known", [("de", "ko", "fi", "gd"), ("fi", "gd")])
async def test_every_visitor_gets_the_language_that_the_origin_gives(origin, serve, known):
    def greeting(exchange):
        tags = exchange.headers.get("Accept-Language", "").split(",")
        return "hello-" + next((tag for tag in tags if tag in known), "en")

    html(origin, greeting)
    proxy = await serve()
    for is_hit in (False, True):
        for tag in ("en", *known):
            answer = await proxy.fill(accept_language=tag)
            assert answer.text.endswith(tag) and answer.cache.startswith("hit") == is_hit


async def test_language_of_a_site_that_reads_only_the_first(origin):
    html(origin, lambda e: "Annyeong" * e.headers.get("Accept-Language", "").startswith("ko"))
    assert (await route(origin))["vary"] == ["Accept-Language"]


@pytest.mark.parametrize("value", ["/login", "%2Flogin"])
async def test_path_that_is_also_the_value_of_a_cookie(origin, value):
    html(origin, lambda e: token() * (e.target == "/login"), set_cookie=f"next={value}")
    assert (await route(origin))["bypass"] == {"paths": ["/login"]}


async def test_form_of_a_site_with_one_script_is_bypassed_by_its_parameter(origin, serve):
    links = '<a href="/index.php?title=Special:UserLogin&returnto=Home"></a>'
    links += '<a href="/index.php?title=Home"></a><a href="/item.php?id=1"></a>'

    def page(exchange):
        asked = dict(parse_qsl(exchange.target.partition("?")[2]))
        return links + token() * (asked.get("title") == "Special:UserLogin" or "id" in asked)

    html(origin, page)
    proxy = await serve()
    for target, is_shared in (
        ("/index.php?title=News&returnto=Home", True),
        ("/index.php?title=Special%3AUserLogin", False),
        ("/item.php?id=9", False),
    ):
        await proxy.fill(target)
        assert (await proxy.get(target)).cache.startswith("hit") == is_shared


async def test_erratic_view_of_a_page_is_bypassed_by_its_parameter(origin):
    link = '<a href="/a?facet=day"></a>'
    html(origin, lambda e: link + "".join(random.choices("abcdefgh", k=12)) * ("=" in e.target))
    assert (await route(origin))["bypass"] == {"query": ["facet"]}


async def test_site_that_says_private_to_everyone_gets_hits(origin, serve):
    html(origin, lambda e: e.headers.get("Cookie", "stranger"), cache_control="private, max-age=0")
    proxy = await serve()
    await proxy.fill()
    assert (await proxy.get()).cache.startswith("hit")
    assert (await proxy.get(cookie="s=ann")).text.endswith("s=ann")


async def test_private_site_that_reads_the_address_gets_advice_and_no_force(origin):
    html(origin, lambda e: client(e) * (e.target == "/a"), cache_control="private")
    done = await run("audit", origin.url, "--toml", "--rate", 5000)
    assert "origin_cache_control" not in tomllib.loads(done.stdout)["route"][0]
    assert "None of the sampled pages would be stored" in done.stderr
    assert "application's own setting" in done.stderr
    assert "# None of the sampled pages" in done.stdout


async def test_audit_that_was_cut_short_says_so_in_its_file(origin):
    origin.script(
        lambda e: e.reply(LINKS, status=429 if origin.count > 15 else 200, content_type="text/html")
    )
    done = await run("audit", origin.url, "--toml", "--rate", 5000)
    assert done.stdout.startswith("# The audit did not finish") and "429" in done.stderr
    assert tomllib.loads(done.stdout)["route"][0]["origin"] == origin.url


async def test_origin_that_expects_to_purge_may_and_only_what_it_labels_is_stored(origin, serve):
    @origin.script
    def _(exchange):
        label = {} if "mine" in exchange.target else {"Cache-Control": PURGED}
        exchange.reply(LINKS, headers=label, content_type="text/html")

    proxy = await serve()
    for target in ("/", "/mine", "/mine.png"):
        await proxy.fill(target)
        assert (await proxy.get(target)).cache.startswith("hit") == (target != "/mine")
    assert (await proxy.get("/", "PURGE")).status == 200
    assert not (await proxy.get("/")).cache.startswith("hit")


async def test_trail_of_visits_in_a_session_does_not_keep_pages_from_strangers(origin):
    trails = {}

    @origin.script
    def _(exchange):
        sent = exchange.headers.get("Cookie")
        session = sent or f"sid={random.getrandbits(80):x}"
        trail = trails.setdefault(session, set())
        trail.add(exchange.target)
        headers = {"Cache-Control": "no-store"} | ({} if sent else {"Set-Cookie": session})
        body = LINKS + " ".join(sorted(trail)) + token() * (exchange.target == "/login")
        exchange.reply(body, headers=headers, content_type="text/html")

    found = await route(origin)
    assert (found["origin_cache_control"], found["bypass"]) == ("force", {"paths": ["/login"]})


async def test_evidence_from_minified_html_is_the_words_that_differ(origin):
    small = '<div class=m><a href=/app id="x">Get the app</a><script>n={a:[b]};</script></div>'
    html(origin, lambda e: small if "Mobile" in e.headers["User-Agent"] else "<p>Welcome</p>")
    words = json.dumps('it gained "Get the app" and lost "Welcome".')[1:-1]
    assert words in json.dumps(await audited(origin))
