"""Makes the compressed forms of entries in the memory tier, one at a time, on its own thread."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

from swrproxy import limits
from swrproxy.entries.memory import SMALL_OVERHEAD, MemoryTier, size_of
from swrproxy.policy.entry import Entry
from swrproxy.policy.requests.request import Request
from swrproxy.policy.requests.variants import variant_key
from swrproxy.policy.storage import encodings
from swrproxy.tasks import Tasks


class Compressor:
    def __init__(self, memory: MemoryTier) -> None:
        self._memory, self._tasks = memory, Tasks()
        self._thread = ThreadPoolExecutor(1, "swrproxy-compress")
        # Keys and codings, not entries, so that no evicted body is kept alive by waiting here.
        self._wanted: dict[tuple[bytes, bytes], None] = {}

    def __len__(self) -> int:
        return len(self._wanted)

    def consider(self, request: Request, entry: Entry) -> None:
        """Ask for the form that this client would like. If the queue is full, a later hit asks."""
        coding = encodings.missing_coding(request.headers, entry)
        if coding and len(self._wanted) < limits.COMPRESSION_QUEUE:
            if not self._wanted:
                self._tasks.spawn(self._work())
            self._wanted[variant_key(request, entry.vary), coding] = None

    async def _work(self) -> None:
        try:
            while self._wanted:
                job = next(iter(self._wanted))
                await self._make(*job)
                del self._wanted[job]
        finally:
            self._wanted.clear()

    async def _make(self, key: bytes, coding: bytes) -> None:
        for _ in range(2):  # a refresh may replace the entry meanwhile
            entry = self._memory.entry_at(key)
            if not (entry and entry.is_compressible) or coding in (entry.encoded or ()):
                return
            loop = asyncio.get_running_loop()
            packed = await loop.run_in_executor(
                self._thread, encodings.compress, coding, entry.body
            )
            if (latest := self._memory.entry_at(key)) and latest.body == entry.body:
                self._add(key, latest, coding, packed)

    def _add(
        self, key: bytes, entry: Entry, coding: bytes, packed: tuple[bytes, int] | None
    ) -> None:
        table, form = self._memory.table, None
        room = table.capacity // 2 - size_of(key, entry) - 2 * len(entry.head) - SMALL_OVERHEAD
        if packed and len(packed[0]) < room:
            form = encodings.make(entry, coding, *packed)
        if entry.is_compressible:
            entry.encoded = (entry.encoded or {}) | {coding: form}
            self._memory.put_at(key, entry)

    async def close(self) -> None:
        await self._tasks.cancel()
        self._thread.shutdown(wait=False)
