"""Stale copies, background refreshes, and one fetch for all who wait."""

import asyncio

import pytest

from swrproxy import limits
from tests.harness import on_both_protocols, on_stores
from tests.harness.wire import CutError, request_bytes, until

pytestmark = [on_both_protocols, on_stores("memory", "memcached"), pytest.mark.usefixtures("store")]


def texts(answers):
    return {answer.text for answer in answers}


async def test_miss_then_hit_say_so(proxy, origin, clock):
    first = await proxy.fill()
    clock.advance(12)
    second = await proxy.get()
    assert (first.text, first.cache) == ("answer 1", "fwd=uri-miss; stored")
    assert (second.text, second.cache, second.headers["Age"]) == ("answer 1", "hit; ttl=48", "12")
    assert origin.count == 1


async def test_stale_key_is_served_at_once_and_refreshed_once(proxy, origin, clock):
    await proxy.fill()
    clock.advance(63)
    origin.hold()
    answers = await proxy.burst(30)
    assert {(answer.text, answer.cache) for answer in answers} == {("answer 1", "hit; ttl=-3")}
    origin.release()
    await proxy.settle()
    assert (await proxy.get()).text == "answer 2"
    assert origin.count == 2


async def test_next_request_on_the_connection_does_not_wait_for_the_refresh(proxy, origin, clock):
    await proxy.fill()
    clock.advance(61)
    origin.hold()
    wire = await proxy.connect()
    assert (await wire.ask()).text == "answer 1"
    await origin.has(2)
    assert (await wire.ask()).text == "answer 1"


async def test_cold_requests_share_a_fetch_that_outlasts_its_lease(
    proxy, origin, clock, monkeypatch
):
    monkeypatch.setattr(limits, "LEASE_TIME", 0.2)
    origin.hold()
    burst = proxy.burst(50)
    await proxy.has_waiters(50)
    await asyncio.sleep(3 * limits.LEASE_TIME)
    clock.advance(90)
    origin.release()
    answers = await burst
    assert texts(answers) == {"answer 1"}
    assert sorted(a.cache for a in answers) == ["fwd=uri-miss; collapsed"] * 49 + [
        "fwd=uri-miss; stored"
    ]
    assert origin.count == 1


async def test_cold_body_streams_to_every_waiter_as_it_arrives(proxy, origin):
    more = asyncio.Event()

    @origin.script
    async def _(exchange):
        exchange.head(content_length=10)
        exchange.writer.write(b"first")
        await more.wait()
        exchange.writer.write(b"-last")

    wires = [await proxy.connect() for _ in range(3)]
    for wire in wires:  # the later ones join in the middle
        wire.send(request_bytes())
        await wire.head()
        assert await wire.reader.readexactly(5) == b"first"
    more.set()
    assert [await wire.reader.readexactly(5) for wire in wires] == [b"-last"] * 3
    assert origin.count == 1


async def test_reader_that_never_reads_holds_up_nobody(proxy, origin):
    body = bytes(range(256)) * 80_000
    origin.answers(body)
    origin.hold()
    stalled = await proxy.connect()
    stalled.writer.transport.pause_reading()
    stalled.send(request_bytes())
    await proxy.has_waiters(1)
    other = proxy.begin()
    await proxy.has_waiters(2)
    origin.release()
    assert (await other).body == body
    await proxy.settle()
    assert (await proxy.get()).cache.startswith("hit")


async def test_two_stale_keys_refresh_at_the_same_time(proxy, origin, clock):
    await proxy.fill("/a")
    await proxy.fill("/b")
    clock.advance(61)
    origin.hold()
    await proxy.get("/a")
    await proxy.get("/b")
    await origin.has(4)
    assert origin.in_flight == 2


async def test_slow_answer_still_gets_its_full_ttl(start, origin, clock):
    proxy = await start(ttl="5s")

    @origin.script
    async def _(exchange):
        clock.advance(20)
        exchange.head(transfer_encoding="chunked")
        await exchange.chunk(b"slow")
        await until(lambda: not proxy.waiters)
        clock.advance(20)
        await exchange.chunk(b"")

    await proxy.fill()
    assert (await proxy.get()).cache == "hit; ttl=5"


def cut_body(exchange):
    exchange.head(content_length=100)
    exchange.writer.write(b"half")
    exchange.hang_up()


FAILURES = {
    "500": lambda exchange: exchange.reply(status=500),
    "cacheable 503": lambda exchange: exchange.reply(status=503, cache_control="max-age=60"),
    "private 500": lambda exchange: exchange.reply(status=500, cache_control="no-store"),
    "429": lambda exchange: exchange.reply(status=429),
    "timeout": lambda exchange: asyncio.Event().wait(),
    "cut body": cut_body,
    "not http": lambda exchange: exchange.writer.write(b"hello\r\n\r\n"),
}


