"""Every setting, declared once: validation, the JSON Schema and the docs' test read this."""

import re
from dataclasses import dataclass, field
from enum import Enum, auto
from ipaddress import IPv4Network, IPv6Network
from pathlib import Path
from ssl import SSLContext
from typing import Any, NamedTuple

from swrproxy.config import kinds
from swrproxy.config.addresses import Address, StoreUrl, Url
from swrproxy.config.kinds import Kind, choice
from swrproxy.config.outbound import ForwardProxies
from swrproxy.config.units import Rate


def setting(kind: Kind | type, default: object, words: str, *, secret: bool = False) -> Any:
    """Declare a setting. `default` is written as in the file; None leaves it unset."""
    return field(repr=not secret, metadata={"kind": kind, "default": default, "words": words})


@dataclass(frozen=True, slots=True)
class ServerSettings:
    listen: Address = setting(kinds.LISTEN, "127.0.0.1:8080", "Where clients connect.")
    workers: int = setting(kinds.WORKERS, 1, 'Processes that serve; "auto" is one per core.')
    access_log: str = setting(choice("text", "json", "off"), "text", "Format of the logs.")
    trusted_proxies: tuple[IPv4Network | IPv6Network, ...] = setting(
        kinds.NETWORKS, [], "CIDRs whose Forwarded and X-Forwarded-* headers are believed."
    )
    purge_from: tuple[IPv4Network | IPv6Network, ...] = setting(
        kinds.NETWORKS, [], "CIDRs that may send PURGE and BAN to the public listener."
    )
    shutdown_timeout: float = setting(kinds.TIMEOUT, "25s", "Time to finish work on SIGTERM.")
    tls_cert: tuple[Path, ...] = setting(
        kinds.FILES, [], "PEM certificate chain of the listener; or several, chosen by SNI."
    )
    tls_key: tuple[Path, ...] = setting(kinds.FILES, [], "PEM private key for each tls_cert.")
    http2: bool = setting(kinds.FLAG, False, "Also speak HTTP/2 to clients.")
    proxy_protocol: bool = setting(
        kinds.FLAG, False, "A peer in trusted_proxies names its client in a PROXY header."
    )


@dataclass(frozen=True, slots=True)
class AdminSettings:
    listen: Address | None = setting(
        kinds.ADMIN_LISTEN, "127.0.0.1:8081", 'Where the admin API and dashboard are, or "off".'
    )
    token: str | None = setting(kinds.text(), None, "Bearer token of the admin API.", secret=True)


@dataclass(frozen=True, slots=True)
class StoreSettings:
    url: StoreUrl = setting(kinds.STORE, "memory://", "The store behind the memory tier.")
    memory: int = setting(kinds.CAPACITY, "256MiB", "Size of the memory tier, per worker.")
    namespace: str = setting(kinds.NAMESPACE, "swrproxy", "Prefix of every key in the store.")
    max_size: int = setting(kinds.CAPACITY, "1GiB", "Size of the SQLite file.")
    disk: str | None = setting(kinds.FILE, None, "A folder for large answers.")
    disk_size: int = setting(kinds.DISK_SIZE, "10GiB", "All that the proxy keeps in that folder.")

    @property
    def own_folder(self) -> Path:
        """Nothing outside it is touched. Its name has the version of the format."""
        return Path(self.disk or "", "swrproxy-1")

    @property
    def room_for_slices(self) -> int:
        """A store in that folder takes its share, and its write-ahead log a little more."""
        has_store = Path(self.url.path).parent == self.own_folder
        return self.disk_size - has_store * (self.max_size + 5 * 2**20)


@dataclass(frozen=True, slots=True)
class KeySettings:
    ignore_query: tuple[str, ...] = setting(
        kinds.several(kinds.text()), [], "Query parameters left out of the key; * is a wildcard."
    )
    sort_query: bool = setting(kinds.FLAG, False, "Sort query parameters by name.")
    headers: tuple[str, ...] = setting(kinds.HEADER_NAMES, [], "Request headers in the key.")
    cookies: tuple[str, ...] = setting(
        kinds.KEYED_COOKIES, [], "Cookies in the key; * is a wildcard."
    )
    origin: tuple[Url, ...] = setting(
        kinds.KEYED_ORIGINS, [], "What the key names in place of the route's `origin`."
    )


@dataclass(frozen=True, slots=True)
class BypassSettings:
    cookies: tuple[str, ...] = setting(kinds.COOKIE_NAMES, [], "Names of cookies.")
    query: tuple[str, ...] = setting(
        kinds.PARAMETER_NAMES, [], 'Query parameters: a name, or "name=value".'
    )
    paths: tuple[str, ...] = setting(kinds.PATHS, [], "Whole paths, as clients ask for them.")


