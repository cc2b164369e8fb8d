"""The admin listener's longer answers, laid out for people."""

import shutil
import textwrap
from collections.abc import Iterable, Iterator
from typing import Any

import click

from swrproxy.cli.errors import plain
from swrproxy.config.units import spoken

_LABEL_WIDTH = 14
_COUNTS = ("hit", "stale", "miss", "collapsed", "accepted", "pass", "error")


def mode(answer: dict[str, Any]) -> str:
    return f"Mode: {answer['mode']}" + ("; refreshes are paused" if answer["paused"] else "")


def purge(answer: dict[str, Any], what: str) -> None:
    click.echo(f"{'Made stale' if answer['soft'] else 'Purged'}: {what}")
    if "held" in answer:
        click.echo(f"This node held {'a' if answer['held'] else 'no'} copy of it.")
        for url in answer["near"]:
            click.echo(f"Still cached, in case you meant it: {plain(url)}")


def top(answer: dict[str, Any]) -> None:
    for title, name in (("Most origin time", "costly"), ("\nMost often not cached", "not_cached")):
        click.secho(title, bold=True)
        click.echo(
            f"{'seconds':>9}{'requests':>10}  {'reason':<22}URL" if answer[name] else "None lately."
        )
        for row in answer[name]:
            figures = f"{row['origin_seconds']:9.2f}{row['requests']:10}"
            click.echo(f"{figures}  {row['reason']:<22}{plain(_with_gaps(row['url']))}")


def entries(answer: dict[str, Any]) -> None:
    if answer["entries"]:
        click.secho(
            f"{'state':<8}{'status':>6}{'age (s)':>9}{'bytes':>12}{'copies':>8}  URL", bold=True
        )
    for row in answer["entries"]:
        click.echo(
            plain("{state:<8}{status:6}{age:9.0f}{bytes!s:>12}{copies:8}  {url}".format_map(row))
        )
    if answer["next"]:
        click.echo(f"For more, add --after {answer['next']}")
    elif not answer["entries"]:
        click.echo("Nothing like that is in this node's memory.")


def _with_gaps(url: str) -> str:
    """The values of its parameters are not kept."""
    place, mark, query = url.partition("?")
    return place + mark + query.replace("=", "=...")


def advice(found: list[dict[str, Any]]) -> None:
    if not found:
        click.echo(
            "No advice from the last minutes' traffic. `swrproxy top` lists what was not cached."
        )
    for number, each in enumerate(found, 1):
        click.secho(f"{number}. {plain(each['title'])}", bold=True)
        said = (
            ("Evidence", each["evidence"]),
            ("Remedy", each.get("remedy")),
            ("Effect", each.get("effect")),
            ("Risk", each["risk"]),
        )
        _labelled((label, text) for label, text in said if text)
        if each.get("command"):
            click.echo("Run".ljust(_LABEL_WIDTH) + plain(each["command"]))
        pasted = "".join(f"    {plain(line)}\n" for line in each["toml"].splitlines())
        click.echo(pasted and "\n" + pasted)


def explanation(facts: dict[str, Any]) -> None:
    _labelled(_explanation(facts))


def _labelled(texts: Iterable[tuple[str, str]]) -> None:
    width = max(min(shutil.get_terminal_size().columns, 100) - _LABEL_WIDTH, 40)
    for label, text in texts:
        lines = textwrap.wrap(plain(text), width, break_long_words=False, break_on_hyphens=False)
        click.echo(label.ljust(_LABEL_WIDTH) + ("\n" + " " * _LABEL_WIDTH).join(lines))


