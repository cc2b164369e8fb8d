"""Offers a new connection's first bytes to the compiled lane, before anything is set up for it.

A hit that closes its connection is then over in four system calls. Any other connection is handed
on, with whatever has been read and not answered, or answered and not yet sent.

To its gate, the door stands in for each connection and its transport in turn.
"""

import asyncio
import os
import select
from collections.abc import Callable
from contextlib import suppress

from swrproxy import limits
from swrproxy.front.client import peer_kind
from swrproxy.front.http1.connection import Opening
from swrproxy.front.lanes import _lane
from swrproxy.front.lanes.ready import ReadyReplies
from swrproxy.front.peers import Peers, Who
from swrproxy.policy.bodies import Piece


class Door:
    def __init__(
        self,
        ready: ReadyReplies,
        peers: Peers,
        hand_on: Callable[[int, Who, Opening], None],
    ) -> None:
        self._gate, self._peers, self._hand_on = ready.gate(self), peers, hand_on
        self._gate.is_open = True
        self._opening = Opening()
        self._silent: dict[int, Who] = {}  # by descriptor
        self._most = min(limits.SILENT_CONNECTIONS, limits.descriptors() // 16)
        self._timer: asyncio.TimerHandle | None = None
        self._loop, self._poll = asyncio.get_running_loop(), select.epoll()
        self._loop.add_reader(self._poll.fileno(), self._hear)

    def __len__(self) -> int:
        return len(self._silent)

    def take(self, descriptor: int, who: Who) -> bool:
        """Whether the connection is over."""
        if (data := _lane.receive(descriptor)) is not None:
            return self._answer(descriptor, who, data)
        if len(self._silent) >= self._most:
            self._hand_on(descriptor, who, Opening())
            return False
        self._poll.register(descriptor, select.EPOLLIN)
        self._silent[descriptor] = who
        self._timer = self._timer or self._loop.call_later(limits.SILENT_TIME, self.stop_waiting)
        return False

    def _hear(self) -> None:
        for descriptor, _ in self._poll.poll(0, 64):
            if (data := _lane.receive(descriptor)) is not None:
                self._poll.unregister(descriptor)
                self._answer(descriptor, self._silent.pop(descriptor), data)

    def stop_waiting(self) -> None:
        self._timer = None
        for descriptor in list(self._silent):
            self._poll.unregister(descriptor)
            self._hand_on(descriptor, self._silent.pop(descriptor), Opening())

    def _answer(self, descriptor: int, who: Who, data: bytes) -> bool:
        if data and isinstance(who, bytes):
            found = None
            with suppress(ValueError):
                found = self._peers.introduced(who, data)
            if found is None:
                self._hand_on(descriptor, who, Opening(unread=data))
                return False
            who, data = found
            if not data:
                return self.take(descriptor, who)
        self._opening = opening = Opening(closes=not data, has_answered=True)
        try:
            if data and not isinstance(who, bytes):
                self._gate.attach(self, who.address, peer_kind(who), descriptor)
                self._gate(data)
        except BaseException:
            os.close(descriptor)
            raise
        if is_over := opening.closes and not opening.unsent:
            os.close(descriptor)
        else:
            self._hand_on(descriptor, who, opening)
        return is_over

    def shut(self) -> None:
        """Hand on those that have said nothing yet."""
        if not self._poll.closed:
            self.stop_waiting()
            self._loop.remove_reader(self._poll.fileno())
            self._poll.close()

    # What the gate calls

    def take_data(self, data: bytes) -> None:
        self._opening.unread, self._opening.has_answered = data, False

    def write(self, data: Piece) -> None:
        self._opening.unsent = (data,)

    def send_rest(self, head: bytes, body: bytes, start: int) -> None:
        self._opening.unsent = head, memoryview(body)[start:]

    def get_write_buffer_size(self) -> int:
        return 0

    def close(self) -> None:
        self._opening.closes = True
