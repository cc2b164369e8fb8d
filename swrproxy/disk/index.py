"""Which slices take room in the folder, and when each was last used. All workers share it.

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
_DAMAGED = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class Index:
    def __init__(self, path: Path, found: Callable[[], Iterable[tuple[str, int, float]]]) -> None:
        """`found` lists the files that are there: each one's name, size and time."""
        self._path, self._found = path, found
        self._threads = threading.Lock()
        self._database: sqlite3.Connection | None = None
        self._inode = 0

    @contextmanager
    def changing(self) -> Iterator[None]:
        """One transaction, and the node's one lock. Raises OSError."""
        with self._threads:
            self._path.parent.mkdir(0o700, parents=True, exist_ok=True)
            with open(f"{self._path}.lock", "ab") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX)
                try:
                    with self._open():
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
        self._inode = os.stat(self._path).st_ino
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

    def least_used(self, count: int, spared: tuple[str, str]) -> list[tuple[str, int]]:
        """Their names and sizes, leaving out these generations."""
        query = "SELECT name, size FROM slice WHERE substr(name, 1, 32) NOT IN (?, ?)"
        return self._run(f"{query} ORDER BY used LIMIT ?", *spared, count).fetchall()

    def close(self) -> None:
        with self._threads:
            self._disconnect()