@pytest.mark.parametrize("failure", FAILURES)
async def test_failed_refresh_keeps_the_stale_copy_and_frees_the_key(
    proxy, origin, clock, impatient, failure
):
    await proxy.fill()
    clock.advance(61)
    origin.script(FAILURES[failure])
    with impatient(proxy):
        await proxy.fill()
    assert (await proxy.fill()).text == "answer 1"
    origin.answers("new")
    clock.advance(2)
    assert (await proxy.fill()).text == "answer 1"
    assert (await proxy.get()).text == "new"


@pytest.mark.parametrize("failure", FAILURES)
async def test_copy_past_its_window_is_served_only_if_the_origin_fails(
    proxy, origin, clock, impatient, failure
):
    await proxy.fill()
    clock.advance(700)
    origin.script(FAILURES[failure])
    with impatient(proxy):
        answer = await proxy.fill()
    assert answer.text == "answer 1"
    assert answer.cache.startswith("fwd=stale")
    assert answer.cache.endswith("ttl=-640; detail=stale-if-error")
    origin.answers("new")
    clock.advance(2)
    if failure == "timeout":  # nobody waits for that again, so a refresh finds the new page
        await proxy.fill()
    assert (await proxy.get()).text == "new"


@pytest.mark.parametrize("failure", [lambda e: e.reply(status=503), lambda e: e.reset()])
async def test_request_that_a_note_passes_still_gets_the_copy_if_the_origin_fails(
    proxy, origin, clock, failure
):
    origin.answers("public", cache_control="max-age=60")
    await proxy.fill()
    clock.advance(700)
    origin.answers("personal", set_cookie="session=2")
    await proxy.fill(cookie="session=1")
    origin.script(failure)
    answer = await proxy.get(cookie="theme=dark")
    assert answer.text == "public"
    assert answer.cache.endswith("detail=stale-if-error")


@pytest.mark.parametrize("status", [400, 408, 413, 431])
@pytest.mark.parametrize("age", [70, 700])
async def test_request_that_the_origin_finds_fault_with_costs_nobody_the_copy(
    proxy, origin, clock, status, age
):
    await proxy.fill()
    clock.advance(age)
    origin.answers(status=status, cache_control="max-age=60")
    assert (await proxy.fill(x_large="x" * 9000)).status == (200 if age == 70 else status)
    origin.answers(status=503)
    assert (await proxy.get()).text == "answer 1"


async def test_refresh_that_the_origin_finds_fault_with_backs_off(proxy, origin, clock):
    await proxy.fill()
    clock.advance(70)
    origin.answers(status=400)
    for _ in range(10):
        clock.advance(0.6)
        assert (await proxy.fill()).text == "answer 1"
    assert 2 < origin.count < 7


async def test_page_that_turns_private_loses_its_copy_even_if_only_a_pass_sees_it(
    start, origin, clock
):
    proxy = await start()
    await proxy.fill()
    clock.advance(700)
    origin.script(lambda e: e.reply(status=400 if e.number == 2 else 403, cache_control="private"))
    origin.hold()
    asking = proxy.burst(2)
    await proxy.has_waiters(2)
    origin.release()
    assert {answer.status for answer in await asking} == {400, 403}
    await proxy.app.flights.tasks.wait()
    origin.answers(status=503)
    for node in (proxy, await start()):
        assert (await node.get()).status == 503


@pytest.mark.parametrize("elsewhere", [False, True])
async def test_error_with_a_lifetime_does_not_displace_a_copy_that_came_meanwhile(
    start, origin, clock, store, elsewhere
):
    proxy, turns = await start(), [asyncio.Event(), asyncio.Event()]
    other = await start() if elsewhere else proxy

    @origin.script
    async def first_works(exchange):
        await turns[exchange.number - 1].wait()
        exchange.reply(status=200 if exchange.number == 1 else 503, cache_control="max-age=60")

    asking = [proxy.begin()]
    await origin.has(1)
    clock.advance(1)
    asking.append(other.begin(cookie="a=1"))
    await origin.has(2)
    turns[0].set()
    await until(lambda: all(flight.request.credentials for flight in proxy.app.flights))
    turns[1].set()
    await asyncio.gather(*asking)
    await other.settle()
    is_shared = store["url"] != "memory://"
    for node in (proxy, other, await start()) if is_shared else (proxy,):
        assert (await node.get()).text == "answer 1"


async def test_copy_past_stale_if_error_is_not_served(proxy, origin, clock):
    await proxy.fill()
    clock.advance(60 + 3600)
    origin.answers("broken", 500)
    answer = await proxy.get()
    assert (answer.status, answer.text) == (500, "broken")


