"""When a hit's reply can be repeated for another request, without running the policy again.

Two requests get the same reply if they have the same request line, but for the values of ignored
parameters, and differ only in headers that mean nothing to it. Whatever is not known to mean
nothing selects, which is always safe.
"""

from enum import IntEnum
from math import floor

from swrproxy.policy.entry import Entry
from swrproxy.policy.requests import keys, locations, signatures
from swrproxy.policy.requests.cookies import Role
from swrproxy.policy.requests.request import Request, Route
from swrproxy.policy.storage import encodings
from swrproxy.policy.syntax import targets
from swrproxy.policy.syntax.fields import usual_spelling


class Meaning(IntEnum):
    """The same numbers as in front/lanes/_keys.h."""

    HARMLESS = 0  # unless its value may hold a JWT
    SELECTS = 1  # by its value
    PRESENT = 2  # only whether it is there matters
    COOKIES = 3  # each cookie in it has a meaning
    VIA = 4  # harmless, unless it names this node
    CLIENT = 5  # it is there, and says who the client is, for the log


_SHAPE_THE_REPLY = frozenset(b"connection if-none-match if-modified-since range if-range".split())
_CLIENT_DIRECTIVES = (b"cache-control", b"pragma")


def header_meaning(route: Route, vary: tuple[bytes, ...], trusted: bool, name: bytes) -> Meaning:
    settings, is_named = route.settings, _is_keyed_or_varied(route, vary, name)
    if name == b"cookie":
        if route.cookies.removes_any or (settings.bypass.cookies and not is_named):
            return Meaning.COOKIES
        return Meaning.SELECTS if is_named else Meaning.PRESENT
    if trusted and name == b"x-forwarded-for" and not is_named:
        return Meaning.CLIENT
    if (
        is_named
        or name in _SHAPE_THE_REPLY
        or name in keys.NOTABLE
        or (name == b"accept-encoding" and settings.compress)
        or (name in _CLIENT_DIRECTIVES and settings.client_cache_control)
        or (trusted and (name == b"forwarded" or name.startswith(b"x-forwarded-")))
    ):
        return Meaning.SELECTS
    if name == b"via":
        return Meaning.VIA
    return Meaning.HARMLESS if keys.is_plain(route, name) else Meaning.PRESENT


def cookie_meaning(route: Route, vary: tuple[bytes, ...], name: bytes) -> Meaning:
    role = route.cookies.role(name)
    if role is Role.IGNORED:
        return Meaning.HARMLESS
    is_bare = role is Role.CREDENTIAL and not _is_keyed_or_varied(route, vary, b"cookie")
    return Meaning.PRESENT if is_bare else Meaning.SELECTS


def _is_keyed_or_varied(route: Route, vary: tuple[bytes, ...], name: bytes) -> bool:
    name = usual_spelling(name)
    return (
        name in map(usual_spelling, (*vary, *route.vary, *route.key_headers))
        or name in route.key_header_patterns
    )


def is_tagged(request: Request) -> bool:
    """Whether it has parameters that its route ignores, as a link from a campaign does."""
    return len(request.key_target) != len(request.target)


def ignores_the_value(route: Route, name: bytes) -> bool:
    """Of the parameter with this name, as it is written. That it is there may still matter."""
    ((decoded, _),) = targets.parameters(name)
    is_read = decoded.lower() == "query" or signatures.reads(decoded)  # even if it is ignored
    is_read = is_read or name.replace(b"+", b" ") in route.bypassed_by_value
    return bool(route.ignored_query and route.ignored_query.match(decoded)) and not is_read


def holds_until(request: Request, entry: Entry, now: float) -> float | None:
    """Until when the reply that this hit has just had is right, but for its Age and ttl.

    None if it is not to be repeated: it has more to do, or no other request is likely to match.
    """
    headers, settings = request.headers, request.route.settings
    if (
        b"range" in headers
        or request.route.has_auth  # every request must be let in by itself
        or (b"authorization" in request.credential_headers)  # each token would have its own reply
        or (is_tagged(request) and entry.status in locations.REDIRECTS)  # it gets its tags back
        or headers.get(b"connection", b"close").lower() not in (b"keep-alive", b"close")
        or (settings.client_cache_control and not headers.keys().isdisjoint(_CLIENT_DIRECTIVES))
        or (entry.is_compressible and encodings.missing_coding(headers, entry))
    ):
        return None
    window = 0.0 if now < entry.fresh_until else entry.stale_while_revalidate
    until = min(entry.refresh_at, entry.fresh_until + window)  # a refresh is Python's to ask for
    if settings.client_ttl is not None:  # its head has the time and the age in other places too
        until = min(until, floor(now) + 1, entry.born + floor(now - entry.born) + 1)
    return until if until > now else None
