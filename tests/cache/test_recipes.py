"""The recipes for slow sites and reports do what they say."""

from tests.harness.nodes import Proxy
from tests.harness.recipes import recipe

DAY = 86400


async def start(nodes, heading, origin, clock, tmp_path):
    changes = {"http://127.0.0.1:9000": origin.url, "/var/cache/swrproxy": tmp_path / "disk"}
    return await nodes(Proxy).start(recipe(heading, changes), clock)


async def test_slow_site_serves_a_page_at_once_after_weeks_and_a_restart(
    nodes, origin, clock, tmp_path
):
    origin.answers("first")
    proxy = await start(nodes, "A slow site", origin, clock, tmp_path)
    await proxy.fill("/page")
    await proxy.stop()

    clock.advance(20 * DAY)
    proxy = await start(nodes, "A slow site", origin, clock, tmp_path)
    assert (await proxy.get("/page")).cache.startswith("hit")


async def test_tenant_shares_a_report_behind_the_applications_own_sign_in(
    nodes, origin, clock, tmp_path
):
    tenants = {"sid=ann": "acme", "sid=bob": "acme", "sid=eve": "other"}

    @origin.script
    def application(exchange):
        if exchange.target == "/login":
            return exchange.reply("Sign in")
        if not (tenant := tenants.get(exchange.headers.get("Cookie"))):
            return exchange.reply(status=302, location="/login")
        if exchange.target == "/whoami":
            return exchange.reply(x_tenant=tenant)
        return exchange.reply(f"Sales of {tenant}", cache_control="private")

    heading = "Reports behind your application's own sign-in"
    proxy = await start(nodes, heading, origin, clock, tmp_path)
    for cookie, tenant in tenants.items():
        assert (await proxy.fill("/reports/sales", cookie=cookie)).text == f"Sales of {tenant}"
    assert origin.targets.count("/reports/sales") == 2
    refused = await proxy.get("/reports/sales")
    assert refused.status == 302 and refused.headers["Location"].endswith("/login")
    assert (await proxy.get("/login")).text == "Sign in"
