"""Which entries the purges so far have removed or made stale.

A purge touches no entry. It takes the next position in a ledger, and applies to every entry that
it selects and whose fetch began at an earlier position. So it costs the same for one entry as for
a million, needs no scan, and catches fetches that are in flight.
"""

from collections import Counter, OrderedDict
from collections.abc import Callable, Iterable, Iterator
from enum import StrEnum
from functools import partial
from hashlib import blake2b

from msgspec import Struct

from swrproxy import limits
from swrproxy.policy.entry import Entry
from swrproxy.policy.requests.request import Request

_SOFT_PURGES = 4  # kept apart for one selector; older ones merge


class By(StrEnum):
    URL = "url"
    PREFIX = "prefix"
    TAG = "tag"
    ROUTE = "route"
    REGION = "region"
    OLDER_THAN = "older_than"
    ALL = "all"


class Purge(Struct, frozen=True, array_like=True):
    by: By
    value: bytes  # what `selector` returned
    at: float  # for OLDER_THAN too, the time of the purge
    soft: bool = False
    age: float = 0.0


def selector(by: By, value: bytes) -> bytes:
    """A value as the ledger holds it: a digest, since a URL may carry a secret.

    URLs and prefixes have no scheme, and no host either if they are meant for every host.
    """
    digest = blake2b(value, digest_size=12, person=by.encode()).digest()
    return digest + b"%d" % len(value) if by is By.PREFIX else digest


class _Marks(Struct, gc=False):
    hard: int = 0
    soft: tuple[tuple[int, float], ...] = ()  # position and time, oldest first


class PurgeIndex:
    def __init__(self) -> None:
        self.position = 0
        # Told of each purge: its selector, or None if `selectors` could not have foreseen it.
        self.on_purge: Callable[[bytes | None], object] = lambda _: None
        self._floor = 0  # everything from before this position is gone
        self._marks: OrderedDict[bytes, _Marks] = OrderedDict()  # least recently purged first
        self._latest: dict[By, int] = {}  # the position of each kind's last purge
        self._prefix_lengths: Counter[int] = Counter()
        self._hard_cutoff = 0.0  # entries from before this time are gone
        self._soft_cutoffs: list[tuple[float, float]] = []  # that time, and the time of the purge

    def __len__(self) -> int:
        return len(self._marks)

    def add(self, purge: Purge, position: int) -> None:
        self.position = position
        if purge.by is By.ALL and not purge.soft:
            self.forget_before(position)
        elif purge.by is By.OLDER_THAN:
            self._add_cutoff(purge)
        else:
            self._add_mark(purge)

    def forget_before(self, position: int) -> None:
        """Remove everything that was fetched before this position, the latest so far."""
        self.position = self._floor = position
        self.on_purge(None)
        self._marks.clear()
        self._prefix_lengths.clear()

    def _add_cutoff(self, purge: Purge) -> None:
        self.on_purge(None)
        cutoff = purge.at - purge.age
        if not purge.soft:
            self._hard_cutoff = max(cutoff, self._hard_cutoff)
            return
        cutoffs = self._soft_cutoffs
        cutoffs.append((cutoff, purge.at))
        if len(cutoffs) > _SOFT_PURGES:
            cutoffs[:2] = [(max(cutoffs[0][0], cutoffs[1][0]), cutoffs[0][1])]

    def _add_mark(self, purge: Purge) -> None:
        length = purge.value[12:]
        is_foreseen = purge.by in self._latest and (
            not length or int(length) in self._prefix_lengths
        )
        self.on_purge(purge.value if is_foreseen else None)
        marks = self._marks.get(purge.value)
        if marks is None:
            marks = self._marks[purge.value] = _Marks()
            self._count_prefix(purge.value, 1)
        self._marks.move_to_end(purge.value)
        self._latest[purge.by] = self.position
        if not purge.soft:
            marks.hard, marks.soft = self.position, ()
        else:
            soft = (*marks.soft, (self.position, purge.at))
            marks.soft = ((soft[1][0], soft[0][1]), *soft[2:]) if len(soft) > _SOFT_PURGES else soft
        if len(self._marks) > limits.PURGE_SELECTORS:
            # Forgetting a purge must not bring anything back, so all that is older goes with it.
            value, oldest = self._marks.popitem(last=False)
            self._floor = max(self._floor, oldest.soft[-1][0] if oldest.soft else oldest.hard)
            self._count_prefix(value, -1)

    def _count_prefix(self, value: bytes, change: int) -> None:
        if length := value[12:]:
            self._prefix_lengths[int(length)] += change
            if not self._prefix_lengths[int(length)]:
                del self._prefix_lengths[int(length)]

    def clears(self, entry: Entry) -> bool:
        """Whether a purge of everything came after it."""
        return entry.position < self._floor

    def keeps(self, entry: Entry, request: Request, now: float) -> bool:
        """Whether the entry has survived every purge. Soft purges are applied to it."""
        since = entry.position
        if since >= self.position:
            return True
        if self._floor > since or entry.requested < self._hard_cutoff:
            return False
        softened = [at for cutoff, at in self._soft_cutoffs if entry.requested < cutoff]
        for value in self.selectors(entry, request, since):
            if marks := self._marks.get(value):
                if marks.hard > since:
                    return False
                softened += [at for position, at in marks.soft if position > since]
        # Merged purges have the time of the first, which may be long before this entry's fetch.
        if softened and (at := min(now, max(entry.requested, min(softened)))) < entry.fresh_until:
            entry.fresh_until, entry.refresh_at = at, 0.0
        entry.position = self.position
        return True

    def selectors(self, entry: Entry, request: Request, since: int = -1) -> Iterator[bytes]:
        """The entry's selectors, of those kinds only that have been purged since this position."""
        settings = request.route.settings
        urls = (request.key_target, request.authority + request.key_target)
        for by, position in self._latest.items():
            if position <= since:
                continue
            values: Iterable[bytes] = (b"",)
            match by:
                case By.URL:
                    values = urls
                case By.PREFIX:
                    values = [
                        url[:n] for url in urls for n in self._prefix_lengths if n <= len(url)
                    ]
                case By.TAG:
                    values = entry.tags
                case By.ROUTE:
                    values = {entry.route.encode(), settings.name.encode()}
                case By.REGION:
                    values = {entry.region.encode(), (settings.region or "").encode()}
            yield from map(partial(selector, by), values)
