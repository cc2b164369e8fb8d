"""Looks inside a fetched body, off the event loop, on routes that ask for that."""

import asyncio

from swrproxy import limits
from swrproxy.origin.errors import OriginError
from swrproxy.origin.response import OriginResponse
from swrproxy.policy.entry import Entry
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests import graphql
from swrproxy.policy.requests.request import Request
from swrproxy.policy.storage import documents, encodings, storing

_HASHED_ON_THE_LOOP = 128 * limits.KIB
_LARGEST_ERROR = 1 * limits.MIB


def need_whole_body(request: Request, answer: storing.Answer) -> bool:
    validates = request.route.settings.validate is not None and answer.status == 200
    return validates or _is_graphql(request, answer)


async def validate(request: Request, answer: storing.Answer, body: bytes) -> None:
    """Raises OriginError."""
    kind, largest = request.route.settings.validate, request.route.settings.max_object_size
    if not kind or answer.status != 200:
        return
    if not await asyncio.to_thread(documents.is_valid, kind, body, answer.headers, largest):
        raise OriginError(Reason.INVALID_BODY)


async def has_graphql_errors(request: Request, answer: storing.Answer, body: bytes) -> bool:
    def look() -> bool:
        try:
            largest = request.route.settings.max_object_size
            return graphql.has_errors(documents.unpacked(body, answer.headers, largest))
        except ValueError:
            return True

    return _is_graphql(request, answer) and await asyncio.to_thread(look)


async def spares_the_copy(request: Request, response: OriginResponse) -> Reason | None:
    """Why an answer that is not stored says nothing against the good copy, if it does not.

    GraphQL servers mark an answer with errors `no-store`, or give it a status of 4xx.
    """
    answer = response.answer
    if (
        _is_graphql(request, answer)
        and not storing.is_failure(answer.status)
        and not response.is_endless
    ):
        body = await response.peek(_LARGEST_ERROR)
        if body is not None and await has_graphql_errors(request, answer, body):
            return Reason.GRAPHQL_ERRORS
    return Reason.STATUS if answer.status in storing.BLAMES_THE_REQUEST else None


async def add_etag(request: Request, entry: Entry, body: bytes) -> None:
    if storing.needs_etag(entry, request.route.settings):
        is_large = len(body) > _HASHED_ON_THE_LOOP
        tag = (
            await asyncio.to_thread(encodings.made_up_tag, body)
            if is_large
            else encodings.made_up_tag(body)
        )
        storing.give_etag(entry, tag)


def _is_graphql(request: Request, answer: storing.Answer) -> bool:
    if request.route.settings.post != "graphql" or storing.comes_in_parts(answer.headers):
        return False
    return request.body is not None or b"json" in answer.headers.get(b"content-type", b"").lower()


def may_be_sliced(request: Request, answer: storing.Answer) -> bool:
    return answer.status == 200 and not need_whole_body(request, answer)
