"""`GET /entries` and `swrproxy list`."""

import asyncio
import random
from urllib.parse import urlencode

import pytest

from swrproxy import limits
from swrproxy.admin import listing


async def listed(proxy, **query):
    urls, after = [], ""
    while after is not None:
        page = (await proxy.admin("/entries?" + urlencode(query | {"after": after}))).json
        assert len(page["entries"]) <= query.get("limit", 50)
        urls += [row["url"].removeprefix("http://site.test") for row in page["entries"]]
        after = page["next"]
    return urls


async def test_pages_have_each_url_once_over_all_workers(launch, origin):
    proxy, targets = await launch(server={"workers": 2}), [f"/{n}" for n in range(60)]
    origin.answers(vary="X-Kind")
    for target in targets:
        for kind in "ab":
            await proxy.get(target, x_kind=kind)
    assert await listed(proxy, limit=7) == sorted(targets)
    printed = (await proxy.command("list", "--prefix", "/5", "-n", "3")).stdout
    assert printed.count("http://site.test/5") == 3 and "--after" in printed


async def test_pages_lose_no_url_that_masking_moves(proxy, monkeypatch):
    monkeypatch.setattr(listing, "_EXAMINED", 3)
    monkeypatch.setattr(listing, "_AT_ONCE", 4)
    chance, shown = random.Random(1), {}
    for number in range(60):
        path = chance.choice(("/a", "/a/", "/a=", "/ab", "/b"))
        query = chance.choice(("?n=", "?key={}&n=", "?a=1&key={}&n=", "/"))
        secret = chance.choice(("!", "0", "~"))  # the first sorts before its mask
        shown[f"{path}{query.format(secret)}{number}"] = f"{path}{query.format('-')}{number}"
    for target in shown:
        await proxy.fill(target)
    assert await listed(proxy, limit=2) == sorted(shown.values())


async def test_filters_and_purges(start, origin, monkeypatch):
    monkeypatch.setattr(listing, "_EXAMINED", 4)
    proxy = await start(routes=[{"name": "site"}, {"name": "api", "path": "/api"}])
    origin.script(lambda e: e.reply(cache_tag="odd" if e.target[-1] in "13" else "even"))
    for target in (
        "/api/1",
        "/api/2",
        "/x/api/3",
        "/z?token=s3cret",
        *(f"/b{n}" for n in range(20)),
    ):
        await proxy.fill(target)
    await proxy.command("purge", "--prefix", "/b")
    assert await listed(proxy) == ["/api/1", "/api/2", "/x/api/3", "/z?token=-"]
    for query in ({"prefix": "/api"}, {"prefix": "http://site.test/a"}, {"route": "api"}):
        assert await listed(proxy, **query) == ["/api/1", "/api/2"]
    assert await listed(proxy, tag="odd", contains="X/") == ["/x/api/3"]


@pytest.mark.parametrize("query", ["limit=0", "limit=x", "after=*", "prefix=what", "tags=a"])
async def test_bad_query_is_refused(proxy, query):
    answer = await proxy.admin(f"/entries?{query}")
    assert answer.status == 400 and answer.json["error"]


async def test_page_waits_only_so_long_for_others(proxy, monkeypatch):
    began, may_end = asyncio.Event(), asyncio.Event()

    async def slow_page(*_):
        began.set()
        await may_end.wait()
        return {}

    monkeypatch.setattr(listing, "page", slow_page)
    monkeypatch.setattr(limits, "LISTING_WAIT", 0.05)
    first = asyncio.create_task(proxy.admin("/entries"))
    await began.wait()
    assert (await proxy.admin("/entries")).status == 503
    may_end.set()
    assert (await first).status == (await proxy.admin("/entries")).status == 200
