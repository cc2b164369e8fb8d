"""The hit lanes change nothing but speed."""

import asyncio
import os
import random
import re
from collections import Counter

import pytest

from swrproxy.front.handler import Handler
from swrproxy.front.lanes.ready import lane_in_use
from tests.front.test_limits import REFUSED
from tests.harness import seeds
from tests.harness.nodes import config_of
from tests.harness.wire import request_bytes

LANES = list(dict.fromkeys((lane_in_use(), "python", "none")))
SEEDS = seeds(6, 400 if os.environ.get("HYPOTHESIS_PROFILE") == "fuzz" else None)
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
CLOSE = b"HTTP/1.1\r\nConnection: close"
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


@pytest.fixture
def past_the_lanes(monkeypatch):
    """Counts the requests that no lane answered, for each handler in the order of its first."""
    handled, start = Counter(), Handler.start
    monkeypatch.setattr(
        Handler, "start", lambda self, *rest: handled.update([self]) or start(self, *rest)
    )
    return handled


@pytest.mark.parametrize("seed", SEEDS)
async def test_same_streams_get_the_same_bytes_in_every_lane(start, origin, seed, past_the_lanes):
    chance, handled = random.Random(seed), past_the_lanes
    origin.script(answer)
    routes = [
        {},
        {"path": "/keyed", "key": {"ignore_query": ["utm"], "headers": ["X-Kind"]}},
        {"path": "/own", "client_ttl": 5},
    ]
    nodes = [await start(routes=routes, lane=lane) for lane in LANES]
    for node in nodes:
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
        assert len({await converse(node, pieces) for node in nodes}) == 1, stream
    *_, with_lane, without = handled.values()  # by node
    assert with_lane < 0.9 * without
    totals = [(await node.stats())["total"] for node in nodes]
    assert len({(total["hit"], total["stale"]) for total in totals}) == 1


SITE = {
    "/plain": {},
    "/plain/vary": None,
    "/plain/by-cookie": None,
    "/plain/public": None,
    "/site": {"preset": "wordpress", "key": {"cookies": ["lang"]}, "purge_on_write": []},
    "/site/by-cookie": None,
    "/site/public": None,
    "/keyed": {"key": {"headers": ["X-Kind", "X-T*"]}, "client_ttl": 5},
    "/tokens": {"preset": "api", "key": {"headers": ["Authorization"]}},
    "/site/moved": None,
    "/changed": {"response_headers": {"X-Frame-Options": "DENY"}, "refresh_ahead": True},
    "/obeying": {"client_cache_control": True, "bypass": {"cookies": ["id"]}},
    "/obeying/by-cookie": None,
    "/ageless": {"response_headers": {"Age": False}},
}
OPTIONAL = [
    *(
        ("Cookie", c)
        for c in ("_ga=1", "_ga=2; lang=en", "lang=fr", "id=ann", "id=bob; _ga=3", ";")
    ),
    *(("Cookie", c) for c in ("wordpress_logged_in_1=a", "other=1", "other=2")),
    *(("Accept-Encoding", value) for value in ("gzip", "br, gzip")),
    *(("X-Forwarded-For", value) for value in ("192.0.2.1", "192.0.2.2, 127.0.0.9", "")),
    *((name, value) for name in ("X-Kind", "X_Kind", "X-Token", "X-Request-Id") for value in "ab"),
    ("X-Forwarded-Proto", "https"),
    ("X-Forwarded-Host", "other.test"),
    ("X-Forwarded-User", "ann"),
    ("If-None-Match", '"v"'),
    ("Cache-Control", "no-cache"),
    ("Via", "1.1 edge"),
    *(("Authorization", "Bearer " + "a" * 3000 + last) for last in "ab"),
    *(("X-Request-Id", value) for value in ("eyJh.e30.a", "eyJ")),
    *(("Accept", value) for value in ("text/html", "application/json")),
    ("HX-Request", "true"),
]
# Some only look ignored: by a longer name, another case, what follows a semicolon, or their place.
QUERIES = "utm_id=N gclid=N&a=1 a=N&gclid=1 gclidx=N GCLID=N gclid=N;preview a=gclid=N gcl%69d=N"
QUERIES += " a=1?gclid=N gclid=N?key=N gclid=%22N\xe9 utm_key=N gclid gclid=N&gclid=N"


