"""What the processes that share a `keep_fresh` budget keep in the store. All raise StoreError.

| key | holds |
|---|---|
| `spender` | the one process that spends the budget, for as long as it keeps saying so |
| `turn` | when the next refresh may begin. Moving it on is what pays for a refresh |
| `reports` | uses that workers have counted, and the spender has yet to collect |
| `pages:N` | the record of pages in use, which only the spender writes |

Two processes that both take themselves for the spender therefore cannot overspend.
"""

import asyncio
import secrets

from swrproxy import limits
from swrproxy.entries.records import Codec, store_name
from swrproxy.policy.reuse.ranking import Page
from swrproxy.refresh.uses import size_of
from swrproxy.stores.contract import Store

PART_BYTES = 400 * limits.KIB
_PARTS = limits.PAGE_RECORD_BYTES // PART_BYTES
_ATTEMPTS = 5
_PAGES: Codec[list[Page]] = Codec(list[Page])
_TIMES: Codec[float] = Codec(float)


class BudgetStore:
    def __init__(self, store: Store, namespace: str, name: str) -> None:
        start = store_name(namespace, name.encode()) + ":keep-fresh"
        self._store, self._me = store, secrets.token_hex(12).encode()
        self._spender, self._turn, self._reports = (
            f"{start}:{end}" for end in ("spender", "turn", "reports")
        )
        self._parts = [f"{start}:pages:{number}" for number in range(_PARTS)]
        self._parts_in_use = 0

    async def claim(self) -> bool:
        """Become or stay the spender, unless another process is."""
        (holder,) = await self._store.get((self._spender,))
        return holder in (None, self._me) and await self._store.swap(
            self._spender, holder, self._me, limits.LEASE_TIME
        )

    async def resign(self) -> None:
        await self._store.swap(self._spender, self._me, None, 0)

    async def take_turn(self, turn: float, since: float, now: float) -> tuple[bool, float]:
        """Whether a refresh may begin, and when the next may. Turns before `since` have lapsed."""
        (stored,) = await self._store.get((self._turn,))
        due = _TIMES.load(self._turn, stored) or now
        is_paid = due <= now
        if is_paid:
            due = max(due, since) + turn
        elif due <= now + 2 * turn + limits.LEASE_TIME:
            return False, due
        else:  # it was set by a smaller budget, or by a clock that is wrong
            due = now + turn
        if await self._store.swap(self._turn, stored, _TIMES.dump(self._turn, due), turn + 60):
            return is_paid, due
        return False, now

    async def report(self, pages: list[Page]) -> bool:
        """False if there is no room, as when nobody collects."""
        key = self._reports
        for _ in range(_ATTEMPTS):
            (stored,) = await self._store.get((key,))
            earlier = _PAGES.load(key, stored) or []
            if earlier and len(stored or b"") > PART_BYTES:
                break
            new = _PAGES.dump(key, earlier + pages)
            if await self._store.swap(key, stored, new, limits.PAGE_IDLE_TIME):
                return True
        return False

    async def collect(self) -> list[Page]:
        (stored,) = await self._store.get((self._reports,))
        if stored and await self._store.swap(self._reports, stored, None, 0):
            return _PAGES.load(self._reports, stored) or []
        return []

    async def load(self) -> list[Page]:
        pages: list[Page] = []
        for number, key in enumerate(self._parts, 1):
            if part := _PAGES.load(key, (await self._store.get((key,)))[0]):
                pages += part
                self._parts_in_use = number
        return pages

    async def save(self, pages: list[Page]) -> None:
        """Those at the end are left out if there is no room for all."""
        parts: list[list[Page]] = []
        room = 0
        for page in pages:
            if (size := size_of(page)) > room:
                await asyncio.sleep(0)
                parts.append([])
                room = PART_BYTES
            parts[-1].append(page)
            room -= size
        for key, part in zip(self._parts, parts, strict=False):
            await self._store.set(key, _PAGES.dump(key, part), limits.PAGE_IDLE_TIME)
        for key in self._parts[len(parts) : self._parts_in_use]:
            await self._store.delete(key)
        self._parts_in_use = len(parts)
