"""`swrproxy audit`: what it finds, its bounds, and what it never asks or prints."""

import asyncio
import json
import random
import signal
import tomllib

import pytest

from swrproxy import limits
from swrproxy.audit import crawl
from swrproxy.audit.run import AuditError
from swrproxy.config import addresses
from tests.audit.test_random_sites import audited
from tests.harness.nodes import COMMAND, run
from tests.harness.servers import free_port
from tests.harness.wire import until

LINKS = '<a href="/a">A</a><a href="/login">In</a>'


def html(origin, body, **headers):
    origin.script(lambda e: e.reply(LINKS + body(e), content_type="text/html", **headers))


def form_at(origin, path):
    def page(exchange):
        form = f'<input type="hidden" name="csrf" value="{random.getrandbits(80)}">'
        return f'<a href="{path}"></a>' + form * (exchange.target == path)

    html(origin, page)


async def route(origin, credential=None):
    return tomllib.loads((await audited(origin, credential))["toml"])["route"][0]


async def test_currency_is_keyed_and_its_value_not_shown(origin):
    def price(exchange):
        return "EUR nine" if "EUR" in exchange.headers.get("Cookie", "") else "USD ten"

    html(origin, price, set_cookie="currency=USD")
    report = await audited(origin)
    assert 'key.cookies = ["currency"]' in report["toml"]
    assert "nine" in json.dumps(report) and "USD" not in json.dumps(report)


async def test_session_for_every_visitor(origin):
    @origin.script
    def _(exchange):
        sent, new = exchange.headers.get("Cookie"), f"sid={random.getrandbits(80):x}"
        form = f'<input type="hidden" name="csrf" value="{sent or new}">' * (
            "login" in exchange.target
        )
        headers = {"Cache-Control": "no-store"} | ({} if sent else {"Set-Cookie": new})
        exchange.reply(LINKS + form, headers=headers, content_type="text/html")

    found = await route(origin)
    assert (found["origin_cache_control"], found["strip_cookies"]) == ("force", ["sid"])
    assert found["bypass"] == {"paths": ["/login"]} and "ignore_cookies" not in found


async def test_range_signature_and_release_parameters_stay_in_the_key(origin):
    links = (
        '<a href="/s?start=2026-01-01&X-Amz-Expires=60&n=1"></a><script src="/a.js?v=3"></script>'
    )
    html(origin, lambda e: links + ("rows" if "start=2026" in e.target else ""))
    assert "key" not in await route(origin)


async def test_parameter_is_ignored_only_on_wide_proof_and_for_members_too(origin):
    links = "".join(f'<a href="/{path}?via=1&page=1&size=1"></a>' for path in "bc")
    html(origin, lambda e: links + "wide" * ("size=1" in e.target and "X-Who" in e.headers))
    assert (await route(origin, {"X-Who": "ann"}))["key"] == {"ignore_query": ["via"]}


async def test_secret_is_hidden_however_a_page_spells_it(origin):
    avatar = '<img src="/open%2Fsesame.png"><a href="/log%6Fut"></a>'
    html(origin, lambda e: avatar + "member" * ("Cookie" in e.headers))
    assert "sesame" not in json.dumps(await audited(origin, {"Cookie": "s=open/sesame"}))
    assert not [
        each for each in origin.requests if "%6F" in each.target and "Cookie" in each.headers
    ]


async def test_page_that_never_looks_like_itself_is_not_shared(origin):
    html(origin, lambda e: "".join(random.choices("abcdefgh", k=12)) * (e.target == "/a"))
    assert (await route(origin))["bypass"] == {"paths": ["/a"]}


async def test_credential_goes_only_where_it_may_and_is_not_printed(origin, origins):
    other = await origins()

    def page(exchange):
        own = exchange.headers.get("Cookie", "")
        common = f'<a href="/logout"></a><a href="{other.url}/"></a><img src="{other.url}/i.png">'
        return common + (own and f'{own} Ann <a href="/account/close"></a><img src="/me.png">')

    html(origin, page, cache_control="public, max-age=60")
    command = ("audit", origin.url, "-H", "Cookie: s=opensesame", "--rate", 5000)
    done = await run(*command, "--preset", "site")
    assert done.returncode == 1 and "A member would get a stranger's page" in done.stdout
    assert 'bypass.cookies = ["s"]' in done.stdout
    assert "opensesame" not in done.stdout + done.stderr and "Ann" not in done.stdout
    signed_in = {each.target for each in origin.requests if "Cookie" in each.headers}
    assert signed_in == {"/", "/a", "/login", "/me.png"}
    assert ({each.method for each in origin.requests}, other.count) == ({"GET"}, 0)
    assert (await run(*command)).returncode == 0