def _explanation(facts: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "URL", facts["url"]
    if "accept" in facts:
        yield "Asked with", f"Accept: {facts['accept']}"
    yield "State", facts["state"] + (", being fetched" if facts.get("fetching") else "")
    yield from _because("Why", facts)
    for label, name in (("Credentials", "credentials"), ("Bypassed by", "bypassed_by")):
        if name in facts:
            yield label, ", ".join(facts[name])
    for other in facts.get("with_credentials", ()):
        if other["reason"] != facts.get("reason"):
            yield from _because("Other clients", other)
    if "route" in facts:
        region = f" (region {facts['region']})" if facts["region"] else ""
        yield "Route", f"{facts['route']}{region} -> {', '.join(facts['origin'])}"
    if "fresh_for" in facts:
        yield (
            "Copy",
            f"status {facts['status']}, {facts['bytes']} bytes, {spoken(facts['age'])} old",
        )
        times = (facts[name] for name in ("fresh_for", "served_stale_for", "served_on_error_for"))
        yield (
            "Time left",
            "fresh {}; served at once {}; served on error {}".format(*map(spoken, times)),
        )
        yield "Lifetime", f"set by {facts['lifetime_set_by']}"
    if "on_disk" in facts:
        yield "On disk", f"{facts['on_disk']} of its {facts['bytes']} bytes"
    if facts.get("forms"):
        yield (
            "Compressed",
            ", ".join(f"{name} {size} bytes" for name, size in facts["forms"].items()),
        )
    if facts.get("tags"):
        yield "Tags", " ".join(facts["tags"])
    if "vary" in facts:
        yield "Variants", f"{facts['variants']}, by {', '.join(facts['vary'])}"
    if last := facts.get("last_outcome"):
        status = f", status {last['status']}" if last["status"] else ""
        yield ("Last fetch", f"{last['reason']}{status}, {spoken(last['seconds_ago'])} ago")
        if "fault" in last:
            yield "Fault", last["fault"]
    for label, name in (("Key", "key"), ("Store key", "store_key")):
        if name in facts:
            yield label, facts[name]


def _because(label: str, said: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield label, said["why"]
    if said.get("advice"):
        yield "To change it", said["advice"]


def stats(answer: dict[str, Any]) -> None:
    regions = {f"region {name}": row for name, row in answer["regions"].items()}
    named = (*answer["routes"].items(), *regions.items(), ("total", answer["total"]))
    headings = ["202" if name == "accepted" else name for name in _COUNTS]
    rows = [["route", "cached", *headings, "origin wait", "time saved"]]
    rows += [[plain(name), *_cells(counts)] for name, counts in named]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *cells in rows:
        click.echo("  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]))
    click.echo("\n".join(("", *map(plain, _state(answer)))))


def _cells(counts: dict[str, Any]) -> list[str]:
    ratio, asked = counts["hit_ratio"], counts["origin_requests"]
    return [
        "-" if ratio is None else f"{ratio:.1%}",
        *(str(counts[name]) for name in _COUNTS),
        f"{counts['origin_seconds'] / asked:.2f}s" if asked else "-",
        f"{counts['origin_seconds_saved']:.0f}s",
    ]


def _state(answer: dict[str, Any]) -> Iterator[str]:
    if waits := answer.get("waits"):
        causes = ", ".join(f"{row['count']} {row['cause']}" for row in waits)
        yield f"Waited: {answer['total']['wait_ratio']:.1%} ({causes})"
    if (age := answer["total"].get("mean_age")) is not None:
        yield f"Mean age of the copies served: {spoken(age)}"
    yield mode(answer)
    memory = answer["memory"]
    size = f"{memory['bytes'] / 2**20:.1f} of {memory['limit'] / 2**20:.0f} MiB"
    yield f"Memory: {size}, {memory['entries']} items (workers: {answer['workers']})"
    if disk := answer.get("disk"):
        size = f"{disk['bytes'] / 2**20:.0f} of {disk['limit'] / 2**20:.0f} MiB"
        yield f"Disk: {size}, {disk['slices']} slices, {disk['errors']} errors"
    yield f"Hit lane: {answer.get('lane', 'python')}"
    for kind, parts in (("Store", answer["stores"]), ("Origin", answer["origins"])):
        for name, part in parts.items():
            yield f"{kind} {name}: {'up' if part['up'] else 'DOWN'}"
    if queue := answer["queue"]:
        yield f"Queue: {sum(queue['depth'].values())} jobs, {len(queue['workers'])} workers"
        for worker in queue["workers"]:
            yield f"  {worker['name']}: {', '.join(worker['jobs']) or 'idle'}"
    for row in answer["not_cached"][:5]:
        yield f"Not cached so far: {row['count']} for {row['reason']}. {row['why']}"
