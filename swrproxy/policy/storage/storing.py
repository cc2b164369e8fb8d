"""May this answer be stored, for how long, and for whom? (RFC 9111 §3 and §4.2, RFC 5861)"""

import re
from collections.abc import Iterable
from functools import lru_cache

from msgspec import Struct
from msgspec.structs import replace

from swrproxy.config.settings import RouteSettings
from swrproxy.policy.entry import Entry, Rule, pack_head
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests import locations, signatures
from swrproxy.policy.requests.credentials import AUTHORIZATION, COOKIE, JWT_START, jwt_expiry
from swrproxy.policy.requests.keys import barred_credentials, credential_reason
from swrproxy.policy.requests.request import Request, Route
from swrproxy.policy.requests.variants import normalised_headers, with_other_spellings
from swrproxy.policy.storage import encodings, sessions, sharing, tags
from swrproxy.policy.syntax.dates import parse_date
from swrproxy.policy.syntax.directives import (
    Directives,
    parse_directives,
    seconds,
    targeted_directives,
)
from swrproxy.policy.syntax.fields import Fields, Headers, combine, members, without
from swrproxy.policy.syntax.targets import SECRET_PARAMETER

HEURISTICALLY_CACHEABLE = frozenset((200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501))
_UNDERSTOOD = HEURISTICALLY_CACHEABLE | {
    *(201, 202, 205, 302, 303, 307, 421, 422, 426, 429, 451),
    *range(400, 418),
    *range(500, 506),
}
# Answers about one request's range, conditions or connection, which the next need not share.
_NEVER_STORED = frozenset((101, 206, 304, 412, 416))
# Complaints about one request's form, which its client can provoke with an odd or large header.
BLAMES_THE_REQUEST = frozenset((400, 408, 413, 431))
_FORBID_STALE = (b"must-revalidate", b"proxy-revalidate", b"s-maxage", b"no-cache")
_ALLOW_AUTHORIZATION = (b"public", b"s-maxage", b"must-revalidate")
_UNMATCHABLE = frozenset((b"*", b"forwarded", b"x-forwarded-for", b"x-real-ip"))
_OWN_RULES = (Rule.TTL, Rule.STATUS_TTL, Rule.HEURISTIC)
_ENDLESS_TYPES = (b"text/event-stream", b"multipart/x-mixed-replace")
_RECORD_TYPES = re.compile(
    rb"application/(?:x-|[\w-]+\+)?(?:nd-?json|jsonl|json-?lines|json-seq|stream\+json)|multipart/mixed"
)
_COOKIE_NAME = re.compile(rb"\s*([\w.-]{1,64})=[^=;]")
_LONGEST_HEURISTIC = 86400.0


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


def is_good(copy: Entry, now: float) -> bool:
    """Whether the copy is worth more than an answer that says nothing of its page."""
    return not is_failure(copy.status) and now < copy.usable_until


def outranks(copy: Entry, new: Entry, now: float) -> bool:
    """Whether the copy stays, even if `new` is from a later fetch."""
    return is_failure(new.status) and is_good(copy, now)


def is_event_stream(headers: Headers) -> bool:
    return headers.get(b"content-type", b"").lower().startswith(_ENDLESS_TYPES)


def must_flow(headers: Headers) -> bool:
    """Whether a client uses each piece as it comes, so that none may be held back."""
    is_unbuffered = headers.get(b"x-accel-buffering", b"").lower() == b"no"
    return is_unbuffered or comes_in_parts(headers) or is_event_stream(headers)


def comes_in_parts(headers: Headers) -> bool:
    """As JSON Lines do, and GraphQL's answers to @defer and @stream."""
    return bool(_RECORD_TYPES.match(headers.get(b"content-type", b"").lower()))


