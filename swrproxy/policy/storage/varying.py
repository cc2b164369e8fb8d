"""Which of a request's headers select this answer? (RFC 9111 §4.1)"""

from collections.abc import Iterable
from functools import lru_cache

from swrproxy.policy.entry import Entry
from swrproxy.policy.requests.request import Request
from swrproxy.policy.storage import sharing
from swrproxy.policy.storage.answers import is_event_stream
from swrproxy.policy.syntax.fields import Headers


def named_by_vary(headers: Headers) -> list[bytes]:
    return headers.get(b"vary", b"").lower().replace(b",", b" ").split()


def vary_of(request: Request, headers: Headers, known: tuple[bytes, ...]) -> tuple[bytes, ...]:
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


def unsaid_vary(
    request: Request, headers: Headers, vary: tuple[bytes, ...], is_compressible: bool
) -> list[bytes]:
    """What a browser must be told too. A preset's long list is named only where it was used."""
    route = request.route
    names = {*vary} - (route.vary_as_sent - request.headers.keys()) | {*route.own_vary}
    if route.settings.accept == "kind" and sharing.is_static(headers):
        names.discard(b"accept")  # some CDNs do not store what varies
    names |= {b"accept-encoding"} if is_compressible else set()
    return sorted(names.difference(named_by_vary(headers)))
