"""Answers that are kept in slices. The slices are small here, so that the tests are quick."""

import asyncio
import os
import random
from contextlib import suppress

import pytest

from swrproxy import limits
from swrproxy.config.conflicts import warnings
from swrproxy.config.text import ConfigError
from tests.disk.conftest import SLICE
from tests.harness import RELEASES, on_both_protocols, on_stores, released, servers
from tests.harness.nodes import config_of, config_text
from tests.harness.wire import CutError, until

pytestmark = on_both_protocols

KINDS = pytest.mark.parametrize("kind", ["ranges", "length", "chunks"])


def set_up(big, kind):
    if kind != "ranges":
        big.as_a_report(has_length=kind == "length")


@KINDS
async def test_two_workers_fetch_it_once_and_it_outlives_a_restart(with_disk, big, origin, kind):
    set_up(big, kind)
    workers = [await with_disk() for _ in range(2)]
    answers = await asyncio.gather(*(worker.get() for worker in workers * 5))
    assert {answer.body for answer in answers} == {big.body} and origin.count == 1
    for worker in workers:
        await worker.settle()
        await worker.stop()
    proxy = await with_disk()
    again = await proxy.get()
    part = await proxy.get(range="bytes=70000-200000", if_range=again.headers["ETag"])
    assert (again.cache[:3], again.body, part.body) == ("hit", big.body, big.body[70000:200001])
    assert (await proxy.get(method="HEAD")).headers["Content-Length"] == str(len(big.body))
    assert (await proxy.explain("/"))["on_disk"] == len(big.body)

    await proxy.purge(tag="big")
    await proxy.stop()
    big.body = big.body[::-1]
    assert (await (await with_disk()).get()).body == big.body


@pytest.mark.parametrize("wanted", ["700000-700999", "-100"])
async def test_cold_range_costs_its_slice(with_disk, big, wanted):
    proxy = await with_disk()
    for said in ("fwd=uri-miss; stored", "hit"):
        answer = await proxy.fill(range=f"bytes={wanted}")
        assert answer.body == (big.body[-100:] if wanted == "-100" else big.body[700000:701000])
        assert answer.cache.startswith(said) and big.sent <= SLICE + 1
    assert 0 < (await proxy.explain("/"))["on_disk"] <= SLICE
    whole = await proxy.get()
    assert (whole.cache, whole.body) == ("fwd=partial", big.body)
    assert big.sent <= len(big.body) + 1
    await until(lambda: proxy.metric("disk_slices"))
    assert (await proxy.stats())["disk"]["limit"] == 19 * 2**20


async def test_client_that_goes_on_in_order_is_fetched_ahead_of(with_disk, big, slices):
    proxy = await with_disk()
    for number in (4, 5):
        await proxy.get(range=f"bytes={number * SLICE}-{number * SLICE + 9}")
    await until(lambda: len(slices()) == 2 + limits.SLICES_AHEAD)


async def test_any_ranges_of_any_kind_are_right(with_disk, big):
    proxy, chance = await with_disk(), random.Random(1)

    async def check(target):
        spans = [(at, at + chance.randrange(2 * SLICE)) for at in chance.sample(range(10**6), 2)]
        spans = spans[: chance.choice((1, 2))]
        answer = await proxy.get(target, range="bytes=" + ",".join(f"{a}-{b}" for a, b in spans))
        return all(big.body[a : b + 1] in answer.body for a, b in spans) and answer.status == 206

    assert all(await asyncio.gather(*(check(f"/{number % 3}") for number in range(60))))


@pytest.mark.parametrize("size", [1000, 90_000])
async def test_range_of_a_small_answer_stores_all_of_it(with_disk, big, slices, size):
    big.change(size)
    proxy = await with_disk()
    assert (await proxy.fill(range="bytes=5-9")).body == big.body[5:10]
    whole = await proxy.get()
    assert (whole.status, whole.cache[:3], whole.body, slices()) == (200, "hit", big.body, [])


async def test_stale_copy_is_confirmed_or_replaced_in_the_background(with_disk, big, clock):
    proxy, old = await with_disk(), big.body
    await proxy.fill()
    clock.advance(61)
    assert "ttl=-" in (await proxy.fill()).cache and big.sent == len(old)
    big.change()
    clock.advance(61)
    assert (await proxy.fill()).body == old
    new = await proxy.get()
    assert (new.cache, new.body) == ("hit; ttl=60", big.body)


async def test_members_slices_are_fetched_as_a_stranger(with_disk, big, origin):
    big.headers["Content-Type"] = "video/mp4"
    proxy = await with_disk(preset="site")
    await proxy.fill(range="bytes=0-9")
    assert (await proxy.get(cookie="sid=1")).body == big.body
    assert not [request for request in origin.requests if "Cookie" in request.headers]


@on_stores("redis")
@KINDS
async def test_nodes_with_one_store_each_have_their_own_slices(with_disk, start, big, kind):
    set_up(big, kind)
    for node in [await with_disk("one"), await with_disk("two"), await start()]:
        assert (await node.fill()).body == big.body


