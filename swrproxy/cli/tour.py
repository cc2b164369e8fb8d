"""The demo's slow origin, and the requests that show what the proxy makes of it."""

import asyncio
import itertools
import os
import socket
import time
from contextlib import suppress

import aiohttp
import click
from aiohttp import web

from swrproxy.app.worker import App
from swrproxy.config.addresses import Address
from swrproxy.config.build import build
from swrproxy.config.source import Document
from swrproxy.processes import runtime
from swrproxy.telemetry.log import Log

_ORIGIN_TIME = 3
_TTL = 4
_CONFIG = """
[defaults]
origin = "{origin}"
ttl = "{ttl}s"
stale_while_revalidate = "30d"

[[route]]
name = "reports"

[[route]]
name = "news"
path = "/news"
keep_fresh = "2/s"

[[route]]
name = "prices"
path = "/prices"
stale_while_revalidate = 0
stale_if_error = "30d"
max_wait = "200ms"

[[route]]
name = "exports"
path = "/export"
on_miss = "accept"

[[route]]
name = "search"
path = "/search"
post = "cache"
ttl = "1m"
"""


async def run(
    origin_socket: socket.socket, public: socket.socket, admin: socket.socket, once: bool
) -> None:
    signals = runtime.Signals()
    origin = await _start_origin(origin_socket)
    text = _CONFIG.format(origin=_url(origin_socket), ttl=_TTL)
    with open(os.devnull, "wb") as nowhere:
        log = Log("off", events=nowhere.fileno())
        app = App(build(Document("demo", ".", text, {})), log, public)
        await app.serve(admin)
        showing = asyncio.create_task(_show(_url(origin_socket), _url(public), _url(admin), once))
        showing.add_done_callback(lambda task: signals.stop.set() if once else None)
        await signals.stop.wait()
        showing.cancel()
        await app.close()
        await origin.cleanup()
        log.close()
    with suppress(asyncio.CancelledError):
        await showing


async def run_origin(bound: socket.socket) -> None:
    signals, origin = runtime.Signals(), await _start_origin(bound)
    click.echo(f"The origin at {_url(bound)} takes {_ORIGIN_TIME} s for every answer.")
    await signals.stop.wait()
    await origin.cleanup()


def _url(bound: socket.socket) -> str:
    return f"http://{Address(*bound.getsockname()[:2]).reachable}"


async def _start_origin(bound: socket.socket) -> web.ServerRunner:
    numbers = itertools.count(1)

    async def answer(request: web.BaseRequest) -> web.Response:
        number = next(numbers)
        await asyncio.sleep(_ORIGIN_TIME)
        headers = (
            {"Set-Cookie": f"visitor={number}; Path=/account"} if request.path == "/account" else {}
        )
        return web.Response(
            text=f"answer {number}, made at {time.strftime('%X')}\n", headers=headers
        )

    origin = web.ServerRunner(web.Server(answer, access_log=None), shutdown_timeout=0.1)
    await origin.setup()
    await web.SockSite(origin, bound).start()
    return origin


class _Visitor:
    """Shows each answer, and keeps the waits for the pages that it had asked for before."""

    def __init__(self, session: aiohttp.ClientSession, proxy: str) -> None:
        self._session, self._proxy, self._seen = session, proxy, set[str]()
        self.later_waits: list[float] = []

    async def ask(self, title: str, *paths: str, body: str | None = None) -> None:
        click.secho(title, bold=True)
        click.echo("".join(await asyncio.gather(*(self._get(path, body) for path in paths))))

    async def _get(self, path: str, body: str | None) -> str:
        began, method = time.monotonic(), "POST" if body else "GET"
        async with self._session.request(method, self._proxy + path, data=body) as response:
            text = (await response.text()).strip()
        asked, seconds = " ".join(filter(None, (method, path, body))), time.monotonic() - began
        if asked in self._seen:
            self.later_waits.append(seconds)
        self._seen.add(asked)
        took = click.style(f"{seconds * 1000:,.1f} ms", fg="cyan")
        return (
            f"  {asked} -> {response.status} in {took}: {text}\n"
            f"  Cache-Status: {response.headers['Cache-Status']}\n"
        )


async def _show(origin: str, proxy: str, admin: str, once: bool) -> None:
    click.echo(f"The origin at {origin} takes {_ORIGIN_TIME} s for every answer.")
    click.echo(f"swrproxy at {proxy} keeps its answers fresh for {_TTL} s.\n")
    async with aiohttp.ClientSession() as session:
        visitor = _Visitor(session, proxy)
        ask = visitor.ask
        await ask("The first visitor of each page waits.", "/report", "/prices", "/news")
        stale_at = time.monotonic() + _TTL + 0.1
        await ask("A hit: the next one does not.", "/report", "/news")
        await ask('With post = "cache", a body is part of the key.', "/search", body="q=tea")
        await ask("The same POST is a hit.", "/search", body="q=tea")
        await asyncio.sleep(stale_at - time.monotonic())
        await ask("The copy has expired. It is served at once, and refreshed.", "/report")
        await ask('With max_wait = "200ms", the origin has that long to do better.', "/prices")
        await ask('A 202: with on_miss = "accept", not even the first request waits.', "/export")
        await asyncio.sleep(_ORIGIN_TIME + 1)
        await ask("Those fetches have finished in the background.", "/report", "/prices", "/export")
        await ask("With keep_fresh, this page was renewed before anybody asked.", "/news")
    waits = visitor.later_waits
    click.secho(
        f"Nobody waits twice: {len(waits)} requests were for a page that had been asked for "
        f"before,\nand the slowest took {max(waits) * 1000:,.0f} ms. "
        f"The origin takes {_ORIGIN_TIME * 1000:,} ms.\n",
        bold=True,
    )
    if not once:
        click.secho("Still serving; Ctrl-C stops it. Try:", bold=True)
        click.echo(f"  {admin}/  (the dashboard)")
        click.echo(f"  {proxy}/export/big  (in a browser: a page that waits)")
        click.echo(f"  curl -i {proxy}/anything")
        click.echo(f"  curl -i {proxy}/account && swrproxy explain /account --admin {admin}")
