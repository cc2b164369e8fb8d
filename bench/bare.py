"""The least that Python can do: one get from a store, one proxied request, or a fixed answer."""

import asyncio
import sqlite3
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import aiohttp
import httptools
import uvloop
from aiohttp import web
from pymemcache.client.base import PooledClient
from redis.asyncio import Redis

from bench.origin import body

FIXED = b"HTTP/1.1 200 OK\r\nContent-Length: 1024\r\n\r\n" + bytes(1024)


class Floor(asyncio.Protocol):
    """Parses a request as the hit lane does, and sends fixed bytes: no route, key or policy."""

    def connection_made(self, transport) -> None:
        self.transport, self.fields = transport, {}
        self.feed = httptools.HttpRequestParser(
            SimpleNamespace(on_header=self.fields.setdefault)
        ).feed_data

    def data_received(self, data: bytes) -> None:
        self.fields.clear()
        self.feed(data)
        self.transport.write(FIXED)


def proxy(origin: str):
    session = aiohttp.ClientSession(cookie_jar=aiohttp.DummyCookieJar(), auto_decompress=False)

    async def handle(request: web.BaseRequest) -> web.Response:
        async with session.get(origin + request.path_qs, headers=request.headers) as response:
            return web.Response(
                status=response.status, headers=response.headers, body=await response.read()
            )

    return handle


async def from_store(url: str):
    scheme, _, place = url.partition("://")
    pages = {path: body(path) for path in (f"/small/{number}" for number in range(1000))}
    loop, threads, own = (
        asyncio.get_running_loop(),
        ThreadPoolExecutor(1 if scheme == "sqlite" else 4),
        threading.local(),
    )
    if scheme == "redis":
        redis = Redis.from_url(url)
        await redis.mset(pages)
        get = redis.get
    else:
        if scheme == "memcached":
            client = PooledClient(place, no_delay=True, default_noreply=False)
            client.set_many(pages)
            read = client.get
        else:
            with sqlite3.connect(place) as database:
                database.executescript(
                    "PRAGMA journal_mode = WAL; CREATE TABLE page (key PRIMARY KEY, value)"
                )
                database.executemany("INSERT INTO page VALUES (?, ?)", pages.items())

            def read(key: str) -> bytes:
                own.database = getattr(own, "database", None) or sqlite3.connect(place)
                return own.database.execute(
                    "SELECT value FROM page WHERE key = ?", (key,)
                ).fetchone()[0]

        def get(key: str):
            return loop.run_in_executor(threads, read, key)

    async def handle(request: web.BaseRequest) -> web.Response:
        return web.Response(body=await get(request.path), content_type="text/html")

    return handle


async def main(port: int, url: str) -> None:
    protocol = Floor
    if url != "floor":
        handle = proxy(url) if url.startswith("http") else await from_store(url)
        protocol = web.Server(handle, access_log=None)
    await asyncio.get_running_loop().create_server(protocol, "127.0.0.1", port)
    await asyncio.Event().wait()


if __name__ == "__main__":
    uvloop.run(main(int(sys.argv[1]), sys.argv[2]))
