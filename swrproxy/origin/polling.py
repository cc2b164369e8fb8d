"""`poll`: an origin's own 202 is followed to its result (RFC 9110 §15.3.3).

Only GET and HEAD are ever sent here, and only to the route's own servers.
"""

import asyncio
import time
from collections.abc import Callable

from msgspec.structs import replace

from swrproxy import limits
from swrproxy.config.addresses import Url
from swrproxy.origin.errors import OriginError, broken
from swrproxy.origin.exchange import Ask, Question
from swrproxy.origin.redirects import for_whom, location_of, source_field
from swrproxy.origin.response import OriginResponse
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests.locations import REDIRECTS
from swrproxy.policy.requests.request import Request
from swrproxy.policy.storage.answers import Answer
from swrproxy.policy.storage.revalidation import SOURCE
from swrproxy.policy.syntax.directives import retry_after
from swrproxy.policy.syntax.fields import Fields, combine, without

_USUAL_PAUSE, _SHORTEST_PAUSE = 1.0, 0.1
_COME_BACK = (429, 503)  # with Retry-After, these do not end the job
# They are about the first request's body, or about the page at its URL.
_ONLY_AT_FIRST = (b"content-", b"if-match", b"if-none-match", b"if-modified-", b"if-unmodified-")


async def polled(
    ask: Ask, rest: Callable[[], None], request: Request, question: Question, first: OriginResponse
) -> OriginResponse:
    """The result; or `first`, if there is nowhere to ask for one. Raises OriginError.

    `rest` gives up the request's slot before each wait.
    """
    place = _own_location(request, first)
    if place is None and question.method not in (b"GET", b"HEAD"):
        return first
    timeout = request.route.settings.origin_timeout
    deadline = time.monotonic() + timeout - (first.answer.received - first.answer.requested)
    response, carried, hops = first, for_whom(first, is_own=True), 0
    while True:
        response.close()
        if response.answer.status in REDIRECTS:
            carried += for_whom(response, is_own=True)
            if (hops := hops + 1) > limits.REDIRECTS:
                raise broken(f"the origin redirects more than {limits.REDIRECTS} times")
        elif time.monotonic() + (pause := _pause(response.answer)) > deadline:
            raise OriginError(Reason.ORIGIN_TIMEOUT, "no result can come within origin_timeout")
        else:
            rest()
            await asyncio.sleep(pause)

        server, target = place or response.asked
        is_elsewhere = target != first.asked[1] or question.method not in (b"GET", b"HEAD")
        try:
            async with asyncio.timeout(deadline - time.monotonic()):
                response = await ask(_again(question, target, is_elsewhere), server)
        except TimeoutError:
            raise OriginError(Reason.ORIGIN_TIMEOUT) from None

        answer, place = response.answer, _own_location(request, response)
        # A page's own redirect, as against a job's, is the result itself.
        leads_on = answer.status == 303 or (is_elsewhere and answer.status in REDIRECTS)
        if answer.status in _COME_BACK and b"retry-after" in answer.headers:
            place = None
            if time.monotonic() + _pause(answer) <= deadline:
                continue
        if answer.status != 202 and not (leads_on and place):
            answer.requested = first.answer.requested
            _complete(response, carried, is_elsewhere)
            return response


def _pause(answer: Answer) -> float:
    if b"retry-after" not in answer.headers:
        return _USUAL_PAUSE
    return max(_SHORTEST_PAUSE, retry_after(answer.headers, answer.received))


def _own_location(request: Request, response: OriginResponse) -> tuple[Url, bytes] | None:
    """The server and target that Location names, if that is the origin.

    An origin may call itself by the host that it was sent, in Host or in X-Forwarded-Host.
    """
    if (named := location_of(response)) is None:
        return None
    asked, route = response.asked[0], request.route
    told = (request.authority, route.origin_headers.get(b"host", b"").lower())
    servers = [url for url in (asked, *route.settings.origin) if url.authority == named.authority]
    if servers or named.authority.encode() in told:
        return servers[0] if servers else asked, named.target.encode()
    return None


def _again(question: Question, target: bytes, is_elsewhere: bool) -> Question:
    headers = question.headers
    if is_elsewhere:
        headers = {name: headers[name] for name in headers if not name.startswith(_ONLY_AT_FIRST)}
    method = b"HEAD" if question.method == b"HEAD" else b"GET"
    return replace(
        question,
        method=method,
        target=target,
        headers=headers,
        body=None,
        is_safe=True,
        is_onward=True,
    )


def _complete(response: OriginResponse, carried: Fields, is_elsewhere: bool) -> None:
    """What limited the 202 to some clients limits the result."""
    answer = response.answer
    if is_elsewhere:
        answer.fields = [*without(answer.fields, (SOURCE,)), source_field(response)]
    answer.fields += [field for field in dict.fromkeys(carried) if field not in answer.fields]
    answer.headers = combine(answer.fields)
