"""The commands that are clients of the admin listener."""

import os
from pathlib import Path

import click

from swrproxy import limits
from swrproxy.cli import display
from swrproxy.cli.client import Client, with_client
from swrproxy.cli.errors import BadInputError, plain, reporting_bad_input
from swrproxy.config.text import read_bytes


@click.command()
@click.argument("address", metavar="[URL]", required=False)
@click.option("--url", help="The same as URL. A path alone means every host.")
@click.option("--prefix", help="Every URL that starts with this URL or path.")
@click.option("--tag", help="Everything with this tag, from Surrogate-Key or the like.")
@click.option("--route", help="Everything of this route.")
@click.option("--region", help="Everything of this region's routes.")
@click.option("--older-than", metavar="TIME", help="Everything fetched longer ago than this.")
@click.option("--all", is_flag=True, default=None, help="Everything.")
@click.option("--soft", is_flag=True, help="Only make it stale, so that nobody waits.")
@with_client
def purge(client: Client, address: str | None, soft: bool, **selectors: object) -> None:
    """Remove stored copies, on every node."""
    chosen = [
        (name, value) for name, value in (("url", address), *selectors.items()) if value is not None
    ]
    if len(chosen) != 1:
        raise BadInputError(
            "give exactly one of URL, --prefix, --tag, --route, --region, --older-than, --all"
        )
    by, value = chosen[0]
    answer = client.post(
        "/purge", {by: value, "soft": soft} | ({"look": True} if by == "url" else {})
    )
    what = "everything" if by == "all" else f"{by.replace('_', ' ')} {plain(value)}"
    client.print(answer, lambda: display.purge(answer, what))


@click.command()
@click.argument("url")
@with_client
def refresh(client: Client, url: str) -> None:
    """Fetch a URL now, even if its copy is fresh."""
    answer = client.post("/refresh", {"url": url}, patient=True)
    client.print(answer, lambda: click.echo(plain("{url}: {reason} ({status})".format_map(answer))))


@click.command()
@click.argument(
    "new", type=click.Choice(["normal", "offline", "bypass", "pause", "resume"]), required=False
)
@with_client
def mode(client: Client, new: str | None) -> None:
    """Show or set the mode of every node.

    offline serves only stored copies, of any age; bypass caches nothing. pause and resume are for
    background refreshes.
    """
    if new is None:
        answer = client.get("/stats")
        answer = {"mode": answer["mode"], "paused": answer["paused"]}
    else:
        change = {"paused": new == "pause"} if new in ("pause", "resume") else {"mode": new}
        answer = client.post("/mode", change)
    client.print(answer, lambda: click.echo(display.mode(answer)))


@click.command()
@click.argument("url")
@click.option(
    "--header", "-H", "headers", multiple=True, help="A request header, like 'Cookie: a=1'."
)
@click.option(
    "--data", "-d", metavar="TEXT|@FILE", help="The request's body. Give its Content-Type too."
)
@click.option("--method", "-X", help="The request's method.  [default: GET; with --data, POST]")
@with_client
def explain(
    client: Client, url: str, headers: tuple[str, ...], data: str | None, method: str | None
) -> None:
    """Say whether a URL is cached, and if not, why not."""
    query = [("url", url), *(("header", header) for header in headers)]
    query += [("method", method or ("GET" if data is None else "POST"))]
    if data is None:
        answer = client.get("/explain", query)
    else:
        with reporting_bad_input():
            body = read_bytes(Path(data[1:])) if data.startswith("@") else os.fsencode(data)
        answer = client.post_bytes("/explain", query, body)
    client.print(answer, lambda: display.explanation(answer))


@click.command()
@with_client
def stats(client: Client) -> None:
    """Show this node's counts, per route and region."""
    answer = client.get("/stats")
    client.print(answer, lambda: display.stats(answer))


@click.command()
@click.option("--rows", "-n", type=click.IntRange(1, 100), default=10, show_default=True)
@with_client
def top(client: Client, rows: int) -> None:
    """Show the URLs that cost the origin most, and those most often not cached."""
    answer = client.get("/top", [("rows", str(rows))])
    client.print(answer, lambda: display.top(answer))


@click.command("list")
@click.option("--prefix", help="Only URLs that start with this URL or path.")
@click.option("--contains", metavar="TEXT", help="Only URLs with this in them.")
@click.option("--route", help="Only those of this route.")
@click.option("--tag", help="Only those with this tag.")
@click.option("--limit", "-n", type=click.IntRange(1, limits.LISTED), default=50, show_default=True)
@click.option("--after", metavar="NEXT", help="Go on from an earlier page.")
@with_client
def list_entries(client: Client, **options: object) -> None:
    """Show the URLs that this node holds in memory."""
    answer = client.get(
        "/entries", [(name, str(value)) for name, value in options.items() if value]
    )
    client.print(answer, lambda: display.entries(answer))


@click.command()
@with_client
def advise(client: Client) -> None:
    """Say which settings would gain most, by recent traffic. It changes nothing."""
    answer = client.get("/advice")
    client.print(answer, lambda: display.advice(answer["advice"]))
