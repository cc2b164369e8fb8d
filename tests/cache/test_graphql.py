"""`post = "graphql"`, in front of Strawberry."""

import asyncio
import hashlib
import json
import random
from collections import Counter

import pytest
import strawberry
from aiohttp import web
from strawberry.aiohttp.views import GraphQLView
from strawberry.schema.config import StrawberryConfig

from tests.harness import on_stores, seeds
from tests.harness.servers import free_port


@pytest.fixture
async def server():
    calls, port = Counter(), free_port()

    @strawberry.type
    class Query:
        @strawberry.field
        async def slow(self) -> int:
            calls["slow"] += 1
            await asyncio.sleep(2)
            return calls["slow"]

        @strawberry.field
        def mutation(self, text: str = "") -> str:
            return text

    @strawberry.type
    class Mutation:
        @strawberry.mutation
        def pay(self, text: str = "") -> int:
            calls["pay"] += 1
            return calls["pay"]

    schema = strawberry.Schema(
        Query, Mutation, config=StrawberryConfig(batching_config={"max_operations": 9})
    )
    app = web.Application()
    app.router.add_route("*", "/graphql", GraphQLView(schema))
    await (runner := web.AppRunner(app, access_log=None)).setup()
    await web.TCPSite(runner, "127.0.0.1", port).start()
    yield {"origin": f"http://127.0.0.1:{port}", "post": "graphql"}, calls
    await runner.cleanup()


def ask(proxy, body, target="/graphql", content_type="application/json", **headers):
    body = body if isinstance(body, bytes) else json.dumps(body).encode()
    return proxy.get(target, "POST", body=body, content_type=content_type, **headers)


@on_stores("redis")
async def test_hundred_queries_on_two_nodes_make_one_request_and_then_nobody_waits(
    start, server, clock
):
    settings, calls = server
    nodes, query = [await start(**settings), await start(**settings)], {"query": "{ slow }"}
    answers = await asyncio.gather(*(ask(nodes[n % 2], query) for n in range(100)))
    assert ({answer.json["data"]["slow"] for answer in answers}, calls["slow"]) == ({1}, 1)
    for node in nodes:
        await node.settle()
    clock.advance(61)
    answers = await asyncio.gather(*(ask(nodes[n % 2], query) for n in range(100)))
    assert {answer.cache.partition("=")[0] for answer in answers} == {"hit; ttl"}
    for node in nodes:
        await node.settle()
    assert calls["slow"] == 2


def written(chance):
    """A request whose document mixes queries, mutations and things that look like either."""

    def gap():
        return chance.choice(
            [" ", "\n", ",", "\ufeff", "\t", " # query { a }\n", "#mutation\r", " " * 1100]
        )

    def operation(name):
        text = chance.choice(['"} mutation {"', '"""\nquery \\""" {"""', '"#"', '"\\u006d"'])
        if chance.random() < 0.5:
            field = chance.choice([f"pay(text: {text})", "query: pay", "... on Mutation { pay }"])
            return f"{gap()}mutation{gap()}{name}{{{field}}}"
        start = f"query{gap()}{name}" if name or chance.random() < 0.5 else ""
        return f"{gap()}{start}{{mutation(text: {text})}}"

    def request():
        names = chance.sample(["query", "mutation", "A", "a"], chance.choice([1, 1, 2, 3]))
        document = "".join(map(operation, [""] if chance.random() < 0.3 else names))
        fields = [("query", document)]
        if chance.random() < 0.6 and "{" in document and any(f"{n}{{" in document for n in names):
            fields.append(("operationName", chance.choice(names)))
        if chance.random() < 0.15:
            fields.insert(0, (chance.choice(["query", "Query"]), "{mutation}"))
        text = ",".join(f'"{name}":{json.dumps(value)}' for name, value in fields)
        return "{" + (text.replace("mut", "\\u006dut") if chance.random() < 0.2 else text) + "}"

    return (f"[{request()},{request()}]" if chance.random() < 0.2 else request()).encode()


