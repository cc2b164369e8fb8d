"""The hit lane changes nothing but speed."""

import asyncio
import os
import random

import pytest

from swrproxy.front.handler import Handler
from tests.front.test_limits import REFUSED
from tests.harness.wire import request_bytes

SEEDS = range(400 if os.environ.get("HYPOTHESIS_PROFILE") == "fuzz" else 6)
TARGETS = [
    "/",
    "/a",
    "/vary",
    "/stale",
    "/large",
    "/private",
    "/empty",
    "/keyed/x?utm=1",
    "/keyed/x?utm=#",
    "/own",
]
HEADERS = [
    *(("Connection", value) for value in ("keep-alive", "Keep-Alive", "X-Kind", "keep-alive ")),
    *(("X-Kind", value) for value in ("a", "b", "a ", "")),
    *(("Range", value) for value in ("bytes=1-3", "bytes=0-0,2-2", "bytes=999999-")),
    ("x-kind", "b"),
    ("Accept-Encoding", "gzip"),
    ("If-None-Match", '"v"'),
    ("If-None-Match", '"other" '),
    ("If-Modified-Since", "Fri, 01 Jan 2100 00:00:00 GMT"),
    ("Cookie", "a=1"),
    ("Authorization", "x"),
    ("Content-Length", "0"),
    ("Upgrade", "h2c"),
    ("Via", "1.1 other"),
    ("X-Latin", "caf\xe9"),
    ("Expect", "100-continue"),
]
LAST = request_bytes("/a", connection="close")
NOT_HEADS = [b"\0", b"\r", b"\n", b" ", b"\t", b":", b"\x7f", b"\xff", b"#", b"\r\n", b""]


def answer(exchange):
    path = exchange.target.partition("?")[0]
    headers = {
        "ETag": '"v"',
        "Cache-Control": "max-age=60",
        "Vary": "X-Kind, Accept-Encoding" * (path == "/vary"),
    }
    if path == "/stale":
        headers["Age"] = 100
    elif (
        path == "/private"
        or path.removesuffix("/x").strip("/") not in "a vary large empty keyed own"
    ):
        headers["Cache-Control"] = "private"
    body = {"/large": "x" * 300_000, "/empty": ""}.get(path)
    exchange.reply(f"{path} {exchange.body}" if body is None else body, headers=headers)


def one_request(chance):
    target, headers = chance.choice(TARGETS), chance.sample(HEADERS, chance.choice([0, 0, 1, 2, 3]))
    kind = chance.random()
    if kind < 0.1:  # a body that looks like a request
        return request_bytes("/private", chance.choice(["GET", "POST"]), body=request_bytes())
    if kind < 0.15:
        body = b"%x\r\n%b\r\n0\r\n\r\n" % (len(request_bytes()), request_bytes())
        return request_bytes("/private", "PUT", transfer_encoding="chunked") + body
    if kind < 0.16:
        return chance.choice(
            [data for data, status in REFUSED.values() if data.endswith(b"\r\n\r\n")]
        )
    data = request_bytes(target, chance.choice(["GET", "GET", "GET", "HEAD"]), headers)
    if kind < 0.22:
        at = chance.randrange(len(data) - 4)
        return data[:at] + chance.choice(NOT_HEADS) + data[at + chance.randrange(2) :]
    return b"\r\n" + data if kind < 0.25 else data


async def converse(node, pieces):
    wire = await node.connect()
    reading = asyncio.create_task(wire.reader.read())
    for piece in pieces:
        if not reading.done():
            wire.send(piece)
            await asyncio.sleep(0.001)
    said = await reading
    wire.close()
    await node.settle()
    # Which of two faults in one head is named depends on how much of it had arrived.
    before, refused, _ = said.partition(b"HTTP/1.1 400 ")
    return before + refused


@pytest.mark.parametrize("seed", SEEDS)
async def test_same_streams_get_the_same_bytes_with_the_lane_on_and_off(
    start, origin, seed, monkeypatch
):
    chance, handled, exchange = random.Random(seed), [], Handler._exchange
    monkeypatch.setattr(
        Handler,
        "_exchange",
        lambda self, *rest: handled.append(self._router) or exchange(self, *rest),
    )
    origin.script(answer)
    routes = [
        {},
        {"path": "/keyed", "key": {"ignore_query": ["utm"], "headers": ["X-Kind"]}},
        {"path": "/own", "client_ttl": 5},
    ]
    on, off = await start(routes=routes), await start(routes=routes, use_lane=False)
    for node in (on, off):
        await node.admin("/mode", {"paused": True})
        node.settle = lambda node=node: node.app.flights.tasks.wait()
        for target in TARGETS:
            await node.fill(target)
    for _ in range(25):
        requests = [one_request(chance) for _ in range(chance.randint(1, 10))] + [LAST]
        stream = b"".join(requests)
        cuts = sorted(chance.sample(range(1, len(stream)), chance.randint(0, 6)))
        pieces = [stream[a:b] for a, b in zip([0, *cuts], [*cuts, len(stream)], strict=True)]
        pieces = requests if chance.random() < 0.3 else pieces
        assert await converse(on, pieces) == await converse(off, pieces), stream
    with_lane, without = (handled.count(node.app.router) for node in (on, off))
    assert with_lane < 0.9 * without
    hits = [
        [(await node.stats())["total"][name] for name in ("hit", "stale")] for node in (on, off)
    ]
    assert hits[0] == hits[1]


async def test_lane_answers_304s_and_gets_the_connection_back_after_a_body(
    proxy, origin, monkeypatch
):
    origin.answers(etag='"v"')
    wire, handled, exchange = await proxy.connect(), [], Handler._exchange
    monkeypatch.setattr(
        Handler, "_exchange", lambda *arguments: handled.append(1) or exchange(*arguments)
    )
    await wire.ask()
    assert (await wire.ask(if_none_match='"v"')).status == 304
    await wire.ask("/form", "POST", body=b"x")
    assert (await wire.ask()).text == "answer 1"
    assert len(handled) == 2
