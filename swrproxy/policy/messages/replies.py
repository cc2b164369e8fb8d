"""What a client is sent. The hit lane and the handler both send exactly these bytes."""

from collections.abc import Iterable, Sequence
from hashlib import blake2b
from http import HTTPStatus
from math import ceil, floor
from typing import Protocol

from msgspec import Struct

from swrproxy.policy.entry import Encoded, Entry, Rule
from swrproxy.policy.messages.response_headers import Audience
from swrproxy.policy.reasons import Outcome, Reason
from swrproxy.policy.requests import locations
from swrproxy.policy.requests.request import Request
from swrproxy.policy.reuse.conditions import Span, is_not_modified, wanted_spans
from swrproxy.policy.storage import encodings
from swrproxy.policy.syntax.dates import format_date
from swrproxy.policy.syntax.fields import Fields, combine, read_head, without, write_head

Pieces = Sequence[bytes | memoryview]

_FRESH, _STALE = Reason.FRESH, Reason.STALE
_IN_304 = frozenset(
    b"cache-control cdn-cache-control content-location date etag expires last-modified vary "
    b"cache-status access-control-allow-origin access-control-allow-credentials".split()
)
# The route's lifetime for a script must not go to its 404, or to a redirect to the sign-in page.
_LASTING = frozenset((*range(200, 300), 301, 304, 308))
_FOR_ONE = (Reason.BYPASS_RULE, Reason.SIGNED, Reason.SIGNED_IN_CONNECTION)
_PHRASES = {status.value: status.phrase.encode() for status in HTTPStatus}


class Stream(Protocol):
    """A body that is still arriving."""

    async def read(self) -> bytes:
        """The next piece, or nothing at the end. Raises if the body was cut."""

    def close(self) -> None: ...


class Reply(Struct, gc=False):
    status: int
    head: bytes  # lacks only Connection, Transfer-Encoding and the empty line
    body: Pieces
    length: int | None  # of the body that is sent; None if its end must be marked
    reason: Reason
    stream: Stream | None = None  # follows `body`; whoever has the reply must close it
    saved: float = 0.0  # seconds of the origin's that it did not need


def hit(request: Request, entry: Entry, now: float) -> Reply:
    left = entry.fresh_until - now
    if left > 0:
        reply = from_entry(request, entry, now, _FRESH, b"hit; ttl=%d" % floor(left))
    else:
        reply = from_entry(request, entry, now, _STALE, b"hit; ttl=-%d" % (ceil(-left) or 1))
    reply.saved = entry.received - entry.requested
    return reply


