"""What sites need of a cache: credentials, cookies, tagged links, redirects and headers."""

import pytest

from swrproxy import limits
from swrproxy.config import presets
from swrproxy.policy.requests.credentials import sounds_like_one
from tests.harness.nodes import config_of, run

CREDENTIALS = """X-Token Private-Token Remote-User Cf-Access-Jwt-Assertion X_Token X.Token XToken
X-AuthToken X-SessionId X-Goog-Api-Key Ocp-Apim-Subscription-Key X-Amzn-Oidc-Data X-Tenant-Id
X-Account X-Client-Secret X-Password X-MS-CLIENT-PRINCIPAL X-Auth-Request-Email X-WP-Nonce X-Uid
Client-Id X-RapidAPI-Key Authentication X-Hub-Signature-256 X-Hasura-Role OpenAI-Organization
X-Request-User-Id X-Request-Tenant-Id X-Request-SessionId"""
ROUTINE = """User-Agent Sec-Fetch-User Sec-CH-UA-Platform Sec-WebSocket-Key Referer X-Requested-With
Traceparent Baggage Sentry-Trace X-Request-Id X-Amzn-Trace-Id X-Datadog-Trace-Id X-B3-SpanId CF-Ray
CF-Visitor CF-Connecting-IP CDN-Loop CloudFront-Viewer-Country X-Amz-Cf-Id Fastly-Client-IP Priority
X-Playback-Session-Id X-Device-User-Agent Upgrade-Insecure-Requests Keep-Alive X-Client-Data DNT
Akamai-Origin-Hop True-Client-IP Access-Control-Request-Headers Service-Worker Purpose Origin
X-Correlation-Id X-MS-Request-Id X-MS-Correlation-Request-Id"""


def echoes(origin, *names, **headers):
    origin.script(lambda e: e.reply(" ".join(e.headers.get(n, "-") for n in names), **headers))


def is_hit(answer):
    return answer.cache.startswith("hit")


def test_which_names_sound_like_credentials():
    assert [n for n in CREDENTIALS.split() if not sounds_like_one(n.lower().encode())] == []
    assert [n for n in ROUTINE.split() if sounds_like_one(n.lower().encode())] == []


@pytest.mark.parametrize("control", [{}, {"cache_control": "max-age=60"}])
@pytest.mark.parametrize("name", [*CREDENTIALS.split()[:6], "X-Shop", "X_Shop"])
async def test_one_clients_page_reaches_nobody_else(start, origin, name, control):
    proxy = await start(credential_headers=["x-sh*"])
    echoes(origin, name, **control)
    for who in ("ann", "bob", None, "ann", None):
        answer = await proxy.fill(headers={name: who} if who else {})
        assert answer.text == (who or "-")
    assert is_hit(answer)
    assert (await proxy.explain("/", f"{name}: x"))["credentials"] == [name.title()]


@pytest.mark.parametrize(
    ("settings", "headers"),
    [
        ({"key": {"headers": ["X-Token"]}}, {}),
        ({"key": {"headers": ["X-Tok*"]}}, {}),
        ({}, {"vary": "X-Token"}),
    ],
)
async def test_credential_that_is_keyed_or_varied_by_has_its_own_copy(
    start, origin, clock, settings, headers
):
    proxy = await start(**settings)
    echoes(origin, "X-Token", **headers)
    for _ in range(3):  # cold, stale, refreshed
        for who in ("ann", "bob"):
            assert (answer := await proxy.fill(x_token=who)).text == who
        clock.advance(61)
    assert is_hit(answer)
    assert not is_hit(await proxy.get(x_token="ann", x_session="1"))


async def test_harmless_header_and_one_that_never_reaches_the_origin_cost_no_hit(start):
    proxy = await start(harmless_headers=["X-Key-Version"])
    await proxy.fill()
    assert is_hit(await proxy.get(x_key_version=1, x_forwarded_user="a", proxy_authorization="b"))


