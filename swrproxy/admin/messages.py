"""The JSON that the admin routes read and write."""

import asyncio
import json
from collections.abc import Mapping
from typing import Any

from aiohttp import web
from aiohttp.http import HttpProcessingError

from swrproxy import limits
from swrproxy.config import addresses
from swrproxy.flights.results import Failed, Result, Retry, Shared
from swrproxy.policy.reasons import Outcome, Reason, RefusedError


async def read_body(request: web.Request) -> bytes:
    try:
        async with asyncio.timeout(limits.HEAD_TIME):
            return await request.read()
    except TimeoutError:
        raise RefusedError(408, "The body did not arrive in time.") from None
    except (OSError, HttpProcessingError, web.RequestPayloadError):
        raise ValueError("The body is malformed or was cut short.") from None


async def read_object(request: web.Request, *known: str) -> dict[str, Any]:
    body = await read_body(request)
    try:
        asked = json.loads(body)
    except (ValueError, RecursionError) as cause:
        raise ValueError(f"The body is not JSON: {cause}") from None
    if not isinstance(asked, dict):
        raise ValueError("The body must be a JSON object.")
    if unknown := sorted(asked.keys() - set(known)):
        raise ValueError(f"Unknown key {unknown[0]!r}; the keys are {', '.join(known)}.")
    return asked


def count(query: Mapping[str, str], name: str, default: int, most: int) -> int:
    text = query.get(name, str(default))
    if not (text.isascii() and text.isdigit() and len(text) < 10 and 0 < int(text) <= most):
        raise ValueError(f"{name} must be a number from 1 to {most}.")
    return int(text)


def spread(what: str, facts: dict[str, Any], trouble: str | None, is_confirmed: bool) -> int:
    """Add to `facts` how far a purge or a change of mode has reached. Returns the status."""
    facts["stored"] = not trouble
    if trouble:
        facts["error"] = (
            f"The store did not take the {what} ({trouble}). It holds on this node, and goes to "
            "the others when the store is back, unless this node stops first."
        )
    elif not is_confirmed:
        facts["error"] = f"The {what} is stored, but a worker of this node has not confirmed it."
    return 503 if "error" in facts else 200


def outcome(url: addresses.Url, results: list[Result]) -> dict[str, Any]:
    facts: dict[str, Any] = {"url": str(url), "reason": Reason.FRESH}
    for result in results:
        if isinstance(result, Retry):
            return facts | {"reason": Reason.VARY, "error": "The answer's Vary keeps changing."}
        facts["reason"] = result.reason
        if not isinstance(result, Failed):
            facts["status"] = result.entry.status if isinstance(result, Shared) else result.status
        if result.reason.outcome in (Outcome.PASS, Outcome.ERROR):
            return facts | {"error": result.reason.words}
    return facts


def error(status: int, words: str) -> web.Response:
    return web.json_response({"error": words}, status=status)
