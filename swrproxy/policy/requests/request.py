"""A route ready for use, and a request that has been routed and keyed."""

import fnmatch
import hashlib
import re
from collections.abc import Callable, Iterable
from dataclasses import asdict, astuple
from typing import TYPE_CHECKING, Protocol
from urllib.parse import unquote_to_bytes

from msgspec import Struct

from swrproxy.config.build import bare_route
from swrproxy.config.settings import RouteSettings
from swrproxy.policy.entry import Entry
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests import credentials
from swrproxy.policy.requests.cookies import CookieRules
from swrproxy.policy.syntax.fields import Headers, usual_spelling
from swrproxy.policy.syntax.patterns import Patterns

if TYPE_CHECKING:
    from swrproxy.config.schedule import Schedule

FINGERPRINT_LENGTH = 16
NAME_A_URL = frozenset((b"x-original-url", b"x-original-uri", b"x-rewrite-url"))
_NAME_A_METHOD = frozenset((b"x-http-method-override", b"x-http-method", b"x-method-override"))


class UseCounter(Protocol):
    def count(self, request: "Request", entry: Entry, reason: Reason) -> None: ...

    def counter_for(self, request: "Request", entry: Entry) -> Callable[[int], None] | None:
        """For a lane that repeats a hit by itself, and says later how often it did."""


class Route:
    """A route's settings, and what follows from them, worked out once."""

    def __init__(self, settings: RouteSettings) -> None:
        key, auth = settings.key, settings.auth
        self.settings = settings
        self.name = settings.name
        self.uses: UseCounter | None = None  # set by whatever sees to its `keep_fresh`
        self.prefix = settings.path.rstrip("/").encode()
        self.segments = [unquote_to_bytes(part) for part in self.prefix.split(b"/")[1:]]
        self.suffixes = Patterns("*" + suffix for suffix in settings.suffix)
        self.key_headers = tuple(sorted(name.encode() for name in key.headers if "*" not in name))
        self.key_header_patterns = _header_patterns(name for name in key.headers if "*" in name)
        self.cookies = CookieRules(settings)
        self.stripped_cookies = Patterns(settings.strip_cookies)
        self.schedule = _schedule(settings) if settings.expires_at else None
        self.uncapped_paths = Patterns(settings.max_ttl_except)
        self.is_anonymous = settings.share == "anonymous"
        preset = bare_route(settings.preset)
        self.own_vary = sorted(name.encode() for name in {*settings.vary} - {*preset.vary})
        self.vary_as_sent = frozenset(name.encode() for name in settings.vary)
        if settings.compress:  # every fill asks for the same encoding
            self.vary_as_sent -= {b"accept-encoding"}
        # Every answer varies by these.
        self.vary = self.vary_as_sent.union(
            [b"accept"] * (settings.accept == "kind"),
            [b"accept-language"] * bool(settings.languages),
        )
        self.checks_copies = self.is_anonymous or bool(self.vary)  # they may date from other rules
        self.bypass_query = Patterns(settings.bypass.query)
        pairs = [pattern for pattern in settings.bypass.query if "=" in pattern]
        self.bypass_pairs = Patterns(pairs)
        self.bypassed_by_value = Patterns(pair.partition("=")[0] for pair in pairs)
        self.bypass_paths = Patterns(settings.bypass.paths)
        self.unwritten_paths = Patterns(settings.not_writes.paths)
        self.unwritten_parameters = Patterns(settings.not_writes.parameters)
        self._credentials = _header_patterns(settings.credential_headers)
        self._harmless = _header_patterns(settings.harmless_headers)
        # Header names that have proved to mean nothing here. `keys.classify` keeps it up.
        self.plain_names: set[bytes] = set()
        self.origin_headers = {
            name.encode(): value.encode() for name, value in settings.origin_headers.items()
        }
        self.removed_headers = {
            name.lower().encode() for name, value in settings.response_headers.items() if not value
        }
        patterns = "|".join(map(fnmatch.translate, key.ignore_query))
        self.ignored_query = re.compile(patterns) if patterns else None
        # No path can leave a route that has the whole of both the site and the origin.
        self.is_whole_site = not self.prefix and not any(url.target for url in settings.origin)
        self.own_credentials = set(filter(self.is_credential, self.origin_headers))
        if settings.origin_auth:  # its value is filled in as each request sets out
            self.origin_headers[settings.origin_auth.header_name] = b""
            self.own_credentials.add(settings.origin_auth.header_name)
        self.owns_its_quota = bool(settings.max_rate or self.own_credentials)
        self.has_rates = self.owns_its_quota or bool(settings.max_client_rate)
        self.has_bypass = any(astuple(settings.bypass))
        self.has_auth = bool(settings.auth)
        self.auth_key = tuple(sorted({name.encode() for name in settings.auth.key}))
        # With `auth`, the origin must not do other than what the check was asked about.
        self.forbidden_names = NAME_A_URL.union(_NAME_A_METHOD, map(usual_spelling, self.auth_key))
        # `send_credentials` sends no header that is only guessed to be one: it may choose the page.
        named = {*settings.credential_headers} - {*preset.credential_headers}
        self.sent_credentials = _header_patterns([*named, *map(bytes.decode, credentials.STANDARD)])
        # What its origin takes for the word of an `auth` check, on any route. See `Router`.
        self.identity_names: frozenset[bytes] = frozenset()
        self.edits_replies = self.has_auth or bool(settings.response_headers)
        self.shapes_requests = bool(
            self.has_auth
            or key.headers
            or key.cookies
            or settings.validate
            or settings.client_cache_control
            or self.bypass_paths
            or settings.post == "graphql"
            or not settings.cache
        )
        self.shapes_queries = bool(key.ignore_query or key.sort_query or self.bypass_query)
        # Every key starts with this, so a change to what is asked of whom leaves old copies behind.
        asked: tuple[object, ...] = (
            [str(url) for url in key.origin or settings.origin],
            [settings.path if settings.strip_prefix else None, settings.preserve_host],
            sorted(settings.origin_headers.items()),
            [sorted(key.ignore_query), key.sort_query, sorted(key.headers), sorted(key.cookies)],
            [settings.cookies, settings.validate],
        )
        # These count only where they are set, so that a route without them keeps its keys.
        chosen = {
            "ignore_cookies": settings.ignore_cookies,
            "credential_headers": settings.credential_headers,
            "harmless_headers": settings.harmless_headers,
            **asdict(settings.bypass),
            "forms": [name for name in ("compress", "etag") if getattr(settings, name)],
            # What a preset gains from one release to the next does not count either.
            "vary": self.own_vary,
            "strip_cookies": {*settings.strip_cookies} - {*preset.strip_cookies},
            "accept": {settings.accept} - {preset.accept},
            "languages": settings.languages,
            "follow_redirects": settings.follow_redirects,
            "origin_server_name": [*filter(None, [settings.origin_server_name])],
            "auth": [(str(auth.url), self.auth_key, auth.send_credentials)] * self.has_auth,
            "force": {settings.origin_cache_control} & {"force"},
        }
        asked += tuple((name, sorted(values)) for name, values in chosen.items() if values)
        self.fingerprint, self.rules = _digest(asked), _digest(settings)

    def takes(self, segments: list[bytes]) -> bool:
        """Whether the path, as these decoded segments, has this route's prefix and a suffix."""
        if segments[: len(self.segments)] != self.segments:
            return False
        return (
            not self.suffixes or b"/".join((b"", *segments)).replace(b"%", b"%25") in self.suffixes
        )

    def calls_harmless(self, name: bytes) -> bool:
        return usual_spelling(name) in self._harmless

    def is_credential(self, name: bytes) -> bool:
        name = usual_spelling(name)
        if name in (b"cookie", b"authorization") or name in self._credentials:
            return True
        return name not in self._harmless and credentials.sounds_like_one(name)


