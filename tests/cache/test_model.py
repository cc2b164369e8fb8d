"""Random requests, clock steps, origin faults, purges and store faults, over three nodes.

The seed fixes the steps. How they interleave is up to the event loop, and the invariants must hold
for every interleaving.
"""

import asyncio
import gzip
import itertools
import os
import random
import re
from collections import Counter
from dataclasses import dataclass
from urllib.parse import unquote

import brotli
import pytest

from swrproxy.entries.records import LEASES
from swrproxy.stores.contract import StoreError
from tests.harness import seeds
from tests.harness.wire import CutError, until

TTL, WHILE_REVALIDATE, IF_ERROR = 10, 20, 40
PUBLIC = ["/public/1", "/public/2"]
PATHS = [*PUBLIC, *PUBLIC, "/vary", "/personal", "/private", "/sets-cookie", "/search", "/search"]
UNPACK = {"br": brotli.decompress, "gzip": gzip.decompress, "identity": bytes}
FATES = [*["new"] * 6, *["unchanged"] * 4, *["error", "cut"] * 2, "lasting error"]


@dataclass
class Fetch:
    """A request that reached the origin."""

    order: int
    path: str
    go: asyncio.Future
    answered_at: float = 0.0


def page(path, user, language, number):
    """What this client may be shown. Only the number may differ, and only on a shared page."""
    owner = user if path in ("/personal", "/private", "/sets-cookie") else ""
    asked = language if path.startswith(("/vary", "/search")) else ""
    return f"{path} {owner} {asked} {'.' * 3000} {number} end"


