"""Chromium: the dashboard, and a real application behind the proxy."""

import threading

import flask
import pytest
from playwright.async_api import expect
from werkzeug.serving import make_server

MARKUP = "/<img/src=x/onerror=document.title='broken'>"


async def test_dashboard_by_keyboard_with_a_token_and_hostile_text(start, origin, page):
    proxy = await start(admin={"token": "t0ken"}, routes=[{"name": "<b>site</b>"}])
    asked, admin = [], f"http://127.0.0.1:{proxy.admin_port}/"
    page.on("request", lambda request: asked.append(request.url))
    origin.answers(set_cookie="a=1")
    await proxy.fill("/account")
    origin.answers(cache_tag="<i>tag</i>")
    await proxy.fill(MARKUP)
    origin.hold()
    slow = proxy.begin(MARKUP + "slow")

    await page.goto(admin)
    await expect(page.get_by_label("Admin token")).to_be_focused()
    await page.keyboard.type("wrong\n")
    await expect(page.locator("#alarm")).to_have_text("That token was refused.")
    await page.keyboard.press("Control+a")
    await page.keyboard.type("t0ken\n")
    await expect(page.locator("#routes")).to_contain_text("<b>site</b>")
    await expect(page.locator("#flights")).to_contain_text(MARKUP + "slow")
    await expect(page.locator("#reasons")).to_contain_text("set-cookie")
    await expect(page.locator("#costly")).to_contain_text(MARKUP)

    await expect(page.get_by_label("URL or path")).to_be_focused()
    await page.keyboard.type(f"http://site.test{MARKUP}\n")
    await expect(page.locator("#explained")).to_contain_text("<i>tag</i>")
    for _ in range(4):
        await page.keyboard.press("Tab")
    await page.keyboard.type(f"{MARKUP}\n")
    await expect(page.locator("#purged")).to_have_text(f"Purged: {MARKUP}")
    origin.release()
    await slow
    assert (await proxy.get(MARKUP)).cache.endswith("stored")
    assert (await page.title(), await page.locator("img, i, td b").count()) == ("swrproxy", 0)
    assert all(url.startswith(admin) for url in asked)

    background = "getComputedStyle(document.body).backgroundColor"
    light = await page.evaluate(background)
    await page.emulate_media(color_scheme="dark")
    assert await page.evaluate(background) != light


@pytest.mark.parametrize("width", [1280, 380])
async def test_dashboard_opens_with_history_advice_and_links(proxy, origin, clock, page, width):
    for number in range(60):
        await proxy.fill(f"/{number % 3}")
        await proxy.fill("/0", cookie="banner=<b>")
        clock.advance(2)
        await proxy.app.take_counts()
    clock.advance(1)
    await page.set_viewport_size({"width": width, "height": 800})
    await page.goto(f"http://127.0.0.1:{proxy.admin_port}/")
    await expect(page.locator("#advice pre")).to_contain_text("swrproxy audit")
    assert len((await page.locator("#rates polyline").last.get_attribute("points")).split()) >= 60
    labels = page.locator("#rates text")
    assert {"0", "1", "2 min ago", "now"} <= {*await labels.all_text_contents()}
    assert (await labels.first.bounding_box())["height"] >= 11
    assert await page.evaluate("document.documentElement.scrollWidth") <= width
    await page.locator("#uncached a").first.click()
    await expect(page.locator("#explained")).to_contain_text("http://site.test/0")

    await page.get_by_label("Value").fill("/1/")
    await page.keyboard.press("Enter")
    await expect(page.locator("#purged")).to_contain_text("held no copy")
    await expect(page.locator("#purged a")).to_have_text("site.test/1")


async def test_dashboard_opens_with_who_waited_why_and_the_age_served(start, origin, clock, page):
    proxy = await start(routes=[{}, {"path": "/export", "on_miss": "accept"}])
    origin.hold()
    crowd = proxy.burst(3)
    await proxy.has_waiters(3)
    assert [each.status for each in await proxy.burst(4, "/export")] == [202] * 4
    origin.release()
    await crowd
    await proxy.settle()
    clock.advance(40)
    await proxy.burst(12)
    await proxy.get("/other", "DELETE")

    await page.goto(f"http://127.0.0.1:{proxy.admin_port}/")
    first = page.locator("main > section").first
    await expect(first.locator("b")).to_have_text(["40.0%", "40 s"])
    await expect(first.locator("td:first-child")).to_have_text(["first", "pass"])
    await expect(first.locator("td.number")).to_have_text(["35.0%", "5.0%"])
    long, short = [await bar.bounding_box() for bar in await first.locator(".bar div").all()]
    assert long["width"] / short["width"] == pytest.approx(7, 0.05)


