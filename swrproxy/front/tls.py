"""Accepts TLS connections, and bounds the handshakes that are under way.

An event loop's own TLS server shows a connection only once its handshake is over, so clients that
never finish one could take every descriptor without being counted.
"""

import asyncio
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress

from swrproxy import limits
from swrproxy.tasks import Tasks

_ACCEPTED_AT_ONCE = 16
_RETRY_TIME = 0.1


class TlsServer:
    def __init__(
        self,
        bound: socket.socket,
        context: ssl.SSLContext,
        connection: Callable[[], asyncio.Protocol],
        most_handshakes: int,
        tasks: Tasks,
    ) -> None:
        self.context = context  # for the handshakes to come
        self._bound, self._connection, self._tasks = bound, connection, tasks
        self._most = most_handshakes
        self._handshakes: dict[socket.socket, None] = {}  # oldest first
        self._loop = asyncio.get_running_loop()
        bound.setblocking(False)
        self._listen()

    def close(self) -> None:
        """Stop accepting. Handshakes go on until their tasks are cancelled."""
        if self._is_open:
            self._loop.remove_reader(self._bound.fileno())
            self._bound.close()

    @property
    def _is_open(self) -> bool:
        return self._bound.fileno() >= 0

    def _listen(self) -> None:
        if self._is_open:
            self._loop.add_reader(self._bound.fileno(), self._accept)

    def _accept(self) -> None:
        for _ in range(_ACCEPTED_AT_ONCE):
            try:
                client, _address = self._bound.accept()
            except (BlockingIOError, ConnectionAbortedError):
                return
            except OSError:  # no descriptor is free; clients wait in the kernel's backlog
                self._loop.remove_reader(self._bound.fileno())
                self._loop.call_later(_RETRY_TIME, self._listen)
                return
            if len(self._handshakes) >= self._most:
                self._drop(next(iter(self._handshakes)))
            self._handshakes[client] = None
            self._tasks.spawn(self._shake_hands(client))

    def _drop(self, client: socket.socket) -> None:
        """Make its handshake fail. The socket is its transport's to close."""
        del self._handshakes[client]
        with suppress(OSError):
            client.shutdown(socket.SHUT_RDWR)

    async def _shake_hands(self, client: socket.socket) -> None:
        try:
            with suppress(OSError):
                await self._loop.connect_accepted_socket(
                    self._connection,
                    client,
                    ssl=self.context,
                    ssl_handshake_timeout=limits.HEAD_TIME,
                    ssl_shutdown_timeout=limits.STREAM_IDLE_TIME,  # the connection's own is shorter
                )
        finally:
            self._handshakes.pop(client, None)


def stop_waiting_for_close(transport: asyncio.Transport) -> None:
    """A closed transport waits for its client's close_notify, which a pool of them never sends.

    An end of input makes it go on. That would lose what it has not yet handed to the socket's own
    transport, so until it has, this does nothing.
    """
    if (raw := transport.get_extra_info("socket")) and not transport.get_write_buffer_size():
        with suppress(OSError), raw.dup() as same:
            same.shutdown(socket.SHUT_RD)
