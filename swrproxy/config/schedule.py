"""`expires_at` and `time_zone`: the moments at which an origin's data changes.

As with Debian's cron, a time of day that summer time skips comes as soon as the clock has jumped,
and one that it repeats comes only once. A line for every hour goes by real time.
"""

import difflib
import math
import re
from datetime import datetime
from functools import lru_cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from cronsim import CronSim, CronSimError

_NICKNAMES = {
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
}
_WAY = 'write a time like "02:00", or minute, hour, day, month and weekday like "0 2 * * 1-5"'


def cron_line(text: str) -> str:
    """From a cron line or a time of day. Raises ValueError."""
    line = _NICKNAMES.get(text.lower(), " ".join(text.split()))
    if time := re.fullmatch("([0-9]{1,2}):([0-9]{2})(?::00)?", text):
        line = f"{int(time[2])} {int(time[1])} * * *"
    if len(line.split()) != 5:
        raise ValueError(f"{text!r} is neither a time nor a cron line of five fields; {_WAY}")
    try:
        next(CronSim(line, datetime(2000, 1, 1)))
    except CronSimError as error:
        raise ValueError(f"{text!r} has a {str(error).lower()}; {_WAY}") from None
    except StopIteration:
        raise ValueError(f"{text!r} never comes; {_WAY}") from None
    return line


def zone_name(text: str) -> str:
    """Raises ValueError."""
    try:
        return ZoneInfo(text).key
    except (ZoneInfoNotFoundError, ValueError, OSError):
        names = {name.lower(): name for name in sorted(available_timezones())}
    names = {name.rpartition("/")[2].lower(): name for name in names.values()} | names
    near = difflib.get_close_matches(text.lower().replace(" ", "_"), names, 1, 0.8)
    way = f"did you mean {names[near[0]]!r}?" if near else 'write one like "Europe/Berlin"'
    raise ValueError(f"{text!r} is not the name of a time zone; {way}")


class Schedule:
    def __init__(self, lines: tuple[str, ...], zone: str) -> None:
        self._lines, self._zone = lines, ZoneInfo(zone)
        self._after_minute = lru_cache(maxsize=4096)(self._find)

    def next_after(self, time: float) -> float:
        """The first moment that is later than this time."""
        return self._after_minute(time // 60)

    def _find(self, minute: float) -> float:
        start = datetime.fromtimestamp(minute * 60, self._zone)
        # Within an hour that is repeated, cronsim may begin with a time from its first round.
        series = (map(datetime.timestamp, CronSim(line, start)) for line in self._lines)
        return min(next((t for t in times if t > minute * 60), math.inf) for times in series)
