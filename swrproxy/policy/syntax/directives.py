"""Cache-Control (RFC 9111 §5.2), CDN-Cache-Control (RFC 9213), Prefer (RFC 7240), Retry-After."""

import re
from collections.abc import Mapping
from functools import lru_cache

import http_sf

from swrproxy.policy.syntax.dates import parse_date
from swrproxy.policy.syntax.fields import Headers

Directives = Mapping[bytes, bytes | None]

_QUOTED = rb'"(?:[^"\\]++|\\.)*+"'
_MEMBER = re.compile(rb'(?:[^,"]++|%b)++' % _QUOTED)
_WELL_QUOTED = re.compile(rb'(?:[^"]++|%b)*+' % _QUOTED)
_FOREVER = 2**31  # RFC 9111 §1.2.2
_TIMES = ("max-age", "s-maxage", "stale-while-revalidate", "stale-if-error")


def parse_directives(value: bytes | None) -> Directives:
    """Directives by lower-case name. Of two with one name, the first counts (§4.2.1)."""
    if not value:
        return {}
    return _usual_directives(value) if len(value) < 200 else _directives(value)


def _directives(value: bytes) -> Directives:
    directives: dict[bytes, bytes | None] = {}
    # After a quote that is never closed, commas separate again. This also keeps the search linear.
    rest = _WELL_QUOTED.sub(b"", value, 1)
    for member in (*_MEMBER.findall(value.removesuffix(rest)), *rest.split(b",")):
        name, equals, argument = member.partition(b"=")
        argument = argument.strip()
        if len(argument) > 1 and argument[0] == argument[-1] == ord('"'):
            argument = argument[1:-1]
        # Some origins separate with semicolons; a `private` after one must still be seen.
        *before, last = name.lower().split(b";")
        directives.setdefault(last.strip(), argument if equals else None)
        after = argument.lower().split(b";")[1:] if b'"' not in member else []
        for extra in (*before, *after):
            directives.setdefault(extra.strip(), None)
    directives.pop(b"", None)
    return directives


_usual_directives = lru_cache(maxsize=256)(_directives)


def seconds(value: bytes | None) -> int | None:
    """delta-seconds, or None if it is anything else."""
    if not value or not value.isdigit():
        return None
    return min(int(value.lstrip(b"0")[:11] or b"0"), _FOREVER)


def targeted_directives(value: bytes | None) -> Directives | None:
    """CDN-Cache-Control, or None if it is missing, empty or invalid (RFC 9213 §2.2)."""
    if not value:
        return None
    try:
        parsed = http_sf.parse(value, tltype="dictionary")
    except ValueError:
        return None
    assert isinstance(parsed, dict)
    directives: dict[bytes, bytes | None] = {}
    for name, member in parsed.items():
        argument = member[0] if isinstance(member, tuple) else member
        if name not in _TIMES:
            if argument is not False:
                directives[name.encode()] = None
        elif type(argument) is int:
            directives[name.encode()] = b"%d" % argument
        else:
            return None
    return directives


def retry_after(headers: Headers, now: float) -> float:
    value = headers.get(b"retry-after")
    if (delay := seconds(value)) is not None:
        return delay
    return max(0.0, (parse_date(value, now) or now) - now)