@on_stores("redis")
@pytest.mark.timeout(400)
@pytest.mark.parametrize("version", RELEASES)
@pytest.mark.http1
async def test_older_release_takes_it_for_a_miss(launch, big, tmp_path, version):
    new = await launch(store={"disk": tmp_path / "disk"}, max_object_size="100KB")
    await new.get()
    await until(lambda: new.metric("disk_slices"))
    old = await launch(popen={"env": os.environ | released.install(version)})
    assert (await old.get()).body == big.body


@pytest.mark.http1
async def test_in_front_of_nginx_with_real_slices_and_tls(launch, tmp_path):
    (tmp_path / "file").write_bytes(body := random.Random(1).randbytes(22_000_000))
    os.utime(tmp_path / "file", (1_000_000, 1_000_000))
    nginx = servers.nginx(tmp_path, f"server {{ listen 127.0.0.1:PORT; root {tmp_path}; }}")
    pem = servers.certificate(tmp_path)
    try:
        for tls in ({}, {"tls_cert": pem, "tls_key": pem}):
            settings = {"server": {"workers": 2} | tls, "store": {"disk": tmp_path / "disk"}}
            proxy = await launch(origin=nginx.url, max_object_size="1MB", **settings)
            trust = {"ssl": servers.trusting(pem)} if tls else {}
            assert (await proxy.get("/file", range="bytes=-9", **trust)).body == body[-9:]
            assert all(answer.body == body for answer in await proxy.burst(4, "/file", **trust))
    finally:
        nginx.stop()


async def test_without_a_disk_the_reason_is_true_and_check_warns(
    start, configure, origin, monkeypatch
):
    (warning,) = warnings(config_of(configure(max_object_size="1GiB")))
    assert "set disk" in warning
    monkeypatch.setattr(limits, "FLIGHT_BYTES", 3_000_000)
    proxy = await start(max_object_size="1GiB")

    @origin.script
    async def answer(exchange):
        exchange.head(content_length=(size := int(exchange.target.partition("?")[0][1:])))
        await origin.has(4)
        exchange.writer.write(bytes(size))

    targets = ("/4000000", "/1400000?a", "/1400000?b", "/1400000?c")
    said = [each.cache.split("; ")[-1] for each in await asyncio.gather(*map(proxy.fill, targets))]
    assert sorted(said) == ["detail=buffers-full", "detail=too-large", "stored", "stored"]
    for target, word in zip(targets, said, strict=True):
        assert (await proxy.get(target)).cache.startswith("hit") == (word == "stored")


async def test_answers_above_a_raised_limit_are_all_stored(with_disk, big, monkeypatch):
    monkeypatch.setattr(limits, "LARGEST_IN_MEMORY", 100_000)
    monkeypatch.setattr(limits, "FLIGHT_BYTES", 2_000_000)
    proxy = await with_disk(max_object_size="1GiB")
    await asyncio.gather(*(proxy.fill(f"/{number}") for number in range(3)))
    assert all([(await proxy.get(f"/{number}")).cache.startswith("hit") for number in range(3)])


@pytest.mark.parametrize(
    ("store", "words"),
    [
        ({"disk_size": "1GiB"}, "without disk"),
        ({"disk": "d", "disk_size": "1MiB"}, "32MiB"),
        ({"disk": "d", "max_size": "10GiB"}, "no room"),
    ],
)
@pytest.mark.http1
def test_mistake_is_refused(store, words):
    with pytest.raises(ConfigError, match=words):
        config_of(config_text(origin="http://a", store=store))


async def test_redirect_is_followed_to_listed_hosts_without_secrets(
    with_disk, origins, big, origin
):
    registry = await origins()
    places = {
        "/a": f"http://localhost:{origin.port}/signed?s=1",
        "/b": "http://other.test/",
        "/c": "/c",
    }
    registry.script(lambda e: e.reply("", 307, location=places[e.target], cache_control="no-store"))
    proxy = await with_disk(
        origin=registry.url,
        follow_redirects=["localhost", "127.0.0.1"],
        origin_headers={"X-Key": "secret"},
        key={"headers": ["Authorization"]},
    )
    assert (await proxy.fill("/a", authorization="secret", range="bytes=0-9")).body == big.body[:10]
    assert (await proxy.fill("/a", authorization="secret")).body == big.body
    assert (await proxy.get("/a", authorization="secret")).cache.startswith("hit")
    assert not [request for request in origin.requests if b"secret" in request.message.head]
    assert (await proxy.get("/a", cookie="sid=1")).status == 307
    assert (await proxy.get("/b")).headers["Location"] == places["/b"]
    assert (await proxy.get("/c")).status == 502


@pytest.mark.parametrize(
    "said", [{"vary": "Accept-Language"}, {"cache_control": "private"}, {"set_cookie": "a=1"}]
)
async def test_redirect_for_one_visitor_leads_nobody_else_there(start, origins, origin, said):
    origin.script(lambda e: e.reply(e.target, cache_control="public, max-age=60"))
    registry = await origins()
    registry.script(
        lambda e: e.reply("", 302, location=f"{origin.url}/{e.headers['Accept-Language']}", **said)
    )
    proxy = await start(origin=registry.url, follow_redirects=["127.0.0.1"])
    for language in ("en", "de") * 2:
        answer = await proxy.get(accept_language=language)
        assert answer.headers.get("Location", answer.text).endswith(f"/{language}")


