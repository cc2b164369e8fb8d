"""A route's `response_headers`. They change what is sent, not what is stored or for how long."""

import re
from enum import Enum, auto
from functools import lru_cache

from swrproxy.config.settings import RouteSettings
from swrproxy.policy.requests.request import Route

_LIFETIMES = ("cache-control", "cdn-cache-control", "surrogate-control", "expires")
_VARY = re.compile(rb"(?i)\r\nvary:([^\r]*)")
_IS_NOT_TO_KEEP = re.compile(
    rb"(?i)\r\n(?:set-cookie:|cache-control:[^\r]*(?:private|no-store|no-cache))"
).search


class _Changes:
    def __init__(self, changes: dict[str, str | None]) -> None:
        names = "|".join(map(re.escape, changes)) or "(?!)"
        self._old = re.compile(rf"\r\n(?i:{names}):[^\r]*".encode())
        added = {name: value for name, value in changes.items() if name.lower() != "vary"}
        lines = (f"{name}: {value}\r\n" for name, value in added.items() if value is not None)
        self._new = "".join(lines).encode()
        self._vary = [(changes[name] or "").encode() for name in changes.keys() - added.keys()]

    def apply(self, head: bytes) -> bytes:
        changed = self._old.sub(b"", head) + self._new
        if not self._vary:
            return changed
        # Vary is added to, since a cache further on would otherwise mix up the variants. Removing
        # it leaves Accept-Encoding, without which a client may get bytes that it cannot read.
        own = [name.strip() for line in _VARY.findall(head) for name in line.split(b",")]
        kept = [name for name in own if self._vary[0] or name.lower() == b"accept-encoding"]
        names = {name.strip().lower(): name.strip() for name in self._vary[0].split(b",") + kept}
        listed = b", ".join(filter(None, names.values()))
        return changed + b"Vary: %b\r\n" % listed if listed else changed


class Audience(Enum):
    """Whom a cache further on may give an answer."""

    ALL = auto()
    ITS_CLIENT = auto()
    NOBODY = auto()


@lru_cache(maxsize=1024)
def of_route(route: Route) -> "ResponseHeaders":
    return ResponseHeaders(route.settings)


class ResponseHeaders:
    def __init__(self, settings: RouteSettings) -> None:
        def only_lifetimes_that_say(*words: str) -> _Changes:
            return _Changes(
                {
                    name: value
                    for name, value in settings.response_headers.items()
                    if name.lower() not in _LIFETIMES
                    or any(word in (value or "").lower() for word in words)
                }
            )

        self._changes = {
            Audience.ALL: _Changes(settings.response_headers),
            Audience.ITS_CLIENT: only_lifetimes_that_say("no-store", "private"),
            Audience.NOBODY: only_lifetimes_that_say("no-store"),
        }
        self._has_lifetime = any(name.lower() in _LIFETIMES for name in settings.response_headers)

    def apply(self, head: bytes, audience: Audience) -> bytes:
        if self._has_lifetime and _IS_NOT_TO_KEEP(head):
            audience = Audience.NOBODY
        return self._changes[audience].apply(head)
