import asyncio
import re
from contextlib import suppress

from playwright.async_api import Error, expect

from tests.apps.applications import PASSWORD
from tests.apps.conftest import ANALYTICS, also_as_audited
from tests.harness.nodes import run
from tests.harness.wire import until

PAGES = ["/", "/sample-page/", *(f"/post-{number}/" for number in range(1, 6))]
TAGGED = [f"{page}?utm_source=mail&fbclid={number}" for number, page in enumerate(PAGES)]


async def sign_in(visitor):
    await visitor.open("/wp-login.php")
    await expect(visitor.page.locator("#user_login")).to_be_focused()
    await visitor.page.fill("#user_login", "editor")
    await visitor.page.fill("#user_pass", PASSWORD)
    await visitor.page.click("#wp-submit")
    await expect(visitor.page.locator("#wpadminbar")).to_be_visible()


async def sign_out(visitor):
    await visitor.open("/")
    await visitor.page.goto(await visitor.page.get_attribute("#wp-admin-bar-logout a", "href"))
    await expect(visitor.page.get_by_text("You are now logged out")).to_be_visible()


async def test_with_no_setting_its_redirect_to_itself_is_explained(wordpress, serve):
    proxy, host = await serve(wordpress), f"127.0.0.1:{wordpress.port}"
    answers = [await proxy.get("/post-1/", host=host) for _ in range(2)]
    assert [(a.status, a.cache.endswith("self-redirect")) for a in answers] == [(301, True)] * 2
    assert "preserve_host" in (await proxy.command("explain", "/post-1/")).stdout
    assert proxy.events.count("preserve_host") == 1


@also_as_audited
async def test_what_an_editor_sees_reaches_nobody_else(wordpress, serve, visitors):
    await serve(wordpress, "--preset", "wordpress")
    editor, stranger = await visitors(wordpress), await visitors(wordpress, ANALYTICS)
    await sign_in(editor)
    for _ in range(2):  # on a cold cache, and on a warm one
        for target in ("/hidden/", "/"):
            own, public = await editor.source(target), await stranger.source(target)
            assert "Text of Hidden" in own and 'id="wpadminbar"' in own
            assert "Text of Hidden" not in public and 'id="wpadminbar"' not in public
    assert f'href="{wordpress.site}/news/"' in public
    assert wordpress.origin not in public
    await sign_out(editor)
    assert "Text of Hidden" not in await editor.source("/hidden/")


@also_as_audited
async def test_edit_shows_within_two_requests(wordpress, serve, visitors):
    proxy = await serve(wordpress, "--preset", "wordpress")
    editor, reader = await visitors(wordpress), await visitors(wordpress, ANALYTICS)
    await sign_in(editor)
    await editor.open("/news/")
    await editor.page.click("#wp-admin-bar-edit a")
    await editor.page.get_by_label("Close dialog").click()
    await editor.page.get_by_label("Add title").fill("Breaking news")
    for target in ("/news/", "/") * 2:
        assert "Breaking news" not in await reader.source(target)
    await editor.page.get_by_role("button", name="Update", exact=True).click()
    await expect(editor.page.get_by_text("Post updated.").first).to_be_attached()

    async def is_at_rest():
        return not (await proxy.stats())["flights"]

    for target in ("/news/", "/"):
        await reader.open(target)
        await until(is_at_rest)
        assert "Breaking news" in await reader.source(target)


@also_as_audited
async def test_comment_locked_post_and_search(wordpress, serve, visitors):
    await serve(wordpress, "--preset", "wordpress")
    guest, stranger = await visitors(wordpress, ANALYTICS), await visitors(wordpress, ANALYTICS)
    await guest.open("/hello-world/")
    for field, text in (("comment", "Well said"), ("author", "Ann"), ("email", "ann@mail.test")):
        await guest.page.fill(f"#{field}", text)
    await guest.page.check("#wp-comment-cookies-consent")
    await guest.page.click("#submit")
    await expect(guest.page.get_by_text("Well said")).to_be_visible()
    for target in ("/hello-world/", "/post-1/") * 2:
        assert "ann@mail.test" in await guest.source(target)
        public = await stranger.source(target)
        assert "ann@mail.test" not in public and "Well said" not in public

    member = await visitors(wordpress)
    await member.open("/locked/")
    await member.page.fill("[name=post_password]", "sesame")
    await member.page.keyboard.press("Enter")
    await expect(member.page.get_by_text("Text of Locked")).to_be_visible()
    assert "Text of Locked" not in await stranger.source("/locked/")

    await stranger.page.locator("input[type=search]").first.fill("Post 3")
    await stranger.page.keyboard.press("Enter")
    await expect(stranger.page.get_by_text("Text of Post 3")).to_be_visible()


@also_as_audited
async def test_visitors_get_hits_and_then_stale_pages_without_the_database(
    wordpress, serve, visitors
):
    proxy = await serve(wordpress, "--preset", "wordpress")
    former = await visitors(wordpress)
    await sign_in(former)
    await sign_out(former)
    assert await former.page.context.cookies()
    await (await visitors(wordpress)).hit_ratio(PAGES)
    tracked = await visitors(wordpress, ANALYTICS)
    cases = ((tracked, PAGES), (await visitors(wordpress), TAGGED), (former, PAGES))
    ratios = [await visitor.hit_ratio(targets) for visitor, targets in cases]
    print("WordPress hit ratios:", ratios)
    assert min(ratios) >= 0.95

    wordpress.database.stop()
    try:
        assert (await tracked.open("/never-asked-for/")).status == 500
        await proxy.purge(all=True, soft=True)
        for visitor, targets in cases:
            for target in targets:
                answer = await visitor.open(target)
                assert (answer.status, "ttl=-" in answer.headers["cache-status"]) == (200, True)
    finally:
        await asyncio.to_thread(wordpress.database.start)


async def test_advice_after_browsing_with_no_setting_brings_hits(wordpress, serve, visitors):
    text = f'[[route]]\norigin = "{wordpress.origin}"\n'
    proxy, visitor = await serve(wordpress, text=text), await visitors(wordpress, ANALYTICS)
    for target in ("/", "/post-1/", "/wp-login.php"):
        with suppress(Error):  # too many redirects
            await (await visitor.page.context.new_page()).goto(wordpress.site + target)
    printed = (await proxy.command("advise")).stdout
    assert "to itself" in printed
    command = re.search(r"(?m)^Run +swrproxy (.*)", printed)[1].split()
    await proxy.reload((await run(*command, "--toml", "--pages", 2, "--rate", 100)).stdout)
    await visitor.hit_ratio(PAGES)
    assert await visitor.hit_ratio(TAGGED) >= 0.95


async def test_heartbeat_and_cron_leave_copies_fresh_and_a_scheduled_post_appears(wordpress, serve):
    proxy = await serve(wordpress, "--preset", "wordpress", "--ttl", "8s")
    site = {"host": wordpress.site.removeprefix("http://")}
    form = site | {"content_type": "application/x-www-form-urlencoded"}
    wordpress.schedule("Embargoed")
    assert "Embargoed" not in (await proxy.get("/", **site)).text
    beat = await proxy.get("/wp-admin/admin-ajax.php", "POST", body=b"action=heartbeat", **form)
    assert (beat.status, (await proxy.get("/wp-cron.php", "POST", **form)).status) == (200, 200)
    assert re.fullmatch(r"hit; ttl=\d+", (await proxy.get("/", **site)).cache)

    async def has_appeared():
        return "Embargoed" in (await proxy.get("/", **site)).text

    await until(has_appeared)
