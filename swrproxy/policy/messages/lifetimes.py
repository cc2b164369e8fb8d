"""With `expires_at`, no browser or cache further on is told to keep a copy past that moment."""

import math
import re
from functools import lru_cache
from typing import TYPE_CHECKING

from swrproxy.policy.entry import Entry, pack_head, unpack_head
from swrproxy.policy.syntax.dates import format_date, parse_date
from swrproxy.policy.syntax.directives import parse_directives, seconds
from swrproxy.policy.syntax.fields import Fields, combine

if TYPE_CHECKING:
    from swrproxy.config.schedule import Schedule

_AGE_LIMIT = re.compile(rb'(?i)\b(max-age|s-maxage)\s*=\s*"?([0-9]+)"?')
_LONGEST_REMEMBERED = 2048


def capped_head(schedule: "Schedule", entry: Entry, status: int, head: bytes) -> bytes:
    """`capped` for a packed head. It is the same for every hit on a copy."""
    cap = _remembered_head if len(head) <= _LONGEST_REMEMBERED else _capped_head
    return cap(schedule, entry.requested, entry.born, status, head)


def _capped_head(
    schedule: "Schedule", requested: float, born: float, status: int, head: bytes
) -> bytes:
    phrase, fields = unpack_head(head)
    new = capped(status, fields, born, schedule.next_after(requested))
    return head if new == fields else pack_head(status, phrase, new)


_remembered_head = lru_cache(maxsize=4096)(_capped_head)


def capped(status: int, fields: Fields, born: float, moment: float) -> Fields:
    """`born` is when the copy's Age was zero."""
    if moment == math.inf:
        return fields
    most = max(0, math.floor(moment - born) - 1)  # Age is rounded down

    def shorter(limit: re.Match[bytes]) -> bytes:
        return b"%b=%d" % (limit[1], most) if (seconds(limit[2]) or 0) > most else limit[0]

    new = []
    for name, value in fields:
        if name.lower().endswith((b"cache-control", b"surrogate-control")):
            value = _AGE_LIMIT.sub(shorter, value)
        elif name.lower() == b"expires" and (parse_date(value, born) or 0) > moment:
            value = format_date(int(moment))
        new.append((name, value))
    if _implied_lifetime(status, fields, born) > most:
        new.append((b"Cache-Control", b"max-age=%d" % most))
    return new


def _implied_lifetime(status: int, fields: Fields, born: float) -> float:
    """What a browser assumes if Cache-Control does not say (RFC 9111 §4.2.1 and §4.2.2)."""
    headers = combine(fields)
    directives = parse_directives(headers.get(b"cache-control"))
    if not directives.keys().isdisjoint((b"max-age", b"no-cache", b"no-store")):
        return 0
    date = parse_date(headers.get(b"date"), born) or born
    if b"expires" in headers:
        return (parse_date(headers[b"expires"], born) or date) - date
    if status in (300, 301, 308, 410):
        return math.inf
    modified = parse_date(headers.get(b"last-modified"), born)
    return 0 if modified is None else (date - modified) / 10