def assess(request: Request, answer: Answer, known: tuple[bytes, ...] = ()) -> Entry | Reason:
    """The entry, still without its body, that this answer makes; or why it makes none.

    `known` is what the key's answers have varied by so far.
    """
    route, settings = request.route, request.route.settings
    if request.credentials and route.is_anonymous:
        return credential_reason(request, request.credentials)
    if route.stripped_cookies and b"set-cookie" in answer.headers:
        answer = _without_stripped_cookies(route, answer)
    headers = answer.headers
    ordinary = parse_directives(headers.get(b"cache-control"))
    targeted = targeted_directives(headers.get(b"cdn-cache-control"))
    directives = ordinary if targeted is None else targeted
    if targeted and targeted.keys().isdisjoint((b"max-age", b"s-maxage", b"public")):
        # The route's ttl is not to be the only thing that makes a private answer public.
        kept = {name: None for name in (b"private", b"no-store") if name in ordinary}
        directives = {**kept, **targeted}
    may_force, forbidden = settings.origin_cache_control == "force", _forbidden(answer, directives)
    if forbidden and not may_force:
        return forbidden
    vary, own = _vary(request, headers, known), _own_lifetime(answer, headers, directives, settings)
    route_has_time = own is not None and own[1] is not Rule.HEURISTIC
    # An API key in the URL is no stranger's, and its copy would outlive the key.
    may_force = may_force and route_has_time and not SECRET_PARAMETER.search(request.key_target)
    if refusal := (not may_force and forbidden) or _refusal(answer, vary, settings):
        return refusal
    if sessions.is_in_head(request, headers):
        return Reason.NEW_SESSION
    if has_failed(answer) and not is_failure(answer.status):  # a copy would pass for a good one
        return Reason.STATUS
    if answer.status == 406 and normalised_headers(
        request
    ):  # the client's own list may accept more
        return Reason.STATUS
    if locations.leads_to_itself(request, answer.status, headers):
        return Reason.SELF_REDIRECT

    age = _initial_age(answer, headers)
    stated = _stated_lifetime(answer, headers, directives, targeted is not None)
    overridden = may_force or (route_has_time and settings.origin_cache_control == "override")
    chosen = own if overridden else stated or own
    lifetime, rule = chosen or (0.0, Rule.TTL)

    strict = not (overridden or directives.keys().isdisjoint(_FORBID_STALE))
    if is_failure(answer.status) or chosen is None:
        while_revalidate, if_error = 0.0, 0.0
    elif overridden:
        while_revalidate, if_error = settings.stale_while_revalidate, settings.stale_if_error
    else:
        while_revalidate, if_error = _stale_windows(directives, lifetime, settings)
    if answer.status in (404, 410) and rule in _OWN_RULES:
        while_revalidate = 0.0  # or the first visitor of a page that has appeared would not get it
    reusable = lifetime > 0 or while_revalidate > 0

    open_to = 0
    if reusable and rule not in _OWN_RULES:
        open_to |= COOKIE
    if reusable and _allows_authorization(directives, stated, overridden):
        open_to |= AUTHORIZATION
    if barred := barred_credentials(request, open_to, vary):
        return credential_reason(request, barred)
    if chosen is None and not is_failure(answer.status):
        return Reason.STATUS
    validator = b"etag" in headers or b"last-modified" in headers
    if not (reusable or validator or if_error or is_failure(answer.status)):
        return Reason.NO_LIFETIME

    fields = without(answer.fields, (b"age",)) if b"age" in headers else answer.fields
    is_compressible = settings.compress and encodings.is_compressible(headers, answer.length)
    may_vary = vary or is_compressible or route.own_vary
    if may_vary and (unsaid := _unsaid_vary(request, headers, vary, is_compressible)):
        fields = [*fields, (b"Vary", b", ".join(unsaid).title())]
    born = answer.received - age if age else answer.received
    is_forced = may_force and bool(forbidden or (stated and not stated[0]))
    entry = Entry(
        status=answer.status,
        head=pack_head(answer.status, answer.phrase, fields),
        etag=headers.get(b"etag", b""),
        is_compressible=is_compressible,
        vary=vary,
        tags=tags.of_answer(request.authority, headers),
        route=settings.name,
        region=settings.region or "",
        requested=answer.requested,
        received=answer.received,
        born=born,
        fresh_until=(answer.received if rule in _OWN_RULES else born) + lifetime,
        stale_while_revalidate=while_revalidate,
        stale_if_error=if_error,
        rule=rule,
        must_revalidate=strict,
        reusable=reusable,
        open_to=open_to,
        filled_with=request.credentials,
        is_for_members=False if is_forced else None,
    )
    shorten(request, entry)
    return Reason.NO_LIFETIME if entry.ends is not None and entry.ends <= answer.received else entry


