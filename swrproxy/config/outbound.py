"""`origin_proxy`: which forward proxy, if any, leads to a server."""

import ipaddress
import os
import re
from base64 import b64encode
from contextlib import suppress
from dataclasses import dataclass, field
from urllib.parse import unquote_to_bytes

from swrproxy.config import addresses
from swrproxy.config.addresses import Url


@dataclass(frozen=True, slots=True)
class ForwardProxy:
    url: Url
    authorization: bytes = field(repr=False)  # the value of Proxy-Authorization, or nothing


@dataclass(frozen=True, slots=True)
class ForwardProxies:
    http: ForwardProxy | None
    https: ForwardProxy | None
    exceptions: tuple[str, ...] = ()  # as NO_PROXY lists them

    def to(self, server: Url) -> ForwardProxy | None:
        if server.socket or any(_covers(exception, server) for exception in self.exceptions):
            return None
        return self.https if server.scheme == "https" else self.http


def forward_proxies(text: str) -> ForwardProxies | None:
    """Raises ValueError, which never repeats a password."""
    if text.lower() == "off":
        return None
    if text.lower() != "env":
        return ForwardProxies(proxy := _proxy(text, "must be"), proxy)
    http, https = (
        _proxy(value if "://" in value else f"http://{value}", f"{name} must be")
        if (value := _variable(name))
        else None
        for name in ("HTTP_PROXY", "HTTPS_PROXY")
    )
    exceptions = re.findall(r"[^,\s]+", _variable("NO_PROXY").lower())
    return ForwardProxies(http, https, tuple(exceptions))


def _variable(name: str) -> str:
    return os.environ.get(name.lower(), os.environ.get(name, "")).strip()


def _proxy(text: str, subject: str) -> ForwardProxy:
    scheme, _, rest = text.partition("://")
    login, _, place = rest.rpartition("@")
    with suppress(ValueError):
        url = addresses.origin(f"{scheme}://{place}")
        if url.scheme == "http" and not (url.target or url.socket):
            user, _, password = login.partition(":")
            basic = b"Basic " + b64encode(unquote_to_bytes(f"{user}:{password}"))
            return ForwardProxy(url, basic if login else b"")
    raise ValueError(
        f'{subject} an http:// proxy, like "http://proxy:3128" or "http://user:password@proxy:3128"'
    )


def _covers(exception: str, server: Url) -> bool:
    """An exception is *, a network, or a name with all names under it and perhaps a port."""
    with suppress(ValueError):
        network = ipaddress.ip_network(exception.strip("[]"), strict=False)
        return ipaddress.ip_address(server.host) in network
    name = exception.removesuffix(f":{server.port}").lstrip("*.").strip("[]")
    return exception == "*" or f".{server.host}".endswith(f".{name}")
