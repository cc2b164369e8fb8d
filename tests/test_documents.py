"""The docs and deploy/ say only what is so."""

import json
import os
import re
import shlex
import subprocess
import tomllib
from dataclasses import fields
from pathlib import Path

import jsonschema
import pytest
import yaml

from swrproxy import __version__
from swrproxy.cli.main import commands
from swrproxy.cli.serve import FLAGS
from swrproxy.config.schema import schema
from swrproxy.config.settings import (
    SECTIONS,
    AuthSettings,
    BypassSettings,
    KeySettings,
    NotWritesSettings,
    OriginAuthSettings,
    RouteSettings,
)
from swrproxy.policy.reasons import Reason
from swrproxy.telemetry.metrics import METRICS
from tests.harness import on_stores
from tests.harness.nodes import Process, config_of, run, toml
from tests.harness.servers import need

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]


def read(name):
    return (ROOT / name).read_text("utf-8")


def examples():
    yield read("config.example.toml")
    yield next(yaml.safe_load_all(read("deploy/kubernetes.yaml")))["data"]["config.toml"]
    for page in sorted(PAGES):
        yield from re.findall(r"(?s)```toml\n(.*?)```", read(page))


@pytest.mark.parametrize("text", list(examples()), ids=range(len(list(examples()))))
def test_every_example_loads_and_fits_the_schema(text):
    assert config_of(text).routes
    jsonschema.validate(tomllib.loads(text), schema())


@pytest.mark.parametrize("route", [{"tll": 1}, {"on_miss": "later"}, {"key": {"sort_query": 1}}])
def test_schema_refuses_mistakes(route):
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"route": [route]}, schema())


def test_schema_file_is_current():
    assert json.loads(read("docs/config.schema.json")) == schema()


def test_every_setting_is_documented_with_its_default():
    page = read("docs/configuration.md")
    for section in (
        *SECTIONS.values(),
        RouteSettings,
        KeySettings,
        BypassSettings,
        NotWritesSettings,
        OriginAuthSettings,
        AuthSettings,
    ):
        for field in fields(section):
            default = field.metadata["default"]
            assert f"| `{field.name}` | " + (
                "" if default is None else f"`{toml(default)}`"
            ) in page.replace("| |", "|  |")


def test_every_flag_command_reason_and_metric_is_documented():
    for usage, _, _ in FLAGS:
        flag = usage.split()[0]
        assert f"`--{flag}`" in read("docs/configuration.md")
    operations = read("docs/operations.md")
    assert not [name for name in commands.commands if f"`swrproxy {name}" not in operations]
    assert not [name for name in METRICS if f"`{name}`" not in operations]
    assert not [reason for reason in Reason if f"`{reason}`" not in read("docs/caching.md")]


def documented_commands():
    """The tutorial has a test of its own."""
    texts = (read(page).replace("\\\n", "") for page in PAGES if page.name != "tutorial.md")
    blocks = (block for text in texts for block in re.findall(r"(?s)```sh\n(.*?)```", text))
    return sorted({line for block in blocks for line in re.findall(r"(?m)^swrproxy .*", block)})


@pytest.mark.long
@pytest.mark.parametrize("line", documented_commands())
async def test_documented_command_runs(line, start, nodes, origin, redis, tmp_path):
    """Only its addresses and its folder are changed, to those of the test."""
    sitemap = "<urlset><url><loc>http://site.test/a</loc></url></urlset>"
    origin.script(lambda e: e.reply(sitemap if "sitemap" in e.target else "<p>A page</p>"))
    proxy = await start(routes=[{"name": "reports"}])
    (tmp_path / "swrproxy.toml").write_text(f'[[route]]\norigin = "{origin.url}"\n')
    (tmp_path / "urls.txt").write_text("/a\n")
    for pattern, own in {
        r"http://127.0.0.1:[39]000": origin.url,
        "redis://127.0.0.1:6379": redis.url,
        "(/var/|~/.)cache/swrproxy": str(tmp_path / "disk"),
        " > .*": "",
    }.items():
        line = re.sub(pattern, own, line)
    _, command, *flags = shlex.split(line, comments=True)
    environment = os.environ | {
        "SWRPROXY_ADMIN": f"127.0.0.1:{proxy.admin_port}",
        "SWRPROXY_LISTEN": "127.0.0.1:0",
        "SWRPROXY_ADMIN_LISTEN": "off",
    }
    if command == "serve":
        node = await nodes(Process).start(None, command, *flags, env=environment, cwd=tmp_path)
        assert (await node.get()).text == "<p>A page</p>"
    else:
        done = await run(command, *flags, env=environment, cwd=tmp_path)
        assert done.returncode == 0 and done.stdout, done.stderr


def test_every_link_leads_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", read(page)):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", read(target))
                assert anchor in [
                    re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
                ]


@on_stores("redis")
async def test_every_metric_named_in_deploy_exists(start, clock):
    proxy = await start(
        refresh="queue", routes=[{}, {"path": "/down", "origin": "http://127.0.0.1:1"}]
    )
    for target in ("/", "/", "/down"):
        await proxy.fill(target)
        clock.advance(61)
    served = set(re.findall(r"(?m)^swrproxy_\w+", (await proxy.admin("/metrics")).text))
    named = {
        name for path in ROOT.glob("deploy/*") for name in re.findall(r"swrproxy_\w+", read(path))
    }
    assert len(named) > 10
    assert named <= served


def test_promtool_accepts_the_alerts_and_the_dashboards_queries(tmp_path):
    queries = [
        t["expr"]
        for panel in json.loads(read("deploy/grafana.json"))["panels"]
        for t in panel["targets"]
    ]
    rules = [
        {"record": f"q{n}", "expr": query.replace("$__rate_interval", "5m")}
        for n, query in enumerate(queries)
    ]
    (path := tmp_path / "rules.yaml").write_text(
        json.dumps({"groups": [{"name": "q", "rules": rules}]})
    )
    command = (need("promtool"), "check", "rules", ROOT / "deploy/alerts.yaml", path)
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_compose_settings_are_ones_that_serve_takes():
    environment = yaml.safe_load(read("deploy/compose.yaml"))["services"]["proxy"]["environment"]
    assert set(environment) <= {option.envvar for option in commands.commands["serve"].params}


def test_every_documented_container_is_given_time_to_drain():
    drain = config_of(read("config.example.toml")).server.shutdown_timeout
    commands = [line for page in PAGES for line in re.findall(r"docker run .*", read(page))]
    waits = [re.search(r"--stop-timeout (\d+)", line)[1] for line in commands]
    waits += re.findall(r"stop_grace_period: (\d+)s", read("deploy/compose.yaml"))
    assert len(waits) > 2 and all(int(wait) > drain for wait in waits)


def test_deploy_names_the_image_of_this_version():
    texts = [read(path) for path in (*ROOT.glob("deploy/*"), *PAGES)]
    assert {tag for text in texts for tag in re.findall(r"swrproxy:(\d[\d.]*)", text)} == {
        __version__
    }
