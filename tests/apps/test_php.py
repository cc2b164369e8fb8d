from playwright.async_api import expect

from tests.apps.conftest import ANALYTICS, also_as_audited

FORCED = """[[route]]
origin = "{origin}"
preset = "site"
origin_cache_control = "force"
strip_cookies = ["PHPSESSID"]
bypass = {{ paths = ["/login*"] }}
"""


@also_as_audited
async def test_strangers_get_hits_in_spite_of_sessions_and_can_sign_in(php, serve, visitors):
    await serve(php, text=FORCED.format(origin=php.origin))
    member, stranger = await visitors(php), await visitors(php, ANALYTICS)
    await member.open("/")
    await member.sign_in()
    await expect(member.page.locator("h1")).to_have_text("Hello, member")
    for target in ("/", "/about") * 2:
        assert "Hello, member" in await member.source(target)
        assert "Hello, stranger" in await stranger.source(target)
    assert await stranger.hit_ratio(["/", "/about"]) >= 0.95
    assert await member.hit_ratio(["/", "/about"], only=".css") == 1