async def test_refresh_by_a_client_with_credentials_sends_only_its_keyed_cookies(
    start, origin, clock
):
    proxy = await start(key={"cookies": ["lang"]}, ignore_cookies=["_ga"])
    echoes(origin, "Cookie", "X-Token", cache_control="public, max-age=60")
    await proxy.fill(cookie="lang=en")
    clock.advance(61)
    assert is_hit(await proxy.fill(cookie="id=ann; lang=en; _ga=1", x_token="ann"))
    assert (origin.count, (await proxy.get(cookie="lang=en")).text) == (2, "lang=en -")


async def test_cookies_are_bypassed_keyed_ignored_or_a_credential_in_that_order(start, origin):
    proxy = await start(
        bypass={"cookies": ["x_login*"]}, key={"cookies": ["x_l*"]}, ignore_cookies=["x_*"]
    )
    echoes(origin, "Cookie")
    for cookie, seen, how in [
        ("x_ga=1; x_lang=en", "x_lang=en", "stored"),
        ("x_lang=en; x_other=2", "x_lang=en", "ttl=60"),
        ("x_lang=fr", "x_lang=fr", "stored"),
        ("x_ga=1; x_lang=en; x_login_1=a", None, "bypass-rule"),
        ("x_lang=en;x_%6cogin=a", None, "bypass-rule"),
        ("x_ga=1; x_lang=en; id=ann", None, "cookie"),
    ]:
        answer = await proxy.fill(cookie=cookie)
        assert (answer.text, answer.cache.endswith(how)) == (seen or cookie, True), cookie
    assert (await proxy.explain("/", "Cookie: x_ga=1; id=2"))["credentials"] == ["cookie id"]
    assert (await proxy.explain("/", "Cookie: x_login=2"))["bypassed_by"] == ["the cookie x_login"]


async def test_pattern_in_key_cookies_matches(start, origin):
    proxy = await start(key={"cookies": ["lang_*"]})
    echoes(origin, "Cookie")
    for value in ("en", "fr", "en"):
        assert (
            answer := await proxy.fill(cookie=f"id=1; lang_a={value}")
        ).text == f"lang_a={value}"
    assert is_hit(answer)


@pytest.mark.parametrize(
    ("target", "passes"),
    [
        *((t, True) for t in ("/admin/", "/%61dmin/x", "//admin/", "/a/../admin/x", "/admin;v/x")),
        *(
            (t, True)
            for t in ("/?preview", "/?a=1&%70review=1", "/?a=1;preview=1", "/?preview[]=1")
        ),
        *((t, False) for t in ("/administer", "/a/admin/x", "/?previews=1", "/?a=preview")),
    ],
)
async def test_bypass_reads_paths_and_parameters_as_an_origin_would(start, origin, target, passes):
    proxy = await start(bypass={"paths": ["/admin/*"], "query": ["preview"]}, ignore_cookies=["*"])
    await proxy.fill(target)
    assert (await proxy.get(target, cookie="a=1")).cache.endswith("bypass-rule") == passes
    assert origin.last.headers.get("Cookie") == ("a=1" if passes else None)


@pytest.mark.parametrize("preset", [name for name in presets.NAMES if name != "api"])
async def test_preset_gives_hits_and_stale_copies_to_tracked_visitors(start, origin, clock, preset):
    proxy = await start(preset=preset)
    await proxy.fill("/?utm_source=a&fbclid=1", cookie="_ga=1")
    assert (origin.last.target, origin.last.headers["Host"]) == ("/", "site.test")
    assert "Cookie" not in origin.last.headers
    assert is_hit(await proxy.get("/?utm_source=b", cookie="_ga=2; _gid=3"))
    origin.answers(status=500)
    clock.advance(1000)
    assert (await proxy.get("/?fbclid=2", cookie="_ga=4")).text == "answer 1"


async def test_preset_keeps_a_signed_in_page_with_a_max_age_private(start, origin):
    proxy = await start(preset="site")
    echoes(origin, "Cookie", cache_control="max-age=5")
    assert (await proxy.fill(cookie="actor=ann")).cache.endswith("detail=cookie")
    assert (await proxy.fill()).text == "-"
    assert (await proxy.get(cookie="actor=bob")).text == "actor=bob"


