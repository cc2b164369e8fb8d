"""A route's `warm` list."""


async def test_the_log_names_the_setting_that_a_slow_page_runs_into(start, origin):
    origin.hold()
    proxy = await start(origin_timeout="50ms", routes=[{"warm": ["http://site.test/report"]}])
    await proxy.logs("refresh-failed")
    (line,) = [line for line in proxy.events.splitlines() if "refresh-failed" in line][:1]
    assert "/report" in line and "origin_timeout" in line