def cause(route: Route, reason: Reason, answer: Answer | None) -> str:
    """What `explain` adds to the reason for not storing this answer."""
    if reason is not Reason.SET_COOKIE or answer is None:
        return ""
    return "it sets the cookie " + ", ".join(cookies_set_by(route, answer))


def cookies_set_by(route: Route, answer: Answer) -> list[str]:
    """The first few that are not stripped. A cookie with no name may be all secret."""
    fields = _without_stripped_cookies(route, answer).fields
    lines = (value for name, value in fields if name.lower() == b"set-cookie")
    return [named[1].decode() for line in lines if (named := _COOKIE_NAME.match(line))][:8]


def shorten(request: Request, entry: Entry) -> None:
    """Hold an entry to the route's `max_ttl` and `expires_at`, and to the end of its access."""
    route, settings = request.route, request.route.settings
    if settings.max_ttl and request.key_target.partition(b"?")[0] not in route.uncapped_paths:
        # What is cut off may still be served stale, since the origin allowed more than that.
        cut = max(0.0, entry.fresh_until - entry.received - settings.max_ttl)
        entry.fresh_until -= cut
        window = entry.stale_while_revalidate + cut
        entry.stale_while_revalidate = min(window, settings.stale_while_revalidate)
        on_error = min(entry.stale_if_error + cut, settings.stale_if_error)
        entry.stale_if_error = max(entry.stale_if_error, on_error)
    if route.schedule:
        entry.fresh_until = min(entry.fresh_until, route.schedule.next_after(entry.requested))
    if (ends := _end_of_access(request, entry)) is not None:
        entry.ends, entry.must_revalidate = ends, True
        entry.fresh_until = min(entry.fresh_until, ends)
        entry.stale_while_revalidate = min(entry.stale_while_revalidate, ends - entry.fresh_until)
        entry.stale_if_error = min(entry.stale_if_error, ends - entry.fresh_until)


def _end_of_access(request: Request, entry: Entry) -> float | None:
    """When its presigned URL, a JWT in its key, or the link that it redirects to runs out."""
    route, links = request.route, [request.key_target]
    if entry.status in locations.REDIRECTS:
        links.append(entry.headers().get(b"location", b"").partition(b"#")[0])
    keyed: list[bytes] = []
    if names := route.key_headers + request.also_keyed + entry.vary:
        keyed += (request.headers.get(n, b"") for n in with_other_spellings(names, request.headers))
    if route.cookies.keyed:
        keyed += route.cookies.sort(request.headers.get(b"cookie", b""))[0]
    if b"?" not in (text := b" ".join(links + keyed)) and JWT_START not in text:
        return None
    ends = (*map(signatures.expiry, links), jwt_expiry(text))
    return min((end for end in ends if end is not None), default=None)


def _without_stripped_cookies(route: Route, answer: Answer) -> Answer:
    fields = [
        (name, value)
        for name, value in answer.fields
        if name.lower() != b"set-cookie"
        or value.partition(b"=")[0].strip() not in route.stripped_cookies
    ]
    return replace(answer, fields=fields, headers=combine(fields))


