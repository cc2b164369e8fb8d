from playwright.async_api import expect

from tests.apps.conftest import ANALYTICS, also_as_audited

PAGES = ["/", "/shop", "/shop/fruit"]


@also_as_audited
async def test_what_root_sees_reaches_nobody_else(datasette, serve, visitors):
    """Datasette gives a signed-in user's pages a max-age, with no Vary and no `private`."""
    await serve(datasette, "--preset", "site")
    root, stranger = await visitors(datasette, ANALYTICS), await visitors(datasette)
    await root.page.goto(datasette.sign_in_link)
    for _ in range(2):
        assert "confidential" in await root.source("/shop/wages")
        assert (await stranger.open("/shop/wages")).status == 403
        for target in PAGES:
            assert "<strong>root</strong>" in await root.source(target)
            assert "<strong>root</strong>" not in await stranger.source(target)
    assert datasette.origin not in await stranger.source("/shop/fruit?_facet=name")

    await root.open("/-/logout")
    await root.page.locator("section.content").get_by_role("button", name="Log out").click()
    await expect(root.page.get_by_text("You are now logged out")).to_be_visible()
    assert (await root.open("/shop/wages")).status == 403


@also_as_audited
async def test_form_works_and_visitors_get_hits(datasette, serve, visitors):
    await serve(datasette, "--preset", "site")
    await (await visitors(datasette)).hit_ratio(PAGES)
    tracked = await visitors(datasette, ANALYTICS)
    ratios = [
        await tracked.hit_ratio(PAGES),
        await (await visitors(datasette)).hit_ratio([f"{page}?utm_medium=a" for page in PAGES]),
    ]
    print("Datasette hit ratios:", ratios)
    assert min(ratios) >= 0.95

    await tracked.page.select_option("[name=_filter_column]", "name")
    await tracked.page.fill("[name=_filter_value]", "pear")
    await tracked.page.keyboard.press("Enter")
    await expect(tracked.page.locator("td.col-name")).to_have_text("pear")
    assert tracked.page.url.startswith(datasette.site)
