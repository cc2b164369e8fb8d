"""A file's lifetime is that of its own address. An address that only leads to it may soon not."""

import math
import re

from swrproxy.policy.storage.answers import Answer
from swrproxy.policy.storage.freshness import lifetime_of
from swrproxy.policy.syntax.directives import seconds
from swrproxy.policy.syntax.fields import combine, without

_PERMANENT = (301, 308)
_CONTROLS = (b"cache-control", b"cdn-cache-control")
_SECONDS = re.compile(rb'(?i)\b((?:max-age|s-maxage)=)"?([0-9]+)"?')


def holds_for(redirect: Answer, ttl: float) -> float:
    """One with no lifetime has the route's: a signed address has none because it expires."""
    return lifetime_of(redirect) or (math.inf if redirect.status in _PERMANENT else ttl)


def shorten(answer: Answer, longest: float, ttl: float) -> None:
    """In its fields, so that browsers and other caches keep it no longer either."""
    stated = lifetime_of(answer)
    unstated = ttl if answer.status in (200, 206) else 0
    if (unstated if stated is None else stated) <= longest:
        return

    def cut(said: re.Match[bytes]) -> bytes:
        return b"%b%d" % (said[1], min(seconds(said[2]) or 0, longest))

    fields = [
        (name, _SECONDS.sub(cut, value) if name.lower() in _CONTROLS else value)
        for name, value in without(answer.fields, (b"age", b"expires"))
    ]
    if not _SECONDS.search(answer.headers.get(b"cache-control", b"")):
        fields.append((b"Cache-Control", b"max-age=%d" % longest))
    answer.fields, answer.headers = fields, combine(fields)
