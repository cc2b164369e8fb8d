"""The `openai` client, through the recipe for a language model."""

import asyncio
import json

from openai import AsyncOpenAI, DefaultAsyncHttpxClient

from tests.harness.nodes import Proxy
from tests.harness.recipes import recipe


def event(word):
    choice = {"index": 0, "delta": {"content": word}}
    return b"data: %b\n\n" % json.dumps({"id": "c", "choices": [choice]}).encode()


async def test_completion_is_streamed_and_then_a_hit(nodes, origin, clock):
    first_word_came = asyncio.Event()

    @origin.script
    async def model(exchange):
        exchange.head(
            content_type="text/event-stream; charset=utf-8",
            cache_control="no-store",
            set_cookie="bot_check=1",
            transfer_encoding="chunked",
        )
        await exchange.chunk(event("Hello"))
        await first_word_came.wait()
        for piece in (event(f" number {exchange.number}"), b"data: [DONE]\n\n", b""):
            await exchange.chunk(piece)

    changes = {"https://llm.example.com": origin.url, "${LLM_KEY:-none}": "real-key"}
    proxy = await nodes(Proxy).start(recipe("A language model", changes), clock)

    async def complete(prompt, key):
        async with AsyncOpenAI(
            base_url=f"http://127.0.0.1:{proxy.port}/v1",
            api_key=key,
            max_retries=0,
            http_client=DefaultAsyncHttpxClient(trust_env=False),
        ) as client:
            messages, text = [{"role": "user", "content": prompt}], ""
            stream = await client.chat.completions.create(model="m", messages=messages, stream=True)
            async for chunk in stream:
                text += chunk.choices[0].delta.content
                first_word_came.set()
        await proxy.settle()
        return text, stream.response.headers["Cache-Status"].split("; ")[1]

    assert await complete("Hi", "ann") == ("Hello number 1", "fwd=uri-miss")
    assert await complete("Hi", "bob") == ("Hello number 1", "hit")
    assert await complete("Bye", "ann") == ("Hello number 2", "fwd=uri-miss")
    assert {each.headers["Authorization"] for each in origin.requests} == {"Bearer real-key"}
