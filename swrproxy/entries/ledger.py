"""The ledger of purges that all nodes share, and this worker's copy of it.

The store holds the newest page under one key, changed by compare-and-swap, and full pages under
their numbers. Every worker reads the newest page several times a second. Whatever a worker cannot
learn, it assumes the worst of: a page that is gone counts as a purge of everything before it.
Only new workers read full pages, so running ones keep them from being evicted, and put them back.

If the whole ledger is gone (the store restarted), a new one begins. A worker that starts after
that trusts nothing older. Workers that were running each repeat the old one's last moments, which
others may not have polled yet, and write down how far it went before those. So a worker drops its
copies only if it was further behind than that.
"""

import asyncio
import random
import time
from collections import deque
from contextlib import suppress
from itertools import islice

from msgspec import Struct

from swrproxy import limits
from swrproxy.entries.records import LONG_TIME, Codec
from swrproxy.policy.purging.index import By, Purge, PurgeIndex, selector
from swrproxy.stores.contract import Store, StoreError
from swrproxy.tasks import Tasks
from swrproxy.telemetry.log import Log

POLL_TIME = 0.1
KEEP_ALIVE_TIME = 2.0
_KEPT_ALIVE_AT_ONCE = 32
_PAGE_LINES = 100
_PAGE_TIME = 90 * 86400.0
_ATTEMPTS = 30
REPEATED_MICROSECONDS, _REPEATED_LINES = 2_000_000, 500
# A position is a line's number, and below that a count of this worker's own purges since then:
# those hold here from the moment they are made, whether or not the store takes them.
_OWN_BITS = 32


def shared_position(position: int) -> int:
    return position >> _OWN_BITS


def local_position(number: int) -> int:
    return number << _OWN_BITS


class Line(Struct, array_like=True):
    number: int  # rising; microseconds since 1970 unless a clock is behind
    purge: Purge | None = None
    reached: int = 0  # a lost ledger had lines up to this one, which were not repeated


class Page(Struct):
    ledger: int  # the number of the ledger's first line
    page: int
    lines: list[Line]


PAGES: Codec[Page] = Codec(Page)


