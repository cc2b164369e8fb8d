"""A client's connection, in any protocol, and the listener: what each needs of the other."""

import asyncio
import fcntl
import termios
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from typing import Protocol

from swrproxy import limits
from swrproxy.front.upload import Upload
from swrproxy.policy.bodies import Piece
from swrproxy.policy.requests.request import Peer

LINGER_TIME = 2.0
SMALL_HEAD = 4 * limits.KIB  # an unfinished one is kept, however many others there are
_KINDS = [b"%d" % number for number in range(8)]


class Client(asyncio.Protocol, ABC):
    peer: Peer

    @abstractmethod
    def set_peer(self, peer: Peer) -> None:
        """A reload may change whether it is trusted."""

    @property
    @abstractmethod
    def since(self) -> float:
        """When its present wait began."""

    @property
    @abstractmethod
    def last_body(self) -> Sequence[Piece]:
        """The bodies that it keeps in memory until they are sent. Others may keep the same."""

    @property
    @abstractmethod
    def held_copies(self) -> int:
        """Bytes of its own that it holds, beyond a small buffer."""

    @property
    @abstractmethod
    def owed_body(self) -> Upload | None:
        """The request's body, if the client has more of it to send."""

    @property
    @abstractmethod
    def is_idle(self) -> bool:
        """It has no request, and all of the last answer has left this process."""

    @abstractmethod
    def check_time(self) -> None:
        """End it if it has waited for too long."""

    @abstractmethod
    def drain(self, *, is_due: bool) -> None:
        """The listener is stopping. Once it is due, end all that is idle or endless."""

    @abstractmethod
    def make_way(self) -> None:
        """End it now, for another."""

    @abstractmethod
    def abort(self) -> None:
        """End it so that the client sees an error."""


class Owner(Protocol):
    now: float  # coarse, and so free to read
    address: bytes
    is_draining: bool

    def admit(self, connection: Client) -> bool:
        """False if there is no room for it. It is counted either way, until it is forgotten."""

    def forget(self, connection: Client) -> None: ...

    def count_unread(self, more: int) -> int:
        """Add to the bytes that all connections hold, and return the sum."""

    def take_over(
        self, peer: Peer, transport: asyncio.Transport, descriptor: int, data: bytes
    ) -> bool:
        """A connection has begun with HTTP/2's preface. False if that is not spoken here."""


def peer_kind(peer: Peer, *, has_http2: bool = False) -> bytes:
    """As one byte, all that a reply may depend on in its peer: trust, scheme and protocol."""
    return _KINDS[4 * has_http2 + 2 * (peer.scheme != b"http") + peer.trusted]


def is_delivering(transport: asyncio.Transport) -> bool:
    """Whether this process, or a kernel that will say, holds bytes that the client lacks."""
    with suppress(OSError):
        descriptor = transport.get_extra_info("socket").fileno()
        if any(fcntl.ioctl(descriptor, termios.TIOCOUTQ, bytes(4))):
            return True
    return transport.get_write_buffer_size() > 0
