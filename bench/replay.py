"""Replays a list of requests against the classes that evict, of whichever release is on the path.

It reads the requests as JSON, each a key, a size and a cost, and prints a list of 0 and 1 for the
misses and hits of each class. Its clock moves 50 ms for each request, so every run is the same.
"""

import asyncio
import json
import sys
import time
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

from swrproxy.disk import index
from swrproxy.disk.folder import Folder
from swrproxy.stores import contract, sqlite
from swrproxy.stores.bounded import Bounded

Requests = list[tuple[int, int, float]]
_STEP, _TIDY_EVERY = 0.05, 20
clock = SimpleNamespace(now=0.0, time=lambda: clock.now, monotonic=time.monotonic, sleep=time.sleep)


def worth(size: int, cost: float) -> tuple[float, ...]:
    """The last argument of a write, which releases that know no cost do not take."""
    return (contract.worth_of(cost, size),) if hasattr(contract, "worth_of") else ()


def in_memory(requests: Requests, capacity: int) -> list[int]:
    table, hits = Bounded(capacity), []
    for key, size, cost in requests:
        hits.append(table.get(key) or 0)
        if not hits[-1]:
            table.put(key, 1, size, *worth(size, cost))
    return hits


async def in_sqlite(requests: Requests, capacity: int, home: Path) -> list[int]:
    store, hits = sqlite.SqliteStore(f"{home}/store.db", capacity), []
    for key, size, cost in requests:
        clock.now += _STEP
        hits.append(int(await store.get([str(key)]) != [None]))
        if not hits[-1]:
            await store.set(str(key), bytes(size), 1e9, *worth(size, cost))
    await store.close()
    return hits


def in_slices(requests: Requests, capacity: int, home: Path) -> list[int]:
    hits, used = [], list[str]()
    with closing(Folder(home, capacity)) as folder:
        for number, (key, size, cost) in enumerate(requests):
            clock.now += _STEP
            hits.append(folder.count([name := f"{key:032x}-0"]))
            if hits[-1]:
                used.append(name)
            elif claim := folder.claim(name, size):
                claim.write(bytes(size))
                folder.finish(claim, *worth(size, cost))
            if number % _TIDY_EVERY == 0:
                folder.tidy(dict.fromkeys(used))
                used.clear()
    return hits


if __name__ == "__main__":
    sqlite.time = index.time = clock
    capacity, home, requests = int(sys.argv[1]), Path(sys.argv[2]), json.load(sys.stdin)
    results = {
        "memory": in_memory(requests, capacity),
        "SQLite": asyncio.run(in_sqlite(requests, capacity, home)),
        "slices": in_slices(requests, capacity, home),
    }
    json.dump(results, sys.stdout)
