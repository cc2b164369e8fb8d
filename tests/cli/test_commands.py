"""The commands as a user runs them, and real clients through the proxy."""

import asyncio
import json
import os
import re
import signal
import socket
import subprocess
import sys
from collections import defaultdict
from contextlib import ExitStack, suppress

import pytest

from tests.harness import on_stores
from tests.harness.nodes import COMMAND, Process, run
from tests.harness.servers import free_port, need, wait_for_port
from tests.harness.wire import ask


async def test_serve_needs_no_file_and_flags_win_over_the_environment(tmp_path):
    (tmp_path / "page.txt").write_text("hello")
    origin_port, port = free_port(), free_port()
    environment = {
        "SWRPROXY_ORIGIN": f"http://127.0.0.1:{origin_port}/",
        "SWRPROXY_DEFAULT_LISTEN": f"127.0.0.1:{port}",
        "SWRPROXY_ADMIN_LISTEN": "off",
        "SWRPROXY_TTL": "1s",
    }
    serve_files = (
        sys.executable,
        "-m",
        "http.server",
        "-b",
        "127.0.0.1",
        "-d",
        tmp_path,
        str(origin_port),
    )
    with (
        subprocess.Popen(serve_files, stderr=subprocess.DEVNULL) as origin,
        subprocess.Popen((*COMMAND, "serve", "--ttl", "1h"), env=os.environ | environment) as proxy,
    ):
        try:
            wait_for_port(origin_port, origin)
            wait_for_port(port, proxy)
            curl = (need("curl"), "-si", "--noproxy", "*", f"http://127.0.0.1:{port}/page.txt")
            first, second = (subprocess.check_output(curl, text=True) for _ in range(2))
        finally:
            origin.terminate()
            proxy.terminate()
    assert "fwd=uri-miss; stored" in first
    assert re.search(r"hit; ttl=35\d\d\n\nhello$", second)
    assert proxy.returncode == 0


async def test_demo_shows_that_nobody_waits_twice():
    result = await run("demo", "--once")
    shown = defaultdict(list)
    for path, said in re.findall(r" (/\w+).* -> (\d+ .*\n.*)", result.stdout):
        shown[path].append(said)
    expected = {
        "/report": ["stored", r"hit; ttl=\d", "hit; ttl=-", r"hit; ttl=\d"],
        "/prices": ["stored", "stale-if-slow", r"hit; ttl=\d"],
        "/news": ["stored", r"hit; ttl=\d", r"hit; ttl=\d"],
        "/search": ["stored", "hit"],
        "/export": ["^202", "hit"],
    }
    for path, patterns in expected.items():
        assert all(re.search(*pair) for pair in zip(patterns, shown[path], strict=True)), path
    slowest = re.search(r"(?s)Nobody waits twice: 9 .* slowest took (\d+) ms", result.stdout)
    assert slowest and (result.returncode, result.stderr) == (0, "")


async def test_demo_origin_runs_by_itself():
    port = free_port()
    with subprocess.Popen((*COMMAND, "demo", "--only-origin", str(port))) as origin:
        try:
            await asyncio.to_thread(wait_for_port, port, origin)
            assert (await ask(port)).text.startswith("answer 1")
        finally:
            origin.terminate()


async def test_check_lists_the_routes():
    result = await run(
        "check", "--origin", "http://a.test,http://b.test", "--on-miss", "accept", "--json"
    )
    (route,) = json.loads(result.stdout)["routes"]
    assert (route["origin"], route["on_miss"]) == (["http://a.test", "http://b.test"], "accept")


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        ("serve", 2, "give --origin URL"),
        ("serve -c /nowhere/c.toml", 2, "cannot read it: No such file"),
        ("check -c /", 2, "cannot read it: Is a directory"),
        ("serve -c c.toml --origin http://a.test", 2, "not both"),
        ("serve --origin http://a.test --ttl soon", 2, "ttl: 'soon' is not a duration"),
        ("serve --origin http://a.test --listen 127.0.0.1:BUSY", 1, "Address already in use"),
        ("worker --origin http://a.test", 2, 'no route has refresh = "queue"'),
        ("stats --admin 127.0.0.1:FREE", 1, "cannot reach the admin listener"),
        ("stats --admin 127.0.0.1:BUSY", 1, "is not swrproxy's admin listener"),
        ("purge --tag a --all", 2, "exactly one of"),
        ("warm", 2, "nothing to warm"),
    ],
)
async def test_trouble_gets_one_clear_line(origin, arguments, code, words):
    result = await run(
        *arguments.replace("BUSY", str(origin.port)).replace("FREE", str(free_port())).split()
    )
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (code, "", 1)
    assert words in result.stderr


