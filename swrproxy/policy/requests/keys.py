"""A request's key, by the route's `key` settings; its credentials; and any reason to pass it.

Header values enter a key only as a digest, since any of them may be a credential.
"""

from itertools import islice
from operator import attrgetter

from msgspec.structs import replace

from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests import bypass, cookies, queries, signatures
from swrproxy.policy.requests.credentials import (
    AUTHORIZATION,
    COOKIE,
    JWT_START,
    STANDARD,
    STANDARD_SPELLINGS,
    is_jwt,
    signs_in_connection,
)
from swrproxy.policy.requests.proxies import is_claim
from swrproxy.policy.requests.request import QueryBody, Request, Route
from swrproxy.policy.requests.variants import accepted_encodings, digest_of, with_other_spellings
from swrproxy.policy.syntax import targets
from swrproxy.policy.syntax.directives import parse_directives
from swrproxy.policy.syntax.fields import (
    HOP_BY_HOP,
    ODD_IN_A_NAME,
    Headers,
    usual_spelling,
)

_OVERRIDES = (
    b"x-http-method-override x-http-method x-method-override x-original-url x-rewrite-url"
).split()
_PASSES = {
    b"upgrade": Reason.UPGRADE,
    b"content-length": Reason.REQUEST_BODY,
    b"transfer-encoding": Reason.REQUEST_BODY,
    b"if-match": Reason.PRECONDITION,
    b"if-unmodified-since": Reason.PRECONDITION,
} | dict.fromkeys(_OVERRIDES, Reason.OVERRIDE_HEADER)
# Some origins build links or choose the page by these. Each restates a part of the request.
_RESTATEMENTS = {
    b"x-scheme": attrgetter("scheme"),
    b"x-original-proto": attrgetter("scheme"),
    b"x-http-host-override": attrgetter("authority"),
    b"x-original-uri": attrgetter("key_target"),
}
NOTABLE = frozenset((*_PASSES, *_RESTATEMENTS, *STANDARD_SPELLINGS, *signatures.HEADERS))
# The proxy reads these itself: for a 206 or a 304, and for the form of a 202 or an error.
SHAPE_THE_REPLY = frozenset(
    b"range if-range if-none-match if-modified-since cache-control pragma prefer accept origin "
    b"sec-fetch-dest sec-fetch-mode".split()
)
_FOR_ANY_ROUTE = SHAPE_THE_REPLY | {b"accept-encoding", b"via"}
_REMEMBERED_NAMES = 512
_LONGEST_REMEMBERED = 64


def classify(request: Request) -> None:
    """Complete a request's key, and find its credentials and any reason to pass it.

    A GET has no need of this if its route shapes nothing and all its headers are `plain_names`.
    """
    route, headers = request.route, request.headers
    if route.has_auth and request.identity is None:
        request.passes = Reason.AUTH_NEEDED
        return
    for name in route.origin_headers:
        headers.pop(name, None)
    request.passes = _reason_to_pass(request)
    if route.settings.cookies == "strip":
        request.keeps_cookies = bool(request.passes) and bypass.keeps_cookies(request)
        if not request.keeps_cookies:
            headers.pop(b"cookie", None)
    if request.passes:
        return
    request.key_target = key_target(route, request.target)
    for name, part in _RESTATEMENTS.items():
        if (
            name in headers
            and name not in route.key_headers
            and headers[name].strip() != part(request)
        ):
            request.also_keyed += (name,)
    if route.key_header_patterns:
        matching = (name for name in headers if usual_spelling(name) in route.key_header_patterns)
        request.also_keyed += tuple(sorted(filter(_reaches_the_origin, matching)))
    keyed = route.key_headers + request.also_keyed
    if route.has_auth:
        request.client_headers, request.headers = headers, _for_the_cache(request, keyed)
        headers = request.headers
    in_key = headers  # the values that are keyed
    has_unkeyed_cookies = b"cookie" not in keyed
    if route.cookies.removes_any:
        keyed_cookies, others = _remove_ignored_cookies(request)
        has_unkeyed_cookies &= bool(others)
        if route.cookies.keyed and b"cookie" not in keyed:
            keyed += (b"cookie",)
            in_key = _with_cookies(headers, keyed_cookies) if others else headers
    looks_inside = route.settings.validate or route.settings.post == "graphql"
    if looks_inside and not route.settings.compress:  # only gzip can be unpacked for that
        accepted = accepted_encodings(headers.get(b"accept-encoding"))
        headers[b"accept-encoding"] = b"gzip" if b"gzip" in accepted else b"identity"
    request.key = request.key.removesuffix(request.target) + request.key_target
    if keyed:
        names = with_other_spellings(keyed, headers)
        values = [(name, in_key[name].strip() if name in in_key else None) for name in names]
        request.key += b" " + digest_of(values)
        keyed = names
    if request.identity:
        request.key += b" " + digest_of([*request.identity.items()])
    with_jwts = _with_jwts(request)
    for name in sorted(headers.keys() - route.plain_names | with_jwts):
        if name == b"cookie":
            _count_credential(request, name, has_unkeyed_cookies)
        elif (name in with_jwts or route.is_credential(name)) and _reaches_the_origin(name):
            _count_credential(request, name, name not in keyed and name not in route.own_vary)
        elif is_plain(route, name) and len(name) < _LONGEST_REMEMBERED:
            if len(route.plain_names) >= _REMEMBERED_NAMES:
                route.plain_names.clear()
            route.plain_names.add(name)