class Model:
    def __init__(self, seed, origin, clock, server, nodes):
        self.chance, self.clock, self.server, self.nodes = random.Random(seed), clock, server, nodes
        self.order = itertools.count(1)
        self.fetches, self.clients, self.faults = {}, [], []
        self.purged = {node: Counter() for node in nodes}  # what is known to be gone there
        self.fetching = Counter()
        self.is_healthy = self.is_up = True
        self.seen = Counter()
        origin.script(self.answer)

    async def answer(self, exchange):
        path, headers = exchange.target, exchange.headers
        if exchange.method == "PUT":
            return exchange.reply()
        fetch = self.fetches[exchange.number] = Fetch(next(self.order), path, asyncio.Future())
        alone = path in PUBLIC and "Cookie" not in headers
        self.fetching[path] += alone
        if alone and self.fetching[path] > 1 and self.is_healthy:
            self.faults.append(f"two fetches of {path} at once")
        fate = await fetch.go
        self.fetching[path] -= alone
        fetch.answered_at = self.clock()
        asked = exchange.body.decode() if path == "/search" else headers.get("Accept-Language")
        body = page(path, headers.get("Cookie"), asked, exchange.number).encode()
        sent = {"X-Fetch": exchange.number, "Surrogate-Key": path, "ETag": '"same"'} | {
            "/vary": {"Vary": "Accept-Language"},
            "/private": {"Cache-Control": "private, max-age=10"},
            "/sets-cookie": {"Set-Cookie": f"n={exchange.number}"},
        }.get(path.partition("?")[0], {})
        sent["Content-Type"] = "text/plain"
        if fate == "error":
            return exchange.reply(status=500)
        if fate == "lasting error":
            return exchange.reply(status=503, headers=sent | {"Cache-Control": "max-age=5"})
        if fate == "unchanged" and "If-None-Match" in headers:
            return exchange.reply(status=304, headers=sent)
        if path in ("/search", PUBLIC[0]) and exchange.number % 3 == 0:  # unasked
            body, sent = gzip.compress(body), sent | {"Content-Encoding": "gzip"}
        exchange.head(200, sent, transfer_encoding="chunked")
        await exchange.chunk(body[:20])
        await asyncio.sleep(0.001)
        if fate == "cut":
            return exchange.hang_up()
        await exchange.chunk(body[20:])
        await exchange.chunk(b"")

    async def client(self, node, path, user, language):
        began, gone_before = self.clock(), self.purged[node][path]
        coding, asked = self.chance.choice([*UNPACK]), {"cookie": user} if user else {}
        if path == "/search":
            asked |= {"method": "POST", "body": language.encode()}
        try:
            answer = await node.get(path, accept_language=language, accept_encoding=coding, **asked)
        except (CutError, ConnectionResetError, asyncio.IncompleteReadError):
            return self.seen.update(["cut"])
        self.seen[re.sub(r"; ttl=(-?)\d+", r"\1", answer.cache)] += 1
        if answer.status != 200:
            assert answer.status in (500, 502, 503)
            return
        sent_as = answer.headers.get("Content-Encoding", "identity")
        if sent_as != coding and sent_as != "identity":
            assert user, "an encoding that was not accepted"  # what passes is left alone
        self.seen[sent_as] += 1
        answer.body = UNPACK[sent_as](answer.body)
        assert re.sub(r"\d+ end$", "N end", answer.text) == page(path, user, language, "N"), (
            "wrong or partial body"
        )
        number = int(answer.headers["X-Fetch"])
        fetch = self.fetches[number]
        if path in ("/private", "/sets-cookie") or user:
            self.seen[number] += 1
            assert self.seen[number] == 1, "a private answer was given twice"
        window = IF_ERROR if "stale-if-error" in answer.cache else WHILE_REVALIDATE
        assert began - fetch.answered_at < TTL + window, "older than its windows allow"
        assert fetch.order > gone_before, "from before a completed purge"

    async def ask(self):
        chance = self.chance
        path, user = chance.choice(PATHS), chance.choice([None, None, None, "ann", "bob"])
        if path == "/vary":  # a new key now and then, whose Vary nobody knows yet
            path, user = f"/vary?{chance.randrange(30)}" if user else path, None
        for _ in range(chance.randint(1, 5)):
            asked = (chance.choice(self.nodes), path, user, chance.choice(["en", "fr"]))
            self.clients.append(asyncio.create_task(self.client(*asked)))

    async def let_one_answer(self):
        if waiting := [fetch for fetch in self.fetches.values() if not fetch.go.done()]:
            self.chance.choice(waiting).go.set_result(self.chance.choice(FATES))

    async def come_to_rest(self):
        async def is_at_rest():
            await self.let_one_answer()
            busy = any(len(node.app.flights) or len(node.app.backlog) for node in self.nodes)
            return not busy and all(client.done() for client in self.clients)

        await until(is_at_rest)
        await asyncio.gather(*self.clients)
        self.clients.clear()
        if self.is_up and not any(
            store.trouble for node in self.nodes for store in node.app.stores
        ):
            await self.spread()
            self.is_healthy = True

    async def step_clock(self):
        await self.come_to_rest()
        self.clock.advance(self.chance.choice([1, 6, 12, 25, 35, 55]))

    async def spread(self):
        """Let every node poll the store, as it does within a second. Returns those that could."""
        reached = set(self.nodes)
        for node in self.nodes * 2:
            try:
                await node.app.ledger.sync()
            except StoreError:
                reached.discard(node)
        return reached

    async def purge(self):
        node, path, order = (
            self.chance.choice(self.nodes),
            self.chance.choice(PATHS),
            next(self.order),
        )
        by = self.chance.choice(["url", "tag", "prefix", "soft", "PUT"])
        if by == "soft":
            return await node.admin("/purge", {"url": path, "soft": True})
        answer = await (node.get(path, "PUT") if by == "PUT" else node.admin("/purge", {by: path}))
        self.purged[node][path] = order
        if by != "PUT" and answer.status == 200 and self.chance.random() < 0.2:
            await self.lose_keys("purges")
        reached = await self.spread()
        for other in reached if node in reached else ():
            self.purged[other][path] = order

    def stored_keys(self):
        return [
            unquote(key)
            for key in re.findall(r"key=(\S+)", self.server.say("lru_crawler metadump hash"))
        ]

    async def lose_keys(self, part=""):
        if self.is_up:
            self.is_healthy = False
            for key in self.stored_keys():
                if part in key and (part or self.chance.random() < 0.3):
                    self.server.say(f"delete {key}", b"\r\n")

    async def stop_or_start_store(self):
        self.is_healthy, self.is_up = False, not self.is_up
        if self.is_up:
            self.server.start()
            await until(lambda: all(node.app.stores[0].trouble is None for node in self.nodes))
            await self.spread()
        else:
            self.server.stop()

    async def run(self, steps):
        weights = {
            self.ask: 50,
            self.let_one_answer: 35,
            self.step_clock: 5,
            self.purge: 6,
            self.lose_keys: 1,
        }
        for _ in range(steps):
            weights[self.stop_or_start_store] = 0.5 if self.is_up else 4
            await self.chance.choices(list(weights), list(weights.values()))[0]()
            await asyncio.sleep(0.002)
        if not self.is_up:
            await self.stop_or_start_store()
        await self.come_to_rest()


@pytest.mark.parametrize("seed", seeds(4, os.environ.get("MODEL_SEEDS")))
async def test_invariants_hold(start, origin, clock, own_server, seed):
    server = own_server("memcached")
    times = {"ttl": TTL, "stale_while_revalidate": WHILE_REVALIDATE, "stale_if_error": IF_ERROR}
    times["routes"] = [
        {},
        {"path": "/search", "post": "cache", "compress": True},
        {"path": PUBLIC[0], "compress": True},
    ]
    sizes = ("256MiB", "256MiB", "64KiB")  # the last keeps evicting
    nodes = [await start(store={"url": server.url, "memory": size}, **times) for size in sizes]
    model = Model(seed, origin, clock, server, nodes)
    wanted = {"hit", "hit-", "fwd=uri-miss; collapsed", "br", "gzip"}
    for _ in range(3):  # by chance, a run may have no stale hit
        await model.run(600)
        if wanted <= model.seen.keys():
            break

    assert not model.faults
    assert wanted <= model.seen.keys()
    for node in nodes:
        assert (len(node.app.flights), node.app.budget.used) == (0, 0), "a flight was left behind"
    leases = [key for key in model.stored_keys() if ":lease:" in key]
    stored = await nodes[0].app.stores[0].get(leases) if leases else []
    assert not [
        key
        for key, value in zip(leases, stored, strict=True)
        if value and LEASES.load(key, value).owner
    ]
