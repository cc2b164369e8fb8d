import asyncio
import time

from playwright.async_api import expect

from tests.apps.conftest import ANALYTICS, also_as_audited

FLAGS = ("--preset", "nextjs")


@also_as_audited
async def test_guarded_page_server_action_and_navigation(nextjs, serve, visitors):
    await serve(nextjs, *FLAGS)
    member, stranger = await visitors(nextjs), await visitors(nextjs, ANALYTICS)
    await member.sign_in()
    await expect(member.page.locator("h1")).to_have_text("Confidential")
    for _ in range(2):
        assert "Confidential" in await member.source("/members")
        assert "Confidential" not in await stranger.source("/members")
    for visitor, heading in ((member, "Confidential"), (stranger, "Sign in")) * 2:
        await visitor.open("/")
        await expect(visitor.page.get_by_text("Script")).to_be_visible()
        await visitor.page.evaluate("window.hasStayed = true")
        for link, text in (("About", "About us"), ("Members", heading)):
            await visitor.page.get_by_role("link", name=link).click()
            await expect(visitor.page.locator("h1")).to_have_text(text)
        assert await visitor.page.evaluate("window.hasStayed")

    await stranger.hit_ratio(["/", "/about"])
    assert await stranger.hit_ratio(["/", "/about"]) >= 0.95
    assert await member.hit_ratio(["/", "/about"], only="/_next/static/") == 1


async def test_pages_follow_a_deployment_and_old_scripts_stay(nextjs, serve, visitors):
    proxy, visitor = await serve(nextjs, *FLAGS), await visitors(nextjs)
    await visitor.open("/")
    began = time.monotonic()
    await expect(visitor.page.get_by_text("Script 1")).to_be_visible()
    assets = [each.url for each in visitor.answers if "/_next/static/" in each.url]
    await asyncio.to_thread(nextjs.deploy, "2")
    await asyncio.sleep(began + 60 - time.monotonic())
    assert "Release <!-- -->2" in await visitor.source("/")
    await expect(visitor.page.get_by_text("Script 2")).to_be_visible()
    site = nextjs.site.removeprefix("http://")
    scripts = [url.removeprefix(nextjs.site) for url in assets if url.endswith(".js")]
    assert {(await proxy.get(script, host=site)).status for script in scripts} == {200}
