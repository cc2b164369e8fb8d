"""What is particular to the compiled lane. test_lane.py compares it with the others."""

import asyncio
import gc
import os
import shutil
import socket
import ssl
import subprocess
import sys
from pathlib import Path

import pytest
import trustme
from hypothesis import given

from swrproxy import limits
from swrproxy.front.lanes.ready import IS_BUILT, lane_in_use
from tests.front.test_limits import REFUSED
from tests.harness.wire import request_bytes, until
from tests.policy.test_parsers import made_of

ROOT = Path(__file__).parents[2]
compiled = pytest.mark.skipif(lane_in_use() != "compiled", reason="the compiled lane is not in use")


def test_ci_has_the_extension():
    assert IS_BUILT or not os.environ.get("CI")


async def is_repeated(proxy, wire, target="/", **headers):
    before = await proxy.metric("lane_hits_total")
    await wire.ask(target, **headers)
    return await proxy.metric("lane_hits_total") > before


async def prepare(proxy, target="/", **headers):
    wire = await proxy.connect()
    for _ in range(2):
        await wire.ask(target, **headers)
        await proxy.settle()
    return wire


@compiled
@given(
    made_of(
        "\r\n",
        "\r\n",
        "\n",
        "\r",
        "A",
        ":",
        ": ",
        " ",
        "\t",
        ",",
        "Host: b",
        "Cookie:b=;c",
        "Upgrade",
    )
)
def test_it_accepts_no_head_that_python_refuses(middle):
    from tests.front.fuzz_head import compare

    assert compare(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n")
    compare(b"GET / HTTP/1.1\r\nHost: a\r\n" + middle + b"\r\n\r\n")
    compare(b"GET /" + middle + b" HTTP/1.1\r\nHost: a\r\n\r\n")
    query = middle.translate(bytes.maketrans(b"\r\n \t:A", b"&&=?;b"))
    compare(b"GET /?b=" + query + b" HTTP/1.0\r\nHost: a\r\n\r\n")


@compiled
def test_it_reads_the_heads_that_must_be_refused_no_differently():
    from tests.front.fuzz_head import compare

    accepted = [case for case, (data, _) in REFUSED.items() if compare(data)]
    assert all(case.startswith("host") for case in accepted)  # routing refuses those


@compiled
@pytest.mark.parametrize(
    ("settings", "first", "then"),
    [
        ({}, {"x_request_id": 1}, {"x_request_id": 2}),
        ({"key": {"headers": ["Authorization"]}}, {"authorization": "a"}, {"authorization": "a"}),
        ({"preset": "site"}, {"target": "/?a=1&gclid=1"}, {"target": "/?a=1&gclid=22"}),
        ({}, {"method": "HEAD"}, {"method": "HEAD"}),
        ({}, {"if_none_match": '"v"'}, {"if_none_match": '"v"'}),
        ({}, {"cookie": "id=1", "via": "1.1 a"}, {"cookie": "id=2", "via": "1.1 b"}),
        (
            {"preset": "site"},
            {"cookie": "_ga=1", "accept_encoding": "br"},
            {"cookie": "_ga=2", "accept_encoding": "br"},
        ),
        (
            {"server": {"trusted_proxies": ["127.0.0.1"]}},
            {"x_forwarded_for": "::1"},
            {"x_forwarded_for": "::2"},
        ),
    ],
)
async def test_real_traffic_is_repeated_fresh_and_stale(
    start, origin, clock, settings, first, then
):
    proxy = await start(**settings)
    origin.answers(
        "x" * 999, etag='"v"', content_type="text/html", cache_control="max-age=9", vary="X-A"
    )
    wire = await prepare(proxy, **first)
    assert await is_repeated(proxy, wire, **then)
    clock.advance(10)
    origin.hold()
    assert [await is_repeated(proxy, wire, **then) for _ in range(2)] == [False, True]
    await origin.has(2)
    assert (await proxy.stats())["lane"] == "compiled"


@compiled
@pytest.mark.parametrize("size", [100, 200_000])
@pytest.mark.parametrize("has_tls", [False, True])
async def test_replies_stay_whole_and_in_order_for_a_client_that_reads_late(
    start, origin, tmp_path, size, has_tls
):
    server, options = {}, {}
    if has_tls:
        authority, options = trustme.CA(), {"ssl": ssl.create_default_context()}
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
            pem := tmp_path / "pem"
        )
        authority.configure_trust(options["ssl"])
        server = {"tls_cert": pem, "tls_key": pem}
    proxy, bodies = await start(server=server), {"/a": os.urandom(size), "/b": os.urandom(size)}
    origin.script(lambda exchange: exchange.reply(bodies[exchange.target]))
    wire, targets = await proxy.connect(**options), [*bodies] * 40
    for target in targets[:4]:
        await wire.ask(target)
    wire.writer.transport.pause_reading()
    for target in targets:
        wire.send(request_bytes(target))
        await asyncio.sleep(0.002)
    wire.writer.transport.resume_reading()
    assert all([(await wire.response()).body == bodies[target] for target in targets])
    assert await proxy.metric("lane_hits_total") > 1