@pytest.mark.parametrize("seed", seeds(3))
async def test_no_mutation_is_answered_from_the_cache_or_repeated(
    start, server, clock, seed, caplog
):
    caplog.set_level("CRITICAL", "strawberry")
    (settings, calls), chance, seen = server, random.Random(seed), Counter()
    proxy, direct = await start(**settings), await start(origin=settings["origin"], cache=False)
    for _ in range(60):
        body, before = written(chance), calls["pay"]
        await ask(direct, body)
        runs = calls["pay"] - before
        answers = [await ask(proxy, body), await ask(proxy, body)]
        clock.advance(61)
        await ask(proxy, body)
        await proxy.settle()
        assert calls["pay"] - before == 4 * runs, body
        seen["mutation" if runs else answers[1].cache[:3]] += 1
    assert seen["mutation"] > 5 and seen["hit"] > 5


QUERY = {"query": "{ a }"}
DIGEST = hashlib.sha256(b"{ a }").hexdigest()


@pytest.mark.parametrize(
    ("body", "options", "is_cached"),
    [
        (QUERY | {"variables": {"a": 1}, "operationName": None}, {}, True),
        ([QUERY, QUERY], {"content_type": "application/json; charset=UTF-8"}, True),
        (b"query { a }", {"content_type": "application/graphql"}, True),
        (QUERY | {"extensions": {"persistedQuery": {"sha256Hash": DIGEST}}}, {}, True),
        (QUERY | {"extensions": {"persistedQuery": {"sha256Hash": "other"}}}, {}, False),
        (QUERY | {"documentId": "pay"}, {}, False),
        (QUERY, {"target": "/graphql?query=x"}, False),
        (QUERY, {"content_type": "application/json; charset=utf-7"}, False),
        (QUERY, {"content_encoding": "gzip"}, False),
        ({"query": "subscription { a }"}, {}, False),
        ({"query": "{a" * 2000 + "}" * 2000}, {}, False),
        ({"query": "{" + "a " * 400_000 + "}"}, {}, False),
        (b"[" * 500_000, {}, False),
        (b'{"query": "\\ud800"}', {}, False),
    ],
    ids=range(14),
)
async def test_only_what_is_certainly_a_query_is_cached(start, origin, body, options, is_cached):
    proxy = await start(post="graphql")
    origin.answers('{"data": {}}')
    assert (await ask(proxy, body, **options)).cache.endswith(
        "stored" if is_cached else "not-a-query"
    )


async def test_mutation_in_a_url_is_not_cached(start):
    proxy = await start(post="graphql")
    assert (await proxy.get("/?query=%6Dutation+%7Bpay%7D")).cache.endswith("not-a-query")


@pytest.mark.parametrize("how", [{}, {"cache_control": "no-store"}, {"status": 422}])
async def test_answer_with_errors_is_given_to_its_client_and_displaces_nothing(
    start, origin, clock, how
):
    proxy, good, bad = await start(post="graphql"), '{"data": 1}', '{"data": 2, "errors": [{}]}'
    origin.answers(good, content_type="application/json")
    await ask(proxy, QUERY)
    await proxy.settle()
    origin.answers(bad, **how)
    assert [(await ask(proxy, {"query": "{ b }"})).text for _ in range(2)] == [bad] * 2
    assert origin.count == 3
    clock.advance(61)
    for _ in range(2):
        assert (await ask(proxy, QUERY)).text == good
        await proxy.settle()
    clock.advance(700)
    assert (await ask(proxy, QUERY)).text == bad
    await proxy.settle()
    origin.answers(status=500)
    assert (await ask(proxy, QUERY)).text == good


@on_stores("redis")
async def test_hash_that_any_node_has_seen_with_its_query_is_that_query(start, origin):
    origin.answers('{"data": {}}', content_type="application/json")
    one, two = [await start(post="graphql") for _ in range(2)]

    async def ask(proxy, text, *, with_text):
        digest = hashlib.sha256(text.encode()).hexdigest()
        asked = {"extensions": {"persistedQuery": {"version": 1, "sha256Hash": digest}}}
        body = json.dumps(asked | ({"query": text} if with_text else {})).encode()
        return (
            await proxy.fill("/", method="POST", body=body, content_type="application/json")
        ).cache

    assert (await ask(one, "{a}", with_text=False)).endswith("not-a-query")
    await ask(one, "{a}", with_text=True)
    assert (await ask(two, "{a}", with_text=False)).endswith("stored")
    assert (await ask(one, "{a}", with_text=False)).startswith("hit")
    assert (await ask(one, "{a}", with_text=True)).startswith("hit")
    for with_text in (True, False):
        assert (await ask(one, "mutation {a}", with_text=with_text)).endswith("not-a-query")