async def test_configuration_with_a_host_and_a_prefix_is_judged(origin, tmp_path):
    html(origin, lambda e: "narrow" * ("Mobile" in e.headers["User-Agent"]))
    text = (
        f'[[route]]\norigin = "{origin.url}"\nhost = "a.test"\npath = "/x"\nstrip_prefix = true\n'
    )
    for more, code in (("", 1), ('vary = ["User-Agent"]', 0)):
        (file := tmp_path / "c.toml").write_text(text + more)
        done = await run("audit", origin.url, "-c", file, "--rate", 5000)
        assert (done.returncode, "Wrong pages" in done.stdout) == (code, code)


async def test_origin_that_answers_only_to_its_public_name(origin):
    moved = {"status": 301, "location": "https://www.site.test/"}
    origin.script(lambda e: e.reply(**{} if e.headers["Host"] == "www.site.test" else moved))
    assert (await audited(origin))["site"] == "https://www.site.test"


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("slow", "s are over"),
        ("endless", "over 2 MiB"),
        ("moved", "redirects to"),
        (500, "500"),
    ],
)
async def test_origin_that_cannot_be_audited(origin, origins, fault, words):
    other = await origins()

    @origin.script
    async def _(exchange):
        if fault in ("moved", 500):
            return exchange.reply(
                status=302 if fault == "moved" else 500, location=other.url + "/x"
            )
        exchange.head(transfer_encoding="chunked")
        for _ in range(100):
            await exchange.chunk(b"x" * (99_999 if fault == "endless" else 1))
            await asyncio.sleep(0.01 * (fault == "slow"))

    with pytest.raises(AuditError, match=words):
        await audited(origin, seconds=10 if fault != "slow" else 0.5)
    assert other.count == 0


async def test_mistakes_get_a_line(origin):
    down = await run("audit", f"http://127.0.0.1:{free_port()}")
    assert down.returncode == 1 and "nothing could be learnt" in down.stderr
    for arguments in (
        ("http://other.test/",),
        ("-H", "opensesame"),
        ("Cookie: sesame",),
        ("-H", "Host: a b"),
        ("-H", "User-Agent: sesame"),
        ("-H", "Accept: sesame"),
        ("-H", "Connection: close"),
    ):
        done = await run("audit", origin.url, *arguments)
        assert (done.returncode, done.stderr.count("\n")) == (2, 1) and "sesame" not in done.stderr
    assert origin.count == 0


async def test_site_with_no_end_and_ctrl_c(origin):
    html(origin, lambda e: f'<a href="{e.target}x/"></a>', set_cookie="seen=1")
    assert (await audited(origin))["pages"] == limits.AUDIT_PAGES
    origin.requests.clear()
    command = (*COMMAND, "audit", origin.url, "--rate", "40")
    process = await asyncio.create_subprocess_exec(*command, stdout=-1, stderr=-1)
    await until(lambda: len(origin.requests) > 25, 20)
    process.send_signal(signal.SIGINT)
    printed, errors = await process.communicate()
    assert (process.returncode, errors) == (130, b"")
    assert b"did not finish" in printed and b"[[route]]" in printed
    assert b"ignore_cookies" not in printed


async def test_page_with_a_trial_that_got_no_answer_is_not_shared(origin):
    def page(exchange):
        return "x" * limits.AUDIT_BODY * (exchange.target == "/a" and "X-Who" in exchange.headers)

    html(origin, page, cache_control="public, max-age=60")
    assert (await route(origin, {"X-Who": "ann"}))["bypass"] == {"paths": ["/a"]}


async def test_form_at_a_path_that_is_not_utf8_is_not_shared(origin):
    form_at(origin, "/caf%E9")
    report = await audited(origin)
    assert (report["pages"], report["stored"]) == (4, 3)


async def test_api_that_needs_its_public_name_is_sent_it(origin):
    origin.script(lambda e: e.reply(e.headers["Host"], content_type="application/json"))
    report = await audited(origin, site=addresses.url("http://api.site.test"))
    assert "preserve_host = true" in report["toml"]
    assert "preserve_host" not in (await audited(origin))["toml"]


