"""What says who a client is, and what ends with a client's access."""

import base64
import json

import pytest

from tests.harness import on_both_protocols
from tests.harness.wire import until

pytestmark = on_both_protocols
HTML = {"content_type": "text/html"}


def jwt(**claims):
    parts = (json.dumps(part).encode() for part in ({"alg": "HS256"}, claims, "signature"))
    return b".".join(base64.urlsafe_b64encode(part).rstrip(b"=") for part in parts).decode()


@pytest.mark.parametrize("preset", [{}, {"preset": "site"}])
async def test_certificate_or_code_in_a_header_is_a_credential(start, origin, preset):
    proxy = await start(**preset)
    names = (
        "X-ARR-ClientCert X-Amzn-Mtls-Clientcert CloudFront-Viewer-Cert-Subject X-SSL-Client-CN "
        "X-UPN X-Cart-Id X-Access-Code X-Telegram-Init-Data X-Client-Cert-DN X-Invite-Code"
    )
    for name in names.split():
        own = await proxy.fill(f"/{name}", headers={name: "ann"})
        assert (await proxy.get(f"/{name}")).text != own.text, name
    for name in ("X-Country-Code", "CloudFront-Viewer-Country", "Cf-Visitor"):
        await proxy.fill(f"/{name}", headers={name: "a"})
        assert (await proxy.get(f"/{name}")).cache.startswith("hit"), name


SESSIONS = {
    "header": lambda n: {"x_auth_token": f"session-{n}"},
    "jwt": lambda n: {"x_thing": jwt(sub=n)},
    "redirect": lambda n: {"status": 301, "location": f"/home;jsessionid=0123456789A{n}"},
    "link": lambda n: {"body": f'<a href="/cart;jsessionid=0123456789A{n}">', **HTML},
    "php": lambda n: {"body": f"<a href=//site.test/?a=1&amp;PHPSESSID=0123456789a{n}>", **HTML},
}


@pytest.mark.parametrize("kind", SESSIONS)
async def test_strangers_do_not_share_a_session_that_has_no_cookie(start, origin, kind):
    proxy = await start(preset="site")
    origin.script(lambda exchange: exchange.reply(**SESSIONS[kind](exchange.number)))
    origin.hold()
    burst = proxy.burst(3)
    await proxy.has_waiters(3)
    origin.release()
    answers = [*await burst, await proxy.fill(), await proxy.get()]
    sessions = {
        (
            a.text * (kind in ("link", "php")),
            *map(a.headers.get, ("X-Auth-Token", "X-Thing", "Location")),
        )
        for a in answers
    }
    assert len(sessions) == origin.count == 5
    assert answers[-1].cache.endswith("detail=new-session")


@pytest.mark.http1
async def test_session_late_in_a_slow_page_reaches_only_its_own_client(proxy, origin):
    @origin.script
    async def _(exchange):
        exchange.head(transfer_encoding="chunked", **HTML)
        await exchange.chunk(b"<p>")
        await until(lambda: has_joined)
        await exchange.chunk(b'<a href="/;jsessionid=0123456789A%d">' % exchange.number)
        await exchange.chunk(b"")

    has_joined, first = False, proxy.begin()
    await origin.has(1)
    second = proxy.begin()
    await proxy.has_connections(2)
    has_joined = True
    assert (await first).text != (await second).text


@pytest.mark.parametrize(
    ("settings", "answer"),
    [
        ({}, {"x_next_page_token": "abcdefgh", "x_ms_continuation_token": "abc"}),
        ({"harmless_headers": ["X-Session-Id"]}, {"x_session_id": "build-7"}),
        ({"response_headers": {"X-Auth-Token": False}}, {"x_auth_token": "a"}),
        ({}, {"body": '<a href="https://other.test/a;jsessionid=0123456789A">', **HTML}),
        ({}, {"body": "<p>Java writes /a;jsessionid=0123456789A in its links.", **HTML}),
    ],
)
async def test_what_only_looks_like_a_session_is_stored(start, origin, settings, answer):
    proxy = await start(**settings)
    origin.answers(**answer)
    await proxy.fill()
    assert (await proxy.get()).cache.startswith("hit")


