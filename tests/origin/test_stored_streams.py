"""`event_streams = "store"`."""

import asyncio
import gzip

import pytest

from tests.harness import on_both_protocols
from tests.harness.wire import CutError, request_bytes, until

EVENTS = {"content_type": "text/event-stream"}
ONE, TWO = b"data: one\n\n", b"data: two\n\n"


def streams(origin, first, rest=b""):
    """The rest is sent once the returned event is set."""
    go_on = asyncio.Event()

    @origin.script
    async def send(exchange):
        exchange.head(**EVENTS, transfer_encoding="chunked")
        await exchange.chunk(first)
        await go_on.wait()
        for piece in (rest, b"") if rest else (b"",):
            await exchange.chunk(piece)

    return go_on


async def listen(proxy):
    """A client that has had the first event."""
    wire = await proxy.connect()
    wire.send(request_bytes("/", "POST", body=b"{}"))
    pieces = wire.pieces(await wire.head())
    assert await anext(pieces) == ONE
    return wire, pieces


async def rest_of(pieces):
    return b"".join([piece async for piece in pieces])


@pytest.fixture
def storing(start):
    return lambda **settings: start(event_streams="store", post="cache", **settings)


@on_both_protocols
async def test_stream_flows_is_joined_and_is_replayed(storing, origin, clock):
    proxy = await storing(validate="json", compress=True, stale_while_revalidate=0)
    for count in (1, 2):  # an old copy does not hold the new stream back
        go_on = streams(origin, ONE, TWO)
        (leaver, _), (_, joined) = await listen(proxy), await listen(proxy)
        leaver.close()
        go_on.set()
        assert await rest_of(joined) == TWO
        await proxy.settle()
        hit = await proxy.get("/", "POST", body=b"{}")
        assert (hit.cache[:3], hit.body, origin.count) == ("hit", ONE + TWO, count)
        clock.advance(61)


@pytest.mark.parametrize(
    ("body", "framing", "is_stored"),
    [
        (ONE, "length", True),
        (b"data: one\r\n\r\n", "chunked", True),
        (b'data: {"error": null, "text": "event: error"}\n\n', "chunked", True),
        (ONE + b"data: [DONE]\n\n", "closed", True),
        (ONE, "gzip", True),
        (ONE, "closed", False),
        (ONE + b"data: [DONE]\n\n", "cut", False),
        (ONE + b"data: tw", "chunked", False),
        (b"", "length", False),
        (ONE + b"event: error\r\ndata: {}\r\n\r\n", "gzip", False),
        (ONE + b"event: response.failed\ndata: {}\n\n", "chunked", False),
        (ONE + b'data: {"error": {"code": 500}}\n\ndata: [DONE]\n\n', "chunked", False),
    ],
)
async def test_only_a_stream_that_ends_in_good_order_replaces_the_copy(
    storing, origin, clock, body, framing, is_stored
):
    proxy = await storing(stale_while_revalidate=0)
    origin.answers(TWO, **EVENTS)
    await proxy.fill(accept_encoding="gzip")
    clock.advance(61)
    sent = gzip.compress(body) if framing == "gzip" else body

    @origin.script
    async def send(exchange):
        if framing in ("length", "gzip"):
            coding = "gzip" if framing == "gzip" else "identity"
            return exchange.reply(sent, **EVENTS, content_encoding=coding)
        if framing == "closed":
            exchange.head(**EVENTS)
            exchange.writer.write(sent)
        else:
            exchange.head(**EVENTS, transfer_encoding="chunked")
            for piece in (sent,) if framing == "cut" else (sent, b""):
                await exchange.chunk(piece)
        return exchange.hang_up()

    try:
        assert (await proxy.get(accept_encoding="gzip")).body == sent and framing != "cut"
    except CutError:
        assert framing == "cut"
    await proxy.settle()
    origin.answers(status=503)
    after = await proxy.get(accept_encoding="gzip")
    assert (after.status, after.body) == (200, sent if is_stored else TWO)


@pytest.mark.parametrize(
    ("limit", "reason"),
    [({"max_object_size": 5}, "too-large"), ({"origin_timeout": "300ms"}, "too-slow")],
)
async def test_stream_that_outgrows_the_route_flows_on_unstored(
    storing, origin, tmp_path, limit, reason
):
    proxy = await storing(**limit, store={"disk": tmp_path / "disk"})
    go_on = streams(origin, ONE, TWO)
    _, pieces = await listen(proxy)
    await until(lambda: not any(proxy.app.flights.find(each.request) for each in proxy.app.flights))
    go_on.set()
    assert await rest_of(pieces) == TWO
    assert (await proxy.get("/", "POST", body=b"{}")).cache.endswith(reason) and origin.count == 2


async def test_quiet_stream_that_cannot_be_stored_ends_with_its_last_client(storing, origin):
    proxy = await storing(max_object_size=5)
    streams(origin, ONE)
    wire, _ = await listen(proxy)
    await until(lambda: not any(proxy.app.flights.find(each.request) for each in proxy.app.flights))
    wire.close()
    with pytest.raises((ConnectionError, asyncio.IncompleteReadError)):
        await origin.last.reader.readexactly(1)


async def test_rest_of_a_stream_is_not_taken_for_the_whole(storing, origin):
    proxy = await storing()
    origin.script(lambda e: e.reply(TWO if "Last-Event-Id" in e.headers else ONE + TWO, **EVENTS))
    for _ in range(2):
        assert (await proxy.fill(last_event_id="1")).body == TWO
        assert (await proxy.fill()).body == ONE + TWO
    assert origin.count == 2
