"""What a client is sent: a status, fields and a body, which each protocol writes in its own way."""

from collections.abc import Iterable
from hashlib import blake2b
from http import HTTPStatus
from math import ceil, floor

from msgspec import Struct

from swrproxy.policy import bodies
from swrproxy.policy.bodies import Body, InMemory, Part, Span
from swrproxy.policy.cache_status import LOCAL, PARTIAL, CacheStatus
from swrproxy.policy.entry import Entry, Rule, pack_head, unpack_head
from swrproxy.policy.messages import lifetimes
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests import locations
from swrproxy.policy.requests.request import Request
from swrproxy.policy.reuse.conditions import is_not_modified, wanted_spans
from swrproxy.policy.reuse.serving import Serve
from swrproxy.policy.storage import encodings, sharing
from swrproxy.policy.storage.answers import Answer
from swrproxy.policy.syntax.dates import format_date
from swrproxy.policy.syntax.fields import Fields, combine, without

_FRESH, _STALE = Reason.FRESH, Reason.STALE
_IN_304 = frozenset(
    b"cache-control cdn-cache-control content-location date etag expires last-modified vary "
    b"cache-status access-control-allow-origin access-control-allow-credentials".split()
)
_PHRASES = {status.value: status.phrase.encode() for status in HTTPStatus}


class Reply(Struct, gc=False):
    status: int
    phrase: bytes
    fields: Fields
    body: Body  # whoever has the reply must close it
    reason: Reason
    stored: bytes = b""  # an entry's packed head. Its phrase counts, and its fields come first
    entry: Entry | None = None  # that it is made from
    saved: float = 0.0  # seconds of the origin's that it did not need
    is_own_error: bool = False
    age: float = 0.0  # of the copy, if the client did not wait for a new one

    def all_fields(self) -> Fields:
        """To read or change. A hit that needs neither is spared the unpacking."""
        if self.stored:
            self.phrase, stored = unpack_head(self.stored)
            self.fields, self.stored = stored + self.fields, b""
        return self.fields


def hit(request: Request, entry: Entry, now: float, body: Body | None) -> Reply:
    left = entry.fresh_until - now
    if left > 0:
        reply = from_entry(request, entry, now, _FRESH, LOCAL.field(floor(left)), body)
    else:
        reply = from_entry(request, entry, now, _STALE, LOCAL.field(floor(left) or -1), body)
    reply.saved, reply.age = entry.received - entry.requested, now - entry.born
    return reply


def served(request: Request, step: Serve, now: float, body: Body | None) -> Reply:
    if step.reason in (_FRESH, _STALE):
        return hit(request, step.entry, now, body)
    said = step.cache.field(floor(step.entry.fresh_until - now), step.reason)
    reply = from_entry(request, step.entry, now, step.reason, said, body)
    reply.age = now - step.entry.born
    return reply


def from_entry(
    request: Request,
    entry: Entry,
    now: float,
    reason: Reason,
    cache_status: tuple[bytes, bytes],
    body: Body | None = None,
) -> Reply:
    """The entry as this request asks for it: whole, in parts, its head, or a 304.

    `body` stands in for the entry's own, which is still arriving or is on disk.
    """
    asked, fields = request.headers, []
    chosen = encodings.choose(asked, entry) if entry.encoded else entry
    if body is None:
        body = InMemory((chosen.body,), len(chosen.body))
    else:
        fields = _length_of(entry.status, body)
    reply = Reply(entry.status, b"", fields, body, reason, chosen.head, entry)
    is_conditional = b"if-none-match" in asked or b"if-modified-since" in asked
    if is_conditional and is_not_modified(asked, entry, chosen, now):
        if not chosen.not_modified:
            kept = [field for field in reply.all_fields() if field[0].lower() in _IN_304]
            chosen.not_modified = pack_head(304, b"Not Modified", kept)
        reply = Reply(304, b"", [], body, reason, chosen.not_modified, entry)
    elif b"range" in asked and request.method != b"HEAD" and body.length is not None:
        spans = wanted_spans(asked, entry, chosen, body.length, now)
        if spans == []:
            body.close()
            fields = [(b"Content-Range", b"bytes */%d" % body.length)]
            refusal = generated(416, reason, now, b"", fields)
            refusal.fields[-1] = cache_status[0], cache_status[1] + b"; detail=" + reason.encode()
            return refusal
        if spans:
            _select(reply, entry, spans, body.length)
    if reply.status in locations.REDIRECTS:
        put_back_parameters(request, reply)
    age = floor(now - entry.born) if now > entry.born else 0
    has_client_ttl = request.route.settings.client_ttl is not None
    if has_client_ttl and entry.status < 429 and entry.rule is not Rule.NO_CACHE:
        _give_client_ttl(request, reply, now, age)
    if (schedule := request.route.schedule) is not None:
        if reply.stored:
            reply.stored = lifetimes.capped_head(schedule, entry, reply.status, reply.stored)
        else:
            cap_lifetime(request, reply)
    reply.fields += (b"Age", b"%d" % age), cache_status
    return _bodiless(reply) if request.method == b"HEAD" or reply.status in (204, 304) else reply


