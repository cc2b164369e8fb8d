"""`swrproxy`. It exits with 0, with 1 if it failed, and with 2 for bad usage or configuration."""

import click

from swrproxy import __version__
from swrproxy.cli import admin, audit, demo, health, serve, warm


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="swrproxy")
def commands() -> None:
    """A stale-while-revalidate reverse proxy for slow origins.

    Start with `swrproxy demo`, or `swrproxy serve --origin URL`.
    """


for _command in (
    *(serve.serve, serve.check, serve.preset, serve.schema, serve.worker, demo.demo),
    *(
        admin.purge,
        admin.refresh,
        admin.explain,
        admin.list_entries,
        admin.stats,
        admin.top,
        admin.advise,
        admin.mode,
        audit.audit,
        health.health,
        warm.warm,
    ),
):
    commands.add_command(_command)


def main() -> None:
    commands(prog_name="swrproxy")