def _allows_authorization(
    directives: Directives, stated: tuple[float, Rule] | None, is_overridden: bool
) -> bool:
    """§3.5, but a route's time never stands in for the origin's check of each request."""
    if stated is None:
        return b"public" in directives
    if is_overridden and not stated[0]:
        return False
    return not directives.keys().isdisjoint(_ALLOW_AUTHORIZATION)


def _forbidden(answer: Answer, directives: Directives) -> Reason | None:
    """What the origin says against storing, which only `force` overrides."""
    if b"must-understand" in directives:  # §5.2.2.3
        if answer.status not in _UNDERSTOOD:
            return Reason.STATUS
    elif b"no-store" in directives:
        return Reason.NO_STORE
    if b"no-store" in parse_directives(answer.headers.get(b"surrogate-control")):
        return Reason.NO_STORE
    return Reason.PRIVATE if b"private" in directives else None


def _refusal(answer: Answer, vary: tuple[bytes, ...], settings: RouteSettings) -> Reason | None:
    headers = answer.headers
    if b"set-cookie" in headers:
        return Reason.SET_COOKIE
    if not _UNMATCHABLE.isdisjoint(vary):
        return Reason.VARY
    if is_event_stream(headers) and not _may_store_stream(answer, settings):
        return Reason.EVENT_STREAM
    if settings.post == "graphql" and comes_in_parts(headers):
        return Reason.EVENT_STREAM
    if answer.status in _NEVER_STORED or answer.status > 599:
        return Reason.STATUS
    return None


def _may_store_stream(answer: Answer, settings: RouteSettings) -> bool:
    has_events = answer.headers[b"content-type"].lower().startswith(b"text/event-stream")
    return settings.event_streams == "store" and has_events and answer.status == 200


def named_by_vary(headers: Headers) -> list[bytes]:
    return headers.get(b"vary", b"").lower().replace(b",", b" ").split()


def _vary(request: Request, headers: Headers, known: tuple[bytes, ...]) -> tuple[bytes, ...]:
    names = {*named_by_vary(headers), *request.route.vary}
    if request.route.settings.compress:  # every fill asks for the same encoding
        names.discard(b"accept-encoding")
    # These hold even if the origin forgot to say so.
    if headers.get(b"content-encoding", b"identity").lower() != b"identity":
        names.add(b"accept-encoding")
    if is_event_stream(headers):  # a client that reconnects is sent only the rest
        names.add(b"last-event-id")
    allowed = headers.get(b"access-control-allow-origin")
    if (allowed and allowed == request.headers.get(b"origin")) or (
        b"origin" in known and allowed != b"*"  # a request with no Origin has nothing to echo
    ):
        names.add(b"origin")
    return interned(tuple(sorted(names))) if names else ()


def keep_vary(entry: Entry, known: tuple[bytes, ...], others: Iterable[Entry], now: float) -> None:
    """A key has one list of names, and a shorter one would displace its other variants."""
    if not {*known}.issubset(entry.vary):
        usable = (other for other in others if now < other.usable_until)
        said = {name for other in usable for name in named_by_vary(other.headers())}
        entry.vary = interned(tuple(sorted(said.intersection(known).union(entry.vary))))


@lru_cache(maxsize=64)
def interned(vary: tuple[bytes, ...]) -> tuple[bytes, ...]:
    """So that a route's entries do not each hold their own list."""
    return vary


def _unsaid_vary(
    request: Request, headers: Headers, vary: tuple[bytes, ...], is_compressible: bool
) -> list[bytes]:
    """What a browser must be told too. A preset's long list is named only where it was used."""
    route = request.route
    names = {*vary} - (route.vary_as_sent - request.headers.keys()) | {*route.own_vary}
    if route.settings.accept == "kind" and sharing.is_static(headers):
        names.discard(b"accept")  # some CDNs do not store what varies
    names |= {b"accept-encoding"} if is_compressible else set()
    return sorted(names.difference(named_by_vary(headers)))


