"""Which large answers can be fetched in parts, and whether a part is of the stored version."""

import re

from msgspec.structs import replace

from swrproxy import limits
from swrproxy.policy.bodies import Span
from swrproxy.policy.entry import Entry, pack_head, unpack_head
from swrproxy.policy.requests.request import Request
from swrproxy.policy.storage import encodings
from swrproxy.policy.storage.answers import Answer, must_flow
from swrproxy.policy.storage.revalidation import SOURCE
from swrproxy.policy.storage.storing import give_etag
from swrproxy.policy.syntax.dates import parse_date
from swrproxy.policy.syntax.fields import Headers, combine, without

_FIRST_RANGE = re.compile(rb"(?i)bytes=\s*([0-9]{0,18})-")
_CONTENT_RANGE = re.compile(rb"(?i)bytes ([0-9]{1,18})-([0-9]{1,18})/([0-9]{1,18})")
_MEDIA = (b"video/", b"audio/", b"application/mp4")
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


def is_live(answer: Answer) -> bool:
    """Whether it is used while it is being made, as a segment of a broadcast is."""
    kind = answer.headers.get(b"content-type", b"").lower()
    return answer.length is None and (kind.startswith(_MEDIA) or must_flow(answer.headers))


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
    named = _name_of_version(answer)
    return b"" if named.startswith(b"W/") else named


def _name_of_version(answer: Answer) -> bytes:
    """Its ETag or its date, unless the next version may have the same (RFC 9110 §8.8.2.2).

    Servers make an ETag of a file's size and second, so one is no better than the date beside it.
    """
    headers, now = answer.headers, answer.received
    if (modified := parse_date(headers.get(b"last-modified"), now)) is None:
        return headers.get(b"etag", b"")
    read = (parse_date(headers.get(b"date"), now) or now) - int(now - answer.requested)
    return (headers.get(b"etag") or headers[b"last-modified"]) if read > modified + 1 else b""


def name_version(entry: Entry, answer: Answer) -> None:
    """Give a sliced copy an ETag of ours, if nothing of the origin's tells it from the next."""
    if entry.slices and not _name_of_version(answer):
        phrase, fields = unpack_head(entry.head)
        entry.head = pack_head(entry.status, phrase, without(fields, (b"etag",)))
        entry.not_modified = b""
        give_etag(entry, encodings.made_up_tag(entry.slices.generation.encode()))


def is_same_version(answer: Answer, entry: Entry) -> bool:
    """As far as a 200's head can tell."""
    stored, length = entry.headers(), entry.slices.length if entry.slices else None
    if answer.status != 200 or (None not in (length, answer.length) and length != answer.length):
        return False
    names = [b"content-encoding", SOURCE, *(() if entry.has_made_up_etag else (b"etag",))]
    if b"etag" not in stored and entry.slices and entry.slices.validator:
        names.append(b"last-modified")  # otherwise it may only be the time of a report's making
    return all(answer.headers.get(name) == stored.get(name) for name in names)


def asking_for(span: Span, entry: Entry) -> Headers:
    assert entry.slices is not None
    return {b"range": range_of(span), b"if-range": entry.slices.validator}
