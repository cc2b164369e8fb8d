"""What became of the entries that this worker once had, so that a wait can be given its cause.

The table has a fixed size. A key that loses its slot to another counts as never seen.
"""

from array import array
from enum import StrEnum

from swrproxy import limits
from swrproxy.policy.entry import Entry

_PURGED = 0


class WaitCause(StrEnum):
    FIRST = "first"
    EXPIRED = "expired"
    EVICTED = "evicted"
    PURGED = "purged"
    VARIANT = "variant"
    PASS = "pass"


class Ghosts:
    def __init__(self) -> None:
        self._marks = array("I", bytes(4 * limits.GHOSTS))  # the rest of each key's hash
        self._ends = array("I", self._marks)  # when its entry would no longer be served at once
        self._seconds = array("f", bytes(4 * limits.GHOSTS))

    def add(self, key: bytes, entry: Entry) -> None:
        slot, mark = _place(key)
        ends = entry.fresh_until + entry.stale_while_revalidate
        self._marks[slot] = mark
        self._ends[slot] = int(min(max(1, ends), 2**32 - 1))
        self._seconds[slot] = entry.cost

    def purge(self, key: bytes) -> None:
        slot, mark = _place(key)
        if self._marks[slot] != mark:
            self._marks[slot], self._seconds[slot] = mark, 0
        self._ends[slot] = _PURGED

    def cause(self, key: bytes, now: float) -> WaitCause | None:
        """Why the key has no entry; None if it is not known to have had one."""
        slot, mark = _place(key)
        if self._marks[slot] != mark:
            return None
        if (ends := self._ends[slot]) == _PURGED:
            return WaitCause.PURGED
        return WaitCause.EVICTED if now < ends else WaitCause.EXPIRED

    def fetch_seconds(self, key: bytes) -> float | None:
        slot, mark = _place(key)
        return self._seconds[slot] or None if self._marks[slot] == mark else None


def _place(key: bytes) -> tuple[int, int]:
    mark, slot = divmod(hash(key), limits.GHOSTS)
    return slot, mark & 0xFFFFFFFF | 1