def stale(request: Request, entry: Entry, now: float, reason: Reason, how: bytes = b"hit") -> Reply:
    """A copy that is served past `stale_while_revalidate`, for this reason."""
    status = b"%b; ttl=%d; detail=%b" % (how, (entry.fresh_until - now) // 1, reason.encode())
    return from_entry(request, entry, now, reason, status)


def from_entry(request: Request, entry: Entry, now: float, reason: Reason, how: bytes) -> Reply:
    """The entry as this request asks for it: whole, in parts, its head, or a 304."""
    asked, status = request.headers, entry.status
    form = encodings.choose(asked, entry) if entry.encoded else entry
    body: Pieces = (form.body,)
    head, length = form.head, len(form.body)
    is_conditional = b"if-none-match" in asked or b"if-modified-since" in asked
    if is_conditional and is_not_modified(asked, entry, form, now):
        if not form.not_modified:
            kept = [field for field in read_head(head)[1] if field[0].lower() in _IN_304]
            form.not_modified = write_head(304, b"Not Modified", kept)
        status, head, body, length = 304, form.not_modified, (), 0
    elif request.method == b"HEAD":
        body, length = (), 0
    elif b"range" in asked and (spans := wanted_spans(asked, entry, form, length, now)) is not None:
        reply, parts = partial(request, entry, form, spans, length, now, reason, how)
        whole = memoryview(form.body)
        reply.body = [part if isinstance(part, bytes) else whole[slice(*part)] for part in parts]
        return reply
    return Reply(status, _aged(request, entry, status, head, now, how), body, length, reason)


def _aged(
    request: Request, entry: Entry, status: int, head: bytes, now: float, how: bytes
) -> bytes:
    if status in locations.REDIRECTS:
        head = locations.with_ignored_parameters(request, head)
    age = floor(now - entry.born) if now > entry.born else 0
    if (
        request.route.settings.client_ttl is not None
        and entry.status < 429
        and entry.rule is not Rule.NO_CACHE
    ):
        head = _with_client_ttl(request, status, head, now, age)
    return b"%bAge: %d\r\nCache-Status: swrproxy; %b\r\n" % (head, age, how)


def partial(
    request: Request,
    entry: Entry,
    form: Entry | Encoded,
    spans: list[Span],
    size: int,
    now: float,
    reason: Reason,
    how: bytes,
) -> tuple[Reply, list[bytes | Span]]:
    """A 206 or 416 without its body, and what that is made of. `size` is the whole body's."""
    if not spans:
        return generated(416, reason, now, b"", [(b"Content-Range", b"bytes */%d" % size)], how), []
    fields = without(read_head(form.head)[1], (b"content-length", b"content-range"))
    ranges = [b"bytes %d-%d/%d" % (start, end - 1, size) for start, end in spans]
    parts: list[bytes | Span] = []
    if len(spans) == 1:
        fields.append((b"Content-Range", ranges[0]))
        parts.append(spans[0])
    else:
        seed = entry.head + repr(entry.received).encode()
        boundary = blake2b(seed, digest_size=16).hexdigest().encode()
        kind = combine(fields).get(b"content-type", b"application/octet-stream")
        fields = without(fields, (b"content-type",))
        fields.append((b"Content-Type", b"multipart/byteranges; boundary=" + boundary))
        for span, text in zip(spans, ranges, strict=True):
            opening = b"--%b\r\nContent-Type: %b\r\nContent-Range: %b\r\n\r\n"
            parts += (opening % (boundary, kind, text), span, b"\r\n")
        parts.append(b"--%b--\r\n" % boundary)
    length = sum(len(part) if isinstance(part, bytes) else part[1] - part[0] for part in parts)
    fields.append((b"Content-Length", b"%d" % length))
    head = _aged(request, entry, 206, write_head(206, b"Partial Content", fields), now, how)
    return Reply(206, head, (), length, reason), parts


def audience(request: Request, reply: Reply) -> Audience:
    """A cache further on knows nothing of our key, or of why a request passed."""
    if reply.reason.outcome is Outcome.ERROR or reply.status not in _LASTING:
        return Audience.NOBODY
    route = request.route
    if reply.reason.outcome is Outcome.PASS:
        is_own = request.passes in _FOR_ONE or (
            request.credentials
            or request.sent_cookie is not None
            or any(map(route.is_credential, request.headers))
        )
        if is_own:
            return Audience.ITS_CLIENT
    keyed = route.key_headers + request.also_keyed
    is_keyed_by_client = route.cookies.keyed or any(map(route.is_credential, keyed))
    return Audience.ITS_CLIENT if is_keyed_by_client else Audience.ALL


def _with_client_ttl(request: Request, status: int, head: bytes, now: float, age: int) -> bytes:
    route = request.route
    ttl = int(route.settings.client_ttl or 0)
    phrase, fields = read_head(head)
    fields = without(fields, (b"cache-control", b"expires", b"pragma"))
    # A browser subtracts Age from max-age, and a cache further on knows nothing of our key.
    control = b"max-age=%d" % (ttl + age) if ttl else b"no-cache"
    if route.key_headers or route.cookies.keyed or request.also_keyed:
        control = b"private, " + control
    fields += ((b"Cache-Control", control), (b"Expires", format_date(int(now) + ttl)))
    return write_head(status, phrase, fields)


def streamed(request: Request, reply: Reply, length: int | None, stream: Stream) -> Reply:
    """Give a reply that is only a head the body, of this length if known, that is on its way."""
    if length is not None and reply.status not in (204, 304) and reply.status >= 200:
        reply.head += b"Content-Length: %d\r\n" % length
    if request.method == b"HEAD" or reply.status in (204, 304):
        stream.close()
    else:
        reply.length, reply.stream = length, stream
    return reply


def passed(status: int, phrase: bytes, fields: Fields, reason: Reason, how: bytes) -> Reply:
    """The head of an origin's answer that is not stored."""
    said = b"Cache-Status: swrproxy; %b; detail=%b\r\n" % (how, reason.encode())
    return Reply(status, write_head(status, phrase, fields) + said, (), 0, reason)


def generated(
    status: int,
    reason: Reason,
    now: float,
    body: bytes,
    fields: Iterable[tuple[bytes, bytes]] = (),
    how: bytes = b"",
) -> Reply:
    """An answer of the proxy's own. Nothing may keep it."""
    how = how + b"; " if how else b""
    own = (
        (b"Date", format_date(int(now))),
        (b"Content-Length", b"%d" % len(body)),
        (b"Cache-Control", b"no-store"),
        (b"X-Content-Type-Options", b"nosniff"),
        (b"Cache-Status", b"swrproxy; %bdetail=%b" % (how, reason.encode())),
    )
    head = write_head(status, _PHRASES.get(status, b"Error"), (*fields, *own))
    return Reply(status, head, (body,), len(body), reason)


def error(
    status: int, reason: Reason, now: float, words: str = "", how: bytes = b"", retry: float = 0
) -> Reply:
    fields = [(b"Content-Type", b"text/plain; charset=utf-8")]
    if retry > 0 or status == 503:
        fields.append((b"Retry-After", b"%d" % max(1, ceil(retry))))
    return generated(status, reason, now, (words or reason.words).encode() + b"\n", fields, how)