@pytest.mark.parametrize(
    ("given", "linked", "site"),
    [
        (None, "", None),
        (None, "http://www.site.test", "http://www.site.test"),
        ("http://www.site.test", "http://static.site.test", "http://www.site.test"),
    ],
)
async def test_host_of_the_assets_is_not_taken_for_the_site(origin, given, linked, site):
    page = '<img src="http://static.site.test/a.png"><img src="http://www.site.test/b.png">'
    page += f'<a href="{linked}/"></a>'
    origin.script(
        lambda e: e.reply(page, content_type="image/png" if "png" in e.target else "text/html")
    )
    report = await audited(origin, {"X-Who": "ann"}, site=given and addresses.url(given))
    assert report["site"] == (site or report["origin"])
    assert not [each for each in origin.requests if each.headers["Host"] == "static.site.test"]


async def test_credential_is_not_sent_with_a_changed_parameter_that_may_act(origin):
    links = '<a href="/?do=home"></a><a href="/?do=logout"></a>'
    html(origin, lambda e: links + "member" * ("X-Who" in e.headers))
    await audited(origin, {"X-Who": "ann"})
    assert not [e for e in origin.requests if "logout" in e.target and "X-Who" in e.headers]


@pytest.mark.parametrize(
    "odd",
    ['<select name="lang"><option value="中文">', "&#" + "1" * 5000 + ";", "<![odd["],
    ids=["option", "reference", "declaration"],
)
async def test_odd_markup(origin, odd):
    html(origin, lambda e: odd, set_cookie="lang=en")
    assert (await audited(origin))["finished"]


async def test_many_links_to_one_kind_of_page_are_not_each_searched_for(origin, monkeypatch):
    def page(exchange):
        return "".join(f'<a href="/item?id={exchange.target[1:2]}{n}"></a>' for n in range(1900))

    html(origin, page)
    looks, traits = [], crawl._traits
    monkeypatch.setattr(crawl, "_traits", lambda target: looks.append(1) or traits(target))
    await audited(origin, pages=6)
    assert len(looks) < 10 * 1900


@pytest.mark.parametrize("cookie", ["opensesame", "opensesame==", "a=1; opensesame"])
async def test_cookie_with_no_name_is_not_printed(origin, cookie):
    html(
        origin,
        lambda e: "member" * ("sesame" in e.headers.get("Cookie", "")),
        cache_control="public",
    )
    report = await audited(origin, {"Cookie": cookie})
    assert "sesame" not in json.dumps(report) and "bypass" in report["toml"]


async def test_secret_with_a_slash_is_hidden_in_a_query(origin):
    avatar = '<img src="/me.png?s=open/sesame"><img src="/you.png;s=open/sesame">'
    html(origin, lambda e: avatar + "member" * ("Cookie" in e.headers))
    assert "sesame" not in json.dumps(await audited(origin, {"Cookie": "s=open/sesame"}))


async def test_session_that_is_renewed_is_hidden(origin):
    @origin.script
    def _(exchange):
        if "Cookie" not in exchange.headers:
            return exchange.reply(content_type="text/html")
        new = f"sesame{random.getrandbits(64)}"
        exchange.reply(
            f'<img src="/{new}/me.png">', content_type="text/html", set_cookie=f"s={new}"
        )

    assert "sesame" not in json.dumps(await audited(origin, {"Cookie": "s=first-one"}))


async def test_cookie_in_utf8_is_hidden(origin):
    city = "Zürich".encode().decode("latin-1")
    html(origin, lambda e: "Zürich" * (city in e.headers.get("Cookie", "")), set_cookie=f"c={city}")
    assert "rich" not in json.dumps(await audited(origin))


async def test_settings_do_not_pass_an_audit_that_was_cut_short(origin):
    origin.script(
        lambda e: e.reply(LINKS, status=429 if origin.count > 15 else 200, content_type="text/html")
    )
    done = await run("audit", origin.url, "--preset", "site", "--rate", 5000)
    assert done.returncode == 1 and "did not finish" in done.stdout
    assert "No wrong page was found" not in done.stdout


async def test_cookie_that_keeps_pages_from_being_stored_is_named(origin):
    html(origin, lambda e: "euro" * ("EUR" in e.headers.get("Cookie", "")), set_cookie="money=USD")
    assert "They set money." in json.dumps(await audited(origin))


async def test_configuration_that_stores_nothing_says_why(origin):
    form_at(origin, "/pay$")
    report = await audited(origin)
    assert "cache = false" in report["toml"] and "no setting can hold" in json.dumps(report)