class Ledger:
    def __init__(self, store: Store, namespace: str, tasks: Tasks, log: Log) -> None:
        self.index = PurgeIndex()
        self.is_known = False  # until then, nothing in the store can be trusted
        self.cleared = 0  # the number of the last line that removed everything
        self._store, self._tasks, self._log = store, tasks, log
        self._full_pages: dict[str, bytes] = {}  # as stored; the one kept alive longest ago first
        self._key = f"{namespace}:{{purges}}"
        self._ledger = self._page = self._last = 0
        self._newest: bytes | None = None
        self._unsent: list[Purge | int] = []
        self._unseen: deque[tuple[int, int]] = deque(maxlen=64)  # spans lost with a ledger
        # The latest purges, each behind the numbers of the line before it and of its own.
        self._recent: deque[tuple[int, int, Purge]] = deque(maxlen=_REPEATED_LINES)
        self._read_at = 0
        self._lock = asyncio.Lock()
        self._begun = self._completed = self._sent = 0
        self._is_sending = False

    def add(self, purge: Purge) -> None:
        """The purge holds on this worker at once, and elsewhere as soon as the store takes it."""
        self.add_here(purge)
        self._unsent.append(purge)
        if len(self._unsent) > limits.UNSENT_PURGES:
            self._unsent = [Purge(By.ALL, selector(By.ALL, b""), purge.at)]
        if not self._is_sending:
            self._is_sending = True
            self._tasks.spawn(self._send())

    def add_here(self, purge: Purge) -> None:
        self.index.add(purge, self.index.position + 1)

    def owes(self, purge: Purge) -> bool:
        return purge in self._unsent

    def position_of(self, number: int) -> int:
        """A stored entry's position here. Lines that we have not read yet cannot vouch for it."""
        return local_position(min(number, self._last))

    async def _send(self) -> None:
        try:
            with suppress(StoreError):
                while self._unsent:
                    await self.sync()
        finally:
            self._is_sending = False

    async def sync(self) -> None:
        """Send the purges made before this call, and learn the others'. Raises StoreError.

        Callers that queue behind one exchange share the next.
        """
        called = self._begun
        async with self._lock:
            if self._completed > called:
                return
            self._begun += 1
            ledger, goal = self._ledger, self._sent + len(self._unsent)
            for attempt in range(_ATTEMPTS):
                while await self._exchange():
                    if ledger != self._ledger:  # a new one, which is owed the old one's last lines
                        ledger, goal = self._ledger, self._sent + len(self._unsent)
                    if self._sent >= goal or not self._unsent:
                        self._completed, self._read_at = self._begun, time.time_ns() // 1000
                        return
                await asyncio.sleep(random.uniform(0, 0.002 * attempt))
        raise StoreError("too many nodes are purging at once")

    async def keep_alive(self) -> None:
        with suppress(StoreError):
            for key in list(islice(self._full_pages, _KEPT_ALIVE_AT_ONCE)):
                if stored := self._full_pages.pop(key, None):
                    self._full_pages[key] = stored
                    if not await self._store.touch(key, _PAGE_TIME):
                        await self.sync()  # it may have been deleted as too old, and not evicted
                        if key in self._full_pages:
                            await self._store.set(key, stored, _PAGE_TIME)

    async def _exchange(self) -> bool:
        """Read the newest page and add to it. False if another worker changed it first."""
        (stored,) = await self._store.get((self._key,))
        if stored and stored == self._newest and not self._unsent:
            return True
        page = PAGES.load(self._key, stored)
        if page is None or not self._follows_on(page):
            first = self._next_number(self._last)
            return await self._publish(stored, Page(first, 0, [Line(first)]))
        await self._learn(page, stored)
        if not self._unsent:
            return True
        number, too_old = page.lines[-1].number, None
        if len(page.lines) >= _PAGE_LINES:
            key = self._page_key(page.ledger, page.page)
            await self._store.set(key, PAGES.dump(key, page), _PAGE_TIME)
            too_old = self._page_key(page.ledger, page.page - limits.PURGE_PAGES)
            page = Page(page.ledger, page.page + 1, [])
        unsent = self._unsent
        sending = unsent[: _PAGE_LINES - len(page.lines)]
        for item in sending:
            number = self._next_number(number)
            page.lines.append(
                Line(number, reached=item) if isinstance(item, int) else Line(number, item)
            )
        is_published = await self._publish(stored, page, unsent, len(sending))
        if is_published and too_old:  # not before, or another worker would put it back
            await self._store.delete(too_old)
        return is_published

    def _follows_on(self, page: Page) -> bool:
        """False if the store has gone back in time, as it does when restored from a backup."""
        if page.ledger != self._ledger and page.ledger <= self._last:
            return False
        return bool(page.lines) and page.lines[-1].number >= self._last

    async def _publish(
        self,
        stored: bytes | None,
        page: Page,
        unsent: list[Purge | int] | None = None,
        sent: int = 0,
    ) -> bool:
        new = PAGES.dump(self._key, page)
        if not await self._store.swap(self._key, stored, new, LONG_TIME):
            return False
        if unsent:
            del unsent[:sent]
            self._sent += sent
        await self._learn(page, new)
        return True

    async def _learn(self, newest: Page, stored: bytes | None) -> None:
        is_new, known = newest.ledger != self._ledger, self._last
        first = 0 if is_new else self._page
        numbers = range(max(first, newest.page - limits.PURGE_PAGES), newest.page)
        pages: list[Page | None] = [None] if numbers.start > first else []
        read: dict[str, bytes | None] = {}
        for start in range(0, len(numbers), 32):
            keys = [self._page_key(newest.ledger, number) for number in numbers[start : start + 32]]
            read |= zip(keys, await self._store.get(keys), strict=True)
        loaded = {key: PAGES.load(key, value) for key, value in read.items()}
        pages += loaded.values()
        if is_new:
            self._begin(newest.ledger)
        self._full_pages |= {key: value for key, value in read.items() if value and loaded[key]}
        for number in range(first, newest.page) if not is_new else ():
            self._full_pages.pop(self._page_key(newest.ledger, number - limits.PURGE_PAGES), None)
        if None in loaded.values():
            self._report_gap("the store has lost a page of the purge ledger")
        missed = False
        for count, page in enumerate((*pages, newest), 1):
            for line in page.lines if page else ():
                if line.number > self._last:
                    self._apply(line, missed)
                    missed = False
            missed |= page is None
            if count % 16 == 0:
                await asyncio.sleep(0)
        for item in self._unsent if self._last > known else ():
            if isinstance(item, Purge):  # it will come after the lines just read
                self.add_here(item)
        self._page, self._newest, self.is_known = newest.page, stored, True

    def _report_gap(self, cause: str) -> None:
        effect = "copies from before it are fetched again"
        self._log.event("purges-unknown", "warning", cause=cause, effect=effect)

    def _begin(self, ledger: int) -> None:
        self._full_pages.clear()
        if self._last:
            self._unseen.append((self._last, ledger))
            since = self._read_at - REPEATED_MICROSECONDS
            repeated = [recent for recent in self._recent if recent[1] > since]
            self._unsent += [purge for _, _, purge in repeated]
            self._unsent.append(repeated[0][0] if repeated else self._last)
            self._recent.clear()
            self.index.position = max(self.index.position, local_position(ledger))
        else:
            self.index.forget_before(local_position(ledger))
        self._ledger, self._page, self._last = ledger, 0, ledger

    def _apply(self, line: Line, missed: bool) -> None:
        position = local_position(line.number)
        if missed:
            self.index.forget_before(position - 1)
            self._recent.clear()
        if any(last < line.reached < resumed for last, resumed in self._unseen):
            self._unseen = deque((s for s in self._unseen if not s[0] < line.reached < s[1]), 64)
            self.index.forget_before(position)
            self._report_gap("the store lost purges that this worker had not read")
        if line.purge:
            self.index.add(line.purge, position)
            if line.purge.by is By.ALL and not line.purge.soft:
                self.cleared = line.number
            self._recent.append(
                (line.number - 1 if missed else self._last, line.number, line.purge)
            )
        self.index.position, self._last = position, line.number

    def _page_key(self, ledger: int, page: int) -> str:
        return f"{self._key}:{ledger}:{page}"

    @staticmethod
    def _next_number(last: int) -> int:
        return max(last + 1, time.time_ns() // 1000)