@dataclass(frozen=True, slots=True)
class NotWritesSettings:
    paths: tuple[str, ...] = setting(kinds.PATHS, [], "Whole paths, as clients ask for them.")
    parameters: tuple[str, ...] = setting(
        kinds.PARAMETERS, [], 'In the query or a small form, like "action=heartbeat".'
    )


@dataclass(frozen=True, slots=True)
class OriginAuthSettings:
    file: Path | None = setting(kinds.FILE, None, "A file whose text is the token.")
    header: str | None = setting(
        kinds.OWN_HEADER, None, "Send the token as it is in this header, not as a bearer token."
    )
    token_url: Url | None = setting(kinds.URL, None, "OAuth 2's token endpoint.")
    client_id: str | None = setting(kinds.text(), None, "The proxy's name at token_url.")
    client_secret: str | None = setting(kinds.SECRET, None, "Its password there.", secret=True)
    scope: str | None = setting(kinds.text(), None, "The scopes to ask for, with spaces between.")
    audience: str | None = setting(kinds.text(), None, "The API's name, if token_url asks for it.")

    def __bool__(self) -> bool:
        return bool(self.file or self.token_url)

    @property
    def header_name(self) -> bytes:
        return (self.header or "authorization").encode()


@dataclass(frozen=True, slots=True)
class AuthSettings:
    url: Url | None = setting(kinds.ENDPOINT, None, "Asked about every request; a 2xx lets it in.")
    key: tuple[str, ...] = setting(
        kinds.IDENTITY_NAMES, [], "Headers of its answer that say whose copy the client gets."
    )
    ttl: float = setting(kinds.DURATION, 0, "How long a yes is remembered.")
    timeout: float = setting(kinds.TIMEOUT, "10s", "Longest wait for its answer.")
    send_credentials: bool = setting(
        kinds.FLAG, False, "A fetch for the cache also carries the client's credentials."
    )

    def __bool__(self) -> bool:
        return self.url is not None


class Party(Enum):
    """Whom a route connects to."""

    ORIGIN = auto()
    TOKEN_ENDPOINT = auto()
    OTHER = auto()  # such as a host that a redirect names


class Trust(NamedTuple):
    """What makes one TLS context for outgoing connections."""

    authorities: Path | None
    also_the_systems: bool
    certificate: Path | None
    key: Path | None


