"""`swrproxy audit`."""

import asyncio
import json
import os
import re
import sys
import textwrap
from ipaddress import ip_address
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from swrproxy import limits
from swrproxy.cli.errors import BadInputError, CommandError, plain, reporting_bad_input
from swrproxy.config import addresses, presets
from swrproxy.config.addresses import Url
from swrproxy.config.build import build
from swrproxy.config.source import Source
from swrproxy.policy.requests.credentials import is_routine
from swrproxy.policy.syntax.fields import HOP_BY_HOP, combine, typed

if TYPE_CHECKING:
    from swrproxy.audit.run import Audit

_FROM_ANY_BROWSER = re.compile(
    rb"accept(?:-(?:encoding|language))?|cache-control|pragma|referer|origin|priority|dnt|"
    rb"upgrade-insecure-requests"
).fullmatch
_HEADINGS = {
    "wrong": "Wrong pages, with {}",
    "matters": "What changes a page",
    "costs": "What costs hits",
    "form": "Forms and sessions",
    "unknown": "What could not be told",
}


@click.command()
@click.argument("urls", metavar="URL...", nargs=-1, required=True)
@click.option(
    "--header",
    "-H",
    "headers",
    multiple=True,
    help="A member's credential, like 'Cookie: session=...'; the site's public 'Host: ...'; or "
    "your office's address, as 'X-Forwarded-For: ...'.",
)
@click.option("--preset", type=click.Choice(presets.NAMES), help="Judge this preset.")
@click.option("--config", "-c", "path", metavar="FILE", help="Judge this configuration.")
@click.option("--toml", "as_toml", is_flag=True, help="Print only the configuration.")
@click.option("--json", "as_json", is_flag=True, help="Print everything as JSON.")
@click.option(
    "--pages",
    type=click.IntRange(1, 200),
    default=limits.AUDIT_PAGES,
    show_default=True,
    help="Pages to sample, beside a few assets.",
)
@click.option(
    "--rate",
    type=click.IntRange(1, 10_000),
    default=limits.AUDIT_RATE,
    show_default=True,
    help="Requests a second, at most.",
)
@click.option(
    "--time",
    "seconds",
    type=click.IntRange(1, 86_400),
    help=f"Seconds, at most.  [default: {limits.AUDIT_SLOW_TIME}]",
)
def audit(
    urls: tuple[str, ...],
    headers: tuple[str, ...],
    preset: str | None,
    path: str | None,
    as_toml: bool,
    as_json: bool,
    **bounds: int,
) -> None:
    """Find out by experiment how an origin behaves, and write its configuration.

    It sends GETs to the origin of these URLs, and to nothing else. With --config or --preset, it
    exits with 1 if that would serve a wrong page, or if the trials could not be finished.
    """
    from swrproxy.audit.run import INTERRUPTED, Audit, AuditError, Plan

    if (preset and path) or (as_toml and as_json):
        raise BadInputError("give --preset or --config, and --toml or --json, not both")
    try:
        credential = combine(typed(os.fsencode(line)) for line in headers)
        if address := credential.pop(b"x-forwarded-for", None):
            ip_address(address.decode("latin-1"))
        if common := next(filter(_is_everybodys, credential), None):
            raise ValueError(f"{common.decode().title()} is no credential; leave it out of -H")
        targets = _on_one_server(urls)
        host = credential.pop(b"host", b"").decode("latin-1")
        site = addresses.url(f"{targets[0].scheme}://{host}") if host else None
    except ValueError as error:
        raise BadInputError(str(error)) from None
    with reporting_bad_input():
        config = build(Source(Path(path)).read()) if path else None
        run = Audit(Plan(targets, credential, site, preset, config, address=address, **bounds))
    _ask(run)
    try:
        report = run.report()
    except AuditError as error:
        raise CommandError(str(error)) from None
    is_cut_short = run.record.stopped not in ("", INTERRUPTED)
    fails = bool(preset or path) and (report["serves_wrong_pages"] or is_cut_short)
    if as_toml:
        wrong = ["Wrong pages were found."] if fails and report["serves_wrong_pages"] else []
        for warning in (*wrong, *report["warnings"]):
            click.echo(f"swrproxy: {plain(warning)}", err=True)
    if as_toml or as_json:
        click.echo(report["toml"].rstrip() if as_toml else json.dumps(report, indent=2))
    else:
        _show(report, path or (f"the {preset} preset" if preset else "a route that has no preset"))
    sys.exit(1 if fails else 130 if run.record.stopped == INTERRUPTED else 0)


def _is_everybodys(name: bytes) -> bool:
    """As a credential in the configuration, it would make a member of every visitor."""
    return bool(name in HOP_BY_HOP or _FROM_ANY_BROWSER(name) or is_routine(name))


def _on_one_server(texts: tuple[str, ...]) -> list[Url]:
    if not all(re.match(r"(?i)https?://|/", text) for text in texts):  # it may be a credential
        raise ValueError("give URLs that start with http:// or https://, and a header with -H")
    first = addresses.url(texts[0])
    urls = [addresses.url(first.server + text if text[:1] == "/" else text) for text in texts]
    if any(url.server != first.server for url in urls):
        raise ValueError(f"every URL must be on {first.server}")
    return urls


def _ask(run: "Audit") -> None:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        bar, record = progress.add_task("Looking for pages", total=None), run.record

        def advance() -> None:
            done, words = max(0, len(record.pages) - 1), f"{run.asker.count} requests"
            progress.update(bar, description=words, completed=done, total=record.planned or None)

        asyncio.run(run.ask_until_interrupted(advance))


def _show(report: dict[str, Any], on_trial: str) -> None:
    known_as = f", as {report['site']}" * (report["site"] != report["origin"])
    click.echo(
        plain("Asked {origin}{0}: {requests} requests, {pages} URLs.".format(known_as, **report))
    )
    if report["finished"] and not report["serves_wrong_pages"]:
        click.secho(plain(f"No wrong page was found in these trials, with {on_trial}."), fg="green")
    for kind, heading in _HEADINGS.items():
        if found := [each for each in report["findings"] if each["kind"] == kind]:
            colour = "red" if kind == "wrong" else None
            click.secho("\n" + plain(heading.format(on_trial)), bold=True, fg=colour)
        for each in found:
            click.echo(f"- {plain(each['title'])}")
            click.echo(
                textwrap.fill(
                    plain(each["evidence"]),
                    100,
                    initial_indent="  ",
                    subsequent_indent="  ",
                    break_on_hyphens=False,
                )
            )
    stored = "{stored} of the {pages} URLs".format_map(report)
    click.secho(
        f"\nThis stores {stored} on a first visit, and gave no wrong page in the replay:", bold=True
    )
    click.echo("\n" + textwrap.indent(report["toml"], "    "), nl=False)
