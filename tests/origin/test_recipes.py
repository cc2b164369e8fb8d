"""The recipes for third-party APIs do what they say."""

import asyncio

from tests.harness.nodes import Proxy
from tests.harness.recipes import recipe


async def test_api_with_a_quota(nodes, origin, origins, clock, tmp_path):
    login = await origins()
    login.answers('{"access_token": "t", "token_type": "Bearer", "expires_in": 3600}')
    origin.answers('{"sky": "blue"}', cache_control="no-cache")
    changes = {
        "https://api.example.com": origin.url,
        "https://login.example.com": login.url,
        "/var/cache/swrproxy": tmp_path / "disk",
        "1000/d": "3/d",
    }
    proxy = await nodes(Proxy).start(text := recipe("An API with a quota", changes), clock)
    for town in ("oslo", "oslo", "rome", "bern"):
        assert (await proxy.fill(f"/weather/{town}")).json == {"sky": "blue"}
    assert (origin.last.target, origin.last.headers["Authorization"]) == ("/v2/bern", "Bearer t")
    await proxy.stop()

    clock.advance(6 * 3600)
    proxy = await nodes(Proxy).start(text, clock)
    assert (await proxy.fill("/weather/oslo")).cache.endswith("stale-if-limited")
    assert ((await proxy.get("/weather/riga")).status, origin.count) == (503, 3)


async def test_job_api_that_answers_202(nodes, origin, clock):
    @origin.script
    def jobs(exchange):
        if exchange.method == "POST":
            return exchange.reply(status=202, location="/jobs/1", retry_after=0)
        if exchange.target == "/jobs/1":
            return exchange.reply(status=303, location="/jobs/1/result")
        return exchange.reply('{"total": 7}')

    text = recipe("A job API that answers 202", {"https://api.example.com": origin.url})
    proxy = await nodes(Proxy).start(text, clock)
    options = {"method": "POST", "body": b'{"year": 2020}'}
    answers = await asyncio.gather(*(proxy.fill("/reports", **options) for _ in range(3)))
    clock.advance(3000)
    answers.append(await proxy.get("/reports", **options))
    assert [each.json for each in answers] == [{"total": 7}] * 4
    assert origin.targets == ["/reports", "/jobs/1", "/jobs/1/result"]