@pytest.mark.parametrize("seed", SEEDS)
async def test_every_lane_agrees_through_purges_reloads_and_time(
    start, configure, origin, origins, clock, connect, seed, monkeypatch
):
    monkeypatch.setattr(random, "random", lambda: 0.5)  # or each node would refresh at its own time
    chance, state = random.Random(seed), {"version": 0, "access_log": "text", "trusted_proxies": []}

    @origin.script
    def _(exchange):
        path, sent = exchange.target, {"ETag": '"v"', "Content-Type": "text/plain", "Location": "/"}
        sent |= {"Cache-Tag": path, "Cache-Control": "public, " * ("public" in path) + "max-age=20"}
        sent |= {"vary": {"Vary": "X-Kind, X-Token"}, "by-cookie": {"Vary": "Cookie"}}.get(
            path.rpartition("/")[2], {}
        )
        told = [f"{n}={v}" for n, v in exchange.headers.items() if n not in ("Via", "Host")]
        exchange.reply(
            f"{path} {state['version']} {told} {'.' * 600}", 301 if "moved" in path else 200, sent
        )

    @(check := await origins()).script
    def _(exchange):
        """It goes by what a lane takes for harmless, and changes its mind."""
        said = exchange.headers.get("X-Request-Id", "") + exchange.headers.get("Cookie", "")
        is_let_in = (len(said) + state["version"]) % 3
        exchange.reply("", 200 if is_let_in else 401, x_tenant=len(said) % 2)

    def settings():
        routes = [{"path": path} | route for path, route in SITE.items() if route is not None]
        routes += [{"path": "/members", "auth": {"url": check.url, "key": ["X-Tenant"]}}]
        server = {name: state[name] for name in ("access_log", "trusted_proxies")} | {"http2": True}
        return {"routes": routes, "server": server, "stale_while_revalidate": 30}

    async def on_all(act):
        for node in nodes:
            await act(node)

    def repeated():
        if (ready := nodes[0].app.ready) is None:
            return 0
        ready.count_hits()
        return ready.hits

    async def reload(node):
        node.app.reload(config_of(configure(**settings())))

    nodes = [await start(lane=lane, **settings()) for lane in LANES]
    wires = [await node.connect() for node in nodes]
    clients, repeated_over_http2 = [await connect(node) for node in nodes], 0
    paths, asked = [*chance.sample(list(SITE), 3), "/tokens", "/site", "/members"], []
    queries = ["", "", "", *(f"?{each}" for each in chance.sample(QUERIES.split(), 3))]
    for _ in range(900):
        luck, path = chance.random(), chance.choice(paths)
        if luck < 0.03:
            clock.advance(chance.choice([0.25, 0.25, 1, 7, 21, 45]))
        elif luck < 0.06:
            state["version"] += 1
            kinds = {
                "url": path,
                "tag": path,
                "prefix": path[:4],
                "route": "/plain",
                "older_than": 5,
            }
            purge = dict([chance.choice([*kinds.items(), ("tag", "other")])], soft=luck < 0.045)
            await on_all(lambda node, purge=purge: node.purge(**purge))
        elif luck < 0.068:
            state["access_log"] = chance.choice(["text", "json", "off"])
            state["trusted_proxies"] = chance.choice([[], ["127.0.0.0/8"], ["127.0.0.0/8"]])
            await on_all(reload)
        elif luck < 0.073:
            for mode in ("bypass", "normal"):
                await on_all(lambda node, mode=mode: node.admin("/mode", {"mode": mode}))
                assert len({(await wire.ask(path)).head for wire in wires}) == 1
        else:
            if len(asked) < 3 or luck < 0.2:
                asked.append(
                    (
                        path + chance.choice(queries),
                        chance.choice(["GET"] * 5 + ["HEAD"]),
                        chance.sample(OPTIONAL, chance.randrange(3)),
                    )
                )
            path, method, headers = chance.choice(asked[-6:])
            if luck > 0.75:  # almost the same request: it must not get the same reply unduly
                headers = [*headers[: chance.randrange(3)], chance.choice(OPTIONAL)]
            path, closing = path.replace("N", str(chance.randrange(4))), [b"HTTP/1.0", CLOSE]
            version, answers = chance.choice([b"HTTP/1.1", b"HTTP/2"] * 4 + closing), []
            if version == b"HTTP/2":
                fields, before = [(name.lower(), value) for name, value in headers], repeated()
                answers = [await client.ask(path, method, fields) for client in clients]
                repeated_over_http2 += repeated() - before
            else:
                data = request_bytes(path, method, headers).replace(b"HTTP/1.1", version, 1)
                for node, kept in zip(nodes, wires, strict=True):
                    (wire := await node.connect() if version in closing else kept).send(data)
                    answers.append(await wire.response(method))
                    assert wire is kept or await wire.is_closed()
            assert len({(a.line, a.head, *a.headers.items(), a.body) for a in answers}) == 1, [
                (answer.cache, len(answer.body), path) for answer in answers
            ]
        await on_all(lambda node: node.settle())

    assert len(LANES) < 3 or min(repeated_over_http2, repeated() - repeated_over_http2) > 10
    counts, logs = [], []
    for client in clients:
        client.close()
    for node in nodes:
        lines = (await node.admin("/metrics")).text.splitlines()
        counts.append(sorted(line for line in lines if line.startswith("swrproxy_requests_total")))
        await node.stop()
        logs.append(re.sub(r'[\d.]+ms|"ms":[\d.]+', "", node.access_log))
    assert counts.count(counts[0]) == logs.count(logs[0]) == len(LANES)


async def test_lane_answers_304s_and_gets_the_connection_back_after_a_body(
    past_the_lanes, proxy, origin
):
    origin.answers(etag='"v"')
    wire = await proxy.connect()
    await wire.ask()
    assert (await wire.ask(if_none_match='"v"')).status == 304
    await wire.ask("/form", "POST", body=b"x")
    assert (await wire.ask()).text == "answer 1"
    assert past_the_lanes.total() == 2