async def test_page_with_a_form_gets_the_visitors_own_token(start, origin):
    proxy = await start(preset="django")
    origin.script(lambda e: e.reply(c := e.headers.get("Cookie", "csrftoken=new"), set_cookie=c))
    for token in ("csrftoken=ann", "csrftoken=bob"):
        assert (await proxy.fill("/form", cookie=token)).headers["Set-Cookie"] == token


async def test_error_page_with_a_form_keeps_the_visitors_token(start, origin):
    proxy = await start(preset="django")
    origin.script(lambda e: e.reply("", 404, set_cookie=e.headers.get("Cookie", "csrftoken=new")))
    assert (await proxy.get(cookie="csrftoken=ann")).headers["Set-Cookie"] == "csrftoken=ann"


async def test_site_that_gives_everyone_a_session_is_cached_and_can_sign_in(start, origin):
    proxy = await start(cookies="strip", bypass={"cookies": ["sid"], "paths": ["/login"]})
    echoes(origin, "Cookie", set_cookie="sid=new")
    for cookie in ("other=1", "other=2", "other=3"):
        answer = await proxy.fill(cookie=cookie)
        assert (answer.text, "Set-Cookie" in answer.headers) == ("-", False)
    assert is_hit(answer)
    for asked in ({"cookie": "sid=ann"}, {"target": "/login"}, {"method": "POST"}):
        answer = await proxy.get(**{"cookie": "other=1"} | asked)
        assert answer.text == asked.get("cookie", "other=1")
        assert answer.headers["Set-Cookie"] == "sid=new"


async def test_query_on_a_route_that_strips_has_no_cookies(start, origin):
    proxy = await start(cookies="strip", bypass={"cookies": ["sid"]}, post="cache")
    echoes(origin, "Cookie", set_cookie="sid=new")
    answer = await proxy.fill(method="POST", body=b"q", cookie="other=1")
    assert (answer.text, "Set-Cookie" in answer.headers) == ("-", False)
    assert (await proxy.get(method="POST", body=b"q", cookie="sid=ann")).text == "sid=ann"


@pytest.mark.parametrize("preset", ["site", "wordpress"])
async def test_request_with_too_many_cookies_to_examine_passes(start, origin, preset):
    proxy, cookie = await start(preset=preset), "; ".join(["_ga=1"] * (limits.EXAMINED_NAMES + 1))
    echoes(origin, "Cookie")
    assert (await proxy.fill(cookie=cookie)).text == cookie
    assert not is_hit(await proxy.get())


async def test_request_with_too_many_parameters_to_examine_is_bypassed(start):
    proxy = await start(bypass={"query": ["preview"]})
    assert (await proxy.get("/?" + "a&" * limits.EXAMINED_NAMES)).cache.endswith("stored")
    assert (await proxy.get("/?b&" + "a&" * limits.EXAMINED_NAMES)).cache.endswith("bypass-rule")


async def test_link_that_signs_in_is_asked_for_once(start, origin):
    proxy = await start(preset="django")
    origin.answers(headers=[("Set-Cookie", "csrftoken=new"), ("Set-Cookie", "sessionid=1")])
    await proxy.fill("/magic", cookie="csrftoken=old")
    assert origin.count == 1


async def test_preset_is_below_the_users_settings_and_its_lists_are_extended():
    (route,) = config_of(
        '[defaults]\npreserve_host = false\n[[route]]\norigin = "http://a"\npreset = "wordpress"\n'
        'bypass.paths = ["/mine"]\nkey.sort_query = true\nstatus_ttl = { 302 = 1 }'
    ).routes
    assert (route.preserve_host, route.key.sort_query) == (False, True)
    assert {"/mine", "*/wp-admin/*"} <= {*route.bypass.paths} and route.bypass.cookies
    assert "utm_*" in route.key.ignore_query and route.status_ttl == {404: 5, 302: 1}


