"""The folder as the event loop sees it: every call runs on a thread, with a deadline."""

import asyncio
import errno
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Protocol, TypeVar
from weakref import WeakKeyDictionary

from swrproxy import limits
from swrproxy.disk.folder import Folder
from swrproxy.policy.entry import Slices
from swrproxy.tasks import Clock, Tasks
from swrproxy.telemetry.log import Log
from swrproxy.telemetry.metrics import Sample

T = TypeVar("T")

_TIDY_TIME = 1.0
_LOG_PAUSE = 60.0


class DiskError(Exception):
    """It has been counted and logged."""


class User(Protocol):
    """Reads or writes a generation, which is not swept away for as long as it is open."""

    @property
    def is_open(self) -> bool: ...


def name_of(slices: Slices, number: int | str) -> str:
    return f"{slices.generation}-{number}"


class Volume:
    def __init__(self, path: Path, capacity: int, log: Log, clock: Clock) -> None:
        self.folder, self.tasks, self.clock = Folder(path, capacity), Tasks(), clock
        self.users: WeakKeyDictionary[User, str] = WeakKeyDictionary()
        self._path, self._log = path, log
        self._threads = ThreadPoolExecutor(limits.DISK_THREADS, "swrproxy-disk")
        self.chores: list[Callable[[], Awaitable[None]]] = []  # done as often as tidying
        self._used: set[str] = set()
        self._writes: dict[str, asyncio.Event] = {}  # that readers wait for, by generation
        self._size = self._slices = self._errors = self._lacking = 0
        self._is_stuck = False

    def start(self) -> None:
        self.tasks.spawn(self.tidy())
        for chore in self.chores:
            self.tasks.every(_TIDY_TIME, chore)
        self.tasks.every(_TIDY_TIME, self.tidy)

    async def call(self, work: Callable[..., T], *arguments: object) -> T:
        """Raises DiskError."""
        if self._is_stuck:
            raise DiskError
        return await self._call(work, *arguments)

    async def _call(self, work: Callable[..., T], *arguments: object) -> T:
        try:
            async with asyncio.timeout(limits.DISK_TIME) as deadline:
                return await asyncio.wrap_future(self._threads.submit(work, *arguments))
        except OSError as error:
            self._is_stuck |= deadline.expired()
            self._errors += 1
            if error.errno in (errno.ENOSPC, errno.EDQUOT):  # old slices must still make way
                self._lacking = 4 * limits.SLICE
            if self._log.is_news(self._path, _LOG_PAUSE):
                cause = error.strerror or str(error) or "it does not answer"
                effect = "large answers come from the origin"
                self._log.event("disk-failed", "error", disk=self._path, cause=cause, effect=effect)
            raise DiskError from None

    def leave(self, work: Callable[..., object], *arguments: object) -> None:
        """Have it done, without waiting."""
        with suppress(RuntimeError):  # after `close`
            self._threads.submit(work, *arguments)

    def use(self, name: str) -> None:
        self._used.add(name)

    def wake(self, slices: Slices) -> None:
        if written := self._writes.pop(slices.generation, None):
            written.set()

    def next_write(self, slices: Slices) -> asyncio.Event:
        """It is set when this worker writes. Another worker's writes must be polled for."""
        return self._writes.setdefault(slices.generation, asyncio.Event())

    async def tidy(self) -> None:
        used, lacking, self._used, self._lacking = self._used, self._lacking, set(), 0
        self._writes.clear()  # whoever still waits is polling too
        with suppress(DiskError):
            self._size, self._slices = await self._call(self.folder.tidy, used, lacking)
            self._is_stuck = False

    def samples(self) -> Iterator[Sample]:
        yield "disk_bytes", (), self._size
        yield "disk_limit_bytes", (), self.folder.capacity
        yield "disk_slices", (), self._slices
        yield "disk_evictions_total", (), self.folder.evictions
        yield "disk_errors_total", (), self._errors

    async def close(self) -> None:
        await self.tasks.cancel()
        with suppress(DiskError):
            await self.call(self.folder.close)
        self._threads.shutdown(wait=False)
