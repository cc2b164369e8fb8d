"""An origin's answer: its head, and a body that is read with a deadline on every piece."""

import asyncio

import aiohttp

from swrproxy import limits
from swrproxy.origin import internals
from swrproxy.origin.limiter import Release
from swrproxy.policy.reasons import Reason
from swrproxy.policy.storing import Answer, is_event_stream

_STATUSES = {Reason.ORIGIN_TIMEOUT: 504, Reason.OVERLOADED: 503}


class OriginError(Exception):
    def __init__(self, reason: Reason, cause: str = "") -> None:
        super().__init__(cause or reason.words)
        self.reason = reason
        self.status = _STATUSES.get(reason, 502)


class OriginResponse:
    """Holds a connection and a slot until it is read to its end or closed."""

    def __init__(
        self, answer: Answer, response: internals.Response, timeout: float, release: Release
    ) -> None:
        self.answer = answer
        self.tunnel = internals.Tunnel(response) if answer.status == 101 else None
        self._response, self._timeout = response, timeout
        self._release: Release | None = release
        self._deadline: asyncio.Timeout | None = None
        self.is_endless = bool(self.tunnel) or is_event_stream(answer.headers)
        if self.is_endless:
            self._timeout = max(timeout, limits.STREAM_IDLE_TIME)
            self._free_slot()

    def take_whole(self) -> bytes | None:
        """The body, if all of it has arrived already."""
        content = self._response.content
        if self.tunnel or not content.is_eof() or content.exception() or self._was_cut():
            return None
        body = content.read_nowait()
        self.close()
        return body

    async def read(self) -> bytes:
        read = self.tunnel.read if self.tunnel else self._response.content.readany
        try:
            async with asyncio.timeout(self._timeout) as self._deadline:
                piece = await read()
        except TimeoutError:
            raise OriginError(Reason.ORIGIN_TIMEOUT) from None
        except (aiohttp.ClientError, aiohttp.http.HttpProcessingError, OSError) as error:
            raise OriginError(Reason.ORIGIN_BROKEN, type(error).__name__) from None
        finally:
            self._deadline = None
        if not piece:
            if self._was_cut():
                raise OriginError(Reason.ORIGIN_BROKEN, "the connection was reset")
            self.close()
        return piece

    def keep_waiting(self) -> None:
        """A tunnel that carries bytes the other way is not idle."""
        if self._deadline and not self._deadline.expired():
            self._deadline.reschedule(asyncio.get_running_loop().time() + self._timeout)

    def close(self) -> None:
        self._free_slot()
        if self._response.content.is_eof() and not self.tunnel:
            self._response.release()
        else:
            self._response.close()

    def _was_cut(self) -> bool:
        if self.answer.length is not None or not self._response.was_reset:
            return False
        return "chunked" not in self._response.headers.get("Transfer-Encoding", "").lower()

    def _free_slot(self) -> None:
        if self._release:
            self._release()
            self._release = None
