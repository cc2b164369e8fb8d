import pytest
from playwright.async_api import expect

from tests.apps.applications import PASSWORD
from tests.apps.conftest import ANALYTICS

MAIN = "/index.php/Main_Page"
HISTORY = "/index.php?title=Main_Page&action=history"
PAGES = [MAIN, HISTORY]


@pytest.mark.parametrize("is_audited", ["audited"], indirect=True)
async def test_strangers_get_hits_and_see_a_members_edit_at_once(mediawiki, serve, visitors):
    await serve(mediawiki)
    editor, stranger = await visitors(mediawiki), await visitors(mediawiki, ANALYTICS)
    await stranger.hit_ratio(PAGES)
    ratio = await stranger.hit_ratio(PAGES)
    print("MediaWiki hit ratio:", ratio)
    assert ratio >= 0.95

    await editor.open("/index.php?title=Special:UserLogin")
    await editor.page.fill("[name=wpName]", "Editor")
    await editor.page.fill("[name=wpPassword]", PASSWORD)
    await editor.page.keyboard.press("Enter")
    await expect(editor.page.locator("#pt-userpage")).to_have_text("Editor")
    await stranger.open(MAIN)
    await expect(stranger.page.locator("#pt-login")).to_be_visible()

    await editor.open("/index.php?title=Main_Page&action=edit")
    await editor.page.fill("#wpTextbox1", "Fresh words")
    await editor.page.fill("#wpSummary", "Said anew")
    assert "; hit" in (await stranger.open(HISTORY)).headers["cache-status"]
    await editor.page.click("#wpSave")
    await expect(editor.page.locator(".mw-parser-output")).to_have_text("Fresh words")
    assert "Fresh words" in await stranger.source(MAIN)
    # The edit's redirect names the page, but only MediaWiki's own purge names its history.
    assert "Said anew" in await stranger.source(HISTORY)

    # It names the client's address, and has no Cache-Control.
    for target in ("/index.php/Special:MyPage", "/index.php?title=special:mypage") * 2:
        assert "; hit" not in (await stranger.open(target)).headers["cache-status"]
