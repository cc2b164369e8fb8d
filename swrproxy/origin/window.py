"""The arithmetic of `max_rate`: which requests still count, and when the next ones may go.

A window lists when each recent request was sent. Where the rate is too high for that, requests that
are close in time form a group, which counts as sent when its last was. So a turn may come a little
late, and never early.
"""

import itertools
from collections.abc import Iterable, Iterator

from swrproxy import limits
from swrproxy.config.units import Rate

Groups = list[tuple[float, int]]  # a time and a number of requests, oldest first

_CLOCK_SKEW = 1.0


class Window:
    def __init__(self, rate: Rate) -> None:
        self.count = rate.count
        # The origin counts a request when it arrives, which is a little after it was noted here.
        self.margin = min(rate.seconds / 20, 0.5)
        self.seconds = rate.seconds + self.margin
        self.longest_wait = self.seconds + _CLOCK_SKEW
        self._step = rate.seconds / limits.RATE_GROUPS if rate.count > limits.RATE_GROUPS else 0

    def _group_of(self, time: float) -> float:
        return time // self._step if self._step else time

    def current(self, groups: Groups, now: float) -> Groups:
        """Those that still count. A time that lies far ahead is from a clock that was wrong."""
        groups = [group for group in groups if group[0] + self.seconds > now]
        if groups and groups[-1][0] > now + _CLOCK_SKEW:
            return self.added([], ((min(time, now), count) for time, count in groups))
        return groups

    def added(self, groups: Groups, more: Iterable[tuple[float, int]]) -> Groups:
        groups = groups.copy()
        for time, count in more:
            own, place = self._group_of(time), len(groups)
            while place and self._group_of(groups[place - 1][0]) > own:
                place -= 1
            if place and self._group_of((last := groups[place - 1])[0]) == own:
                groups[place - 1] = max(time, last[0]), count + last[1]
            else:
                groups.insert(place, (time, count))
        return groups

    def removed(self, groups: Groups, noted: float) -> Groups:
        """Without the request that was noted at this time, if it still counts."""
        own = self._group_of(noted)
        less = ((time, count - (self._group_of(time) == own)) for time, count in groups)
        return [group for group in less if group[1]]

    def waits(self, groups: Groups, now: float) -> Iterator[float]:
        """How long the next request must wait, and the one after it, and so on without end."""
        spare = self.count - sum(count for _, count in groups)
        for lap in itertools.count():
            later, owed = lap * self.seconds, max(0, -spare)
            yield from itertools.repeat(later, spare)
            for time, count in groups:
                yield from itertools.repeat(later + time + self.seconds - now, count - owed)
                owed = max(0, owed - count)
