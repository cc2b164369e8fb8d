"""How a request changes on its way to the origin, and the answer on its way back."""

from collections.abc import Iterable

from swrproxy.config.addresses import Url
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests import negotiation, signatures
from swrproxy.policy.requests.credentials import is_jwt
from swrproxy.policy.requests.keys import NOTABLE, SHAPE_THE_REPLY
from swrproxy.policy.requests.locations import LOCATIONS, made_public
from swrproxy.policy.requests.proxies import CLAIMS, is_claim
from swrproxy.policy.requests.request import Request
from swrproxy.policy.requests.variants import accepted_encodings, normalised_headers
from swrproxy.policy.storage import encodings
from swrproxy.policy.syntax.dates import format_date
from swrproxy.policy.syntax.fields import (
    HOP_BY_HOP,
    ODD_IN_A_NAME,
    Fields,
    Headers,
    members,
    usual_spelling,
)

SAFE_METHODS = frozenset((b"GET", b"HEAD", b"QUERY", b"OPTIONS", b"TRACE"))
_NOT_FORWARDED = HOP_BY_HOP | CLAIMS | {b"host", b"expect", b"http2-settings"}
# The proxy answers these itself; a fill asks for the whole response, for everyone.
_NOT_ON_FILLS = frozenset(
    b"range if-range if-none-match if-modified-since cache-control pragma".split()
)
_SENT_ONWARD = frozenset(
    b"accept accept-encoding user-agent range if-range if-none-match if-modified-since".split()
)
_OF_ANY_FETCH = {b"accept": b"*/*", b"user-agent": b"swrproxy"}
_OWN_PREFERENCES = (b"respond-async", b"wait")
_NOT_FOR_CLIENTS = HOP_BY_HOP | {b"content-length"}
# Naming these in Connection must not make a private answer look public.
_NEVER_HOP_BY_HOP = frozenset((b"cache-control", b"cdn-cache-control", b"vary", b"set-cookie"))


def fill_headers(request: Request, validators: Headers) -> Headers:
    headers = _less(request.headers, _NOT_ON_FILLS)
    if request.client_headers is not None:
        headers = _behind_auth(request, headers, request.client_headers)
    encodings = None if request.route.settings.compress else headers.get(b"accept-encoding")
    headers[b"accept-encoding"] = accepted_encodings(encodings)
    if b"accept-language" in headers:
        headers[b"accept-language"] = negotiation.spelled_languages(headers[b"accept-language"])
    if b"prefer" in headers:
        preferences = [part.strip() for part in headers.pop(b"prefer").split(b",")]
        if others := [p for p in preferences if p and not p.lower().startswith(_OWN_PREFERENCES)]:
            headers[b"prefer"] = b", ".join(others)
    headers |= normalised_headers(request)
    headers |= validators
    return headers


def _behind_auth(request: Request, headers: Headers, all_sent: Headers) -> Headers:
    route = request.route
    headers = _OF_ANY_FETCH | _less(
        headers, SHAPE_THE_REPLY.difference(route.key_headers, request.also_keyed, route.vary)
    )
    if route.settings.auth.send_credentials:
        headers |= {n: v for n, v in all_sent.items() if n in route.sent_credentials or is_jwt(v)}
    return headers


def _less(headers: Headers, names: frozenset[bytes]) -> Headers:
    kept = headers.copy()
    for name in names.intersection(headers):
        del kept[name]
    return kept


def pass_headers(request: Request) -> Headers:
    """A request that passes is for its client alone, so it has its ignored cookies back."""
    headers, settings = request.client_headers or request.headers, request.route.settings
    if settings.compress or settings.etag:
        own = encodings.with_the_origins_tags(headers)
        if own is headers or not signatures.covers_more_than_a_get(b"GET", request.target, headers):
            headers = own
    has_them_all = request.sent_cookie is None or request.client_headers
    return headers if has_them_all else headers | {b"cookie": request.sent_cookie or b""}


def origin_headers(request: Request, headers: Headers, origin: Url, via: bytes) -> Headers:
    route, scheme, authority = request.route, request.scheme, request.authority
    sent = {b"host": authority if route.settings.preserve_host else origin.authority.encode()}
    kept = _less(headers, _NOT_FORWARDED)
    if b"x-forwarded-" in (names := b"".join(kept)) or ODD_IN_A_NAME.search(names):
        kept = {name: value for name, value in kept.items() if not _misleads(name, request)}
    if reserved := route.identity_names:
        kept = {name: value for name, value in kept.items() if usual_spelling(name) not in reserved}
    sent |= kept
    if request.identity:
        sent |= request.identity
    if b"upgrade" in headers:
        sent[b"connection"], sent[b"upgrade"] = b"Upgrade", headers[b"upgrade"]
    client = request.chain.partition(b",")[0]
    sent[b"via"] = headers[b"via"] + b", " + via if b"via" in headers else via
    sent[b"x-forwarded-for"] = request.chain
    sent[b"x-forwarded-host"] = authority
    sent[b"x-forwarded-proto"] = scheme
    node = b'"[%b]"' % client if b":" in client else client
    sent[b"forwarded"] = b'for=%b;host="%b";proto=%b' % (node, authority, scheme)
    sent |= route.origin_headers
    return sent


def onward_headers(headers: Headers, server: Url, via: bytes) -> Headers:
    """For another host that a redirect names: only what says which bytes are wanted."""
    kept = {name: value for name, value in headers.items() if name in _SENT_ONWARD}
    return {b"host": server.authority.encode(), **kept, b"via": via}


def _misleads(name: bytes, request: Request) -> bool:
    if is_claim(name, request.also_keyed):
        return True
    if (twin := usual_spelling(name)) == name:  # another spelling would get around every rule here
        return False
    route = request.route
    guarded = (
        _NOT_ON_FILLS,
        (b"accept-encoding",),
        route.key_headers,
        route.origin_headers,
        request.headers,
    )
    if is_claim(twin) or any(twin in names for names in guarded):
        return True
    return twin in NOTABLE and name not in NOTABLE


def origin_target(request: Request, target: bytes, origin: Url) -> bytes:
    route = request.route
    if route.settings.strip_prefix and route.segments:
        path, mark, query = target.partition(b"?")
        target = b"/" + b"/".join(path.split(b"/")[len(route.segments) + 1 :]) + mark + query
    return origin.target.encode() + target


def client_fields(request: Request, received: Iterable[tuple[bytes, bytes]], now: float) -> Fields:
    """An origin's fields as a client may see them. Content-Length is left to whoever frames it."""
    named = [(name.lower(), name, value) for name, value in received]
    dropped = _NOT_FOR_CLIENTS
    if hop := [value for lower, _, value in named if lower == b"connection"]:
        dropped |= {*members(b",".join(hop))} - _NEVER_HOP_BY_HOP
    if request.route.settings.cookies == "strip" and not request.keeps_cookies:
        dropped |= {b"set-cookie"}
    fields, dated = [], False
    for lower, name, value in named:
        if lower not in dropped:
            fields.append((name, made_public(request, value) if lower in LOCATIONS else value))
            dated = dated or lower == b"date"
    if not dated:  # RFC 9110 §6.6.1
        fields.append((b"Date", format_date(int(now))))
    return fields


def is_safe(request: Request) -> bool:
    is_safe_method = request.method in SAFE_METHODS and request.passes is not Reason.NOT_A_QUERY
    return is_safe_method or request.is_query
