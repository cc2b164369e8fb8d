"""A route's `response_headers`. They change what is sent, not what is stored or for how long."""

import re
from enum import Enum, auto

from swrproxy.config.settings import RouteSettings

_LIFETIMES = ("cache-control", "cdn-cache-control", "surrogate-control", "expires")
_IS_FOR_ONE = re.compile(
    rb"(?i)\r\n(?:set-cookie:|cache-control:[^\r]*(?:private|no-store))"
).search


class _Changes:
    def __init__(self, changes: dict[str, str | None]) -> None:
        names = "|".join(map(re.escape, changes)) or "(?!)"
        self._old = re.compile(rf"\r\n(?i:{names}):[^\r]*".encode())
        lines = (f"{name}: {value}\r\n" for name, value in changes.items() if value is not None)
        self._new = "".join(lines).encode()

    def apply(self, head: bytes) -> bytes:
        return self._old.sub(b"", head) + self._new


class Audience(Enum):
    """Whom a cache further on may give an answer."""

    ALL = auto()
    ITS_CLIENT = auto()
    NOBODY = auto()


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
        if self._has_lifetime and _IS_FOR_ONE(head):
            audience = Audience.NOBODY
        return self._changes[audience].apply(head)