@compiled
async def test_it_logs_the_client_that_a_trusted_proxy_names(start):
    proxy = await start(server={"trusted_proxies": ["127.0.0.0/8"]})
    cases = [
        ({"forwarded": "for=192.0.2.1"}, "192.0.2.1"),
        ({"forwarded": "for=192.0.2.2"}, "192.0.2.2"),
        ({"forwarded": "for=unknown"}, "127.0.0.9"),
        ({"x_forwarded_for": "192.0.2.3"}, "192.0.2.3"),
        ({}, "127.0.0.9"),
    ]
    for headers, _ in cases:
        await prepare(proxy, **headers)
        other_balancer = await proxy.connect(local_addr=("127.0.0.9", 0))
        assert await is_repeated(proxy, other_balancer, **headers)
    await until(lambda: proxy.access_log.count("\n") == 3 * len(cases))
    repeated = proxy.access_log.splitlines()[2::3]
    assert [line.split()[1] for line in repeated] == [client for _, client in cases]


@compiled
async def test_request_that_has_come_round_is_not_repeated(proxy, origin):
    wire = await prepare(proxy, via="1.1 edge")
    assert (await wire.ask(via=origin.last.headers["Via"])).status == 508


@compiled
@pytest.mark.parametrize("by", ["url", "tag", "prefix"])
async def test_unrelated_purges_end_nothing(proxy, origin, by):
    origin.answers(cache_tag="/own-")
    await proxy.purge(**{by: "/other"})
    wire = await prepare(proxy, "/own-")
    for number in range(20):
        await proxy.purge(**{by: f"/{number:05}"})
        assert await is_repeated(proxy, wire, "/own-")
    await proxy.purge(**{by: "/own-"})
    assert (await wire.ask("/own-")).text == "answer 2"


@compiled
async def test_its_hits_protect_an_entry_and_an_evicted_body_is_let_go(start, origin):
    proxy = await start(store={"memory": "256KiB"})
    origin.answers(bytes(10_000))
    hot, idle = await prepare(proxy, "/hot"), await prepare(proxy, "/idle")
    body = proxy.app.memory.peek(proxy.request_for("/idle")).body
    for number in range(300):
        assert await is_repeated(proxy, hot, "/hot")
        for _ in range(2 if number > 30 else 1):
            await idle.ask(f"/{number}")
    assert await proxy.metric("memory_bytes") <= 256 * 1024
    gc.collect()
    held_only_here = bytes(len(body))  # what a name and a call count for differs between Pythons
    assert sys.getrefcount(body) == sys.getrefcount(held_only_here)


@compiled
async def test_it_takes_a_quarter_of_memory_and_then_makes_way_for_what_is_asked_for(start):
    proxy = await start(store={"memory": "256KiB"})
    for number in range(80):
        wire = await prepare(proxy, f"/{number}")
    assert 40_000 < proxy.app.ready.size < 256 * 1024 / 4 + 2000
    await until(lambda: is_repeated(proxy, wire, "/79"))


@compiled
async def test_replies_of_one_key_are_bounded_and_count_against_memory(proxy, monkeypatch):
    monkeypatch.setattr(limits, "READY_REPLIES", 4)
    await proxy.fill()
    before = await proxy.metric("memory_bytes")
    for number in range(20):
        await proxy.get(if_none_match=f'"{number}"')
    assert await proxy.metric("lane_replies") == 4
    assert await proxy.metric("memory_bytes") > before + 4000
    await proxy.admin("/mode", {"paused": True})
    assert await proxy.metric("memory_bytes") == before


@compiled
async def test_hits_are_counted_a_few_replies_at_a_time(start, monkeypatch):
    monkeypatch.setattr(limits, "UNCOUNTED_REPLIES", 4)
    proxy, targets = await start(), [f"/{number}" for number in range(30)]
    for target in targets:
        wire = await prepare(proxy, target)
    before = await proxy.metric("lane_hits_total")
    for sent, target in enumerate(targets, 1):
        await wire.ask(target)
        assert 0 <= before + sent - proxy.app.ready.hits < 4
    assert await proxy.metric("lane_hits_total") == before + 30