@pytest.mark.parametrize("name", presets.NAMES)
async def test_printed_preset_is_the_same_as_its_name(name):
    route = '[[route]]\norigin = "http://a"\n'
    (pasted,) = config_of(route + (await run("preset", name)).stdout).routes
    (named,) = config_of(f'{route}preset = "{name}"').routes
    assert [f for f in named.__slots__ if getattr(named, f) != getattr(pasted, f)] == ["preset"]


async def test_header_that_the_route_fixes_makes_no_variants(start, origin):
    proxy = await start(origin_headers={"User-Agent": "ours"})
    origin.answers(vary="User-Agent")
    for number in range(5):
        await proxy.fill(user_agent=f"browser {number}")
    assert origin.count == 1


async def test_suffix_route_wins_at_the_same_path_and_not_over_a_longer_one(start):
    routes = [{"ttl": 1}, {"suffix": [".css", ".min.*"], "ttl": 2}, {"path": "/a", "ttl": 3}]
    proxy = await start(routes=routes)
    ttls = {
        "/x.css?v=1": 2,
        "/x.cs%73": 2,
        "/x.min.js": 2,
        "/x?.css": 1,
        "/x.css/": 1,
        "/a/x.css": 3,
    }
    for target, ttl in ttls.items():
        await proxy.fill(target)
        assert (await proxy.get(target)).cache == f"hit; ttl={ttl}", target
    assert (await proxy.get("/account;x.css")).status == 400


async def test_response_headers_are_set_and_removed_on_every_answer(start, origin):
    changes = {"X-Frame-Options": "DENY", "X-Powered-By": False, "Cache-Control": "max-age=99"}
    proxy = await start(response_headers=changes)
    origin.answers(x_powered_by="PHP", x_frame_options="SAMEORIGIN", cache_control="max-age=5")
    answers = [await proxy.fill(), await proxy.get(), await proxy.get(method="POST")]
    assert answers[1].cache == "hit; ttl=5"
    origin.answers(cache_control="private")
    answers.append(await proxy.get("/mine"))
    origin.script(lambda exchange: exchange.hang_up())
    answers.append(await proxy.get("/broken"))
    for answer in answers:
        assert answer.headers.getall("X-Frame-Options") == ["DENY"]
        assert "X-Powered-By" not in answer.headers
    said = [answer.headers["Cache-Control"] for answer in answers]
    assert said == ["max-age=99"] * 3 + ["private", "no-store"]


@pytest.mark.parametrize(
    ("route", "asked", "status"),
    [
        ({"preset": "django"}, {"cookie": "sessionid=ann"}, 200),
        ({}, {"cookie": "other=ann"}, 200),
        ({}, {"authorization": "Bearer ann"}, 200),
        ({"cache": False}, {"x_token": "ann"}, 200),
        ({"bypass": {"paths": ["/"]}}, {}, 200),
        ({"key": {"cookies": ["sid"]}}, {"cookie": "sid=ann"}, 200),
        ({"key": {"headers": ["Authorization"]}}, {"authorization": "Bearer ann"}, 200),
        ({}, {}, 503),
    ],
)
async def test_response_headers_give_no_shared_lifetime_to_a_personal_page_or_an_error(
    start, origin, route, asked, status
):
    changes = {"CDN-Cache-Control": "max-age=99", "Cache-Control": "private, max-age=9"}
    proxy = await start(response_headers=changes, **route)
    origin.answers("page", status)
    for _ in range(3):
        headers = (await proxy.fill(**asked)).headers
        assert "CDN-Cache-Control" not in headers
        assert headers.get("Cache-Control") == ("private, max-age=9" if status == 200 else None)


async def test_write_makes_the_named_routes_stale(start, origin):
    routes = [{"name": "pages"}, {"path": "/edit", "purge_on_write": ["pag*"]}, {"path": "/other"}]
    proxy = await start(routes=routes)
    for target in ("/page", "/other"):
        await proxy.fill(target)
    origin.answers(status=403)
    await proxy.get("/edit", "POST")
    assert (await proxy.get("/page")).cache == "hit; ttl=60"
    origin.answers()
    await proxy.get("/edit", "POST")
    assert (await proxy.fill("/page")).cache == "hit; ttl=-1"
    assert [(await proxy.get(t)).text for t in ("/page", "/other")] == ["answer 5", "answer 2"]


