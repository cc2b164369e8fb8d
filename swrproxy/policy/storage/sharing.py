"""`share = "anonymous"`: only what a stranger can get is shared.

A *stranger* has no credential beyond those in the key, and a *member* has one. A member's request
never fills the cache, so no label of the origin's can give a member's page to anybody else. What is
left to judge is only whether a stranger's copy is good enough for a member too.
"""

import re

from swrproxy.policy.entry import Entry
from swrproxy.policy.requests import negotiation
from swrproxy.policy.requests.request import Request
from swrproxy.policy.syntax.directives import Directives, parse_directives
from swrproxy.policy.syntax.fields import Headers, usual_spelling

_STATIC = re.compile(
    rb"\s*(?:text/css|(?:text|application)/(?:x-)?(?:java|ecma)script|application/wasm|font/|"
    rb"application/(?:x-)?font|application/vnd\.ms-fontobject|image/|audio/|video/)"
)
_AGAINST_SHARING = frozenset((b"private", b"no-store", b"no-cache"))


def is_static(headers: Headers) -> bool:
    return bool(_STATIC.match(headers.get(b"content-type", b"").lower()))


def _directives(headers: Headers) -> Directives:
    names = (b"cache-control", b"cdn-cache-control", b"surrogate-control")
    return parse_directives(b",".join(headers.get(name, b"") for name in names))


def is_spoken_against(headers: Headers) -> bool:
    return not _AGAINST_SHARING.isdisjoint(_directives(headers))


def looks_the_same_for_all(headers: Headers, *, has_made_up_etag: bool = False) -> bool:
    """By the headers of a 2xx. `s-maxage` is no sign of it: frameworks put it on guarded pages."""
    directives = _directives(headers)
    if not _AGAINST_SHARING.isdisjoint(directives):
        return False
    has_validator = b"last-modified" in headers or (b"etag" in headers and not has_made_up_etag)
    return b"public" in directives or (has_validator and is_static(headers))


def varies_by_a_credential(request: Request, vary: tuple[bytes, ...]) -> bool:
    named = set(map(usual_spelling, request.credential_headers))
    return not named.isdisjoint(map(usual_spelling, vary))


def is_for_members(entry: Entry) -> bool:
    if entry.is_for_members is None:  # it was stored under other rules
        headers = entry.headers()
        entry.is_for_members = (
            200 <= entry.status < 300
            and not entry.filled_with
            and looks_the_same_for_all(headers, has_made_up_etag=entry.has_made_up_etag)
        )
    return entry.is_for_members


def is_trusted(entry: Entry, request: Request) -> bool:
    """Whether a copy that may date from other rules, such as an older release's, counts at all.

    One that does not vary as the route now says is kept for the plain request that it answers.
    """
    route = request.route
    if entry.filled_with and route.is_anonymous:
        return False
    if route.vary.issubset(entry.vary):
        return True
    if not route.vary_as_sent.isdisjoint(request.headers.keys() - entry.vary):
        return False
    if route.settings.accept == "exact" or b"accept" in entry.vary:
        return True
    stored = entry.headers().get(b"content-type")
    wanted = negotiation.kind(request.headers.get(b"accept"))
    return not stored or entry.status != 200 or negotiation.suits(wanted, stored.lower())
