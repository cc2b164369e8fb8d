"""Which slices take room in the folder, and which are to make way first. All workers share it.

It is only bookkeeping: the files say what can be served. So an index that is lost or damaged is
made anew from them, and nothing has to be read at start. Every method blocks.
"""

import errno
import fcntl
import os
import sqlite3
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from swrproxy.stores.ranking import Ranking

_SCHEMA = """
BEGIN;
CREATE TABLE slice (name TEXT PRIMARY KEY, size INTEGER NOT NULL, used REAL NOT NULL) WITHOUT ROWID;
CREATE INDEX slice_used ON slice (used);
CREATE TABLE total (size INTEGER NOT NULL, slices INTEGER NOT NULL);
INSERT INTO total VALUES (0, 0);
CREATE TRIGGER added AFTER INSERT ON slice
  BEGIN UPDATE total SET size = size + new.size, slices = slices + 1; END;
CREATE TRIGGER removed AFTER DELETE ON slice
  BEGIN UPDATE total SET size = size - old.size, slices = slices - 1; END;
"""
# Releases that lack this table pass over it. A generation with no row is only ever evicted.
_GENERATIONS = """
CREATE TABLE IF NOT EXISTS generation (
  name TEXT PRIMARY KEY, key TEXT, position INTEGER, until REAL NOT NULL) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS generation_key ON generation (key);
CREATE INDEX IF NOT EXISTS generation_position ON generation (position);
CREATE INDEX IF NOT EXISTS generation_until ON generation (until);
"""
_REPLACED = -1  # as a position: before every purge
_DAMAGED = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class Index:
    def __init__(
        self, path: Path, capacity: int, found: Callable[[], Iterable[tuple[str, int, float]]]
    ) -> None:
        """`found` lists the files that are there: each one's name, size and time."""
        self._path, self._found = path, found
        self._threads = threading.Lock()
        self._database: sqlite3.Connection | None = None
        # The newest tenth goes last. Each slice is added twice: when claimed, and when finished.
        self._ranking = Ranking("slice", "name", "new.size", 2 * capacity // 10)
        self._inode, self._has_generations, self._is_ranked = 0, False, False

    @contextmanager
    def changing(self) -> Iterator[None]:
        """One transaction, and the node's one lock. Raises OSError."""
        with self._threads:
            self._path.parent.mkdir(0o700, parents=True, exist_ok=True)
            with open(f"{self._path}.lock", "ab") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX)
                try:
                    with self._ranked(self._open()):
                        yield
                except sqlite3.Error as error:
                    self._disconnect()
                    if (code := getattr(error, "sqlite_errorcode", 0)) in _DAMAGED:
                        self._path.unlink(missing_ok=True)
                    number = errno.ENOSPC if code == sqlite3.SQLITE_FULL else errno.EIO
                    raise OSError(number, f"its index: {error}") from None

    def _open(self) -> sqlite3.Connection:
        with suppress(FileNotFoundError):
            if self._database and os.stat(self._path).st_ino == self._inode:
                return self._database
        self._disconnect()
        self._database = database = sqlite3.connect(self._path, check_same_thread=False)
        database.executescript("PRAGMA journal_mode = TRUNCATE; PRAGMA synchronous = OFF;")
        if not database.execute("PRAGMA user_version").fetchone()[0]:
            with database:
                database.executescript(_SCHEMA)
                database.executemany("INSERT OR IGNORE INTO slice VALUES (?, ?, ?)", self._found())
                database.execute("PRAGMA user_version = 1")
        self._inode, self._has_generations = os.stat(self._path).st_ino, False
        self._is_ranked = False
        return database

    def _ranked(self, database: sqlite3.Connection) -> sqlite3.Connection:
        """A full disk may have no room for the ranks. It is then cleared without them."""
        if not self._is_ranked:
            with suppress(sqlite3.OperationalError):
                self._ranking.install(database)
                self._is_ranked = True
        return database

    def _disconnect(self) -> None:
        if self._database:
            self._database.close()
            self._database = None

    def _run(self, statement: str, *values: object) -> sqlite3.Cursor:
        assert self._database is not None
        return self._database.execute(statement, values)

    # These are for use while `changing`.

    def total(self) -> tuple[int, int]:
        """Bytes and slices."""
        size, slices = self._run("SELECT size, slices FROM total").fetchone()
        return size, slices

    def add(self, name: str, size: int) -> None:
        self.remove(name)
        self._run("INSERT INTO slice VALUES (?, ?, ?)", name, size, time.time())

    def remove(self, name: str) -> None:
        self._run("DELETE FROM slice WHERE name = ?", name)

    def use(self, names: Iterable[str]) -> None:
        for name in names:
            self._run("UPDATE slice SET used = ? WHERE name = ?", time.time(), name)

    def rate(self, names: Iterable[str], worth: float) -> None:
        if self._database and self._is_ranked:
            for name in names:
                self._ranking.rate(self._database, name, worth)

    def lowest(self, count: int, spared: tuple[str, str]) -> Iterator[tuple[str, int]]:
        """The names and sizes of those to evict first, leaving out these generations."""
        among = "substr(name, 1, 32) NOT IN (?, ?)"
        if self._database and self._is_ranked:
            for name in self._ranking.lowest(self._database, count, among, *spared):
                yield self._run("SELECT name, size FROM slice WHERE name = ?", name).fetchone()
        else:
            query = f"SELECT name, size FROM slice WHERE {among} ORDER BY used LIMIT ?"
            yield from self._run(query, *spared, count).fetchall()

    def evict(self, name: str) -> None:
        if self._database and self._is_ranked:
            self._ranking.age(self._database, name)
        self.remove(name)

    def _run_on_generations(self, statement: str, *values: object) -> sqlite3.Cursor:
        """Their table is made only now, so that a full disk can be cleared without it."""
        if not self._has_generations:
            for part in _GENERATIONS.split(";"):
                self._run(part)
            self._has_generations = True
        return self._run(statement, *values)

    def begin(self, generation: str, until: float) -> None:
        statement = "INSERT OR IGNORE INTO generation (name, until) VALUES (?, ?)"
        self._run_on_generations(statement, generation, until)

    def keep(self, generation: str, key: str, position: int, until: float) -> None:
        """It takes the place of the key's other generations."""
        self._run_on_generations("UPDATE generation SET position = ? WHERE key = ?", _REPLACED, key)
        statement = "INSERT OR REPLACE INTO generation VALUES (?, ?, ?, ?)"
        self._run(statement, generation, key, position, until)

    def prolong(self, generations: Iterable[str], until: float, since: int | None = None) -> None:
        """With `since`, not those that `cut_short` would select."""
        statement = (
            "UPDATE generation SET until = ?1 WHERE name = ?2 AND until < ?1"
            " AND (?3 IS NULL OR position >= ?3)"
        )
        for generation in generations:
            self._run_on_generations(statement, until, generation, since)

    def cut_short(self, position: int, until: float) -> None:
        """Those that were replaced, or fetched before this position in the ledger."""
        statement = "UPDATE generation SET until = ?1 WHERE position < ?2 AND +until > ?1"
        self._run_on_generations(statement, until, position)

    def ending(self, before: float, count: int) -> list[str]:
        query = "SELECT name FROM generation WHERE until < ? ORDER BY until LIMIT ?"
        return [name for (name,) in self._run_on_generations(query, before, count)]

    def slices_of(self, generation: str, count: int) -> list[str]:
        query = "SELECT name FROM slice WHERE name > ?1 || '-' AND name < ?1 || '.' LIMIT ?2"
        return [name for (name,) in self._run(query, generation, count)]

    def forget(self, generation: str) -> None:
        self._run("DELETE FROM generation WHERE name = ?", generation)

    def close(self) -> None:
        with self._threads:
            self._disconnect()
