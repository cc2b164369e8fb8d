"""A SQLite file, bounded in size and shared by the processes of one machine.

One thread has the connection. Writes, and the checkpoints that happen inside them, take a file
lock as well: SQLite before 3.51.3 can corrupt a database when two connections do both at once.
"""

import asyncio
import fcntl
import os
import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import TypeVar

from swrproxy import limits
from swrproxy.stores.contract import VITAL, StoreError, StoreFullError, Usage
from swrproxy.stores.ranking import Ranking

T = TypeVar("T")

SCHEMA_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"swrp")
_SCHEMA = f"""
PRAGMA auto_vacuum = INCREMENTAL;
BEGIN IMMEDIATE;
CREATE TABLE item (
  key TEXT PRIMARY KEY, expires REAL NOT NULL, used REAL NOT NULL, value BLOB NOT NULL
);
CREATE INDEX item_expires ON item (expires);
CREATE INDEX item_used ON item (used);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {SCHEMA_VERSION};
COMMIT;
"""
_PAGE = 4096
USED_PRECISION = 10.0  # a read is recorded only if the last is older than this
_USED_BATCH = 1000
_NEWEST = 64 * limits.MIB  # or a tenth of the file
_DAMAGED = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class SqliteStore:
    depth = 8

    def __init__(self, path: str, max_size: int) -> None:
        self.name = f"sqlite://{path}"
        self._path, self._max_size = path, max_size
        self._thread = ThreadPoolExecutor(1, "swrproxy-sqlite")
        self._database: sqlite3.Connection | None = None
        self._lock: int | None = None
        self._inode = self._evictions = 0
        self._read: set[str] = set()
        self._ranking = Ranking("item", "key", "length(new.value)", min(max_size // 10, _NEWEST))
        self._is_ranked = False

    async def get(self, keys: Sequence[str]) -> list[bytes | None]:
        def get(database: sqlite3.Connection) -> list[bytes | None]:
            now, found = time.time(), {}
            marks = ",".join("?" * len(keys))
            query = f"SELECT key, used, value FROM item WHERE key IN ({marks}) AND expires > ?"
            for key, used, value in database.execute(query, (*keys, now)).fetchall():
                found[key] = value
                if now - used > USED_PRECISION and len(self._read) < 100 * _USED_BATCH:
                    self._read.add(key)
            return [found.get(key) for key in keys]

        return await self._run(get)

    async def set(self, key: str, value: bytes, seconds: float, worth: float = VITAL) -> None:
        await self._write(lambda database: self._put(database, key, value, seconds, worth))

    async def touch(self, key: str, seconds: float, worth: float = VITAL) -> bool:
        def touch(database: sqlite3.Connection) -> bool:
            now = time.time()
            query = "UPDATE item SET expires = ?, used = ? WHERE key = ? AND expires > ?"
            is_there = database.execute(query, (now + seconds, now, key, now)).rowcount > 0
            self._ranking.rate(database, key, worth)
            return is_there

        return await self._write(touch)

    async def swap(
        self, key: str, old: bytes | None, new: bytes | None, seconds: float, worth: float = VITAL
    ) -> bool:
        def swap(database: sqlite3.Connection) -> bool:
            query = "SELECT value FROM item WHERE key = ? AND expires > ?"
            if (database.execute(query, (key, time.time())).fetchone() or [None])[0] != old:
                return False
            self._put(database, key, new, seconds, worth)
            return True

        return await self._write(swap)

    async def delete(self, key: str) -> None:
        await self._write(lambda database: self._put(database, key, None, 0, 0))

    async def usage(self) -> Usage:
        return Usage(await self._run(_size), self._evictions)

    async def verify(self) -> None:
        """Every operation sees to it that the file is still the one at the path."""

    async def reset(self) -> None:
        def forget() -> None:
            self._inode = -1  # so that the next operation opens the file again

        await asyncio.get_running_loop().run_in_executor(self._thread, forget)

    async def close(self) -> None:
        def close() -> None:
            if self._lock is not None:
                with suppress(StoreError), self._locked():  # closing checkpoints
                    self._disconnect()
                self._disconnect()
                os.close(self._lock)

        await asyncio.get_running_loop().run_in_executor(self._thread, close)
        self._thread.shutdown(wait=False)

    def _put(
        self,
        database: sqlite3.Connection,
        key: str,
        value: bytes | None,
        seconds: float,
        worth: float,
    ) -> None:
        uses = self._ranking.uses(database, key)
        database.execute("DELETE FROM item WHERE key = ?", (key,))
        if value is None:
            return
        if len(value) > self._max_size // 2:
            raise StoreFullError("a value is larger than half of [store] max_size")
        now = time.time()
        expired = "SELECT rowid FROM item WHERE expires <= ? LIMIT 8"
        database.execute(f"DELETE FROM item WHERE rowid IN ({expired})", (now,))
        # A bounded number, so that a smaller max_size is reached over many quick writes.
        for _ in range(2000):
            if _size(database) + len(value) * 1.01 + 8 * _PAGE <= self._max_size:
                break
            if not (lowest := self._ranking.lowest(database, 1)):
                break
            self._ranking.age(database, lowest[0])
            database.execute("DELETE FROM item WHERE key = ?", lowest)
            self._evictions += 1
        database.execute("INSERT INTO item VALUES (?, ?, ?, ?)", (key, now + seconds, now, value))
        self._ranking.rate(database, key, worth, uses)

    async def _write(self, work: Callable[[sqlite3.Connection], T]) -> T:
        def write(database: sqlite3.Connection) -> T:
            with self._locked():
                if not self._is_ranked:  # only now, so that a file on a full disk can be read
                    self._ranking.install(database)
                    self._is_ranked = True
                with database:
                    database.execute("BEGIN IMMEDIATE")
                    read = [self._read.pop() for _ in range(min(len(self._read), _USED_BATCH))]
                    uses = [(time.time(), key) for key in read]
                    database.executemany("UPDATE item SET used = ? WHERE key = ?", uses)
                    result = work(database)
                if database.execute("PRAGMA page_count").fetchone()[0] * _PAGE > self._max_size:
                    database.executescript("PRAGMA incremental_vacuum(1024)")
            return result

        return await self._run(write)

    async def _run(self, work: Callable[[sqlite3.Connection], T]) -> T:
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, self._call, work)
        except (sqlite3.Error, OSError) as error:
            is_full = _code(error) == sqlite3.SQLITE_FULL
            raise (StoreFullError if is_full else StoreError)(str(error)) from None

    def _call(self, work: Callable[[sqlite3.Connection], T]) -> T:
        try:
            return work(self._connect())
        except sqlite3.DatabaseError as error:
            if _code(error) not in _DAMAGED:
                raise
        with self._locked():
            self._disconnect()
            if self._inode == _inode(self._path):  # or another process has seen to it
                os.replace(self._path, self._path + ".damaged")
                self._remove_journals()
        raise StoreError(f"the file was damaged; it is now {self._path}.damaged")

    def _connect(self) -> sqlite3.Connection:
        if self._database and self._inode == _inode(self._path):
            return self._database
        if self._lock is not None and os.fstat(self._lock).st_ino != _inode(self._path + ".lock"):
            os.close(self._lock)
            self._lock = None
        if self._lock is None:
            os.makedirs(os.path.dirname(self._path), exist_ok=True)
            self._lock = os.open(self._path + ".lock", os.O_CREAT | os.O_RDWR, 0o600)
        with self._locked():
            self._disconnect()
            if not _inode(self._path):
                self._remove_journals()
                os.close(os.open(self._path, os.O_CREAT | os.O_RDWR, 0o600))
            self._inode = _inode(self._path)
            database = sqlite3.connect(
                self._path, timeout=limits.STORE_TIME / 2, isolation_level=None
            )
            try:
                _prepare(database)
            except BaseException:
                database.close()
                raise
        self._database, self._is_ranked = database, False
        return database

    def _remove_journals(self) -> None:
        """They belong to a file that is gone, which other processes may still have open."""
        for suffix in ("-wal", "-shm"):
            with suppress(FileNotFoundError):
                os.unlink(self._path + suffix)

    def _disconnect(self) -> None:
        if self._database:
            self._database.close()
            self._database = None

    @contextmanager
    def _locked(self) -> Iterator[None]:
        assert self._lock is not None
        deadline = time.monotonic() + limits.STORE_TIME
        while True:
            with suppress(BlockingIOError):
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            if time.monotonic() > deadline:
                raise StoreError("another process holds the write lock")
            time.sleep(0.0005)
        try:
            yield
        finally:
            fcntl.flock(self._lock, fcntl.LOCK_UN)


def _prepare(database: sqlite3.Connection) -> None:
    if not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
        database.executescript(f"PRAGMA page_size = {_PAGE};{_SCHEMA}")
    owner, version = database.execute(
        "SELECT * FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if owner != _APPLICATION_ID:
        raise StoreError("the file is another program's database")
    if version != SCHEMA_VERSION:
        raise StoreError(f"the file has schema {version}; this release knows {SCHEMA_VERSION}")
    database.executescript(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;PRAGMA journal_size_limit = 4194304"
    )


def _size(database: sqlite3.Connection) -> int:
    pages, free = (
        database.execute(f"PRAGMA {name}_count").fetchone()[0] for name in ("page", "freelist")
    )
    return int(pages - free) * _PAGE


def _inode(path: str) -> int:
    try:
        return os.stat(path).st_ino
    except FileNotFoundError:
        return 0


def _code(error: Exception) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF
