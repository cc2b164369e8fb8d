"""Calls in both directions between a supervisor and one worker, over a socket pair."""

import asyncio
import itertools
import socket
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any, Self

import msgspec

from swrproxy import limits
from swrproxy.stores.contract import VITAL, StoreError, StoreFullError, Usage
from swrproxy.tasks import Tasks

Methods = dict[str, Callable[..., Awaitable[Any]]]
_ANSWER, _FULL = "=", "!"


class Channel:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer
        self._calls: dict[int, asyncio.Future[Any]] = {}
        self._numbers = itertools.count()
        self._answering = Tasks()

    @classmethod
    async def open(cls, end: socket.socket) -> Self:
        return cls(*await asyncio.open_unix_connection(sock=end, limit=limits.MIB))

    async def call(self, method: str, *arguments: object) -> Any:
        """The caller sets the deadline. Raises ConnectionError if the other side has gone."""
        if self._writer.is_closing():
            raise ConnectionResetError("the other process has gone")
        number = next(self._numbers)
        answer = self._calls[number] = asyncio.get_running_loop().create_future()
        try:
            self._send(number, method, arguments)
            return await answer
        finally:
            del self._calls[number]

    async def serve(self, methods: Methods) -> None:
        """Answer calls, and deliver answers, until the other side goes."""
        try:
            with suppress(asyncio.IncompleteReadError, ConnectionError):
                while True:
                    size = int.from_bytes(await self._reader.readexactly(4))
                    message = await self._reader.readexactly(size)
                    number, method, data = msgspec.msgpack.decode(message)
                    if method not in (_ANSWER, _FULL):
                        self._answering.spawn(self._answer(number, methods[method], data))
                    elif (answer := self._calls.get(number)) and not answer.done():
                        if method == _FULL:
                            answer.set_exception(StoreFullError(data))
                        else:
                            answer.set_result(data)
        finally:
            self._writer.close()
            for answer in self._calls.values():
                if not answer.done():
                    answer.set_exception(ConnectionResetError("the other process has gone"))
            await self._answering.cancel()

    async def _answer(
        self, number: int, method: Callable[..., Awaitable[Any]], arguments: list[Any]
    ) -> None:
        try:
            self._send(number, _ANSWER, await method(*arguments))
        except StoreFullError as error:
            self._send(number, _FULL, str(error))

    def _send(self, number: int, method: str, data: object) -> None:
        if not self._writer.is_closing():
            message = msgspec.msgpack.encode((number, method, data))
            self._writer.writelines((len(message).to_bytes(4), message))


class SupervisorStore:
    """The supervisor's MemoryStore, as a worker sees it."""

    name = "memory://"
    depth = 32

    def __init__(self, channel: Channel) -> None:
        self._channel = channel

    async def get(self, keys: Sequence[str]) -> list[bytes | None]:
        return list(await self._call("get", keys))

    async def set(self, key: str, value: bytes, seconds: float, worth: float = VITAL) -> None:
        await self._call("set", key, value, seconds, worth)

    async def touch(self, key: str, seconds: float, worth: float = VITAL) -> bool:
        return bool(await self._call("touch", key, seconds, worth))

    async def swap(
        self, key: str, old: bytes | None, new: bytes | None, seconds: float, worth: float = VITAL
    ) -> bool:
        return bool(await self._call("swap", key, old, new, seconds, worth))

    async def delete(self, key: str) -> None:
        await self._call("delete", key)

    async def usage(self) -> Usage:
        return Usage(*await self._call("usage"))

    async def verify(self) -> None:
        """There is only one supervisor."""

    async def reset(self) -> None:
        """A worker that loses its channel stops."""

    async def close(self) -> None:
        """The channel is not this store's to close."""

    async def _call(self, method: str, *arguments: object) -> Any:
        try:
            return await self._channel.call(method, *arguments)
        except ConnectionError as error:
            raise StoreError(str(error)) from None
