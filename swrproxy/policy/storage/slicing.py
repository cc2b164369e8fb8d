"""Which large answers can be fetched in parts, and whether a part is of the stored version."""

import re

from msgspec.structs import replace

from swrproxy import limits
from swrproxy.policy.bodies import Span
from swrproxy.policy.entry import Entry
from swrproxy.policy.requests.request import Request
from swrproxy.policy.storage.revalidation import SOURCE
from swrproxy.policy.storage.storing import Answer
from swrproxy.policy.syntax.dates import parse_date
from swrproxy.policy.syntax.fields import Headers, combine, without

_FIRST_RANGE = re.compile(rb"(?i)bytes=\s*([0-9]{0,18})-")
_CONTENT_RANGE = re.compile(rb"(?i)bytes ([0-9]{1,18})-([0-9]{1,18})/([0-9]{1,18})")
_OF_A_PART = frozenset((b"content-range", b"content-md5", b"content-digest"))


def first_wanted(request: Request) -> Span | None:
    """What a fill asks for in place of the whole, in case that is large."""
    if request.method == b"HEAD":
        return 0, limits.SLICE
    first = _FIRST_RANGE.match(request.headers.get(b"range", b""))
    if first is None or request.method != b"GET" or request.body:
        return None
    if not first[1]:  # it counts from the end, so the length must be learnt first
        return 0, 1
    start = int(first[1]) // limits.SLICE * limits.SLICE
    return start, start + limits.SLICE


def range_of(span: Span) -> bytes:
    return b"bytes=%d-%d" % (span[0], span[1] - 1)


def whole_of(part: Answer, asked: Span) -> Answer | None:
    """The head of the 200 that a 206 is a part of. None unless it is just the part asked for."""
    said = _CONTENT_RANGE.fullmatch(part.headers.get(b"content-range", b""))
    if part.status != 206 or said is None:
        return None
    start, last, length = map(int, said.groups())
    if (start, last + 1) != (asked[0], min(asked[1], length)) or part.length != last + 1 - start:
        return None
    fields = without(part.fields, _OF_A_PART)
    if b"accept-ranges" not in part.headers:
        fields.append((b"Accept-Ranges", b"bytes"))
    return replace(
        part, status=200, phrase=b"OK", fields=fields, headers=combine(fields), length=length
    )


def validator(answer: Answer) -> bytes:
    """What If-Range may name (RFC 9110 §13.1.5); nothing if the answer must be read in one go."""
    headers = answer.headers
    if answer.length is None or b"bytes" not in headers.get(b"accept-ranges", b"").lower():
        return b""
    if etag := headers.get(b"etag"):
        return b"" if etag.startswith(b"W/") else etag
    modified, date = (
        parse_date(headers.get(n), answer.received) for n in (b"last-modified", b"date")
    )
    return headers[b"last-modified"] if modified and date and date > modified + 1 else b""


def is_same_version(answer: Answer, entry: Entry) -> bool:
    """As far as a 200's head can tell."""
    stored, length = entry.headers(), entry.slices.length if entry.slices else None
    if answer.status != 200 or (None not in (length, answer.length) and length != answer.length):
        return False
    names = [b"etag", b"content-encoding", SOURCE]
    if b"etag" not in stored and entry.slices and entry.slices.validator:
        names.append(b"last-modified")  # otherwise it may only be the time of a report's making
    return all(answer.headers.get(name) == stored.get(name) for name in names)


def asking_for(span: Span, entry: Entry) -> Headers:
    assert entry.slices is not None
    return {b"range": range_of(span), b"if-range": entry.slices.validator}
