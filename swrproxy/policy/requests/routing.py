"""From a request's head to its route and key. One authority serves for route, key and origin."""

import re
from collections.abc import Iterable
from urllib.parse import unquote_to_bytes

from swrproxy.config import addresses
from swrproxy.config.settings import RouteSettings
from swrproxy.policy.reasons import Reason, RefusedError
from swrproxy.policy.requests import keys, signatures
from swrproxy.policy.requests.credentials import JWT_START
from swrproxy.policy.requests.proxies import VIA, Networks, believe
from swrproxy.policy.requests.request import NAME_A_URL, Peer, Request, Route
from swrproxy.policy.syntax.fields import Headers, members, usual_spelling
from swrproxy.policy.syntax.targets import OPEN_TO_READINGS, loosest_reading

_AUTHORITY = re.compile(rb"([a-z0-9_.-]{1,254}|\[[0-9a-f:.]{2,45}\])(?::([0-9]{0,5}))?")
_KEPT_FROM_CONNECTION = (b"host", b"content-length", b"transfer-encoding", b"upgrade")
_REMEMBERED_SITES = 1024
# The address of a fetch that no client caused. Origins trust loopback, and some trust whatever is
# reserved. This one counts as public, and no client has it: it was the 6to4 relays' (RFC 7526).
NO_CLIENT = b"192.88.99.1"


class Site:
    """The routes of one scheme and host, best first."""

    def __init__(self, scheme: bytes, host: bytes, routes: Iterable[Route]) -> None:
        parts = _AUTHORITY.fullmatch(host.lower())
        if parts is None or int(parts[2] or 0) > 65535:
            raise RefusedError(400, "The Host header is not a host name.")
        default = addresses.DEFAULT_PORTS[scheme.decode()]
        port = int(parts[2] or default)
        self.authority = parts[1] if port == default else b"%b:%d" % (parts[1], port)
        self.base = b" %b://%b" % (scheme, self.authority)
        name = parts[1].strip(b"[]").rstrip(b".").decode()
        self.routes = [route for route in routes if route.settings.serves(name)]
        is_one = len(self.routes) == 1 and self.routes[0].is_whole_site
        is_one = is_one and not self.routes[0].suffixes
        self.only = self.routes[0] if is_one else None  # it needs no look at the path

    def match(self, target: bytes) -> Route:
        path = target.partition(b"?")[0]
        segments = path.split(b"/")[1:]
        if not OPEN_TO_READINGS.search(path):
            route = self._longest(segments)
        else:
            # Origins differ on %2F, backslashes, ;parameters, // and dot segments. The target is
            # sent unchanged, so the strictest and the loosest reading must agree on the route.
            route = self._longest([unquote_to_bytes(segment) for segment in segments])
            loose, climbs = loosest_reading(path)
            may_leave = climbs and route and not route.is_whole_site
            if may_leave or (route and route is not self._longest(loose)):
                raise RefusedError(400, "The path can be read as belonging to another route.")
        if route is None:
            raise RefusedError(404, reason=Reason.NO_ROUTE)
        return route

    def _longest(self, segments: list[bytes]) -> Route | None:
        for route in self.routes:
            if route.takes(segments):
                return route
        return None


def _precedence(route: Route) -> tuple[bool, int, int, bool]:
    host = route.settings.host
    is_inexact = not host or host.startswith("*")
    return is_inexact, -len(host or ""), -len(route.segments), not route.suffixes


def _reserve_identity_names(routes: list[Route]) -> None:
    """On an open route to the same origin, a client could otherwise name a tenant or a URL."""
    for guarded in (route for route in routes if route.has_auth):
        names = NAME_A_URL.union(map(usual_spelling, guarded.auth_key)) - {b"authorization"}
        for route in routes:
            if any(map(route.settings.has_server, guarded.settings.origin)):
                route.identity_names |= names


class Router:
    """The routes in force. A reload gives it new ones; requests under way keep their own."""

    def __init__(
        self, routes: Iterable[RouteSettings], trusted_proxies: Networks = (), via: bytes = VIA
    ) -> None:
        """`via` is what this node adds to Via, by which it knows a request that has come round."""
        self.via = via
        self.configure(routes, trusted_proxies)

    def configure(self, routes: Iterable[RouteSettings], trusted_proxies: Networks) -> None:
        self.routes = sorted(map(Route, routes), key=_precedence)
        _reserve_identity_names(self.routes)
        self.trusted_proxies = trusted_proxies
        self._sites: dict[tuple[bytes, bytes], Site] = {}

    def resolve(self, method: bytes, target: bytes, headers: Headers, peer: Peer) -> Request:
        """Route and key a request, which takes over `headers`. Raises RefusedError."""
        if b"via" in headers and self.via in headers[b"via"]:
            raise RefusedError(508, reason=Reason.LOOP)
        scheme, host, chain = peer.scheme, headers[b"host"], peer.address
        vouched: tuple[bytes, ...] = ()
        if peer.trusted:
            scheme, public_host, chain, vouched = believe(headers, peer, self.trusted_proxies)
            host = public_host or host
        if headers.get(b"connection", b"keep-alive") != b"keep-alive":
            # These never reach the origin, so they must not choose a key or a variant.
            for name in members(headers[b"connection"]):
                if name not in _KEPT_FROM_CONNECTION and name not in vouched:
                    headers.pop(name, None)
        site = self._sites.get((scheme, host)) or self._site(scheme, host)
        route = site.only or site.match(target)
        key = route.fingerprint + site.base + target
        request = Request(
            method, target, headers, scheme, site.authority, chain, route, target, key
        )
        if (
            route.shapes_requests
            or vouched
            or method != b"GET"
            or not route.plain_names.issuperset(headers)
            or (b"?" in target and (route.shapes_queries or signatures.IN_A_URL in target))
            or JWT_START in b"".join(headers.values())
        ):
            request.also_keyed = vouched
            keys.classify(request)
        return request

    def request_for(
        self,
        url: addresses.Url,
        headers: Headers | None = None,
        method: bytes = b"GET",
        *,
        may_fetch: bool = True,
    ) -> Request:
        """The request of a stranger who asks for `url`. It is never a client's own.

        On an `auth` route, `headers` also stand for the check's answer.
        """
        headers = {**(headers or {}), b"host": url.authority.encode()}
        peer = Peer(NO_CLIENT, url.scheme.encode())
        request = self.resolve(method, url.target.encode(), headers, peer)
        if request.route.has_auth:
            identity = {name: headers.get(name, b"") for name in request.route.auth_key}
            keys.admit(request, identity)
            lacks_credentials = may_fetch and request.route.settings.auth.send_credentials
            if lacks_credentials or not all(identity.values()):
                request.passes = Reason.AUTH_NEEDED
        return request

    def site(self, scheme: bytes, host: bytes) -> Site:
        """Raises RefusedError."""
        return self._sites.get((scheme, host)) or self._site(scheme, host)

    def stale_after_write(self, route: Route) -> list[str]:
        """The names of the routes that the route's `purge_on_write` stands for."""
        settings = route.settings
        return [other.name for other in self.routes if settings.makes_stale(other.settings)]

    def _site(self, scheme: bytes, host: bytes) -> Site:
        if len(self._sites) >= _REMEMBERED_SITES:
            self._sites.clear()
        site = self._sites[scheme, host] = Site(scheme, host, self.routes)
        return site
