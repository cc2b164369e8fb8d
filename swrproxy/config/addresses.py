"""Listen addresses, origins, stores and URLs, from what people type to what goes on the wire."""

import ipaddress
import re
import unicodedata
from dataclasses import dataclass, field, replace
from functools import lru_cache
from urllib.parse import SplitResult, quote, urlsplit

DEFAULT_PORTS = {"http": 80, "https": 443}
_HOST_NAME = re.compile(r"[a-z0-9_]([a-z0-9_.-]{0,251}[a-z0-9_])?")
_PRINTABLE = "".join(map(chr, range(0x21, 0x7F)))
_STORE_PORTS = {
    "memcached": 11211,
    "redis": 6379,
    "rediss": 6379,
    "redis+sentinel": 26379,
    "rediss+sentinel": 26379,
}
_LONGEST_SOCKET_PATH = 103
_REDIS_OPTIONS = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")
_SENTINEL_OPTIONS = ("sentinel_username", "sentinel_password")


@dataclass(frozen=True, slots=True)
class Address:
    host: str
    port: int

    def __str__(self) -> str:
        return f"{_bracketed(self.host)}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    @property
    def reachable(self) -> "Address":
        """Where a client on this machine finds a listener bound to this address."""
        return Address({"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host), self.port)


@dataclass(frozen=True, slots=True)
class Url:
    scheme: str
    host: str
    port: int
    target: str
    socket: str = ""  # the path of a Unix socket, which stands in for host and port

    @property
    def server(self) -> str:
        return f"unix://{self.socket}" if self.socket else f"{self.scheme}://{self.authority}"

    def __str__(self) -> str:
        if self.socket:
            return self.server + (self.target and f":{self.target}")
        return f"{self.scheme}://{self.authority}{self.target}"

    @property
    def authority(self) -> str:
        return _authority(self.scheme, self.host, self.port)


@lru_cache(256)  # every request to an origin needs it
def _authority(scheme: str, host: str, port: int) -> str:
    return _bracketed(host) if port == DEFAULT_PORTS[scheme] else str(Address(host, port))


@dataclass(frozen=True, slots=True)
class StoreUrl:
    scheme: str
    servers: tuple[Address, ...] = ()
    path: str = ""
    userinfo: str = field(default="", repr=False)
    query: str = ""
    sentinel_userinfo: str = field(default="", repr=False)

    def __str__(self) -> str:
        """Without the password, so that it can be logged."""
        return f"{self.scheme}://{','.join(map(str, self.servers))}{self.path}"


def host_name(text: str) -> str:
    """A host in lower-case ASCII, an IPv6 address without its brackets."""
    try:
        if ":" in text:
            return str(ipaddress.IPv6Address(text.removeprefix("[").removesuffix("]")))
        name = text.rstrip(".").encode("idna").decode().lower()
    except ValueError:
        name = ""
    if not _HOST_NAME.fullmatch(name):
        raise ValueError(f"{text!r} is not a host name")
    return name


def address(text: str, default_port: int | None = None) -> Address:
    host, colon, port = text.rpartition(":")
    if default_port and (not colon or text.endswith("]")):
        return Address(host_name(text), default_port)
    if not (port.isascii() and port.isdigit() and int(port[:6]) < 65536):
        raise ValueError(f'{text!r} is not an address; write it like "127.0.0.1:8080"')
    return Address(host_name(host) if host else "0.0.0.0" if colon else "127.0.0.1", int(port))


def encode_target(text: str) -> str:
    """Percent-encode what cannot be sent as it is, and leave the rest alone."""
    if not unicodedata.is_normalized("NFC", text):
        raise ValueError(
            f"{text!r} has an accent apart from its letter, which clients rarely send; "
            "type it again, or percent-encode it if that is meant"
        )
    return quote(text.partition("#")[0], safe=_PRINTABLE, errors="surrogateescape")


def url(text: str) -> Url:
    text = text.strip()
    parts = _split(text)
    if "@" in parts.netloc:
        raise ValueError("a URL cannot hold a user or password; send them in a header")
    if parts.scheme not in DEFAULT_PORTS or not parts.netloc:
        raise ValueError(f'{text!r} is not a URL; write it like "http://example.com:9000"')
    server = address(parts.netloc, DEFAULT_PORTS[parts.scheme])
    target = encode_target(text.partition(parts.netloc)[2])
    target = target if target.startswith("/") else "/" + target
    return Url(parts.scheme, server.host, server.port, target)


def origin(text: str) -> Url:
    """An origin's URL. Its `target` is the base path: empty, or without a trailing slash."""
    if text.strip().lower().startswith("unix:"):
        parts = re.fullmatch(r"(?i:unix)://(/[^:]*[^:/])(?::(/.*))?", text.strip())
        if parts is None or len(parts[1].encode()) > _LONGEST_SOCKET_PATH:
            raise ValueError(
                f"a Unix socket needs an absolute path of up to {_LONGEST_SOCKET_PATH} bytes, "
                'like "unix:///run/app.sock"'
            )
        return replace(origin(f"http://localhost{parts[2] or ''}"), socket=parts[1])
    parsed = url(text)
    if "?" in parsed.target:
        raise ValueError("an origin cannot have a query")
    return Url(parsed.scheme, parsed.host, parsed.port, parsed.target.rstrip("/"))


def store(text: str) -> StoreUrl:
    scheme, separator, rest = text.partition("://")
    scheme = scheme.lower()
    if scheme == "memory" and not rest:
        return StoreUrl(scheme)
    if scheme == "sqlite" and separator:
        if not rest.startswith("/") or rest.endswith("/"):
            raise ValueError("SQLite needs a file's absolute path, like sqlite:///var/cache/swr.db")
        return StoreUrl(scheme, path=rest)
    if scheme not in _STORE_PORTS or not separator:
        raise ValueError(
            "must start with memory://, sqlite:///, memcached://, redis://, rediss:// or redis+sentinel://"
        )
    userinfo, _, rest = rest.rpartition("@")
    rest, _, query = rest.partition("?")
    names, _, path = rest.partition("/")
    database = path
    if scheme.endswith("+sentinel"):
        service, _, database = path.partition("/")
        if not re.fullmatch(r"[!-~]+", service):
            raise ValueError("name the service, like redis+sentinel://a:26379,b:26379/mymaster")
    servers = tuple(address(name.strip(), _STORE_PORTS[scheme]) for name in names.split(","))
    if scheme == "memcached" and (userinfo or query or database):
        raise ValueError("memcached takes only servers, like memcached://a:11211,b:11211")
    if database and not (database.isascii() and database.isdigit()):
        raise ValueError(f"the Redis database must be a number, not {database!r}")
    options = dict(option.partition("=")[::2] for option in filter(None, query.split("&")))
    login = [options.pop(name, "") for name in _SENTINEL_OPTIONS if scheme.endswith("+sentinel")]
    if options and not (scheme.startswith("rediss") and options.keys() <= {*_REDIS_OPTIONS}):
        raise ValueError(
            f"only rediss:// takes options: {', '.join(_REDIS_OPTIONS)}; "
            f"and only sentinels take {' and '.join(_SENTINEL_OPTIONS)}"
        )
    query, own = "&".join(map("=".join, options.items())), ":".join(login) if any(login) else ""
    return StoreUrl(scheme, servers, f"/{path}" if path else "", userinfo, query, own)


def _split(text: str) -> SplitResult:
    try:
        return urlsplit(text)
    except ValueError as error:
        raise ValueError(f"is not a URL: {error}") from None


def _bracketed(host: str) -> str:
    return f"[{host}]" if ":" in host else host
