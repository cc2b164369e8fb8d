from playwright.async_api import expect

from tests.apps.conftest import ANALYTICS, also_as_audited


@also_as_audited
async def test_guarded_files_stay_with_members_and_all_get_hits(express, serve, visitors):
    await serve(express, "--preset", "site")
    member, stranger = await visitors(express), await visitors(express, ANALYTICS)
    await member.sign_in()
    await expect(member.page.locator("h1")).to_have_text("Hello, member")
    for _ in range(3):
        assert "Confidential" in await member.source("/files/wages.css")
        assert (await stranger.open("/files/wages.css")).status == 401
        assert "member" in await member.source("/")
        assert "stranger" in await stranger.source("/")
    await stranger.hit_ratio(["/", "/about"])
    assert await stranger.hit_ratio(["/", "/about"]) >= 0.95
    assert await member.hit_ratio(["/", "/about"], only=".css") == 1
