"""The least that Python can do: aiohttp's server, and one get from a store."""

import asyncio
import sqlite3
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import uvloop
from aiohttp import web
from pymemcache.client.base import PooledClient
from redis.asyncio import Redis

from bench.origin import body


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
    protocol = web.Server(await from_store(url), access_log=None)
    await asyncio.get_running_loop().create_server(protocol, "127.0.0.1", port)
    await asyncio.Event().wait()


if __name__ == "__main__":
    uvloop.run(main(int(sys.argv[1]), sys.argv[2]))
