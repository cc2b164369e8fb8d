"""The commands that are clients of the admin listener."""

import shutil
import textwrap
from collections.abc import Iterator
from typing import Any

import click

from swrproxy.cli.client import Client, with_client
from swrproxy.cli.errors import BadInputError, plain


@click.command()
@click.argument("address", metavar="[URL]", required=False)
@click.option("--url", help="The same as URL. A path alone means every host.")
@click.option("--prefix", help="Every URL that starts with this URL or path.")
@click.option("--tag", help="Everything with this Surrogate-Key or Cache-Tag.")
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
    answer = client.post("/purge", {by: value, "soft": soft})
    what = "everything" if by == "all" else f"{by.replace('_', ' ')} {plain(value)}"
    client.print(answer, lambda: click.echo(f"{'Made stale' if soft else 'Purged'}: {what}"))


@click.command()
@click.argument("url")
@with_client
def refresh(client: Client, url: str) -> None:
    """Fetch a URL now, even if its copy is fresh."""
    answer = client.post("/refresh", {"url": url}, patient=True)
    client.print(
        answer,
        lambda: click.echo(plain(f"{answer['url']}: {answer['reason']} ({answer['status']})")),
    )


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
        answer = client.post(
            "/mode", {"paused": new == "pause"} if new in ("pause", "resume") else {"mode": new}
        )
    paused = "; refreshes are paused" if answer["paused"] else ""
    client.print(answer, lambda: click.echo(f"Mode: {answer['mode']}{paused}"))


@click.command()
@click.argument("url")
@click.option(
    "--header", "-H", "headers", multiple=True, help="A request header, like 'Cookie: a=1'."
)
@with_client
def explain(client: Client, url: str, headers: tuple[str, ...]) -> None:
    """Say whether a URL is cached, and if not, why not."""
    answer = client.get("/explain", [("url", url), *(("header", header) for header in headers)])

    def show() -> None:
        width = min(shutil.get_terminal_size().columns, 100) - 14
        for label, text in _explanation(answer):
            lines = textwrap.wrap(
                plain(text), max(width, 40), break_long_words=False, break_on_hyphens=False
            )
            click.echo(f"{label:<14}" + f"\n{'':<14}".join(lines))

    client.print(answer, show)


def _explanation(facts: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "URL", facts["url"]
    yield "State", facts["state"] + (", being fetched" if facts.get("fetching") else "")
    yield from _because("Why", facts)
    for other in facts.get("with_credentials", ()):
        if other["reason"] != facts.get("reason"):
            yield from _because("Other clients", other)
    if "route" in facts:
        region = f" (region {facts['region']})" if facts["region"] else ""
        yield "Route", f"{facts['route']}{region} -> {', '.join(facts['origin'])}"
    if "fresh_for" in facts:
        yield "Copy", f"status {facts['status']}, {facts['bytes']} bytes, {facts['age']:g} s old"
        times = (facts[name] for name in ("fresh_for", "served_stale_for", "served_on_error_for"))
        yield (
            "Time left",
            "fresh {:g} s; served at once {:g} s; served on error {:g} s".format(*times),
        )
        yield "Lifetime", f"set by {facts['lifetime_set_by']}"
    if facts.get("tags"):
        yield "Tags", " ".join(facts["tags"])
    if "vary" in facts:
        yield "Variants", f"{facts['variants']}, by {', '.join(facts['vary'])}"
    if last := facts.get("last_outcome"):
        status = f", status {last['status']}" if last["status"] else ""
        yield (
            "Last fetch",
            f"{last['reason']}{status}, {last['seconds_ago']:g} s ago",
        )
    for label, name in (("Key", "key"), ("Store key", "store_key")):
        if name in facts:
            yield label, facts[name]


def _because(label: str, said: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield label, said["why"]
    if said.get("advice"):
        yield "To change it", said["advice"]


@click.command()
@with_client
def health(client: Client) -> None:
    """Exit with 0 if the proxy is ready. This is the container's health check."""
    answer = client.get("/readyz")
    client.print(
        answer, lambda: click.echo("{status}; mode {mode}; the store is {store}".format_map(answer))
    )


@click.command()
@with_client
def stats(client: Client) -> None:
    """Show this node's counts, per route and region."""
    answer = client.get("/stats")
    client.print(answer, lambda: _show_stats(answer))


def _show_stats(answer: dict[str, Any]) -> None:
    counts = ("hit", "stale", "miss", "collapsed", "accepted", "pass", "error")
    rows = [
        [
            "route",
            "cached",
            *("202" if name == "accepted" else name for name in counts),
            "origin wait",
            "time saved",
        ]
    ]
    regions = {f"region {name}": row for name, row in answer["regions"].items()}
    for name, row in (*answer["routes"].items(), *regions.items(), ("total", answer["total"])):
        ratio = "-" if row["hit_ratio"] is None else f"{row['hit_ratio']:.1%}"
        wait = (
            f"{row['origin_seconds'] / row['origin_requests']:.2f}s"
            if row["origin_requests"]
            else "-"
        )
        rows.append(
            [
                plain(name),
                ratio,
                *(str(row[key]) for key in counts),
                wait,
                f"{row['origin_seconds_saved']:.0f}s",
            ]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *cells in rows:
        click.echo("  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]))
    memory = answer["memory"]
    lines = [
        "",
        f"Mode: {answer['mode']}" + ("; refreshes are paused" if answer["paused"] else ""),
        f"Memory: {memory['bytes'] / 2**20:.1f} of {memory['limit'] / 2**20:.0f} MiB, "
        f"{memory['entries']} items (workers: {answer['workers']})",
    ]
    for kind, parts in (("Store", answer["stores"]), ("Origin", answer["origins"])):
        lines += [
            f"{kind} {name}: {'up' if part['up'] else 'DOWN'}" for name, part in parts.items()
        ]
    if queue := answer["queue"]:
        lines.append(f"Queue: {sum(queue['depth'].values())} jobs, {len(queue['workers'])} workers")
        lines += [
            f"  {worker['name']}: {', '.join(worker['jobs']) or 'idle'}"
            for worker in queue["workers"]
        ]
    lines += [
        f"Not cached so far: {row['count']} for {row['reason']}. {row['why']}"
        for row in answer["not_cached"][:5]
    ]
    click.echo("\n".join(map(plain, lines)))
