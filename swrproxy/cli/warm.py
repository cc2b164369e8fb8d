"""`swrproxy warm`."""

import os
import re
import sys
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import click

from swrproxy.cli.client import Client, with_client
from swrproxy.cli.errors import BadInputError, plain, reporting_bad_input
from swrproxy.config import addresses, text
from swrproxy.policy.storage.documents import read_sitemap


@click.command()
@click.argument("urls", nargs=-1)
@click.option(
    "--file",
    "-f",
    "files",
    multiple=True,
    metavar="FILE",
    help="URLs, one on a line; - is standard input.",
)
@click.option(
    "--sitemap",
    "sitemaps",
    multiple=True,
    metavar="URL|PATH|FILE",
    help="A sitemap, or an index of them. A path that is no file is asked of the site.",
)
@click.option(
    "--concurrency", type=click.IntRange(1, 64), default=4, show_default=True, help="URLs at once."
)
@with_client
def warm(
    client: Client,
    urls: tuple[str, ...],
    files: tuple[str, ...],
    sitemaps: tuple[str, ...],
    concurrency: int,
) -> None:
    """Fill the cache with URLs that are not fresh in it."""
    wanted = list(urls)
    with reporting_bad_input():
        for name in files:
            data = sys.stdin.buffer.read() if name == "-" else text.read_bytes(Path(name))
            wanted += read_list(data, name)
        for name in sitemaps:
            wanted += _from_sitemap(client, name)
    if not wanted:
        raise BadInputError("there is nothing to warm: give URLs, --file or --sitemap")
    results = _fill(client, list(dict.fromkeys(wanted)), concurrency)
    failures = [result for result in results if "error" in result]

    def show() -> None:
        for failure in failures:
            click.echo(plain(f"{failure['url']}: {failure['error']}"), err=True)
        click.echo(f"{len(results) - len(failures)} warm, {len(failures)} failed")

    client.print({"results": results}, show)
    sys.exit(1 if failures else 0)


def read_list(data: bytes, name: str) -> list[str]:
    """URLs or paths, one on a line. Blank lines and lines that start with # are skipped."""
    urls, problems = [], []
    decoded = text.decode(data, name, lambda listed: re.sub(r"(?m)^\s*#.*", "", listed))
    for number, line in enumerate(decoded.split("\n"), 1):
        url = line.strip().strip("\ufeff\u200b").strip()
        url = url[1:-1] if len(url) > 1 and url[0] == url[-1] == '"' else url
        if not url or url.startswith("#"):
            continue
        try:
            if not text.is_visible(url):
                raise ValueError("holds a tab or an invisible character; write one URL on a line")
            urls.append(url if url.startswith("/") else str(addresses.url(url)))
        except ValueError as error:
            problems.append(f"{name}: line {number}: {error}")
    if problems:
        raise text.ConfigError(*problems[:20])
    return urls


def _from_sitemap(client: Client, name: str) -> list[str]:
    """The proxy fetches a sitemap through its route, so no other host is ever asked."""
    pages: list[str] = []
    further = [name]
    if "://" not in name and (os.path.exists(name) or not name.startswith("/")):
        try:
            pages, further = read_sitemap(text.read_bytes(Path(name)))
        except ValueError as error:
            raise text.ConfigError(f"{name}: is not a sitemap: {error}") from None
    for url in further:
        pages += client.get("/sitemap", [("url", url)], patient=True)["urls"]
    return pages


def _fill(client: Client, urls: list[str], concurrency: int) -> list[dict[str, Any]]:
    from rich.console import Console
    from rich.progress import track

    console, pool = Console(stderr=True), ThreadPoolExecutor(concurrency)
    try:
        calls = [
            pool.submit(client.post, "/warm", {"urls": [url], "wait": True}, patient=True)
            for url in urls
        ]
        for call in track(
            as_completed(calls),
            "Warming",
            len(calls),
            console=console,
            disable=not console.is_terminal,
        ):
            call.result()
        return [call.result()["results"][0] for call in calls]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
