"""`bypass.query` with a value, which `audit` writes for a site that has one script."""

import pytest


@pytest.mark.parametrize(
    ("query", "passes"),
    [
        ("title=Special:UserLogin", True),
        ("a=1&title=Special%3AUser+Login", True),
        ("title=Main_Page", False),
        ("subtitle=Special:UserLogin", False),
        ("sort=order_id", False),
    ],
)
async def test_parameter_is_bypassed_by_its_value(start, query, passes):
    proxy = await start(bypass={"query": ["title=Special:*", "*_id"]})
    assert (await proxy.get(f"/index.php?{query}")).cache.endswith("bypass-rule") == passes


async def test_value_of_an_ignored_parameter_can_still_bypass(start):
    proxy = await start(bypass={"query": ["via=editor"]}, key={"ignore_query": ["via"]})
    await proxy.fill("/?via=mail")
    wire = await proxy.connect()
    for _ in range(3):
        assert (await wire.ask("/?via=mail")).cache.startswith("hit")
    assert (await wire.ask("/?via=editor")).cache.endswith("bypass-rule")