def admit(request: Request, identity: Headers) -> None:
    """The route's `auth` check has let the client in, and has said this of it."""
    request.headers = without_identity(request.route, request.headers)
    request.identity = identity
    classify(request)


def without_identity(route: Route, headers: Headers) -> Headers:
    """Less what only a check may say, and what would make an origin serve another URL."""
    names = route.forbidden_names
    if names.isdisjoint(headers) and not ODD_IN_A_NAME.search(b"".join(headers)):
        return headers
    return {name: value for name, value in headers.items() if usual_spelling(name) not in names}


def _for_the_cache(request: Request, keyed: tuple[bytes, ...]) -> Headers:
    """Behind `auth`, no header chooses a copy or reaches a fill unless the route names it."""
    route, headers = request.route, request.headers
    kept = _FOR_ANY_ROUTE
    if keyed or route.vary or request.body:
        kept = kept.union(keyed, route.vary, queries.DESCRIBE_THE_BODY if request.body else ())
    needed = {name: value for name, value in headers.items() if name in kept}
    if route.cookies.keyed and b"cookie" not in kept:
        return _with_cookies(needed, route.cookies.sort(headers.get(b"cookie", b""))[0])
    return needed


def _with_jwts(request: Request) -> set[bytes]:
    route, headers = request.route, request.headers
    if JWT_START not in b"".join(headers.values()):
        return set()
    return {
        name for name, value in headers.items() if is_jwt(value) and not route.calls_harmless(name)
    }


def classify_query(request: Request, body: QueryBody, digest: bytes) -> None:
    """Look again at a request that passed for its method or its body, and has proved a query."""
    request.body = body
    classify(request)
    request.is_query = queries.stays_one(request)
    if request.passes:
        request.body = None
        return
    headers = request.headers
    names = with_other_spellings(queries.DESCRIBE_THE_BODY, headers)
    described = digest_of([(name, headers.get(name)) for name in names])
    request.key += b" %b %b %b" % (request.method, described, digest)
    if request.method == b"POST":  # these mean nothing for a POST (RFC 9110 §13.1, §14.2)
        for name in (b"range", b"if-range", b"if-none-match", b"if-modified-since"):
            headers.pop(name, None)


def is_plain(route: Route, name: bytes) -> bool:
    """Whether `classify` does the same with and without this header, on a route that keys none."""
    if name in NOTABLE or name in route.origin_headers:
        return False
    return not (route.is_credential(name) and _reaches_the_origin(name))


def _reaches_the_origin(name: bytes) -> bool:
    return name not in HOP_BY_HOP and not is_claim(usual_spelling(name))


def _count_credential(request: Request, name: bytes, counts: bool) -> None:
    if counts:
        request.credentials |= _kind_of(request.route, name)
        request.credential_headers += (name,)


def _kind_of(route: Route, name: bytes) -> int:
    if name != b"cookie":
        return AUTHORIZATION
    return COOKIE | AUTHORIZATION if route.settings.cookies == "private" else COOKIE


def barred_credentials(request: Request, open_to: int, vary: tuple[bytes, ...]) -> int:
    """The kinds of credential that keep the request from an entry.

    An answer that varies by a header of the origin's own choosing is keyed by it.
    """
    barred = request.credentials & ~open_to
    if barred & AUTHORIZATION and vary:
        varied = set(map(usual_spelling, vary)) - STANDARD
        route, names = request.route, request.credential_headers
        if all(usual_spelling(n) in varied for n in names if _kind_of(route, n) & AUTHORIZATION):
            return barred & ~AUTHORIZATION
    return barred


