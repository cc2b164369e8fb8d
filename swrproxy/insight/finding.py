"""One piece of advice, and what it takes to word it."""

from dataclasses import dataclass
from math import ceil

from swrproxy.insight.tally import Row

ENOUGH = 3  # sightings, before anything is said
SHOWN = 5


@dataclass(frozen=True)
class Advice:
    title: str
    evidence: str
    risk: str
    toml: str  # to paste; only where no visitor can come to get another's page by it
    requests: int  # that it would have changed
    seconds: float  # of the origin's that those took
    route: str | None = None
    remedy: str = ""  # in words, for what takes a judgement
    command: str = ""  # that tests it
    effect: str = ""  # on the share who wait


def sums(rows: list[Row]) -> tuple[int, float]:
    return ceil(sum(row[1] for row in rows)), round(sum(row[2] for row in rows), 3)


def listed(words: list[str]) -> str:
    return ", ".join(words[:SHOWN]) + (" and others" if words[SHOWN:] else "")