@dataclass(frozen=True, slots=True)
class RouteSettings:
    name: str = setting(kinds.NAME, None, "Name in logs, metrics and purges.")
    origin: tuple[Url, ...] = setting(kinds.ORIGINS, None, "The origin, or a list of its servers.")
    balance: str = setting(
        choice("failover", "least-busy"), "failover", "How a list of origins is used."
    )
    path: str = setting(kinds.PATH, "/", "Path prefix; the longest wins, on whole segments.")
    host: str | None = setting(kinds.HOST, None, 'Host name, or "*.example.com".')
    suffix: tuple[str, ...] = setting(
        kinds.SUFFIXES, [], "Take only paths that end in one of these."
    )
    preset: str | None = setting(kinds.PRESET, None, "Settings for a kind of application.")
    region: str | None = setting(kinds.NAME, None, "The region whose settings apply.")
    strip_prefix: bool = setting(kinds.FLAG, False, "Remove `path` before asking the origin.")
    preserve_host: bool = setting(kinds.FLAG, False, "Send the client's Host to the origin.")
    origin_headers: dict[str, str] = setting(
        kinds.HEADERS, {}, "Headers set on every request to the origin.", secret=True
    )
    origin_auth: OriginAuthSettings = setting(
        OriginAuthSettings, {}, "The proxy's own credential: from a file, or by OAuth 2."
    )
    response_headers: dict[str, str | None] = setting(
        kinds.SENT_HEADERS, {}, "Headers set on every response; false removes one."
    )
    origin_ca: Path | None = setting(kinds.FILE, None, "PEM file that verifies an HTTPS origin.")
    origin_cert: Path | None = setting(kinds.FILE, None, "PEM client certificate for the origin.")
    origin_key: Path | None = setting(kinds.FILE, None, "PEM private key of origin_cert.")
    origin_server_name: str | None = setting(
        kinds.SERVER_NAME, None, "The name that is sent by SNI, and verified."
    )
    origin_proxy: ForwardProxies | None = setting(
        kinds.FORWARD_PROXY, None, 'A proxy that leads to the origin; "env" or "off".', secret=True
    )
    follow_redirects: tuple[str, ...] = setting(
        kinds.several(kinds.HOST), [], "Hosts to which a fetch for the cache follows a redirect."
    )
    poll: bool = setting(kinds.FLAG, False, "Follow the origin's own 202 to its result.")
    cache: bool = setting(kinds.FLAG, True, "false only proxies.")
    ttl: float = setting(kinds.DURATION, "60s", "Lifetime when the origin states none.")
    stale_while_revalidate: float = setting(
        kinds.DURATION, "10m", "How long a stale copy is served at once while it is refreshed."
    )
    stale_if_error: float = setting(
        kinds.DURATION, "1h", "How long a stale copy is served when the origin fails."
    )
    max_wait: float | None = setting(
        kinds.DURATION, None, "The longest that a client waits while there is an old copy."
    )
    origin_cache_control: str = setting(
        choice("respect", "override", "force"),
        "respect",
        'Whose times come first; "force" also stores what says no-store or private.',
    )
    max_ttl: float | None = setting(kinds.DURATION, None, "No copy is fresh for longer.")
    max_ttl_except: tuple[str, ...] = setting(kinds.PATHS, [], "Paths that max_ttl leaves alone.")
    expires_at: tuple[str, ...] = setting(
        kinds.MOMENTS, [], 'When the origin\'s data changes: times like "02:00", or cron lines.'
    )
    time_zone: str = setting(kinds.ZONE, "UTC", 'Of expires_at, like "Europe/Berlin".')
    client_cache_control: bool = setting(kinds.FLAG, False, "Obey a request's Cache-Control.")
    client_ttl: float | None = setting(kinds.DURATION, None, "How long browsers keep a copy.")
    status_ttl: dict[int, float] = setting(kinds.STATUS_TIMES, {}, "`ttl` for given statuses.")
    on_miss: str = setting(choice("wait", "accept"), "wait", '"accept" answers 202 on a miss.')
    accept_after: float = setting(kinds.DURATION, "0s", "How long to wait before that 202.")
    accept_status: int = setting(kinds.ACCEPT_STATUS, 202, "503 in place of that 202.")
    share: str = setting(
        choice("declared", "anonymous"),
        "declared",
        '"anonymous" shares only what was fetched without a credential.',
    )
    auth: AuthSettings = setting(AuthSettings, {}, "Asks an endpoint who each client is.")
    strip_cookies: tuple[str, ...] = setting(
        kinds.COOKIE_NAMES, [], "Cookies that an answer may set and still be stored, without them."
    )
    vary: tuple[str, ...] = setting(kinds.VARIED_NAMES, [], "Headers that every answer varies by.")
    accept: str = setting(
        choice("exact", "kind"), "exact", '"kind" keeps a copy for each kind of thing accepted.'
    )
    languages: tuple[str, ...] = setting(
        kinds.LANGUAGES, [], "Accept-Language becomes the best of these, or else the first."
    )
    cookies: str = setting(
        choice("pass", "private", "strip"),
        "pass",
        '"private" treats a cookie like Authorization; "strip" drops Cookie and Set-Cookie, '
        "except as bypass says.",
    )
    ignore_cookies: tuple[str, ...] = setting(
        kinds.COOKIE_NAMES, [], "Cookies removed from a request that may use the cache."
    )
    credential_headers: tuple[str, ...] = setting(
        kinds.HEADER_NAMES, [], "Headers that say who is asking, beside those known by name."
    )
    harmless_headers: tuple[str, ...] = setting(
        kinds.HARMLESS_NAMES, [], "Headers that only sound like credentials."
    )
    bypass: BypassSettings = setting(BypassSettings, {}, "Requests that never use the cache.")
    purge_on_write: tuple[str, ...] = setting(
        kinds.several(kinds.NAME), [], 'Routes that turn stale after a write here; "." is this one.'
    )
    not_writes: NotWritesSettings = setting(
        NotWritesSettings, {}, "POSTs that change no page, and so purge nothing."
    )
    key: KeySettings = setting(KeySettings, {}, "What makes two requests the same.")
    validate: str | None = setting(
        choice("json", "xml"), None, "A 200 that does not parse is an origin failure."
    )
    post: str = setting(
        choice("pass", "cache", "graphql"),
        "pass",
        "Cache every POST, or those that are GraphQL queries.",
    )
    event_streams: str = setting(
        choice("pass", "store"), "pass", '"store" keeps a stream that ends in good order.'
    )
    max_request_size: int = setting(
        kinds.SIZE, "1MiB", "A POST or QUERY with a larger body passes."
    )
    compress: bool = setting(kinds.FLAG, False, "Send stored answers with Brotli or gzip.")
    etag: bool = setting(kinds.FLAG, False, "Give a stored copy that has no ETag one.")
    max_object_size: int = setting(kinds.SIZE, "32MiB", "Larger responses go to the disk, if any.")
    origin_timeout: float = setting(
        kinds.TIMEOUT, "120s", "Longest wait for the origin's head, and for each read."
    )
    max_concurrency: int | None = setting(
        kinds.CONCURRENCY, None, "Requests in flight to the origin, over all nodes."
    )
    max_rate: Rate | None = setting(kinds.RATE, None, "Requests to the origin, over all nodes.")
    max_client_rate: Rate | None = setting(
        kinds.RATE, None, "Requests to the origin for each client, on one node."
    )
    error_page: Path | None = setting(
        kinds.FILE, None, "HTML for browsers, in place of the proxy's own 429, 502, 503 and 504."
    )
    refresh_ahead: bool = setting(kinds.FLAG, False, "Refresh keys in use before they expire.")
    refresh: str = setting(
        choice("local", "queue"), "local", '"queue" hands refreshes to `swrproxy worker`.'
    )
    priority: str = setting(choice("high", "normal", "low"), "normal", "Order of refreshes.")
    warm: tuple[Url, ...] = setting(kinds.URLS, [], "URLs filled at start and kept fresh.")
    keep_fresh: Rate | None = setting(
        kinds.RATE, None, "Spare refreshes for the pages in use, over all nodes."
    )
    sitemap: Url | None = setting(
        kinds.PUBLIC_URL, None, "Its pages are filled and kept by keep_fresh."
    )

    @property
    def place(self) -> str:
        """Which requests it takes. This is its name, unless it is given one."""
        ends = ",".join(f"*{suffix}" for suffix in self.suffix)
        return (self.host or "") + (f"{self.path.rstrip('/')}/{ends}" if ends else self.path)

    @property
    def servers(self) -> str:
        """Routes for which this is the same share their limits."""
        return " ".join(url.server for url in self.origin)

    @property
    def tls_parties(self) -> list[Party]:
        """Those to whom it may speak TLS."""
        is_secure = {
            Party.ORIGIN: self.origin_ca or any(url.scheme == "https" for url in self.origin),
            Party.TOKEN_ENDPOINT: self.origin_auth.token_url,
            Party.OTHER: self.follow_redirects
            or (self.auth.url and self.auth.url.scheme == "https"),
        }
        return [party for party in Party if is_secure[party]]

    def trust(self, party: Party) -> Trust:
        """A private origin may send on to a public host, which is shown no certificate."""
        shown = (None, None) if party is Party.OTHER else (self.origin_cert, self.origin_key)
        return Trust(self.origin_ca, bool(self.origin_ca) and party is not Party.ORIGIN, *shown)

    def has_server(self, url: Url) -> bool:
        return any(url.server == own.server for own in self.origin)

    def serves(self, host: str) -> bool:
        return self.host is None or _names(self.host, host)

    def follows(self, host: str) -> bool:
        return any(_names(pattern, host) for pattern in self.follow_redirects)

    def makes_stale(self, other: "RouteSettings", pattern: str | None = None) -> bool:
        """Whether `purge_on_write`, or this one pattern of it, names the other route."""
        return any(
            other.name == self.name if each == "." else _fits(other.name, each)
            for each in ((pattern,) if pattern else self.purge_on_write)
        )


def _names(pattern: str, host: str) -> bool:
    return host.endswith(pattern[1:]) if pattern.startswith("*.") else host == pattern


def _fits(name: str, pattern: str) -> bool:
    return re.fullmatch(".*".join(map(re.escape, pattern.split("*"))), name) is not None


OriginTls = dict[Trust, SSLContext]
# These say which route it is, so they make no sense in [defaults] or a region.
ROUTE_ONLY = ("name", "path", "suffix", "warm")
SECTIONS = {"server": ServerSettings, "admin": AdminSettings, "store": StoreSettings}


@dataclass(frozen=True, slots=True)
class Config:
    server: ServerSettings
    admin: AdminSettings
    store: StoreSettings
    routes: tuple[RouteSettings, ...]
    listener_tls: SSLContext | None
    origin_tls: OriginTls
    pages: dict[Path, bytes]  # by `error_page`
