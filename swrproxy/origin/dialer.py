"""Opens connections to origin servers, and remembers their names' addresses for a short time."""

import asyncio
import math
import socket
import time
from ssl import SSLContext
from typing import NamedTuple

import aiohappyeyeballs
from aiohttp.resolver import DefaultResolver

from swrproxy import limits
from swrproxy.config.addresses import Url
from swrproxy.config.outbound import ForwardProxy
from swrproxy.origin import forward_proxy
from swrproxy.origin.connection import OriginConnection
from swrproxy.origin.errors import OriginError
from swrproxy.policy.reasons import Reason
from swrproxy.tls import TlsLayer

_NEXT_ADDRESS_TIME = 0.25  # RFC 8305
_BACKLOG_PAUSE = 0.02
_RESOLVER_TIME = 1.0  # after which the last known addresses are used
_STALE_ADDRESS_TIME = 86400.0
_Addresses = list[aiohappyeyeballs.AddrInfoType]


class Way(NamedTuple):
    """All that makes one connection as good as another."""

    server: Url
    tls: SSLContext | None
    server_name: str
    proxy: ForwardProxy | None
    is_relayed: bool  # the proxy reads each request and passes it on, and there is no tunnel


class Dialer:
    def __init__(self) -> None:
        self._resolver = DefaultResolver()
        self._lookups: dict[tuple[str, int], tuple[float, asyncio.Task[_Addresses]]] = {}
        self._known: dict[tuple[str, int], tuple[float, _Addresses]] = {}  # the last answers

    async def connect(self, way: Way) -> OriginConnection:
        """Raises OriginError."""
        loop, blamed = asyncio.get_running_loop(), way.proxy
        try:
            async with asyncio.timeout(limits.ORIGIN_CONNECT_TIME):
                if way.server.socket:
                    opened = await _connect_unix(way.server.socket)
                    return (await loop.create_unix_connection(OriginConnection, sock=opened))[1]
                opened, blamed = await self._open(way), None
                if way.tls is None:
                    return (await loop.create_connection(OriginConnection, sock=opened))[1]
                layer, connection = TlsLayer(way.tls, way.server_name), OriginConnection()
                await loop.create_connection(lambda: layer, sock=opened)
                await layer.start(connection)
                return connection
        except OSError as error:
            where = f"origin_proxy {blamed.url.authority}: " if blamed else ""
            cause = where + (str(error) or "no answer")
            raise OriginError(Reason.ORIGIN_UNREACHABLE, cause) from None

    async def _open(self, way: Way) -> socket.socket:
        addresses = await self._addresses(way.proxy.url if way.proxy else way.server)
        opened = await aiohappyeyeballs.start_connection(
            addresses, happy_eyeballs_delay=_NEXT_ADDRESS_TIME if addresses[1:] else None
        )
        if way.proxy and not way.is_relayed:
            try:
                await forward_proxy.open_tunnel(opened, way.proxy, way.server)
            except BaseException:
                opened.close()
                raise
        return opened

    async def _addresses(self, server: Url) -> _Addresses:
        """Each call gets them in the next order, so that all of them are used."""
        place, now = (server.host, server.port), time.monotonic()
        began, lookup = self._lookups.get(place, (0.0, None))
        if lookup is None or (
            lookup.done() and (lookup.exception() or now - began > limits.DNS_TIME)
        ):
            if len(self._lookups) >= limits.DNS_NAMES:  # redirects may name any number
                del self._lookups[oldest := next(iter(self._lookups))]
                self._known.pop(oldest, None)
            lookup = asyncio.create_task(self._look_up(*place))
            lookup.add_done_callback(lambda task: task.cancelled() or task.exception())
            began = now
            self._lookups[place] = now, lookup
        found_at, addresses = self._known.get(place, (-math.inf, []))
        has_fallback = now - found_at < _STALE_ADDRESS_TIME  # RFC 8767
        if not lookup.done():
            patience = max(0.0, began + _RESOLVER_TIME - now) if has_fallback else None
            await asyncio.wait((lookup,), timeout=patience)
        if lookup.done() and not (has_fallback and _is_resolvers_fault(lookup.exception())):
            addresses = lookup.result()
        addresses.append(addresses.pop(0))
        return addresses[-1:] + addresses[:-1]

    async def _look_up(self, host: str, port: int) -> _Addresses:
        for family in (socket.AF_INET, socket.AF_INET6):
            try:
                socket.inet_pton(family, host)
            except OSError:
                continue
            return [(family, socket.SOCK_STREAM, 0, "", (host, port))]
        found = await self._resolver.resolve(host, port, socket.AF_UNSPEC)
        if not found:
            raise OSError(f"{host} has no address")
        addresses: _Addresses = [
            (each["family"], socket.SOCK_STREAM, 0, "", (each["host"], port)) for each in found
        ]
        if (host, port) in self._lookups:
            self._known[host, port] = time.monotonic(), addresses
        return addresses

    async def close(self) -> None:
        for _, lookup in self._lookups.values():
            lookup.cancel()
        await self._resolver.close()


def _is_resolvers_fault(error: BaseException | None) -> bool:
    """A name that is said not to exist may have left its addresses to somebody else."""
    return isinstance(error, OSError) and error.errno != socket.EAI_NONAME


async def _connect_unix(path: str) -> socket.socket:
    """While the server's backlog is full, TCP tries again by itself. A Unix socket only fails."""
    opened = socket.socket(socket.AF_UNIX)
    try:
        opened.setblocking(False)
        while True:
            try:
                opened.connect(path)
            except BlockingIOError:
                await asyncio.sleep(_BACKLOG_PAUSE)
            else:
                return opened
    except BaseException:
        opened.close()
        raise
