"""HTTP dates (RFC 9110 §5.6.7)."""

import re
from datetime import UTC, datetime
from email.utils import formatdate
from functools import lru_cache

_MONTHS = b"jan feb mar apr may jun jul aug sep oct nov dec".split()
_TIME = rb"(?P<hour>\d\d):(?P<minute>\d\d):(?P<second>\d\d)"
_FORMATS = [
    re.compile(pattern % _TIME)
    for pattern in (
        rb"[a-z]{3}, (?P<day>\d\d) (?P<month>[a-z]{3}) (?P<year>\d{4}) %b gmt",
        rb"[a-z]{6,9}, (?P<day>\d\d)-(?P<month>[a-z]{3})-(?P<year>\d\d) %b gmt",
        rb"[a-z]{3} (?P<month>[a-z]{3}) (?P<day>[ \d]\d) %b (?P<year>\d{4})",
    )
]


def parse_date(value: bytes | None, now: float) -> float | None:
    text = (value or b"").strip().lower()
    parts = next(filter(None, (pattern.fullmatch(text) for pattern in _FORMATS)), None)
    if parts is None:
        return None
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        latest = datetime.fromtimestamp(now, UTC).year + 50
        year = latest - (latest - year) % 100
    day, hour, minute, second = map(int, parts.group("day", "hour", "minute", "second"))
    try:
        month = _MONTHS.index(parts["month"]) + 1
        leap = second == 60
        return datetime(year, month, day, hour, minute, second - leap, tzinfo=UTC).timestamp()
    except ValueError:
        return None


@lru_cache(maxsize=64)
def format_date(moment: int) -> bytes:
    return formatdate(moment, usegmt=True).encode()
