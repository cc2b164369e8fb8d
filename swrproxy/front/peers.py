"""Who is at the other end of a new connection, and whether their word is believed."""

from swrproxy.config.settings import ServerSettings
from swrproxy.front import proxy_header
from swrproxy.policy.requests.proxies import is_trusted
from swrproxy.policy.requests.request import Peer

# A balancer stands as its address alone until its PROXY header has been read.
Who = Peer | bytes


class Peers:
    def __init__(self, settings: ServerSettings, scheme: bytes) -> None:
        self.settings, self._scheme = settings, scheme

    def _trusts(self, address: bytes) -> bool:
        networks = self.settings.trusted_proxies
        return bool(networks) and is_trusted(address, networks)

    def at(self, address: bytes) -> Who:
        trusted = self._trusts(address)
        return (
            address
            if trusted and self.settings.proxy_protocol
            else Peer(address, self._scheme, trusted)
        )

    def introduced(self, balancer: bytes, data: bytes) -> tuple[Peer, bytes] | None:
        """As `proxy_header.read`. If it names no client, its requests may be anybody's."""
        if (found := proxy_header.read(data)) is None:
            return None
        client, scheme = found.client, b"https" if found.used_tls else self._scheme
        return Peer(client or balancer, scheme, bool(client and self._trusts(client))), found.rest

    def after_a_reload(self, peer: Peer) -> Peer:
        may_be_trusted = peer.trusted or not self.settings.proxy_protocol
        return Peer(peer.address, peer.scheme, may_be_trusted and self._trusts(peer.address))
