"""The commands that read a configuration."""

import asyncio
import json
import os
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import click

from swrproxy.cli.errors import BadInputError, CommandError, plain, reporting_bad_input
from swrproxy.config import presets, units
from swrproxy.config.build import build
from swrproxy.config.conflicts import warnings
from swrproxy.config.schema import schema as config_schema
from swrproxy.config.settings import Config, RouteSettings
from swrproxy.config.source import Document, Source

F = TypeVar("F", bound=Callable[..., Any])

DEFAULT_PATH = Path("/etc/swrproxy/config.toml")
# A flag, the setting that it stands for, and its help.
FLAGS = (
    ("origin URL", "route.origin", "The origin, in place of a file. Commas list several."),
    (f"preset {'|'.join(presets.NAMES)}", "defaults.preset", "Settings for a kind of application."),
    ("preserve-host", "defaults.preserve_host", "Send the client's Host to the origin."),
    ("compress", "defaults.compress", "Send stored answers with Brotli or gzip."),
    ("post pass|cache|graphql", "defaults.post", "Whether POSTs are cached.  [default: pass]"),
    ("purge-from CIDRS", "server.purge_from", "Who may send PURGE and BAN. Commas list several."),
    ("listen ADDRESS", "server.listen", "Where clients connect.  [default: 127.0.0.1:8080]"),
    ("http2", "server.http2", "Also speak HTTP/2 to clients."),
    ("ttl TIME", "defaults.ttl", "Lifetime when the origin states none.  [default: 60s]"),
    ("stale-while-revalidate TIME", "defaults.stale_while_revalidate", "[default: 10m]"),
    ("stale-if-error TIME", "defaults.stale_if_error", "[default: 1h]"),
    ("max-wait TIME", "defaults.max_wait", "The longest wait while there is an old copy."),
    ("keep-fresh RATE", "defaults.keep_fresh", "Spare refreshes for the pages in use, like 600/h."),
    ("sitemap URL", "defaults.sitemap", "Its pages are filled and kept by --keep-fresh."),
    ("on-miss wait|accept", "defaults.on_miss", "accept answers a miss with 202.  [default: wait]"),
    (
        "cookies pass|private|strip",
        "defaults.cookies",
        "strip drops Cookie and Set-Cookie.  [default: pass]",
    ),
    ("store URL", "store.url", "sqlite:///, memcached:// or redis://.  [default: memory://]"),
    ("memory SIZE", "store.memory", "Size of the memory tier.  [default: 256MiB]"),
    ("disk FOLDER", "store.disk", "Keep large answers here; and small ones, with no other store."),
    ("disk-size SIZE", "store.disk_size", "All that is kept there.  [default: 10GiB]"),
    ("workers N|auto", "server.workers", "[default: 1]"),
    ("access-log text|json|off", "server.access_log", "[default: text]"),
    ("admin-listen ADDRESS|off", "admin.listen", "[default: 127.0.0.1:8081]"),
    ("admin-token TOKEN", "admin.token", "Better given as SWRPROXY_ADMIN_TOKEN."),
)


def _configurable(command: F) -> F:
    for usage, setting, words in reversed(FLAGS):
        flag, _, metavar = usage.partition(" ")
        variable = "SWRPROXY_" + flag.upper().replace("-", "_")
        name = setting.replace(".", "__")
        if metavar:
            option = click.option(f"--{flag}", name, metavar=metavar, envvar=variable, help=words)
        else:
            both = f"--{flag}/--no-{flag}"
            option = click.option(both, name, default=None, envvar=variable, help=words)
        command = option(command)
    words = f"The TOML file.  [default: {DEFAULT_PATH}, if it exists]"
    return click.option(
        "--config", "-c", "path", metavar="FILE", envvar="SWRPROXY_CONFIG", help=words
    )(command)


def config_file(given: str | None) -> Path | None:
    if given:
        return Path(given)
    return DEFAULT_PATH if os.path.exists(DEFAULT_PATH) else None


def _load(path: str | None, flags: dict[str, str | None]) -> tuple[Source, Document, Config]:
    overrides = {
        name.replace("__", "."): str(value) for name, value in flags.items() if value is not None
    }
    file = config_file(path)
    if file and "route.origin" in overrides:
        raise BadInputError(
            f"give the origin in {file} or with --origin (SWRPROXY_ORIGIN), not both"
        )
    if not file and "route.origin" not in overrides:
        raise BadInputError(
            "give --origin URL (SWRPROXY_ORIGIN) or --config FILE (SWRPROXY_CONFIG)"
        )
    source = Source(file, overrides)
    with reporting_bad_input():
        document = source.read()
        return source, document, build(document)