async def test_page_on_another_site_cannot_purge(proxy, origin, page):
    origin.answers("<p>Hello", content_type="text/html")
    await proxy.fill()
    await page.goto(f"http://localhost:{origin.port}/")
    request = "{method: 'POST', mode: 'no-cors', body: '{\"all\": true}'}"
    await page.evaluate(
        f"fetch('http://127.0.0.1:{proxy.admin_port}/purge', {request}).then(() => 0)"
    )
    assert (await proxy.get()).cache.startswith("hit")


async def test_202_page_turns_into_the_answer(start, origin, page):
    proxy = await start(on_miss="accept")
    origin.answers("<h1>The report</h1>", content_type="text/html")
    origin.hold()
    await page.goto(f"http://127.0.0.1:{proxy.port}/report")
    await expect(page.locator("h1")).to_have_text("Preparing this page")
    origin.release()
    await expect(page.locator("h1")).to_have_text("The report")


async def test_script_on_another_site_can_read_a_202_and_an_image_waits(start, origin, page):
    proxy = await start(on_miss="accept")
    origin.answers(
        '<svg xmlns="http://www.w3.org/2000/svg" width="7"/>', content_type="image/svg+xml"
    )
    await page.goto(f"http://localhost:{origin.port}/")
    site = f"http://127.0.0.1:{proxy.port}"
    read = "r => [r.status, r.headers.get('Retry-After')]"
    assert await page.evaluate(f"fetch('{site}/a', {{credentials: 'include'}}).then({read})") == [
        202,
        "1",
    ]
    load = f"const i = new Image(); i.src = '{site}/b'; i.decode().then(() => i.naturalWidth)"
    assert await page.evaluate(load) == 7


async def test_flask_application_with_a_login_works_through_the_proxy(start, page):
    app = flask.Flask(__name__)
    app.secret_key = "test"

    @app.get("/")
    def home():
        form = '<form method=post action="/login"><input name=user></form>'
        script = (
            "<script>new EventSource('/news').onmessage = e => document.title = e.data</script>"
        )
        return f"<h1>Hello {flask.session.get('user', 'stranger')}</h1>{form}{script}"

    @app.post("/login")
    def login():
        flask.session["user"] = flask.request.form["user"]
        return flask.redirect(flask.url_for("home", _external=True))

    @app.get("/news")
    def news():
        return flask.Response(iter(["data: live\n\n"]), mimetype="text/event-stream")

    server = make_server("127.0.0.1", 0, app, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        proxy = await start(origin=f"http://127.0.0.1:{server.port}")
        await page.goto(site := f"http://127.0.0.1:{proxy.port}/")
        await expect(page).to_have_title("live")
        await page.locator("input").fill("Ann")
        await page.keyboard.press("Enter")
        await expect(page.locator("h1")).to_have_text("Hello Ann")
        assert page.url == site
        await page.context.clear_cookies()
        await page.reload()
        assert (await (await page.reload()).all_headers())["cache-status"].startswith(
            "swrproxy; hit"
        )
        await expect(page.locator("h1")).to_have_text("Hello stranger")
    finally:
        server.shutdown()


async def test_dashboard_lists_searches_explains_and_purges(proxy, page):
    hostile, fill = MARKUP + "?q=<i>&b='", proxy.fill
    for target in (hostile, "/key?token=s3cret", *(f"/page/{n:02}" for n in range(30))):
        await fill(target)
    await page.goto(f"http://127.0.0.1:{proxy.admin_port}/")
    rows = page.locator("#entries a")
    await expect(rows).to_have_count(20)
    await page.get_by_text("Next page").click()
    await expect(rows).to_have_count(12)
    for search, target in (("ONERROR", hostile), ("token", "/key?token=s3cret")):
        await page.get_by_label("Search for").fill(search)
        await page.keyboard.press("Enter")
        await expect(rows).to_have_text(["site.test" + target.replace("s3cret", "-")])
        if target == hostile:
            await rows.click()
            await expect(page.locator("#explained")).to_contain_text("fresh")
        await page.locator("#entries button").click()
        await expect(page.locator("#entries")).to_contain_text("Purged")
        assert (await fill(target)).cache.endswith("stored")
    assert (await page.title(), await page.locator("img, i").count()) == ("swrproxy", 0)


async def test_summarys_link_with_a_query_explains(proxy, page):
    await proxy.fill("/report?year=2026")
    await page.goto(f"http://127.0.0.1:{proxy.admin_port}/")
    await page.locator("#costly a").click()
    await expect(page.locator("#explained")).to_contain_text("fresh")
