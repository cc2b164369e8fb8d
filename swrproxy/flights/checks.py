"""What a fetched body must pass to be kept. A long look inside it is taken off the event loop."""

import asyncio

from swrproxy import limits
from swrproxy.entries.tiers import Tiers
from swrproxy.origin.errors import OriginError
from swrproxy.origin.response import OriginResponse
from swrproxy.policy.entry import Entry
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests import graphql
from swrproxy.policy.requests.request import Request
from swrproxy.policy.storage import documents, encodings, sessions, slicing, storing, streams
from swrproxy.policy.storage.answers import (
    BLAMES_THE_REQUEST,
    Answer,
    comes_in_parts,
    is_event_stream,
    is_failure,
    must_flow,
)

_HASHED_ON_THE_LOOP = 128 * limits.KIB
_LARGEST_ERROR = 1 * limits.MIB
_LARGEST_FORM = 4 * limits.MIB


def _need_whole_body(request: Request, answer: Answer) -> bool:
    validates = request.route.settings.validate is not None and _is_document(answer)
    return validates or _is_graphql(request, answer)


def _is_document(answer: Answer) -> bool:
    return answer.status == 200 and not is_event_stream(answer.headers)


async def validate(request: Request, answer: Answer, body: bytes) -> None:
    """Raises OriginError."""
    kind, largest = request.route.settings.validate, request.route.settings.max_object_size
    if not kind or not _is_document(answer):
        return
    if not await asyncio.to_thread(documents.is_valid, kind, body, answer.headers, largest):
        raise OriginError(Reason.INVALID_BODY)


async def has_graphql_errors(request: Request, answer: Answer, body: bytes) -> bool:
    def look() -> bool:
        try:
            largest = request.route.settings.max_object_size
            return graphql.has_errors(documents.unpacked(body, answer.headers, largest))
        except ValueError:
            return True

    return _is_graphql(request, answer) and await asyncio.to_thread(look)


async def is_broken_stream(request: Request, response: OriginResponse, body: bytes) -> bool:
    def look() -> bool:
        headers, largest = response.answer.headers, request.route.settings.max_object_size
        try:
            events = documents.unpacked(body, headers, largest)
        except ValueError:
            return True
        return not streams.is_complete(events, has_marked_end=response.has_marked_end)

    return response.is_endless and await asyncio.to_thread(look)


async def spares_the_copy(request: Request, response: OriginResponse) -> Reason | None:
    """Why an answer that is not stored says nothing against the good copy, if it does not.

    GraphQL servers mark an answer with errors `no-store`, or give it a status of 4xx.
    """
    answer = response.answer
    if _is_graphql(request, answer) and not is_failure(answer.status) and not response.is_endless:
        body = await response.peek(_LARGEST_ERROR)
        if body is not None and await has_graphql_errors(request, answer, body):
            return Reason.GRAPHQL_ERRORS
    return Reason.STATUS if answer.status in BLAMES_THE_REQUEST else None


async def has_form_token(request: Request, response: OriginResponse) -> bool:
    """Whether a forced page may need a cookie that its copy would be stripped of."""
    headers = response.answer.headers
    is_forced = request.route.settings.origin_cache_control == "force"
    if not (is_forced and b"set-cookie" in headers and sessions.is_html(headers)):
        return False
    if (page := await response.peek(_LARGEST_FORM)) is None:
        return True
    try:
        page = await asyncio.to_thread(documents.unpacked, page, headers, _LARGEST_FORM)
    except ValueError:
        return True
    return await asyncio.to_thread(sessions.has_form_token, page)


async def has_session_links(request: Request, answer: Answer, body: bytes) -> bool:
    def look() -> bool:
        try:
            page = documents.unpacked(body, answer.headers, request.route.settings.max_object_size)
        except ValueError:
            return False
        return sessions.is_in_links(request, page)

    if not sessions.is_html(answer.headers):
        return False
    is_quick = len(body) <= _HASHED_ON_THE_LOOP and b"content-encoding" not in answer.headers
    return look() if is_quick else await asyncio.to_thread(look)


async def add_etag(request: Request, entry: Entry, body: bytes) -> None:
    if storing.needs_etag(entry, request.route.settings):
        is_large = len(body) > _HASHED_ON_THE_LOOP
        tag = (
            await asyncio.to_thread(encodings.made_up_tag, body)
            if is_large
            else encodings.made_up_tag(body)
        )
        storing.give_etag(entry, tag)


def _is_graphql(request: Request, answer: Answer) -> bool:
    if request.route.settings.post != "graphql" or comes_in_parts(answer.headers):
        return False
    return request.body is not None or b"json" in answer.headers.get(b"content-type", b"").lower()


def may_be_sliced(request: Request, answer: Answer) -> bool:
    return _is_document(answer) and not _need_whole_body(request, answer)


def may_stream(request: Request, answer: Answer, has_fallback: bool) -> bool:
    """Clients who could have an old copy wait for the whole body, in case the rest is bad."""
    is_urgent = must_flow(answer.headers) or slicing.is_live(answer)
    return not _need_whole_body(request, answer) and (is_urgent or not has_fallback)


def fits(tiers: Tiers, request: Request, answer: Answer) -> bool:
    """Whether there is room for a body of the length that the answer states."""
    on_disk = tiers.disk.largest if tiers.disk and may_be_sliced(request, answer) else 0
    return (answer.length or 0) <= max(tiers.largest_body(request), on_disk)