def cap_lifetime(request: Request, reply: Reply) -> None:
    """To the route's next `expires_at`."""
    if (schedule := request.route.schedule) and (entry := reply.entry):
        moment = schedule.next_after(entry.requested)
        reply.fields = lifetimes.capped(reply.status, reply.all_fields(), entry.born, moment)


def as_partial(reply: Reply) -> None:
    """What was taken for a hit has needed the origin after all (RFC 9211 §2.2)."""
    reply.reason, reply.saved, reply.age = Reason.PARTIAL, 0.0, 0.0
    reply.fields = [
        PARTIAL.field() if field[1].startswith(b"swrproxy; hit") else field
        for field in reply.fields
    ]


def _length_of(status: int, body: Body) -> Fields:
    has_length = body.length is not None and status >= 200 and status not in (204, 304)
    return [(b"Content-Length", b"%d" % (body.length or 0))] if has_length else []


def _bodiless(reply: Reply) -> Reply:
    reply.body.close()
    reply.body = bodies.NONE
    return reply


def put_back_parameters(request: Request, redirect: Reply) -> None:
    fields = redirect.all_fields()
    for place, (name, value) in enumerate(fields):
        if name.lower() == b"location":
            fields[place] = name, locations.with_ignored_parameters(request, value)


def _select(reply: Reply, entry: Entry, spans: list[Span], size: int) -> None:
    """Make it a 206. `size` is the whole body's."""
    fields = without(reply.all_fields(), (b"content-length", b"content-range"))
    ranges = [b"bytes %d-%d/%d" % (start, end - 1, size) for start, end in spans]
    parts: list[Part] = []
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
            # The first boundary follows a line break too, or zsync would miss it.
            opening = b"\r\n--%b\r\nContent-Type: %b\r\nContent-Range: %b\r\n\r\n"
            parts += (opening % (boundary, kind, text), span)
        parts.append(b"\r\n--%b--\r\n" % boundary)
    reply.status, reply.phrase, reply.body = 206, b"Partial Content", reply.body.select(parts)
    reply.fields = fields + _length_of(206, reply.body)


def _give_client_ttl(request: Request, reply: Reply, now: float, age: int) -> None:
    route = request.route
    ttl = int(route.settings.client_ttl or 0)
    is_forced = route.settings.origin_cache_control == "force" and sharing.is_spoken_against(
        combine(reply.all_fields())
    )
    reply.fields = without(reply.all_fields(), (b"cache-control", b"expires", b"pragma"))
    # A browser subtracts Age from max-age, and a cache further on knows nothing of our key.
    control = b"max-age=%d" % (ttl + age) if ttl else b"no-cache"
    if is_forced or route.key_headers or route.cookies.keyed or request.also_keyed:
        control = b"private, " + control
    reply.fields += ((b"Cache-Control", control), (b"Expires", format_date(int(now) + ttl)))


def passed(
    request: Request, answer: Answer, body: Body, reason: Reason, cache: CacheStatus
) -> Reply:
    """An origin's answer that is not stored."""
    fields = [*answer.fields, cache.field(None, reason), *_length_of(answer.status, body)]
    reply = Reply(answer.status, answer.phrase, fields, body, reason)
    return _bodiless(reply) if request.method == b"HEAD" or reply.status in (204, 304) else reply


def interim(status: int, phrase: bytes, fields: Fields) -> Reply:
    return Reply(status, phrase, fields, bodies.NONE, Reason.STATUS)


def generated(
    status: int,
    reason: Reason,
    now: float,
    body: bytes,
    fields: Iterable[tuple[bytes, bytes]] = (),
    cache: CacheStatus = LOCAL,
) -> Reply:
    """An answer of the proxy's own. Nothing may keep it."""
    own = (
        (b"Date", format_date(int(now))),
        (b"Content-Length", b"%d" % len(body)),
        (b"Cache-Control", b"no-store"),
        (b"X-Content-Type-Options", b"nosniff"),
        cache.field(None, reason),
    )
    return Reply(status, _PHRASES.get(status, b"Error"), [*fields, *own], bodies.of(body), reason)


def error(
    status: int,
    reason: Reason,
    now: float,
    words: str = "",
    cache: CacheStatus = LOCAL,
    retry: float = 0,
) -> Reply:
    fields = [(b"Content-Type", b"text/plain; charset=utf-8")]
    if retry > 0 or status == 503:
        fields.append((b"Retry-After", b"%d" % max(1, ceil(retry))))
    reply = generated(status, reason, now, (words or reason.words).encode() + b"\n", fields, cache)
    reply.is_own_error = True
    return reply


def show_page(request: Request, error: Reply, page: bytes | None) -> None:
    """A browser gets the route's page in place of the proxy's words about a passing trouble."""
    is_browser = b"text/html" in request.headers.get(b"accept", b"").lower()
    if page is not None and is_browser and error.status in (429, 502, 503, 504):
        error.body = bodies.of(page)
        error.fields = without(error.fields, (b"content-type", b"content-length"))
        error.fields += [
            (b"Content-Type", b"text/html; charset=utf-8"),
            *_length_of(200, error.body),
        ]
