from playwright.async_api import expect

from tests.apps.applications import PASSWORD
from tests.apps.conftest import ANALYTICS, also_as_audited

FLAGS = ("--preset", "django", "--purge-from", "127.0.0.1")
PAGES = ["/", "/about/", "/news/"]


async def submit_sign_in(visitor):
    await visitor.open("/admin/login/")
    await visitor.page.fill("[name=username]", "editor")
    await visitor.page.fill("[name=password]", PASSWORD)
    async with visitor.page.expect_navigation() as navigation:
        await visitor.page.keyboard.press("Enter")
    return (await navigation.value).status


async def test_sign_in_needs_the_clients_host(wagtail, serve, visitors):
    for flags, status in (((), 403), (("--preserve-host",), 200)):
        proxy = await serve(wagtail, *flags)
        assert await submit_sign_in(await visitors(wagtail)) == status
        await proxy.stop()


@also_as_audited
async def test_published_page_shows_at_once_and_the_editors_bar_to_nobody_else(
    wagtail, serve, visitors
):
    await serve(wagtail, *FLAGS)
    editor, reader = await visitors(wagtail), await visitors(wagtail, ANALYTICS)
    await submit_sign_in(editor)
    for _ in range(2):
        assert "wagtail-userbar" in await editor.source("/news/")
        assert "wagtail-userbar" not in await reader.source("/news/")
    assert "; hit" in (await reader.open("/news/")).headers["cache-status"]
    await expect(reader.page.get_by_text("Here")).to_have_attribute("href", f"{wagtail.site}/news/")

    await editor.page.goto(await editor.page.locator("a[href$='/edit/']").evaluate("a => a.href"))
    await editor.page.fill("#id_title", "Breaking news")
    await editor.page.locator(".w-dropdown-button [data-w-dropdown-target=toggle]").click()
    await editor.page.click("[name=action-publish]")
    await expect(editor.page.get_by_text("has been published")).to_be_visible()
    assert "Breaking news" in await reader.source("/news/")


@also_as_audited
async def test_form_works_in_two_tabs_and_unlocks_for_one_visitor(wagtail, serve, visitors):
    await serve(wagtail, *FLAGS)
    member, stranger = await visitors(wagtail, ANALYTICS), await visitors(wagtail)
    await member.open("/members/")
    other_tab = await member.page.context.new_page()
    await other_tab.goto(f"{wagtail.site}/members/?tab=2")
    await member.page.fill("[name=password]", "sesame")
    await member.page.keyboard.press("Enter")
    await expect(member.page.locator("h1")).to_have_text("Members")
    await stranger.open("/members/")
    await expect(stranger.page.locator("h1")).to_have_text("Password required")


@also_as_audited
async def test_visitors_get_hits_with_analytics_tagged_links_and_after_sign_out(
    wagtail, serve, visitors
):
    await serve(wagtail, *FLAGS)
    former = await visitors(wagtail)
    await submit_sign_in(former)
    await former.page.locator(".sidebar-footer__account").click()
    await former.page.get_by_role("button", name="Log out").click()
    await expect(former.page.get_by_text("successfully logged out")).to_be_visible()
    assert "csrftoken" in [cookie["name"] for cookie in await former.page.context.cookies()]
    await (await visitors(wagtail)).hit_ratio(PAGES)
    ratios = [
        await (await visitors(wagtail, ANALYTICS)).hit_ratio(PAGES),
        await (await visitors(wagtail)).hit_ratio([f"{page}?gclid=1" for page in PAGES]),
        await former.hit_ratio(PAGES),
    ]
    print("Wagtail hit ratios:", ratios)
    assert min(ratios) >= 0.95
