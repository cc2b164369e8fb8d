"""A route ready for use, and a request that has been routed and keyed."""

import fnmatch
import hashlib
import re
from urllib.parse import unquote_to_bytes

from msgspec import Struct

from swrproxy.config.settings import RouteSettings
from swrproxy.policy.fields import Headers
from swrproxy.policy.reasons import Reason

# The kinds of credential, as bits. Only a credential that is not part of the key counts.
COOKIE = 1
AUTHORIZATION = 2
CREDENTIAL_HEADERS = {
    b"cookie": COOKIE,
    b"authorization": AUTHORIZATION,
} | {
    spelling: AUTHORIZATION
    for name in (b"x-api-key", b"api-key", b"apikey", b"x-auth-token", b"x-access-token")
    for spelling in (name, name.replace(b"-", b"_"))
}


class Route:
    """A route's settings, and what follows from them, worked out once."""

    def __init__(self, settings: RouteSettings) -> None:
        key = settings.key
        self.settings = settings
        self.name = settings.name
        self.prefix = settings.path.rstrip("/").encode()
        self.segments = [unquote_to_bytes(part) for part in self.prefix.split(b"/")[1:]]
        self.key_headers = tuple(sorted(name.encode() for name in key.headers))
        self.key_cookies = frozenset(name.encode() for name in key.cookies)
        self.origin_headers = {
            name.encode(): value.encode() for name, value in settings.origin_headers.items()
        }
        patterns = "|".join(map(fnmatch.translate, key.ignore_query))
        self.ignored_query = re.compile(patterns) if patterns else None
        # No path can leave a route that has the whole of both the site and the origin.
        self.is_whole_site = not self.prefix and not any(url.target for url in settings.origin)
        self.shapes_requests = bool(
            key.ignore_query
            or key.sort_query
            or key.headers
            or key.cookies
            or settings.validate
            or settings.client_cache_control
            or not settings.cache
        )
        # Every key starts with this, so a change to what is asked of whom leaves old copies behind.
        asked = (
            [str(url) for url in settings.origin],
            [settings.path if settings.strip_prefix else None, settings.preserve_host],
            sorted(settings.origin_headers.items()),
            [sorted(key.ignore_query), key.sort_query, sorted(key.headers), sorted(key.cookies)],
            [settings.cookies, settings.validate],
        )
        self.fingerprint, self.rules = _digest(asked), _digest(settings)


def _digest(value: object) -> bytes:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:16].encode()


class Peer(Struct, frozen=True):
    """The other end of a connection."""

    address: bytes
    scheme: bytes
    trusted: bool = False


class Request(Struct, gc=False):
    """What is keyed is what is sent: a fill forwards `key_target` and `headers`, nothing else."""

    method: bytes
    target: bytes
    headers: Headers
    scheme: bytes
    authority: bytes
    chain: bytes  # the client's address, then any trusted proxies'
    route: Route
    key_target: bytes
    key: bytes
    credentials: int = 0
    passes: Reason | None = None  # why the cache is not to be used
    # Headers that are keyed and sent though the route does not name them, such as a trusted
    # proxy's other X-Forwarded-*.
    also_keyed: tuple[bytes, ...] = ()

    @property
    def url(self) -> str:
        return (self.scheme + b"://" + self.authority + self.key_target).decode("latin-1")