def with_credentials_of(request: Request, filled_with: int, vary: tuple[bytes, ...]) -> Request:
    """The request with only those credentials that an entry was fetched with or varies by."""
    route, headers, varied = request.route, dict(request.headers), set(map(usual_spelling, vary))
    bare = replace(request, headers=headers, credentials=0, credential_headers=())
    for name in request.credential_headers:
        is_kept = not _kind_of(route, name) & ~filled_with or usual_spelling(name) in varied
        is_kept &= not route.is_anonymous
        _count_credential(bare, name, is_kept)
        if not is_kept and name == b"cookie":
            bare.headers = _with_cookies(bare.headers, route.cookies.sort(headers[name])[0])
        elif not is_kept:
            del bare.headers[name]
    return bare


def _reason_to_pass(request: Request) -> Reason | None:
    route, headers = request.route, request.headers
    if request.body is None and request.method not in (b"GET", b"HEAD"):
        return Reason.METHOD
    if request.method == b"POST" and headers.get(b"if-none-match") == b"*":
        return Reason.PRECONDITION
    is_signed = signatures.covers_more_than_a_get(request.method, request.target, headers)
    if headers.get(b"content-length") == b"0":
        if is_signed:  # perhaps over that header too
            return Reason.SIGNED
        del headers[b"content-length"]
    for name in filter(headers.__contains__, _PASSES):
        if _PASSES[name] is Reason.REQUEST_BODY:
            is_keyed = request.body is not None
        else:
            is_keyed = name in _OVERRIDES and name in route.key_headers
        if not is_keyed:
            return _PASSES[name]
    if not route.settings.cache:
        return Reason.CACHE_OFF
    if route.settings.post == "graphql" and queries.url_may_hold_a_mutation(request):
        return Reason.NOT_A_QUERY
    if is_signed:
        return Reason.SIGNED
    if signs_in_connection(headers):
        return Reason.SIGNED_IN_CONNECTION
    if route.has_bypass and bypass.matching_rule(request):
        return Reason.BYPASS_RULE
    if route.cookies.removes_any and cookies.are_too_many(headers):
        return Reason.COOKIE
    obeyed = headers.get(b"cache-control") if route.settings.client_cache_control else None
    return Reason.CLIENT_NO_STORE if obeyed and b"no-store" in parse_directives(obeyed) else None


def _remove_ignored_cookies(request: Request) -> tuple[list[bytes], list[bytes]]:
    """Returns the cookies that are left: those that are keyed, and the others."""
    headers, sent = request.headers, request.headers.pop(b"cookie", b"")
    keyed, others = request.route.cookies.sort(sent)
    if keyed or others:
        headers[b"cookie"] = b"; ".join(keyed + others)
    if request.route.settings.ignore_cookies and sent != headers.get(b"cookie", b""):
        request.sent_cookie = sent
    return keyed, others


def _with_cookies(headers: Headers, kept: list[bytes]) -> Headers:
    others = {name: value for name, value in headers.items() if name != b"cookie"}
    return others | {b"cookie": b"; ".join(kept)} if kept else others


def key_target(route: Route, target: bytes) -> bytes:
    """The target without ignored parameters, and sorted if the route says so."""
    ignored, sort = route.ignored_query, route.settings.key.sort_query
    if not (ignored or sort) or b"?" not in target:
        return target
    path, _, query = target.partition(b"?")
    named = targets.parameters(query)
    if ignored:
        named = [(name, pair) for name, pair in named if not ignored.match(name)]
    if sort:
        named.sort(key=lambda item: item[0])
    return path + b"?" + b"&".join(pair for _, pair in named) if named else path


def credential_names(request: Request) -> list[str]:
    """The headers and cookies that counted. A cookie with no name may be all secret."""
    names = [name.title() for name in request.credential_headers if name != b"cookie"]
    if b"cookie" in request.credential_headers:
        for name, pair in islice(cookies.split(request.headers[b"cookie"]), 64):
            if request.route.cookies.role(name) is cookies.Role.CREDENTIAL:
                names.append(
                    b"cookie " + (name[:64] if pair[len(name) :].strip(b"=") else b"(unnamed)")
                )
    return [name.decode("latin-1") for name in names]


def credential_reason(request: Request, barred: int) -> Reason:
    is_cookie = barred == COOKIE or request.credential_headers == (b"cookie",)
    return Reason.COOKIE if is_cookie else Reason.AUTHORIZATION
