"""Entries in the shared store: a fresh key, a longer-lived stale key, and the body in chunks.

The body is written first and the record last, and a body is checked against its digest when read.
So a missing, partial or damaged piece is a miss, never a wrong answer. Methods raise StoreError.
"""

import asyncio
from hashlib import sha256

from msgspec.structs import replace

from swrproxy import limits
from swrproxy.entries.ledger import shared_position
from swrproxy.entries.records import BODY_CHUNK, RECORDS, EntryRecord, VariantsRecord, store_name
from swrproxy.policy.entry import Entry
from swrproxy.stores.contract import WORTHLESS, Store, StoreError, worth_of
from swrproxy.tasks import Clock, Tasks

_LEAST_STALE_TIME = 120.0  # so that a copy can be revalidated, and a 202's poller finds it
_REPLACED_BODY_TIME = 10.0  # for readers who have the old record
_CLOCK_SKEW = 60.0  # a copy from further in the future is replaced like any other
_CHUNKS_AT_ONCE = 4
_LARGE_READS = 4
_ATTEMPTS = 20
_OVERHEAD = 1000  # bytes of an entry's keys and record, beside its head


class SharedEntries:
    def __init__(self, store: Store, namespace: str, clock: Clock) -> None:
        self._store, self._namespace, self._clock = store, namespace, clock
        self._reading: dict[str, asyncio.Task[bytes | None]] = {}
        self._large_reads = asyncio.Semaphore(_LARGE_READS)
        self._tasks = Tasks()

    def name(self, key: bytes) -> str:
        return store_name(self._namespace, key)

    async def read(self, name: str) -> EntryRecord | VariantsRecord | None:
        fresh, stale = await self._store.get((name + ":fresh", name + ":stale"))
        record = RECORDS.load(name + ":stale", stale)
        if isinstance(record, EntryRecord) and fresh is None:
            record.entry.fresh_until = min(record.entry.fresh_until, self._clock())
        return record

    async def read_body(self, name: str, record: EntryRecord) -> bytes | None:
        keys = _chunk_keys(name, record)
        if record.length <= 64 * limits.KIB:
            return _joined(await self._store.get(keys) if keys else [], record.digest)
        if (reading := self._reading.get(keys[0])) is None:  # one copy for all who want it
            work = self._read_large(keys, record.digest)
            reading = self._reading[keys[0]] = self._tasks.spawn(work)
        return await asyncio.shield(reading)

    async def _read_large(self, keys: list[str], digest: str) -> bytes | None:
        try:
            async with self._large_reads:
                chunks: list[bytes | None] = []
                for start in range(0, len(keys), _CHUNKS_AT_ONCE):
                    chunks += await self._store.get(keys[start : start + _CHUNKS_AT_ONCE])
                return await asyncio.to_thread(_joined, chunks, digest)
        except StoreError:
            return None
        finally:
            del self._reading[keys[0]]

    async def write(
        self, key: bytes, variant_key: bytes, entry: Entry, same_body: bool, in_use: list[bytes]
    ) -> bool:
        """False if a copy from a later fetch is there; that one stays.

        If the key has too many variants, the oldest goes that is not `in_use`.
        """
        name, now, body = self.name(variant_key), self._clock(), entry.body
        expires = expiry(entry, now)
        digest = await asyncio.to_thread(_digest, body) if len(body) > BODY_CHUNK else _digest(body)
        shared = replace(entry, position=shared_position(entry.position))
        record = EntryRecord(shared, digest, len(body))
        worth = worth_of(entry.cost, len(body) + len(entry.head) + _OVERHEAD)  # each piece's alike
        for number, chunk in enumerate(_chunk_keys(name, record)):
            if not (same_body and await self._store.touch(chunk, expires - now, worth)):
                piece = body[number * BODY_CHUNK : (number + 1) * BODY_CHUNK]
                await self._store.set(chunk, piece, expires - now, worth)
        if entry.fresh_until > now:
            # Before the record, or a reader in between would take the new copy for a stale one.
            await self._store.set(name + ":fresh", digest.encode(), entry.fresh_until - now, worth)
        if not await self._replace(name, record, entry.requested, expires - now, worth):
            return False
        if entry.vary:
            await self._list_variant(
                self.name(key), name, entry.vary, expires, {*map(self.name, in_use)}, worth
            )
        return True

    async def remove(self, key: bytes, requested: float) -> None:
        """Remove a key's copy, unless it is from a fetch that began after `requested`."""
        await self._replace(self.name(key), None, requested, 0)

    async def _replace(
        self,
        name: str,
        new: EntryRecord | None,
        requested: float,
        seconds: float,
        worth: float = WORTHLESS,
    ) -> bool:
        key = name + ":stale"
        record = RECORDS.dump(key, new) if new else None
        for _ in range(_ATTEMPTS):
            (stored,) = await self._store.get((key,))
            old, latest = RECORDS.load(key, stored), self._clock() + _CLOCK_SKEW
            if isinstance(old, EntryRecord) and requested < old.entry.requested <= latest:
                return False
            if await self._store.swap(key, stored, record, seconds, worth):
                if isinstance(old, EntryRecord) and not (new and new.digest == old.digest):
                    for chunk in _chunk_keys(name, old):
                        await self._store.touch(chunk, _REPLACED_BODY_TIME, WORTHLESS)
                return True
        raise StoreError("too many writers of one key")

    async def _list_variant(
        self,
        base: str,
        name: str,
        vary: tuple[bytes, ...],
        expires: float,
        in_use: set[str],
        worth: float,
    ) -> None:
        key, variant = base + ":stale", name.removeprefix(base)
        for _ in range(_ATTEMPTS * 4):
            (stored,) = await self._store.get((key,))
            old, now = RECORDS.load(key, stored), self._clock()
            listed = old.variants if isinstance(old, VariantsRecord) else ()
            others = [item for item in listed if item[0] != variant and item[1] > now]
            others.sort(key=lambda item: base + item[0] in in_use)
            same_vary = isinstance(old, VariantsRecord) and old.vary == vary
            kept = [*(others if same_vary else ()), (variant, expires)][-limits.VARIANTS :]
            most = max(worth, old.worth if isinstance(old, VariantsRecord) and others else 0)
            record = RECORDS.dump(key, VariantsRecord(vary, tuple(kept), most))
            seconds = max(until for _, until in kept) - now
            if await self._store.swap(key, stored, record, seconds, most):
                for dropped, _ in set(others) - set(kept):
                    await self._replace(base + dropped, None, now, 0)
                return
        await self._replace(name, None, self._clock(), 0)  # unlisted, it would escape the bound

    async def close(self) -> None:
        await self._tasks.cancel()


def expiry(entry: Entry, now: float) -> float:
    """When the store lets go of a record that is written now."""
    return max(entry.usable_until, max(entry.fresh_until, now) + _LEAST_STALE_TIME)


def _chunk_keys(name: str, record: EntryRecord) -> list[str]:
    prefix = f"{name}:body:{record.digest[:32]}:"
    return [f"{prefix}{number}" for number in range(-(-record.length // BODY_CHUNK))]


def _digest(body: bytes) -> str:
    return sha256(body).hexdigest()


def _joined(chunks: list[bytes | None], digest: str) -> bytes | None:
    body = b"".join([chunk or b"" for chunk in chunks])
    return body if _digest(body) == digest else None