@pytest.mark.parametrize(
    ("form", "is_stored"),
    [
        ('<form method="post"><input type="hidden" name="csrf" value="my-token-{}">', False),
        ("<FORM METHOD=POST><input value='9f86d081884c7d65{}' name=t type=hidden>", False),
        ('<form method="post"><input type="hidden" name="page" value="{}">', True),
        ('<form><input type="hidden" name="token" value="search-token-{}">', True),
    ],
)
async def test_forced_page_with_a_form_token_stays_with_its_cookie(start, origin, form, is_stored):
    proxy = await start(preset="site", origin_cache_control="force", strip_cookies=["PHPSESSID"])
    origin.script(
        lambda e: e.reply(
            form.format(e.number),
            set_cookie=f"PHPSESSID={e.number}",
            cache_control="no-store",
            **HTML,
        )
    )
    answers = [await proxy.fill() for _ in range(3)]
    assert [answer.cache.startswith("hit") for answer in answers[1:]] == [is_stored] * 2
    cookies = [answer.headers.get("Set-Cookie") for answer in answers]
    assert cookies == [None if is_stored else f"PHPSESSID={n}" for n in (1, 2, 3)]


@pytest.mark.parametrize(
    ("key", "ask"),
    [
        ({"headers": ["Authorization"]}, lambda token: {"authorization": f"Bearer {token}"}),
        ({"cookies": ["id"]}, lambda token: {"cookie": f"a=1; id={token}"}),
        ({}, lambda token: {"target": f"/?t={token}"}),
    ],
)
async def test_copy_ends_with_the_jwt_in_its_key(start, origin, clock, key, ask):
    proxy, asked = await start(key=key), ask(jwt(exp=int(clock.now) + 30))
    await proxy.fill(**asked)
    clock.advance(29)
    assert (await proxy.get(**asked)).cache.startswith("hit")
    clock.advance(2)
    await origin.stop()
    assert (await proxy.get(**asked)).status == 502


async def test_redirect_ends_with_its_presigned_link(proxy, origin, clock):
    link = f"https://files.test/a?Expires={int(clock.now) + 4}&Signature=s"
    origin.answers(status=302, location=link, cache_control="max-age=2")
    await proxy.fill()
    clock.advance(5)
    origin.answers(status=302, location="/new")
    assert (await proxy.get()).headers["Location"] == "/new"


async def test_secrets_are_masked_in_the_log_and_the_cursor(proxy, origin):
    token = jwt(sub="s3cret")
    targets = [f"/a?{name}=s3cret" for name in ("ticket", "otp", "sid", "hmac")]
    for target in (*targets, f"/b/{token}/c", f"/d?t=Bearer%20{token}", "/e?inside=1"):
        await proxy.fill(target)
    shown, after = "", ""
    while after is not None:
        page = (await proxy.admin(f"/entries?limit=1&after={after}")).json
        after = page["next"]
        shown += json.dumps(page["entries"]) + repr(base64.urlsafe_b64decode(after or ""))
    await until(lambda: "inside=1" in proxy.access_log)
    assert shown.count('"url"') == 7
    for text in (shown, proxy.access_log):
        assert "s3cret" not in text and token.split(".")[1] not in text and "/b/-/c" in text


async def test_form_that_posts_to_an_action_purges_its_page(proxy, origin):
    pages = ("/guestbook", "/guestbook?page=2", "/other")
    for page in pages:
        await proxy.fill(page)
    await proxy.get("/guestbook?/add", "POST", body=b"a", referer=f"http://site.test{pages[1]}")
    await proxy.get("/guestbook?/add", "POST", body=b"a", referer="http://site.test/other")
    assert [(await proxy.get(page)).cache[:3] for page in pages] == ["fwd", "fwd", "hit"]
