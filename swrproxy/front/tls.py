"""Bounds what TLS connections hold: buffers while they are idle, and copies while they stall."""

from collections.abc import Collection
from typing import cast

from swrproxy import limits
from swrproxy.front.client import Client, is_delivering
from swrproxy.front.http1.connection import Connection
from swrproxy.front.upload import SMALL_BODY
from swrproxy.tls import TlsLayer

_ENCRYPTED_COPIES = 512 * limits.KIB  # the two pieces that wait in a connection's buffers


class TlsConnection(Connection):
    @property
    def held_copies(self) -> int:
        return _ENCRYPTED_COPIES if self.is_stalled_for(limits.TLS_STALL_TIME) else 0

    def close(self, *, linger: bool = False) -> None:
        """Unlike a FIN, a client's close_notify is input, to which a closed socket says reset."""
        layer = cast(TlsLayer, self._transport)
        may_come = not (layer.has_close_notify or layer.is_closing())
        super().close(linger=linger or (may_come and is_delivering(layer)))


def bound_idle_connections(connections: Collection[Client], now: float) -> None:
    """Each holds buffers even while it is idle."""
    if len(connections) > limits.IDLE_TLS_CONNECTIONS:
        idle = [each for each in connections if each.is_idle or _owes_small_body(each)]
        idle.sort(key=lambda connection: -connection.since)
        for connection in idle[limits.IDLE_TLS_CONNECTIONS :]:
            if now - connection.since >= limits.IDLE_TLS_GRACE_TIME:
                connection.make_way()


def _owes_small_body(connection: Client) -> bool:
    """Larger uploads have a bound of their own."""
    upload = connection.owed_body
    return upload is not None and upload.length is not None and upload.length <= SMALL_BODY
