"""Accepts connections as bare descriptors, so that one which needs no more costs no more."""

import asyncio
import socket
from collections.abc import Callable

_AT_ONCE = 16
_RETRY_TIME = 0.1


class Acceptor:
    def __init__(self, bound: socket.socket, take: Callable[[int, bytes], bool]) -> None:
        """`take` gets a descriptor and its peer's address, and says whether it is done with it.

        After one that stays, the node's other workers get their turn.
        """
        self._bound, self._take = bound, take
        self._accept = bound._accept  # type: ignore[attr-defined]  # it makes no socket object
        self._loop = asyncio.get_running_loop()
        bound.setblocking(False)
        self._listen()

    def close(self) -> None:
        if self._bound.fileno() >= 0:
            self._loop.remove_reader(self._bound.fileno())
            self._bound.close()

    def _listen(self) -> None:
        if self._bound.fileno() >= 0:
            self._loop.add_reader(self._bound.fileno(), self._accept_some)

    def _accept_some(self) -> None:
        for _ in range(_AT_ONCE):
            try:
                descriptor, peer = self._accept()
            except (BlockingIOError, ConnectionAbortedError):
                return
            except OSError:  # no descriptor is free; clients wait in the kernel's backlog
                self._loop.remove_reader(self._bound.fileno())
                self._loop.call_later(_RETRY_TIME, self._listen)
                return
            name: str = peer[0]
            address = name.removeprefix("::ffff:").partition("%")[0] if ":" in name else name
            if not self._take(descriptor, address.encode()):
                return
