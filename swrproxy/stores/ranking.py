"""GreedyDual-Size-Frequency, as in bounded.py, for the rows of a SQLite table.

The table keeps the columns that earlier releases know, which evict by its `used` time. The ranks
are in a table beside it, and triggers keep them, so they hold whichever release writes or reads.
"""

import sqlite3
from typing import NamedTuple

from swrproxy import limits

_MOST_USES = 8
_UNKNOWN_COST = 0.05  # seconds, for a row of an earlier release
_LEAST_SIZE = 16 * limits.KIB  # that a row counts for among the newest, so that those are few

_SCHEMA = """
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS rank (name TEXT PRIMARY KEY, worth REAL NOT NULL, uses INTEGER NOT NULL,
  priority REAL NOT NULL, written INTEGER NOT NULL) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS rank_priority ON rank (priority, written);
CREATE TABLE IF NOT EXISTS ranking (floor REAL NOT NULL, written INTEGER NOT NULL);
INSERT INTO ranking SELECT 0, 0 WHERE NOT EXISTS (SELECT * FROM ranking);
CREATE TRIGGER IF NOT EXISTS rank_added AFTER INSERT ON {table} BEGIN
  UPDATE ranking SET written = written + max({size}, {least});
  REPLACE INTO rank SELECT new.{name}, {worth}, 1, floor + {worth}, written FROM ranking;
END;
CREATE TRIGGER IF NOT EXISTS rank_used AFTER UPDATE OF used ON {table} BEGIN
  INSERT INTO rank SELECT new.{name}, {worth}, 1, floor + {worth}, 0 FROM ranking WHERE true
    ON CONFLICT (name) DO UPDATE SET uses = min(uses + 1, {most}),
      priority = (SELECT floor FROM ranking) + worth * min(uses + 1, {most});
END;
CREATE TRIGGER IF NOT EXISTS rank_removed AFTER DELETE ON {table} BEGIN
  DELETE FROM rank WHERE name = old.{name};
END;
COMMIT;
"""


class Ranking(NamedTuple):
    """Every method but `install` is for use within a transaction."""

    table: str
    name: str  # its key column
    size: str  # an expression for the bytes of the row `new`
    newest: int  # so many bytes of the last rows go last, as their readers may still be coming

    def install(self, database: sqlite3.Connection) -> None:
        worth = f"{_UNKNOWN_COST} / ({self.size} + 200)"
        words = self._asdict() | {"worth": worth, "least": _LEAST_SIZE, "most": _MOST_USES}
        with database:
            database.executescript(_SCHEMA.format_map(words))

    def uses(self, database: sqlite3.Connection, name: str) -> int:
        found = database.execute("SELECT uses FROM rank WHERE name = ?", (name,)).fetchone()
        return int(found[0]) if found else 0

    def rate(self, database: sqlite3.Connection, name: str, worth: float, uses: int = 0) -> None:
        """Say what a row is worth, and how often the row that it replaces was used."""
        database.execute(
            "UPDATE rank SET worth = ?2, uses = max(uses, ?3),"
            " priority = (SELECT floor FROM ranking) + ?2 * max(uses, ?3) WHERE name = ?1",
            (name, worth, uses),
        )

    def lowest(
        self, database: sqlite3.Connection, count: int, among: str = "true", *values: object
    ) -> list[str]:
        """The rows to evict first, of those whose `name` meets the condition.

        A row has no rank if nobody has used it since before there were ranks. Those go first.
        """
        oldest = f"SELECT {self.name} AS name FROM {self.table} WHERE {among} ORDER BY used LIMIT ?"
        ranked = f"SELECT name FROM rank WHERE {among} AND written {{}} ORDER BY priority LIMIT ?"
        newest = f"(SELECT written FROM ranking) - {self.newest}"
        names: list[str] = []
        for query in (
            f"SELECT name FROM ({oldest}) WHERE name NOT IN (SELECT name FROM rank)",
            ranked.format(f"<= {newest}"),
            ranked.format(f"> {newest}"),
        ):
            if left := count - len(names):
                names += [name for (name,) in database.execute(query, (*values, left))]
        return names

    def age(self, database: sqlite3.Connection, evicted: str) -> None:
        """Before that row is deleted. The floor passes no row that stays."""
        database.execute(
            "UPDATE ranking SET floor = max(floor, (SELECT min(priority) FROM rank))"
            " WHERE EXISTS (SELECT * FROM rank WHERE name = ?)",
            (evicted,),
        )