@compiled
async def test_connection_that_only_it_answers_is_not_idle(proxy, monkeypatch):
    wire = await prepare(proxy)
    monkeypatch.setattr(limits, "IDLE_TIME", 1.2)
    for _ in range(25):
        assert (await wire.ask()).status == 200
        await asyncio.sleep(0.1)


@compiled
async def test_drain_ends_it(proxy):
    wire = await prepare(proxy)
    stopping = asyncio.create_task(proxy.app.stop())
    await until(lambda: not len(proxy.app.ready))
    assert (await wire.ask()).headers["Connection"] == "close"
    await stopping


@compiled
@pytest.mark.parametrize("size", [100, 250_000])
@pytest.mark.parametrize("is_late", [False, True])
@pytest.mark.parametrize(
    "head", [b"GET / HTTP/1.0\r\n", b"GET / HTTP/1.1\r\nConnection: close\r\n"]
)
async def test_hit_that_closes_is_answered_before_a_connection_is_set_up(
    proxy, origin, monkeypatch, head, size, is_late
):
    origin.answers(body := os.urandom(size))
    monkeypatch.setattr(limits, "SILENT_TIME", 60)
    proxy.socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 16384)
    loop, made, admit = asyncio.get_running_loop(), [], proxy.app.listener.admit
    monkeypatch.setattr(proxy.app.listener, "admit", lambda new: made.append(new) or admit(new))
    for _ in range(5):
        with socket.create_connection(("127.0.0.1", proxy.port)) as client:
            await asyncio.sleep(0.01) if is_late else None
            client.sendall(head + b"Host: site.test\r\n\r\n")
            client.setblocking(False)
            said = b""
            while piece := await loop.sock_recv(client, 65536):
                said += piece
        assert said.endswith(b"Connection: close\r\n\r\n" + body)
    assert await proxy.metric("lane_hits_total") == 3
    assert len(made) == (2 if size == 100 else 5)  # the socket does not take the larger at once


@compiled
async def test_silent_connection_is_counted_timed_and_drained(proxy, monkeypatch):
    monkeypatch.setattr(limits, "IDLE_TIME", 0.3)
    assert await (await proxy.connect()).is_closed()
    monkeypatch.setattr(limits, "IDLE_TIME", 60)
    monkeypatch.setattr(limits, "SILENT_TIME", 60)
    silent = await proxy.connect()
    await proxy.has_connections(1)
    await proxy.app.stop()
    assert await silent.is_closed()


@compiled
async def test_hit_on_a_new_connection_gets_no_room_that_there_is_not(start, origin, monkeypatch):
    monkeypatch.setattr(limits, "CONNECTIONS", 2)
    proxy = await start()
    for _ in range(3):
        await proxy.get(connection="close")
    origin.hold()
    busy = [proxy.begin(f"/{number}") for number in range(2)]
    await origin.has(3)
    assert (await proxy.get(connection="close")).status == 503
    origin.release()
    await asyncio.gather(*busy)


async def test_start_up_line_names_the_lane(launch):
    assert f"lane={lane_in_use()}" in (await launch()).events


def test_it_installs_and_runs_without_a_compiler(tmp_path):
    source, ignored = tmp_path / "source", shutil.ignore_patterns("*.so", "__pycache__")
    shutil.copytree(ROOT / "swrproxy", source / "swrproxy", ignore=ignored)
    for name in ("pyproject.toml", "setup.py", "README.md"):
        shutil.copy(ROOT / name, source)
    pip = (sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-build-isolation")
    env = os.environ | {"CC": "false", "PYTHONPATH": str(tmp_path / "site")}
    subprocess.run((*pip, "--target", tmp_path / "site", source), check=True, env=env)
    # An editable install would lend its own extension, so its finder is taken away.
    ask = "import sys; sys.meta_path[:] = [f for f in sys.meta_path if 'Editable' not in repr(f)]\n"
    ask += "from swrproxy.front.lanes.ready import lane_in_use; print(lane_in_use())"
    assert subprocess.check_output((sys.executable, "-P", "-c", ask), env=env) == b"python\n"


@compiled
@pytest.mark.parametrize("lines", [1, 2])
@pytest.mark.parametrize("settings", [{"preset": "site"}, {"preset": "wordpress"}])
async def test_request_with_too_many_cookies_to_examine_is_not_repeated(start, settings, lines):
    proxy = await start(**settings)
    wire = await prepare(proxy, cookie="_ga=1")
    assert await is_repeated(proxy, wire, cookie="_ga=2")
    jar = ("Cookie", "_ga=1" + ";" * (limits.EXAMINED_NAMES // lines))
    assert not await is_repeated(proxy, wire, headers=[jar] * lines)
