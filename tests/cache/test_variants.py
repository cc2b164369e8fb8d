"""A route's `vary`, `accept` and `languages`, for origins that do not say what they vary by."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from swrproxy.config.text import ConfigError
from swrproxy.policy.requests import negotiation
from tests.harness import on_stores
from tests.harness.nodes import config_of

CHROME = "text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,*/*;q=0.8"
SAFARI = "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8"
GROUPS = [
    [CHROME, SAFARI, "text/html"],
    ["application/json", "application/json, text/plain, */*"],
    [
        "image/avif,image/webp,image/apng,image/svg+xml,image/*,*/*;q=0.8",
        "image/webp,image/avif,image/jxl,video/*;q=0.8,image/png,image/*;q=0.8,*/*;q=0.5",
        "image/avif,image/webp,*/*",
    ],
    ["image/webp,*/*", "image/webp,image/avif;q=0,image/*"],
    ["image/png,image/svg+xml,image/*;q=0.8,*/*;q=0.5", "image/*"],
    ["image/png"],
    ["text/csv"],
    ["text/vnd.turbo-stream.html, text/html"],
    ["*/*", None],
]


@pytest.mark.parametrize("said", [{}, {"Vary": "Accept"}])
async def test_each_kind_has_one_copy_and_one_spelling(start, origin, said):
    origin.script(lambda exchange: exchange.reply(exchange.headers["Accept"], headers=said))
    proxy = await start(preset="site")
    for group in GROUPS:
        got = {(await proxy.fill(headers={"Accept": a} if a else {})).text for a in group}
        assert got == {origin.last.headers["Accept"]}
    assert len({each.headers["Accept"] for each in origin.requests}) == origin.count == len(GROUPS)


@pytest.mark.parametrize("name", ["HX-Request", "X-Requested-With", "Turbo-Frame", "RSC", "X-Own"])
async def test_fragment_and_page_are_kept_apart(start, origin, name):
    origin.script(lambda exchange: exchange.reply(exchange.headers.get(name, "page")))
    wire = await (await start(preset="site", vary=["X-Own"])).connect()
    for _ in range(3):
        fragment = await wire.ask(headers={name: "part"})
        assert (fragment.text, (await wire.ask()).text) == ("part", "page")
    assert origin.count == 2 and name.title() in fragment.headers["Vary"]


@pytest.mark.parametrize("said", [{}, {"Cache-Control": "max-age=60"}])
async def test_client_that_accepts_more_than_its_kind_is_not_refused(start, origin, said):
    origin.script(lambda e: e.reply(None, 200 if "*/*" in e.headers["Accept"] else 406, said))
    proxy = await start(preset="site")
    for _ in range(3):
        assert (await proxy.fill(accept="application/json, text/plain, */*")).status == 200
    assert origin.count == 4


@on_stores("memory", "sqlite")
async def test_fragment_with_a_shorter_vary_does_not_displace_its_page(start, origin, clock, store):
    said = {"Vary": "Cookie", "Cache-Control": "public"}
    origin.script(lambda e: e.reply(headers={} if "HX-Request" in e.headers else said))
    proxy = await start(preset="site")

    async def both():
        return [(await proxy.fill(headers=each)).text for each in ({}, {"HX-Request": "true"})]

    assert await both() == await both() == ["answer 1", "answer 2"]
    del said["Vary"]  # the name goes with the last copy that says it
    clock.advance(61)
    await both()
    assert (await proxy.get(cookie="sid=1")).cache.startswith("hit")


async def test_fragment_that_is_never_stored_does_not_keep_its_page_out(start, origin):
    never = {"Cache-Control": "no-store"}
    origin.script(lambda e: e.reply(headers=never if "HX-Request" in e.headers else {}))
    proxy = await start(preset="site")
    for _ in range(3):
        await proxy.fill(hx_request="true")
        assert (await proxy.fill()).text == "answer 2"


async def test_route_that_compresses_may_name_accept_encoding(start, origin):
    proxy = await start(compress=True, vary=["Accept-Encoding"])
    await proxy.fill(accept_encoding="gzip")
    assert (await proxy.get(accept_encoding="br")).cache.startswith("hit")


async def test_language_becomes_the_best_that_is_offered(start, origin):
    origin.script(lambda exchange: exchange.reply(exchange.headers["Accept-Language"]))
    proxy = await start(languages=["en", "de", "pt-BR"])
    wanted = {"de-AT,en;q=0.5": "de", "fr, de;q=0.1": "de", "pt": "pt-BR", "de;q=0": "en", "": "en"}
    assert {each: (await proxy.fill(accept_language=each)).text for each in wanted} == wanted
    assert origin.count == 3


async def test_echoed_origin_is_varied_by(proxy, origin):
    @origin.script
    def echo(exchange):
        site = exchange.headers.get("Origin")
        exchange.reply(headers={"Access-Control-Allow-Origin": site} if site else {})

    for site in ("https://a.test", "https://b.test", None, "https://a.test", "https://c.test"):
        answer = await proxy.fill(headers={"Origin": site} if site else {})
        assert answer.headers.get("Access-Control-Allow-Origin") == site
    assert origin.count == 4


async def test_warming_and_explain_mean_what_a_browser_asks_for(start, origin):
    origin.answers(content_type="text/html")
    proxy = await start(preset="site")
    await proxy.admin("/warm", {"urls": ["http://site.test/"], "wait": True})
    for accept in (CHROME, "*/*"):
        assert (await proxy.get(accept=accept)).cache.startswith("hit")
    await proxy.fill("/browsed", accept=CHROME)
    assert (await proxy.explain("/browsed"))["state"] == "fresh"


@given(st.lists(st.sampled_from([a for g in GROUPS for a in g if a] + [";q=0", ";q=.", '"', " "])))
def test_spelling_of_a_kind_is_of_that_kind(parts):
    spelling = negotiation.kind(",".join(parts).encode())
    assert negotiation.kind(spelling) == spelling


@pytest.mark.parametrize(
    ("settings", "way_out"),
    [
        ({"origin_cache_control": "force"}, 'set share = "anonymous"'),
        ({"origin_cache_control": "force", "preset": "api", "ttl": 0}, "set a ttl"),
        ({"share": "public"}, "'anonymous'"),
        ({"vary": ["Cookie"]}, "set key = "),
        ({"vary": ["HX-*"]}, "key.headers"),
        ({"accept": "text/html"}, "'kind'"),
        ({"languages": ["en, de"]}, 'like "en"'),
        ({"languages": ["en"], "key": {"headers": ["Accept-Language"]}}, "remove it"),
        ({"strip_cookies": ["a=1"]}, "name alone"),
        ({"max_ttl": 0}, "cache = false"),
        ({"max_ttl_except": ["/a/*"]}, "without max_ttl"),
    ],
)
def test_mistake_is_refused_with_the_way_out(configure, settings, way_out):
    with pytest.raises(ConfigError, match=way_out):
        config_of(configure(**settings))
