"""Sums by name in bounded room. The heaviest names stay, and old sums fade."""

from collections.abc import Iterable
from typing import Any

from swrproxy import limits

Name = tuple[str, ...]
Row = tuple[Name, float, float]  # and its count, and its seconds


class Tally:
    def __init__(self, *, by_seconds: bool = False) -> None:
        self._sums: dict[Name, list[float]] = {}
        self._weight = int(by_seconds)

    def __len__(self) -> int:
        return len(self._sums)

    def add(self, name: Name, count: float, seconds: float) -> None:
        if sums := self._sums.get(name):
            sums[0] += count
            sums[1] += seconds
            return
        if len(self._sums) >= limits.TALLY_ROWS:  # the lighter half makes way
            kept = self.rows()[: limits.TALLY_ROWS // 2]
            self._sums = {name: [count, seconds] for name, count, seconds in kept}
        self._sums[name] = [count, seconds]

    def add_rows(self, rows: Iterable[Any]) -> None:
        """Another worker's, which have been through a channel."""
        for name, count, seconds in rows:
            self.add(tuple(name), count, seconds)

    def fade(self) -> None:
        self._sums = {
            name: [count / 2, seconds / 2]
            for name, (count, seconds) in self._sums.items()
            if count >= 1
        }

    def rows(self) -> list[Row]:
        """Heaviest first."""
        ordered = sorted(self._sums.items(), key=lambda item: -item[1][self._weight])
        return [(name, count, seconds) for name, (count, seconds) in ordered]
