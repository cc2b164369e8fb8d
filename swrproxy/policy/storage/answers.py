"""What kind of answer is this: a failure, or one that must flow as it comes?"""

import re

from msgspec import Struct

from swrproxy.policy.requests.request import Request
from swrproxy.policy.syntax.fields import Fields, Headers

# Complaints about one request's form, which its client can provoke with an odd or large header.
BLAMES_THE_REQUEST = frozenset((400, 408, 413, 431))
_ENDLESS_TYPES = (b"text/event-stream", b"multipart/x-mixed-replace")
_RECORD_TYPES = re.compile(
    rb"application/(?:x-|[\w-]+\+)?(?:nd-?json|jsonl|json-?lines|json-seq|stream\+json)|multipart/mixed"
)


class Answer(Struct):
    """The head of an origin's answer, and when it was asked for and came."""

    status: int
    phrase: bytes
    fields: Fields
    headers: Headers  # the same, combined
    length: int | None
    requested: float
    received: float
    refuses_the_proxy: bool = False  # a 401 or 403 to a credential of the route's own


def is_failure(status: int) -> bool:
    return status >= 500 or status == 429


def has_failed(answer: Answer) -> bool:
    """Also if it says to come back later, as some APIs do with a 403 when a quota is spent."""
    status, headers = answer.status, answer.headers
    if status < 400 or status in (404, 410) or status in BLAMES_THE_REQUEST:
        return False
    is_spent = status in (402, 403) and headers.get(b"x-ratelimit-remaining") == b"0"
    return is_failure(status) or is_spent or b"retry-after" in headers or answer.refuses_the_proxy


def refuses_one_client(request: Request, answer: Answer) -> bool:
    """Behind `auth`, the origin's no to one client's credentials says nothing of the others."""
    return answer.status in (401, 403) and request.route.settings.auth.send_credentials


def is_event_stream(headers: Headers) -> bool:
    return headers.get(b"content-type", b"").lower().startswith(_ENDLESS_TYPES)


def must_flow(headers: Headers) -> bool:
    """Whether a client uses each piece as it comes, so that none may be held back."""
    is_unbuffered = headers.get(b"x-accel-buffering", b"").lower() == b"no"
    return is_unbuffered or comes_in_parts(headers) or is_event_stream(headers)


def comes_in_parts(headers: Headers) -> bool:
    """As JSON Lines do, and GraphQL's answers to @defer and @stream."""
    return bool(_RECORD_TYPES.match(headers.get(b"content-type", b"").lower()))