@pytest.mark.parametrize("status", [404, 410, 301, 302, 307])
async def test_refresh_that_finds_the_page_gone_replaces_the_copy(proxy, origin, clock, status):
    await proxy.fill()
    clock.advance(61)
    origin.answers("gone", status, location="/elsewhere")
    assert (await proxy.fill()).status == 200
    assert (await proxy.get()).status == status


@pytest.mark.parametrize(
    ("sent", "asked"),
    [
        ({"ETag": '"v1"'}, ("If-None-Match", '"v1"')),
        (
            {"Last-Modified": "Mon, 01 Jan 2024 00:00:00 GMT"},
            ("If-Modified-Since", "Mon, 01 Jan 2024 00:00:00 GMT"),
        ),
    ],
)
async def test_refresh_is_conditional(proxy, origin, clock, sent, asked):
    origin.answers("body", headers=sent)
    await proxy.fill()
    clock.advance(61)
    origin.answers(status=304)
    await proxy.fill()
    assert origin.last.headers[asked[0]] == asked[1]
    answer = await proxy.get()
    assert (answer.text, answer.cache) == ("body", "hit; ttl=60")


async def test_fetch_survives_the_client_that_started_it(proxy, origin):
    origin.hold()
    first = await proxy.connect()
    first.send(request_bytes())
    await origin.has(1)
    others = proxy.burst(3)
    await proxy.has_waiters(4)
    first.close()
    await until(lambda: proxy.waiters == 3)
    origin.release()
    assert texts(await others) == {"answer 1"}
    assert (await proxy.get()).cache.startswith("hit")


async def test_each_client_gets_its_own_cookie_and_nothing_is_stored(proxy, origin):
    origin.script(lambda exchange: exchange.reply(set_cookie=f"id={exchange.number}"))
    origin.hold()
    burst = proxy.burst(10)
    await proxy.has_waiters(10)
    origin.release()
    answers = await burst
    assert len({answer.headers["Set-Cookie"] for answer in answers}) == 10
    assert {answer.cache for answer in answers} == {"fwd=uri-miss; detail=set-cookie"}
    assert (await proxy.get()).text == "answer 11"


async def test_uncacheable_key_costs_one_wait_and_then_none(proxy, origin):
    rounds = [asyncio.Event() for _ in range(3)]

    @origin.script
    async def _(exchange):
        await rounds[(exchange.number > 1) + (exchange.number > 20)].wait()
        exchange.reply(cache_control="no-store")

    burst = proxy.burst(20)
    await proxy.has_waiters(20)
    rounds[0].set()
    await origin.has(20)  # the other 19 are all at the origin before any is answered
    rounds[1].set()
    assert len(texts(await burst)) == 20
    burst = proxy.burst(20)
    await origin.has(40)
    rounds[2].set()
    assert len(texts(await burst)) == 20


async def test_key_that_becomes_cacheable_is_cached_again(proxy, origin):
    origin.answers(cache_control="no-store")
    await proxy.fill()
    origin.answers()
    assert (await proxy.fill()).cache == "fwd=uri-miss; detail=was-uncacheable"

    async def hits():
        return (await proxy.fill()).cache.startswith("hit")

    await until(hits)


@pytest.mark.parametrize("header", ["Cookie", "Authorization", "X-Api-Key", "api_key"])
async def test_answer_to_a_credential_reaches_nobody_else(proxy, origin, header):
    origin.script(lambda exchange: exchange.reply(exchange.headers.get(header, "anyone")))
    origin.hold()
    ann = proxy.begin(headers={header: "ann"})
    await origin.has(1)
    bob, anyone = proxy.begin(headers={header: "bob"}), proxy.begin()
    await proxy.has_waiters(3)
    origin.release()
    assert [(await each).text for each in (ann, bob, anyone)] == ["ann", "bob", "anyone"]
    assert (await proxy.get(headers={header: "cat"})).text == "cat"
    answer = await proxy.get()
    assert (answer.text, answer.cache) == ("anyone", "hit; ttl=60")


async def test_hung_origin_gives_504_and_200_once_it_recovers(proxy, origin, impatient):
    origin.hold()
    with impatient(proxy):
        answer = await proxy.get()
    assert (answer.status, answer.cache) == (504, "fwd=uri-miss; detail=origin-timeout")
    assert answer.headers["Cache-Control"] == "no-store"
    origin.release()
    assert (await proxy.get()).status == 200