def _schedule(settings: RouteSettings) -> "Schedule":
    from swrproxy.config.schedule import Schedule

    return Schedule(settings.expires_at, settings.time_zone)


def _header_patterns(names: Iterable[str]) -> Patterns:
    return Patterns(re.sub("[^a-z0-9*]", "-", name) for name in names)


def _digest(value: object) -> bytes:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:FINGERPRINT_LENGTH].encode()


class Peer(Struct, frozen=True):
    """The other end of a connection."""

    address: bytes
    scheme: bytes
    trusted: bool = False


class QueryBody:
    """An object of its own, so that its bytes can be counted for as long as anything holds it."""

    def __init__(self, data: bytes) -> None:
        self.data = data


class Request(Struct, gc=False):
    """What is keyed is what is sent: a fill forwards only `key_target`, `headers` and `body`."""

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
    credential_headers: tuple[bytes, ...] = ()  # those that `credentials` stands for
    sent_cookie: bytes | None = None  # the whole header, if `ignore_cookies` took any out of it
    body: QueryBody | None = None  # of a request that is treated as a query
    is_query: bool = False  # its body has proved it one, even if it passes
    keeps_cookies: bool = False  # it passes, and `cookies = "strip"` does not apply to it
    # On an `auth` route. What the check has said of the client; None until it has let it in.
    identity: Headers | None = None
    client_headers: Headers | None = None  # all of them, if `headers` is only what the cache needs

    @property
    def url(self) -> str:
        return (self.scheme + b"://" + self.authority + self.key_target).decode("latin-1")