def _initial_age(answer: Answer, headers: Headers) -> float:
    """§4.2.3, by Age alone: an old Date more often means a slow clock than a silent cache.

    The time that an origin takes to make an answer does not age it; a cache's delay does.
    """
    stated = seconds(headers.get(b"age", b"").partition(b",")[0].strip())
    return 0.0 if stated is None else stated + answer.received - answer.requested


def lifetime_of(answer: Answer) -> float | None:
    """As the answer itself states it."""
    targeted = targeted_directives(answer.headers.get(b"cdn-cache-control"))
    ordinary = parse_directives(answer.headers.get(b"cache-control"))
    stated = _stated_lifetime(answer, answer.headers, targeted or ordinary, bool(targeted))
    return stated[0] if stated else None


def _stated_lifetime(
    answer: Answer, headers: Headers, directives: Directives, targeted: bool
) -> tuple[float, Rule] | None:
    """§4.2.1. A lifetime that cannot be read is zero."""
    if b"no-cache" in directives:
        return 0.0, Rule.NO_CACHE
    for name, rule in ((b"s-maxage", Rule.S_MAXAGE), (b"max-age", Rule.MAX_AGE)):
        if name in directives:
            return seconds(directives[name]) or 0, Rule.CDN_CACHE_CONTROL if targeted else rule
    if b"expires" in headers and not targeted:
        expires = parse_date(headers[b"expires"], answer.received) or 0.0
        date = parse_date(headers.get(b"date"), answer.received) or answer.received
        return max(0.0, expires - date), Rule.EXPIRES
    if not directives and b"no-cache" in members(headers.get(b"pragma", b"")):
        return 0.0, Rule.NO_CACHE
    return None


def _own_lifetime(
    answer: Answer, headers: Headers, directives: Directives, settings: RouteSettings
) -> tuple[float, Rule] | None:
    if answer.status in settings.status_ttl:
        return settings.status_ttl[answer.status], Rule.STATUS_TTL
    if settings.ttl and answer.status in HEURISTICALLY_CACHEABLE:
        return settings.ttl, Rule.TTL
    if answer.status not in HEURISTICALLY_CACHEABLE and b"public" not in directives:
        return None
    modified = parse_date(headers.get(b"last-modified"), answer.received)
    date = parse_date(headers.get(b"date"), answer.received) or answer.received
    if modified is None:
        return (0.0, Rule.TTL) if answer.status in HEURISTICALLY_CACHEABLE else None
    return min(max(0.0, date - modified) / 10, _LONGEST_HEURISTIC), Rule.HEURISTIC  # §4.2.2


def _stale_windows(
    directives: Directives, lifetime: float, settings: RouteSettings
) -> tuple[float, float]:
    forbidding = directives.keys() & _FORBID_STALE
    windows = (
        (settings.stale_while_revalidate, settings.stale_if_error)
        if lifetime and not forbidding
        else (0.0, 0.0)
    )
    if not forbidding <= {b"s-maxage"}:
        return windows
    while_revalidate = seconds(directives.get(b"stale-while-revalidate"))
    if_error = seconds(directives.get(b"stale-if-error"))
    return (
        windows[0] if while_revalidate is None else while_revalidate,
        windows[1] if if_error is None else if_error,
    )


def needs_etag(entry: Entry, settings: RouteSettings) -> bool:
    return settings.etag and entry.status == 200 and not entry.etag


def give_etag(entry: Entry, etag: bytes) -> None:
    entry.etag, entry.has_made_up_etag = etag, True
    entry.add_field(b"ETag", etag)


def complete(request: Request, entry: Entry, body: bytes, now: float) -> None:
    """Give an entry its body. A route's lifetime counts from here, however slowly that came."""
    entry.body = body
    if entry.status != 204 and not entry.slices:
        entry.add_field(b"Content-Length", b"%d" % len(body))
    if entry.rule in _OWN_RULES:
        entry.fresh_until += now - entry.received
    entry.received = now
    shorten(request, entry)
