"""Keeps a store server's troubles from becoming the proxy's.

Every operation has a deadline. After one failure all fail at once, until a probe in the background
finds the server well again: no request is ever the probe. Each probe starts from new connections,
and does the operations that requests need. Reads that are asked for together share a round trip.
"""

import asyncio
import re
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import suppress
from typing import TypeVar

from swrproxy import limits
from swrproxy.stores.contract import (
    VITAL,
    Server,
    StoreError,
    StoreFullError,
    StoreRefusedError,
    Usage,
)
from swrproxy.stores.probe import probe, probe_key
from swrproxy.tasks import Tasks
from swrproxy.telemetry.log import Log
from swrproxy.telemetry.metrics import Sample

T = TypeVar("T")
_Read = tuple[Sequence[str], asyncio.Future[list[bytes | None]]]

_PROBE_TIME = 0.25
_USAGE_TIME = 5.0
_FULL_TIME = 10.0
_VERIFY_TIME = 1.0
_REMINDER_TIME = 3600.0
_CAUSES = 8  # that are logged in one outage
_NUMBERS = re.compile(r"\w*[0-9]\w*")
_BATCH_KEYS = 128
_DEADLINE_STEPS = 5


class Guard:
    def __init__(self, server: Server, namespace: str, log: Log) -> None:
        self.name = server.name
        self.trouble: str | None = None
        self.server, self._log = server, log
        self._is_down = False
        self._turns = asyncio.Semaphore(server.depth)
        self._queued = self._errors = 0
        self._namespace = namespace
        self._failed_at = self._logged_at = self._verified_at = self._measured_at = 0.0
        self._failed_keys: Sequence[str] = ()
        self._logged: set[str] = set()
        self._usage = Usage(0, 0)
        self._batch: list[_Read] = []
        self._batch_keys = 0
        self._tasks = Tasks()

    async def start(self) -> None:
        with suppress(StoreError):
            await self._prove()
        await self._look_after()
        self._tasks.every(_PROBE_TIME, self._look_after)

    async def get(self, keys: Sequence[str]) -> list[bytes | None]:
        self._check()
        if not self._batch or self._batch_keys + len(keys) > _BATCH_KEYS:
            self._batch, self._batch_keys = [], 0
            self._tasks.spawn(self._read(self._batch))
        found: asyncio.Future[list[bytes | None]] = asyncio.get_running_loop().create_future()
        self._batch.append((keys, found))
        self._batch_keys += len(keys)
        return await found

    async def _read(self, batch: list[_Read]) -> None:
        def send() -> Awaitable[list[bytes | None]]:
            if self._batch is batch:
                self._batch = []
            wanted.extend(key for keys, _ in batch for key in keys)
            return self.server.get(wanted)

        failure = "the store was closed"
        wanted: list[str] = []
        try:
            values = iter(await self.run(send, wanted))
            for keys, found in batch:
                own = [next(values) for _ in keys]
                if not found.done():
                    found.set_result(own)
        except StoreError as error:
            failure = str(error)
        finally:
            if self._batch is batch:
                self._batch = []
            for _, found in batch:
                if not found.done():
                    found.set_exception(StoreError(failure))

    async def set(self, key: str, value: bytes, seconds: float, worth: float = VITAL) -> None:
        await self.run(lambda: self.server.set(key, value, seconds, worth), (key,))

    async def touch(self, key: str, seconds: float, worth: float = VITAL) -> bool:
        return await self.run(lambda: self.server.touch(key, seconds, worth), (key,))

    async def swap(
        self, key: str, old: bytes | None, new: bytes | None, seconds: float, worth: float = VITAL
    ) -> bool:
        return await self.run(lambda: self.server.swap(key, old, new, seconds, worth), (key,))

    async def delete(self, key: str) -> None:
        await self.run(lambda: self.server.delete(key), (key,))

    async def close(self) -> None:
        await self._tasks.cancel()
        await self.server.close()

    async def run(self, operation: Callable[[], Awaitable[T]], keys: Sequence[str] = ()) -> T:
        """`keys` are the operation's. If it fails, they show the probe which shard to try."""
        self._check()
        self._queued += 1
        try:
            async with self._turns:
                self._check()
                return await self._attempt(operation, keys)
        finally:
            self._queued -= 1

    def _check(self) -> None:
        if self._is_down:
            raise StoreError(f"{self.name}: {self.trouble}")
        if self._queued > limits.STORE_QUEUE:
            raise StoreError(f"{self.name}: too many operations are waiting")

    async def _attempt(self, operation: Callable[[], Awaitable[T]], keys: Sequence[str] = ()) -> T:
        was_down = self._is_down
        try:
            return await in_time(operation)
        except (StoreError, TimeoutError) as error:
            cause = str(error) or f"no answer in {limits.STORE_TIME:g} s"
            self._errors += 1
            if not isinstance(error, StoreRefusedError):
                self._failed_keys = keys or self._failed_keys
                if was_down or not self._is_down:  # or it has only met the same fault as another
                    self._failed(cause, is_down=not isinstance(error, StoreFullError))
            elif self._log.is_news((self.name, cause), _REMINDER_TIME):
                self._log.event("store-refused", "error", store=self.name, cause=cause)
            kind = StoreFullError if isinstance(error, StoreFullError) else StoreError
            raise kind(f"{self.name}: {cause}") from None

    def _failed(self, cause: str, *, is_down: bool) -> None:
        now = self._failed_at = time.monotonic()
        kind = _NUMBERS.sub("", cause) if is_down else "full"
        is_news = kind not in self._logged and len(self._logged) < _CAUSES
        if is_news or now - self._logged_at > _REMINDER_TIME:
            self._logged_at = now
            self._logged |= {kind} if is_news else set()
            self._log.event(
                "store-down" if is_down else "store-full",
                "error",
                store=self.name,
                cause=cause,
                effect="each worker caches by itself until the store works again",
            )
        self._is_down |= is_down
        self.trouble = cause

    async def _look_after(self) -> None:
        now = time.monotonic()
        with suppress(StoreError):
            if self._is_down:
                await self._attempt(self.server.reset)
                await self._prove()
            elif self.trouble and now - self._failed_at > _FULL_TIME:
                self._recovered()
            if not self._is_down and now - self._verified_at > _VERIFY_TIME:
                self._verified_at = now
                await self.run(self.server.verify)
            if not self._is_down and now - self._measured_at > _USAGE_TIME:
                self._measured_at = now
                self._usage = await self.run(self.server.usage)

    async def _prove(self) -> None:
        """Raises StoreError."""
        failed = self._failed_keys
        key = probe_key(self._namespace, failed[0] if failed else "")
        await self._attempt(lambda: self.server.get((key, *failed[1:])))
        try:
            await probe(self._attempt, self.server, key)
        except StoreFullError:
            self._is_down = False  # it can still be read
        else:
            if self._is_down:
                self._recovered()

    def _recovered(self) -> None:
        self._is_down, self.trouble, self._failed_keys = False, None, ()
        self._logged.clear()
        self._log.event("store-up", store=self.name)

    def samples(self) -> Iterator[Sample]:
        yield "store_up", (self.name,), int(not self.trouble)
        yield "store_errors_total", (self.name,), self._errors
        yield "store_bytes", (self.name,), self._usage.size
        yield "store_evictions_total", (self.name,), self._usage.evictions


async def in_time(operation: Callable[[], Awaitable[T]]) -> T:
    """The time is counted in steps, so that a pause of this process is not blamed on the store."""
    loop, step = asyncio.get_running_loop(), limits.STORE_TIME / _DEADLINE_STEPS
    timer: asyncio.TimerHandle

    def count_down(left: int) -> None:
        nonlocal timer
        if left:
            timer = loop.call_later(step, count_down, left - 1)
        else:
            deadline.reschedule(loop.time())

    async with asyncio.timeout(None) as deadline:
        timer = loop.call_later(step, count_down, _DEADLINE_STEPS - 1)
        try:
            return await operation()
        finally:
            timer.cancel()
