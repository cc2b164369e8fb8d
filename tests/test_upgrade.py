"""Each release and this code, side by side on one store."""

import asyncio
import json
import os
import re
import subprocess
import sys

import pytest
from click.testing import CliRunner

from swrproxy.cli.main import commands
from tests.harness import RELEASES, on_shared_stores, on_stores, released
from tests.harness.nodes import run
from tests.harness.wire import until

pytestmark = pytest.mark.timeout(400)  # the first of them installs the release

ROUTES = [
    {},
    {
        "path": "/keyed",
        "key": {"headers": ["X-Api-Key"], "cookies": ["lang"], "ignore_query": ["u*"]},
    },
    {"path": "/api", "strip_prefix": True, "origin_headers": {"A": "b"}, "cookies": "strip"},
]
REQUESTS = [
    ("/page", {}),
    ("/large", {}),
    ("/missing", {}),
    ("/varies", {"accept_language": "en", "accept_encoding": "gzip"}),
    ("/varies", {"accept_language": "fr"}),
    ("/public", {"authorization": "a", "cookie": "b=1"}),
    ("/keyed?utm=1&a=2", {"x_api_key": "k", "cookie": "id=1; lang=en"}),
    ("/api/a", {"cookie": "id=1"}),
]
RELEASED_NAMES = """
import json
from swrproxy.cli.main import commands
from swrproxy.policy.reasons import Reason
from swrproxy.telemetry.metrics import METRICS

print(json.dumps({
    "metrics": {name: metric.labels for name, metric in METRICS.items()},
    "variables": [str(o.envvar) for c in commands.commands.values() for o in c.params],
    "reasons": {reason: reason.outcome for reason in Reason},
    "flags": {name: [flag for option in command.params for flag in option.opts if flag[0] == "-"]
              for name, command in commands.commands.items()},
}))
"""


@pytest.fixture(params=RELEASES)
def version(request):
    return request.param


@pytest.fixture
def old_environment(version):
    return os.environ | released.install(version)


@pytest.fixture
def launch_old(launch, old_environment, version):
    async def launch_old():
        node = await launch(routes=ROUTES, popen={"env": old_environment})
        assert (await node.stats())["version"] == version
        return node

    return launch_old


def answer(exchange):
    path = exchange.target.partition("?")[0]
    headers = {
        "/varies": {"Vary": "Accept-Language, Accept-Encoding"},
        "/public": {"Cache-Control": "public, max-age=600"},
    }.get(path, {})
    body = f"{exchange.number} " * (400_000 if path == "/large" else 1)
    exchange.reply(body, 404 if path == "/missing" else 200, headers, etag='"v"', cache_tag=path)


@on_shared_stores
@pytest.mark.parametrize("filled_by", ["old", "new"])
async def test_what_one_release_stored_is_a_hit_in_the_other(launch, launch_old, origin, filled_by):
    origin.script(answer)
    launchers = [launch_old, lambda: launch(routes=ROUTES)][:: 1 if filled_by == "old" else -1]
    writer = await launchers[0]()
    stored = [await writer.get(target, **headers) for target, headers in REQUESTS]
    await writer.purge(url="/page")
    await writer.stop()
    reader = await launchers[1]()
    for (target, headers), first in zip(REQUESTS[1:], stored[1:], strict=True):
        again = await reader.get(target, **headers)
        assert (again.cache[:3], again.status, again.body) == ("hit", first.status, first.body)
    assert (await reader.get("/page")).cache.endswith("stored")


@on_shared_stores
async def test_old_and_new_nodes_share_leases_purges_and_the_mode(launch, launch_old, origin):
    origin.script(answer)
    nodes = [await launch_old(), await launch(routes=ROUTES)]
    for number, (one, other) in enumerate((nodes, nodes[::-1])):
        target, before = f"/{number}", origin.count
        origin.hold()
        first = one.begin(target)
        await origin.has(before + 1)
        second = other.begin(target)

        async def is_waiting(other=other):
            return (await other.stats())["flights"]

        await until(is_waiting)
        origin.release()
        assert ((await first).body, origin.count) == ((await second).body, before + 1)
        for by in ("url", "tag", "prefix"):
            old = (await other.get(target)).body
            await one.purge(**{by: target})

            async def is_gone(other=other, target=target, old=old):
                return (await other.get(target)).body != old

            await until(is_gone)
        await one.admin("/mode", {"paused": not number})

        async def has_heard(other=other, paused=not number):
            return (await other.stats())["paused"] == paused

        await until(has_heard)
    assert not [node for node in nodes if re.search("ERROR|WARNING (?!mode)", node.events)]


def settings(table, place=""):
    for name, value in table.items():
        if isinstance(value, dict):
            yield f"{place}/{name}"
            yield from settings(value, f"{place}/{name}")
        elif name in ("default", "enum"):
            yield from (f"{place} {name} {each}" for each in (value if name == "enum" else [value]))
        elif name == "anyOf":
            yield from (line for each in value for line in settings(each, place))


