"""A route's `response_headers`. They change what is sent, not what is stored or for how long."""

import re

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


class ResponseHeaders:
    def __init__(self, settings: RouteSettings) -> None:
        changes = settings.response_headers
        careful = {
            name: value
            for name, value in changes.items()
            if name.lower() not in _LIFETIMES or "no-store" in (value or "")
        }
        self._all = _Changes(changes)
        self._careful = _Changes(careful) if careful != changes else None

    def apply(self, head: bytes) -> bytes:
        """An answer for one client, or one of the proxy's own, is never given a lifetime."""
        return (self._careful if self._careful and _IS_FOR_ONE(head) else self._all).apply(head)
