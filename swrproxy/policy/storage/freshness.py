"""How long is an answer fresh, and how long may it be served stale? (RFC 9111 §4.2, RFC 5861)"""

from swrproxy.config.settings import RouteSettings
from swrproxy.policy.entry import Entry, Rule
from swrproxy.policy.requests import locations, signatures
from swrproxy.policy.requests.credentials import JWT_START, jwt_expiry
from swrproxy.policy.requests.request import Request
from swrproxy.policy.requests.variants import with_other_spellings
from swrproxy.policy.storage.answers import Answer
from swrproxy.policy.syntax.dates import parse_date
from swrproxy.policy.syntax.directives import (
    Directives,
    parse_directives,
    seconds,
    targeted_directives,
)
from swrproxy.policy.syntax.fields import Headers, members

HEURISTICALLY_CACHEABLE = frozenset((200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501))
FORBID_STALE = (b"must-revalidate", b"proxy-revalidate", b"s-maxage", b"no-cache")
OWN_RULES = (Rule.TTL, Rule.STATUS_TTL, Rule.HEURISTIC)
_LONGEST_HEURISTIC = 86400.0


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


def initial_age(answer: Answer, headers: Headers) -> float:
    """§4.2.3, by Age alone: an old Date more often means a slow clock than a silent cache.

    The time that an origin takes to make an answer does not age it; a cache's delay does.
    """
    stated = seconds(headers.get(b"age", b"").partition(b",")[0].strip())
    return 0.0 if stated is None else stated + answer.received - answer.requested


def lifetime_of(answer: Answer) -> float | None:
    """As the answer itself states it."""
    targeted = targeted_directives(answer.headers.get(b"cdn-cache-control"))
    ordinary = parse_directives(answer.headers.get(b"cache-control"))
    stated = stated_lifetime(answer, answer.headers, targeted or ordinary, bool(targeted))
    return stated[0] if stated else None


def stated_lifetime(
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


def own_lifetime(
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


def stale_windows(
    directives: Directives, lifetime: float, settings: RouteSettings
) -> tuple[float, float]:
    forbidding = directives.keys() & FORBID_STALE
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