async def test_redirect_to_itself_is_never_stored_and_is_explained_once(proxy, origin):
    origin.script(lambda e: e.reply(status=301, location=f"http://site.test{e.target}"))
    for target in ("/a", "/a", "/b?c"):
        assert (await proxy.fill(target)).cache.endswith("self-redirect")
    assert "preserve_host" in (await proxy.explain("/a"))["advice"]
    await proxy.logs("preserve_host")
    assert proxy.events.count("preserve_host") == 1


@pytest.mark.parametrize("status", [301, 302])
@pytest.mark.parametrize(
    ("location", "seen"),
    [
        ("/sale/", "/sale/?utm_source={}"),
        ("http://site.test/sale/?a=1#top", "http://site.test/sale/?a=1&utm_source={}#top"),
        ("/sale/?utm_source=theirs", "/sale/?utm_source=theirs"),
        ("https://elsewhere.test/", "https://elsewhere.test/"),
    ],
)
async def test_each_clients_ignored_parameters_are_put_back_on_a_redirect(
    start, origin, status, location, seen
):
    proxy = await start(key={"ignore_query": ["utm_*"]}, status_ttl={302: 9} if "#" in seen else {})
    origin.answers(status=status, location=location)
    assert (await proxy.fill("/sale?utm_source=m")).headers["Location"] == seen.format("m")
    second = await proxy.fill("/sale?utm_source=n")
    if is_hit(second):
        assert second.headers["Location"] == seen.format("n")
    else:  # the origin saw the parameter, and had its say
        assert (origin.last.target, second.headers["Location"]) == ("/sale?utm_source=n", location)
    assert (await proxy.get("/sale")).headers["Location"] == location


@pytest.mark.parametrize("address", ["127.0.0.1:PORT", "127.0.0.1"])
async def test_redirect_to_https_at_the_origins_address_is_made_public(proxy, origin, address):
    origin.answers(status=302, location=f"https://{address}/a".replace("PORT", str(origin.port)))
    assert (await proxy.get()).headers["Location"] == "https://site.test/a"


@pytest.mark.parametrize("status", [404, 410])
async def test_page_that_has_appeared_is_not_a_stale_404(start, origin, clock, status):
    proxy = await start(status_ttl={status: "1s"})
    origin.answers(status=status)
    await proxy.fill()
    origin.answers()
    clock.advance(4)
    assert (await proxy.get()).status == 200


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        *(({"sec_fetch_dest": kind}, 200) for kind in ("image", "script", "font", "style")),
        *(({"sec_fetch_dest": kind}, 202) for kind in ("document", "iframe", "empty")),
        ({"accept": "image/avif,image/webp,*/*"}, 200),
        ({"accept": "image/png"}, 202),
    ],
)
async def test_only_a_client_that_can_poll_gets_a_202(start, headers, status):
    assert (await (await start(on_miss="accept")).get(**headers)).status == status


async def test_accept_status_503(start):
    proxy = await start(on_miss="accept", accept_status=503)
    answer = await proxy.fill()
    assert (answer.status, answer.headers["Retry-After"], answer.json["state"]) == (
        503,
        "1",
        "fetching",
    )
    assert (await proxy.get()).status == 200
    assert (await proxy.get("/other", prefer="respond-async")).status == 202


async def test_pause_after_a_503_grows_with_the_wait(start, origin, clock):
    proxy, pauses = await start(on_miss="accept", accept_status=503), []
    origin.hold()
    for _ in range(6):
        pauses.append(int((await proxy.get()).headers["Retry-After"]))
        clock.advance(pauses[-1])
    origin.release()
    assert pauses == [1, 2, 4, 8, 16, 30]
