"""Location and Content-Location: addresses that the origin writes and a client will follow."""

import re
from urllib.parse import urljoin

from swrproxy.config import addresses
from swrproxy.config.addresses import Url
from swrproxy.policy.requests.request import Request
from swrproxy.policy.syntax import targets
from swrproxy.policy.syntax.fields import Headers

LOCATIONS = (b"location", b"content-location")
REDIRECTS = frozenset((301, 302, 303, 307, 308))
_PARTS = re.compile(rb"(?:((?i:https?):)?(//[^/?#]*))?([/?#].*)?", re.DOTALL)


def made_public(request: Request, location: bytes) -> bytes:
    """Map an address of the origin's to the one that clients know it by."""
    settings = request.route.settings
    parts = _PARTS.fullmatch(location)
    if parts is None or not (parts[2] or location.startswith(b"/")):
        return location
    authority, rest = parts[2], parts[3] or b""
    for origin in settings.origin:
        scheme = request.scheme
        if authority:
            named = _parsed((parts[1] or origin.scheme.encode() + b":") + authority)
            if named is None or not _names(origin, named, request):
                continue
            scheme = scheme if named.scheme == origin.scheme else b"https"
        base = origin.target.encode()
        if rest.startswith(base) and rest[len(base) : len(base) + 1] in b"/?#":
            prefix = request.route.prefix if settings.strip_prefix else b""
            path = prefix + rest[len(base) :]
            # A path that now starts with two slashes would be read as another host.
            if authority or not path.startswith(b"/") or path.startswith((b"//", b"/\\")):
                return scheme + b"://" + request.authority + path
            return path
    return location


def _names(origin: Url, named: Url, request: Request) -> bool:
    """An origin that wants HTTPS writes that scheme before its own host, and perhaps its port."""
    if named.host != origin.host:
        return False
    if named.scheme == origin.scheme or named.scheme == "http":
        return (named.scheme, named.port) == (origin.scheme, origin.port)
    public = _parsed(b"https://" + request.authority)
    is_public_too = public is not None and public.host == named.host
    return named.port == origin.port or (named.port == 443 and not is_public_too)


def _parsed(text: bytes) -> Url | None:
    try:
        return addresses.url(text.decode())
    except ValueError:
        return None


def _resolved(request: Request, location: bytes) -> Url | None:
    try:
        return addresses.url(urljoin(request.url, location.decode()))
    except ValueError:
        return None


def target_on_this_host(request: Request, location: bytes) -> bytes | None:
    named = _resolved(request, location)
    return (
        named.target.encode() if named and named.authority.encode() == request.authority else None
    )


def leads_to_itself(request: Request, status: int, headers: Headers) -> bool:
    if status not in REDIRECTS or b"location" not in headers or request.body:
        return False
    return str(_resolved(request, headers[b"location"])) == request.url


def with_ignored_parameters(request: Request, location: bytes) -> bytes:
    """A redirect's address, with what this client's query had and the fill's did not put back."""
    ignored, query = request.route.ignored_query, request.target.partition(b"?")[2]
    if ignored is None or not query or target_on_this_host(request, location) is None:
        return location
    address, mark, fragment = location.partition(b"#")
    path, _, theirs = address.partition(b"?")
    named = {name for name, _ in targets.parameters(theirs)}
    own = [p for name, p in targets.parameters(query) if ignored.match(name) and name not in named]
    if not own:
        return location
    return path + b"?" + b"&".join(filter(None, (theirs, *own))) + mark + fragment