async def test_waiters_share_an_error_page_that_is_not_private(proxy, origin):
    origin.answers("down for repairs", 503)
    origin.hold()
    burst = proxy.burst(5)
    await proxy.has_waiters(5)
    origin.release()
    assert {(a.status, a.text) for a in await burst} == {(503, "down for repairs")}
    assert origin.count == 1


async def test_cut_cold_body_aborts_the_client_and_stores_nothing(proxy, origin):
    @origin.script
    async def _(exchange):
        exchange.head(transfer_encoding="chunked")
        await exchange.chunk(b"half")
        await until(lambda: not proxy.waiters)
        exchange.hang_up()

    for version in (b"1.1", b"1.0"):  # the second knows no length, so only a reset can tell it
        wire = await proxy.connect()
        wire.send(b"GET / HTTP/%b\r\nHost: site.test\r\n\r\n" % version)
        with pytest.raises((CutError, ConnectionResetError)):
            await wire.response()
    origin.answers("whole")
    assert (await proxy.get()).text == "whole"


@pytest.mark.parametrize("status", [200, 204])
async def test_empty_answer_is_cached(start, origin, store, status):
    proxy = await start()
    origin.answers(b"", status)
    await proxy.fill()
    reader = proxy if store["url"] == "memory://" else await start()
    answer = await reader.get()
    assert (answer.status, answer.body, answer.cache) == (status, b"", "hit; ttl=60")
    assert ("Content-Length" in answer.headers) == (status == 200)


class TestAccepted:
    async def test_202_starts_the_fetch_and_cannot_be_cached(self, start, origin, clock):
        proxy = await start(on_miss="accept")
        origin.hold()
        answer = await proxy.get("/r?x=1")
        assert answer.status == 202
        assert answer.headers["Cache-Control"] == "no-store"
        assert answer.headers["Location"] == "http://site.test/r?x=1"
        assert answer.json == {"state": "fetching", "elapsed": 0, "expected": None}
        await origin.has(1)
        clock.advance(8)
        assert (await proxy.get("/r?x=1")).json["elapsed"] == 8
        origin.release()
        await proxy.settle()
        assert (await proxy.get("/r?x=1")).text == "answer 1"
        origin.hold()
        answer = await proxy.get(
            "/other"
        )  # its time is not known, whatever the route's others take
        assert (answer.headers["Retry-After"], answer.json["expected"]) == ("1", None)
        await proxy.purge(url="http://site.test/r?x=1")
        answer = await proxy.get("/r?x=1")
        assert (answer.headers["Retry-After"], answer.json["expected"]) == ("8", 8)

    async def test_browser_gets_a_page_that_reloads_itself(self, start, origin):
        proxy = await start(on_miss="accept")
        origin.hold()
        answer = await proxy.get("/<script>", accept="text/html,*/*")
        assert answer.headers["Content-Type"].startswith("text/html")
        assert 'http-equiv="refresh"' in answer.text
        assert "<script>" not in answer.text

    async def test_answer_within_accept_after_needs_no_202(self, start, origin):
        proxy = await start(on_miss="accept", accept_after="30s")
        assert (await proxy.get()).status == 200
        origin.hold()
        assert (await proxy.get("/slow", prefer="wait=0")).status == 202

    async def test_prefer_asks_for_a_202_on_any_route(self, proxy, origin):
        assert (await proxy.get("/quick", prefer="respond-async, wait=30")).status == 200
        origin.hold()
        answer = await proxy.get(prefer="respond-async, return=minimal")
        assert (answer.status, answer.headers["Preference-Applied"]) == (202, "respond-async")
        await origin.has(2)
        assert origin.last.headers["Prefer"] == "return=minimal"

    @pytest.mark.parametrize(
        ("answer", "status"),
        [
            ({"status": 500}, 500),
            ({"cache_control": "private"}, 200),
            ({"cache_control": "no-cache", "etag": '"1"'}, 200),
            ({"cache_control": "max-age=1, must-revalidate"}, 200),
            ({"body": "x" * 2000}, 200),
        ],
    )
    @pytest.mark.parametrize("pause", [0, 30])
    async def test_poller_always_reaches_an_end(
        self, start, origin, clock, store, answer, status, pause
    ):
        settings = {"on_miss": "accept", "max_object_size": 1000}
        proxy = await start(**settings)
        origin.answers(**answer)
        assert (await proxy.fill()).status == 202
        clock.advance(pause)
        polled = proxy if store["url"] == "memory://" else await start(**settings)
        assert (await polled.get()).status == status

    @pytest.mark.parametrize(
        "asked", [{"cookie": "a=1"}, {"authorization": "x"}, {"method": "POST"}]
    )
    async def test_request_that_may_be_private_never_gets_a_202(self, start, asked):
        proxy = await start(on_miss="accept")
        assert (await proxy.get(**asked)).status == 200