async def test_released_settings_and_defaults_are_all_still_there(old_environment):
    old, new = await asyncio.gather(run("schema", env=old_environment), run("schema"))
    old, new = (set(settings(json.loads(printed.stdout))) for printed in (old, new))
    assert len(old) > 100 and old - new == set()


def test_released_flags_reasons_and_metrics_are_all_still_there(old_environment):
    """A release's inside never changes, so it is read there. Today's names are read as a user does.

    Other tests hold the docs to what the proxy says.
    """
    script = (sys.executable, "-c", RELEASED_NAMES)
    old = json.loads(subprocess.check_output(script, env=old_environment))
    docs = "".join(page.read_text() for page in released.ROOT.glob("docs/*.md"))
    rows = [set(re.findall(r"`([\w-]+)`", row)) for row in docs.splitlines() if row[:1] == "|"]
    for names in [*old["reasons"].items(), *([m, *labels] for m, labels in old["metrics"].items())]:
        assert any(row.issuperset(names) for row in rows), names
    for command, flags in old["flags"].items():
        shown = CliRunner().invoke(commands, [command, "--help"]).output
        assert set(flags) <= set(re.findall(r"-[\w-]+", shown)), command
    taken = {str(each.envvar) for command in commands.commands.values() for each in command.params}
    assert taken.issuperset(old["variables"])


def keys(value, place=""):
    items = value.items() if isinstance(value, dict) else ()
    return {place}.union(*(keys(item, f"{place}/{name}") for name, item in items))


async def test_released_admin_routes_answer_as_they_did(launch, launch_old, origin):
    origin.answers("<urlset/>")
    nodes = [await launch_old(), await launch(routes=ROUTES)]
    url = "http://site.test/a"
    calls = [(path, None) for path in ("/", "/healthz", "/readyz", "/metrics", "/stats")]
    calls += [("/refresh", {"url": url}), ("/warm", {"urls": [url]}), (f"/explain?url={url}", None)]
    calls += [
        (f"/sitemap?url={url}", None),
        ("/purge", {"url": url}),
        ("/mode", {"mode": "normal"}),
    ]
    for path, body in calls:
        old, new = await asyncio.gather(*(node.admin(path, body) for node in nodes))
        assert old.status == new.status < 300, path
        if "json" in old.headers["Content-Type"]:
            assert keys(old.json) <= keys(new.json), path


BROWSER = "text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,*/*;q=0.8"
UNDER_A_PRESET = {
    "/page": ({"accept": BROWSER, "cookie": "_ga=1"}, {"Content-Type": "text/html"}),
    "/a.css": ({"accept": "text/css,*/*;q=0.1"}, {"Content-Type": "text/css"}),
    "/a.png": ({"accept": "image/webp,image/*,*/*"}, {"Content-Type": "image/png"}),
    "/data": ({}, {"Content-Type": "application/json"}),
    "/varies": ({"accept": BROWSER}, {"Vary": "Accept, HX-Request"}),
}


@on_stores("redis")
@pytest.mark.parametrize("preset", ["site", "wordpress", "django"])
async def test_copies_under_a_preset_still_hit_unless_a_member_filled_them(launch, origin, preset):
    @origin.script
    def answer(exchange):
        headers = UNDER_A_PRESET.get(exchange.target, ({}, {}))[1]
        asked = [exchange.headers.get(name, "") for name in ("Cookie", "HX-Request")]
        exchange.reply(
            f"{exchange.number} {asked}", 200, headers, cache_control="public, max-age=600"
        )

    old = await launch(preset=preset, popen={"env": os.environ | released.install("0.2.0")})
    stored = {path: await old.get(path, **asked) for path, (asked, _) in UNDER_A_PRESET.items()}
    await old.get("/members", cookie="login=1")
    assert "login=1" in (await old.get("/members")).text
    new = await launch(preset=preset)
    for path, (asked, _) in UNDER_A_PRESET.items():
        again = await new.get(path, **asked)
        assert (again.cache[:3], again.body) == ("hit", stored[path].body)
    assert "login=1" not in (await new.get("/members")).text
    assert (await new.get("/page", accept="application/json")).cache.startswith("fwd")

    assert "true" in (await new.get("/new", hx_request="true")).text
    page = await new.get("/new")
    await until(lambda: is_idle(new))
    assert "true" not in page.text and (await old.get("/new")).body == page.body


async def is_idle(node):
    return not (await node.stats())["flights"]


@on_stores("redis")
@pytest.mark.parametrize("version", [released.LAST], indirect=True)
async def test_old_and_new_nodes_share_max_rate(launch, old_environment, origin):
    settings = {"max_rate": "4/d", "origin_timeout": "1s"}
    old, new = await launch(**settings, popen={"env": old_environment}), await launch(**settings)
    turns = enumerate((old, new, old, new, old, new))
    assert [(await node.get(f"/{n}")).status for n, node in turns] == [200] * 4 + [503] * 2
