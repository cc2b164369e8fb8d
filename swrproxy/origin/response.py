"""An origin's answer: its head, and a body that is read with a deadline on every piece."""

import asyncio
from collections.abc import Callable

from swrproxy import limits
from swrproxy.origin.connection import OriginConnection
from swrproxy.origin.errors import OriginError
from swrproxy.policy.reasons import Reason
from swrproxy.policy.storing import Answer, is_event_stream


class OriginResponse:
    """Holds a connection and a slot until it is read to its end or closed."""

    def __init__(
        self,
        answer: Answer,
        connection: OriginConnection,
        timeout: float,
        give_back: Callable[[], None],
    ) -> None:
        self.answer = answer
        self.tunnel = connection if answer.status == 101 else None
        self.is_endless = answer.status == 101 or is_event_stream(answer.headers)
        self._content = connection.content
        self._timeout = max(timeout, limits.STREAM_IDLE_TIME) if self.is_endless else timeout
        self._on_close = [give_back]
        self._deadline: asyncio.Timeout | None = None

    def hold(self, release: Callable[[], None]) -> None:
        """Release a slot when this is closed. An endless answer holds none."""
        if self.is_endless:
            release()
        else:
            self._on_close.append(release)

    def take_whole(self) -> bytes | None:
        """The body, if all of it has arrived already."""
        if self.tunnel or not self._content.is_eof():
            return None
        body = self._content.read_nowait()
        self.close()
        return body

    async def read(self) -> bytes:
        """The next piece, or nothing at the end. Raises OriginError."""
        try:
            async with asyncio.timeout(self._timeout) as self._deadline:
                piece = await self._content.readany()
        except TimeoutError:
            raise OriginError(Reason.ORIGIN_TIMEOUT) from None
        finally:
            self._deadline = None
        if not piece:
            self.close()
        return piece

    def keep_waiting(self) -> None:
        """A tunnel that carries bytes the other way is not idle."""
        if self._deadline and not self._deadline.expired():
            self._deadline.reschedule(asyncio.get_running_loop().time() + self._timeout)

    def close(self) -> None:
        while self._on_close:
            self._on_close.pop(0)()