def test_missing_extra_gets_one_clear_line():
    script = "import sys; sys.modules['redis'] = None; import swrproxy.__main__"
    command = (
        sys.executable,
        "-c",
        script,
        "serve",
        "--origin",
        "http://a.test",
        "--store",
        "redis://a.test",
    )
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, result.stderr.count("\n")) == (2, 1)
    assert "swrproxy[redis]" in result.stderr


async def test_admin_commands(start, tmp_path):
    proxy = await start(
        admin={"token": "t0ken"}, region={"short": {}}, routes=[{"name": "site", "region": "short"}]
    )
    await proxy.fill()
    await proxy.get()
    refused = await proxy.command("stats")
    assert (refused.returncode, "--token" in refused.stderr) == (1, True)
    assert (await proxy.command("health")).stdout == "ready; mode normal; the store is up\n"

    (path := tmp_path / "c.toml").write_text(
        f'[admin]\nlisten = {proxy.admin_port}\ntoken = "t0ken"'
    )
    table = (await run("stats", "-c", path)).stdout
    assert re.search(r"(?m)^site +50\.0% +1 +0 +1 ", table)
    assert re.search(r"(?m)^region short +50\.0% ", table)
    explained = (await run("explain", "http://site.test/", "-H", "Cookie: a=1", "-c", path)).stdout
    assert re.search(r"State +pass", explained)
    assert "set by the route's ttl" in explained
    unknown = await run("purge", "--route", "sight", "-c", path)
    assert (unknown.returncode, "Known: site" in unknown.stderr) == (2, True)
    purged = await run("purge", "http://site.test/", "--json", "-c", path)
    assert json.loads(purged.stdout) == {
        "held": True,
        "near": [],
        "purged": {"url": "http://site.test/"},
        "soft": False,
        "stored": True,
    }
    assert (await proxy.get()).text == "answer 2"


@on_stores("redis")
@pytest.mark.parametrize(
    "command",
    [
        ("worker",),
        ("serve", "--admin-listen", "off"),
        ("serve", "--workers", "2", "--admin-token", "t"),
    ],
)
async def test_health_check_needs_no_admin_listener(nodes, configure, tmp_path_factory, command):
    env = os.environ | {"SWRPROXY_HEALTH_SOCKET": str(tmp_path_factory.mktemp("h") / "s")}
    node = await nodes(Process).start(configure(refresh="queue"), *command, env=env)
    result = await run("health", env=env | {"SWRPROXY_ADMIN_LISTEN": "off"})
    assert (result.returncode, result.stdout) == (0, "ready; mode normal; the store is up\n")
    node.signal(signal.SIGKILL)
    await node.exit_code()
    assert (await run("health", env=env)).returncode == 1


async def test_purge_says_whether_it_held_a_copy_and_names_a_near_miss(proxy):
    await proxy.fill("/post-4/")
    near = "Still cached, in case you meant it: http://site.test/post-4/\n"
    for url in ("/post-4", "http://www.site.test/post-4/"):
        said = (await proxy.command("purge", url)).stdout
        assert said == f"Purged: url {url}\nThis node held no copy of it.\n{near}"
    for held in ("a", "no"):
        said = (await proxy.command("purge", "/post-4/")).stdout
        assert said.endswith(f"This node held {held} copy of it.\n")


async def test_sitemap_path_that_is_no_file_is_asked_of_the_site(proxy, origin):
    origin.answers("http://site.test/page")
    result = await proxy.command("warm", "--sitemap", "/wp-sitemap.xml")
    assert (result.stdout, origin.targets) == ("1 warm, 0 failed\n", ["/wp-sitemap.xml", "/page"])


async def test_demo_takes_a_port_and_finds_a_free_one_when_its_own_is_taken():
    with ExitStack() as stack:
        with suppress(OSError):  # then it is taken already
            stack.enter_context(socket.create_server(("127.0.0.1", 8081)))
        port = free_port()
        result = await run("demo", "--once", "--listen", port)
        assert result.returncode == 0 and f"swrproxy at http://127.0.0.1:{port} " in result.stdout
        assert (await run("demo", "--listen", port, "--admin-listen", port)).returncode == 2