@pytest.mark.parametrize("size", [1000, 300_000])
async def test_two_files_with_one_etag_are_not_mixed(with_disk, origins, big, origin, clock, size):
    registry, names = await origins(), ["a"]
    registry.script(lambda e: e.reply("", 302, location=f"{origin.url}/{names[-1]}"))
    proxy = await with_disk(
        origin=registry.url, follow_redirects=["127.0.0.1"], stale_while_revalidate="0s"
    )
    big.body = b"a" * size
    await proxy.fill(range="bytes=0-9")
    names.append("b")
    big.body = b"b" * size
    with suppress(CutError):
        assert len(set((await proxy.get()).body)) == 1
    clock.advance(100)
    assert (await proxy.get()).body == big.body


@pytest.mark.parametrize("has_length", [False, True])
async def test_ranges_that_cannot_follow_a_fill_share_it(with_disk, big, origin, has_length):
    big.as_a_report(has_length)
    big.headers["ETag"] = '"1"'
    answer = await (await with_disk()).fill(range="bytes=900000-900009,0-9")
    assert big.body[900000:900010] in answer.body and big.body[:10] in answer.body
    assert (answer.cache, origin.count) == ("fwd=uri-miss; stored", 1)


@pytest.mark.parametrize("size", [0, 1000, 90_000, 20 * SLICE])
async def test_cold_head_costs_a_slice_at_most(with_disk, big, size):
    big.change(size)
    proxy = await with_disk()
    answer = await proxy.fill(method="HEAD")
    assert (answer.status, answer.headers["Content-Length"]) == (200, str(size))
    assert size == 90_000 or big.sent == min(size, SLICE)
    assert (await proxy.get(range="bytes=0-9")).cache.startswith("hit")
    assert (await proxy.get()).body == big.body


async def test_one_range_across_two_slices_is_not_fetched_ahead_of(with_disk, big, slices):
    proxy = await with_disk()
    for _ in range(2):
        await proxy.fill(range=f"bytes={5 * SLICE - 5}-{5 * SLICE + 5}")
    await until(lambda: len(slices()) >= 2)
    assert big.sent == 2 * SLICE
    await proxy.get(range=f"bytes={5 * SLICE + 6}-{6 * SLICE + 5}")
    await until(lambda: len(slices()) == 3 + limits.SLICES_AHEAD)


@pytest.mark.parametrize("setter", ["/b", "/c"])
async def test_origins_own_cookie_counts_after_a_redirect(start, origin, setter):
    @origin.script
    def answer(exchange):
        said = {"set_cookie": f"s={origin.count}"} if exchange.target == setter else {}
        if place := {"/a": "/b", "/b": "/c"}.get(exchange.target):
            return exchange.reply("", 302, location=place, **said)
        return exchange.reply(f"token {origin.count}", **said)

    proxy = await start(follow_redirects=["127.0.0.1"])
    first, second = await proxy.fill("/a"), await proxy.fill("/a")
    assert "Set-Cookie" in first.headers and first.body != second.body


async def test_redirects_tag_purges_the_file(start, origins, origin):
    registry = await origins()
    registry.script(lambda e: e.reply("", 302, location=origin.url, cache_tag="latest"))
    proxy = await start(origin=registry.url, follow_redirects=["127.0.0.1"])
    await proxy.fill()
    assert (await proxy.get()).cache.startswith("hit")
    await proxy.purge(tag="latest")
    assert (await proxy.get()).cache == "fwd=uri-miss; stored"


@pytest.mark.parametrize(
    ("status", "of_redirect", "of_file", "ttl"),
    [
        (302, "max-age=5", "public, max-age=31536000", 5),
        (302, "max-age=5", "public", 5),
        (302, "max-age=500", "max-age=9", 9),
        (307, "no-store", "s-maxage=31536000, max-age=7", 60),
        (301, "public", "max-age=900", 900),
    ],
)
async def test_file_is_fresh_no_longer_than_the_redirect_to_it(
    start, origins, origin, status, of_redirect, of_file, ttl
):
    registry = await origins()
    registry.script(lambda e: e.reply("", status, location=origin.url, cache_control=of_redirect))
    origin.answers(cache_control=of_file)
    proxy = await start(origin=registry.url, follow_redirects=["127.0.0.1"])
    await proxy.fill()
    answer = await proxy.get()
    assert answer.cache == f"hit; ttl={ttl}" and "31536000" not in answer.headers["Cache-Control"]


async def test_cold_ranges_count_against_a_clients_rate(with_disk, big):
    proxy = await with_disk(max_client_rate="2/h")
    ranges = [f"bytes={number * SLICE}-{number * SLICE + 9}" for number in (0, 4, 8, 0, 4)]
    statuses = [(await proxy.fill(range=wanted)).status for wanted in ranges]
    assert statuses == [206, 206, 429, 206, 206] and big.sent == 2 * SLICE
