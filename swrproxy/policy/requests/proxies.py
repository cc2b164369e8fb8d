"""What proxies in front of this one say about a request (RFC 7239, X-Forwarded-*)."""

import ipaddress
import re
from collections.abc import Iterable
from functools import lru_cache

from swrproxy.policy.requests.request import Peer
from swrproxy.policy.syntax.fields import Headers, members

VIA = b"1.1 swrproxy"
Networks = tuple[ipaddress.IPv4Network | ipaddress.IPv6Network, ...]

# Origins build links from these or take them for the client's address. The proxy writes the
# first four itself and drops the rest.
CLAIMS = frozenset(
    b"forwarded x-forwarded-for x-forwarded-host x-forwarded-proto x-forwarded-port "
    b"x-forwarded-protocol x-forwarded-scheme x-forwarded-ssl x-forwarded-server x-real-ip "
    b"x-host x-original-host x-url-scheme front-end-https proxy".split()
)
_SCHEMES = {b"https": b"https", b"wss": b"https", b"http": b"http", b"ws": b"http"}
_PARAMETER = re.compile(rb'(for|proto|host)="?([^";, ]*)')


def is_claim(name: bytes, vouched: Iterable[bytes] = ()) -> bool:
    """Whether a request header says where the request came from, and so must not be passed on."""
    return name in CLAIMS or (name.startswith(b"x-forwarded-") and name not in vouched)


@lru_cache(maxsize=1024)
def is_trusted(address: bytes, networks: Networks) -> bool:
    try:
        parsed = ipaddress.ip_address(address.decode())
    except ValueError:
        return False
    parsed = getattr(parsed, "ipv4_mapped", None) or parsed
    return any(parsed in network for network in networks)


def believe(
    headers: Headers, peer: Peer, networks: Networks
) -> tuple[bytes, bytes | None, bytes, tuple[bytes, ...]]:
    """A trusted peer's word: the scheme, the host, the chain, and its other X-Forwarded-* names.

    Lists are read from the right, since a client can write anything at their left end.
    """
    elements = [dict(_PARAMETER.findall(part)) for part in members(headers.get(b"forwarded", b""))]

    def said(name: bytes) -> list[bytes]:
        standard = [element[name] for element in elements if name in element]
        return members(headers.get(b"x-forwarded-" + name, b"")) or standard

    chain = [peer.address]
    for hop in reversed(said(b"for")[-16:]):
        if not (address := _address(hop[:64])):
            break
        chain.insert(0, address)
        if not is_trusted(address, networks):
            break
    scheme = _SCHEMES.get((said(b"proto") or [b""])[-1], peer.scheme)
    hosts = said(b"host")
    others = sorted(n for n in headers if n.startswith(b"x-forwarded-") and n not in CLAIMS)
    return scheme, hosts[-1] if hosts else None, b", ".join(chain), tuple(others)


@lru_cache(maxsize=1024)
def _address(hop: bytes) -> bytes | None:
    if hop.startswith(b"["):
        hop = hop[1:].partition(b"]")[0]
    elif hop.count(b":") == 1:
        hop = hop.partition(b":")[0]
    try:
        return str(ipaddress.ip_address(hop.partition(b"%")[0].decode())).encode()
    except ValueError:
        return None