@click.command(
    epilog="Each flag is also SWRPROXY_FLAG_NAME in the environment, and wins over the file."
)
@_configurable
def serve(path: str | None, **flags: str | None) -> None:
    """Run the proxy."""
    source, document, config = _load(path, flags)
    from swrproxy.processes import runtime, single, supervisor
    from swrproxy.telemetry.log import Log

    async def supervise(log: Log) -> None:
        await supervisor.Supervisor(document, config, public, admin, log).run(source)

    try:
        public = runtime.bind(config.server.listen)
        admin = runtime.bind(config.admin.listen) if config.admin.listen else None
        main = (
            supervise
            if config.server.workers > 1
            else partial(single.serve, source, config, public, admin)
        )
        runtime.run(main, config.server.access_log)
    except runtime.StartError as error:
        raise CommandError(str(error)) from None


@click.command()
@_configurable
@click.option(
    "--jobs", type=click.IntRange(1, 1024), default=16, show_default=True, help="Jobs at once."
)
def worker(path: str | None, jobs: int, **flags: str | None) -> None:
    """Run the refreshes of routes with refresh = "queue"."""
    source, _, config = _load(path, flags)
    if not any(route.refresh == "queue" for route in config.routes):
        raise BadInputError('no route has refresh = "queue", so a worker would have nothing to do')
    from swrproxy.processes import runtime, single

    runtime.run(partial(single.work, source, config, jobs), config.server.access_log)


@click.command()
@_configurable
@click.argument("file", required=False)
@click.option("--json", "as_json", is_flag=True, help="Print the routes as JSON.")
@click.option("--connect", is_flag=True, help="Also try the store, and send each origin a HEAD.")
def check(
    file: str | None, path: str | None, as_json: bool, connect: bool, **flags: str | None
) -> None:
    """Check a configuration, and list its routes."""
    _, document, config = _load(file or path, flags)
    for warning in warnings(config):
        click.echo(plain(f"{document.name}: warning: {warning}"), err=True)
    found = []
    if connect:
        from swrproxy.cli.connect import findings

        found = asyncio.run(findings(config))
    if as_json:
        places = {"listen": str(config.server.listen), "store": str(config.store.url)}
        tried = {"connect": [finding._asdict() for finding in found]} if connect else {}
        click.echo(json.dumps(places | {"routes": list(map(_as_json, config.routes))} | tried))
    else:
        _list_routes(document, config)
        for finding in found:
            click.echo(
                plain(f"{finding.part}: {'OK' if finding.ok else 'FAILED'}: {finding.words}")
            )
            if finding.mend:
                click.echo(f"  {finding.mend}")
    if not all(finding.ok for finding in found):
        sys.exit(1)


def _list_routes(document: Document, config: Config) -> None:
    click.echo(
        plain(f"{document.name}: OK; listens on {config.server.listen}, store {config.store.url}")
    )
    for route in config.routes:
        name = "" if route.name == route.place else f"{route.name}: "
        origins = ", ".join(map(str, route.origin))
        click.echo(plain(f"  {name}{route.place} -> {origins} ({_summary(route)})"))


def _as_json(route: RouteSettings) -> dict[str, object]:
    shown = [
        "name",
        "host",
        "path",
        "region",
        "cache",
        "ttl",
        "stale_while_revalidate",
        "stale_if_error",
        "on_miss",
    ]
    return {name: getattr(route, name) for name in shown} | {"origin": list(map(str, route.origin))}


def _summary(route: RouteSettings) -> str:
    if not route.cache:
        return "not cached"
    times = map(units.written, (route.ttl, route.stale_while_revalidate, route.stale_if_error))
    on_miss = f", {route.accept_status} on a miss" if route.on_miss == "accept" else ""
    preset = f", preset {route.preset}" if route.preset else ""
    return "fresh {}, stale {}, on error {}".format(*times) + on_miss + preset


@click.command()
@click.argument("name", type=click.Choice(presets.NAMES))
def preset(name: str) -> None:
    """Print a preset: the route settings that it stands for, and why."""
    click.echo(presets.text(name), nl=False)


@click.command()
def schema() -> None:
    """Print the configuration's JSON Schema, for editors."""
    click.echo(json.dumps(config_schema(), indent=2))
