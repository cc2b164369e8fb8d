"""What each of a request's cookies means to its route."""

from collections.abc import Iterator
from enum import IntEnum
from functools import lru_cache

from swrproxy import limits
from swrproxy.config.settings import RouteSettings
from swrproxy.policy.syntax.fields import Fields, Headers
from swrproxy.policy.syntax.patterns import Patterns

_REMEMBERED_NAMES = 1024
_LONGEST_REMEMBERED = 128


class Role(IntEnum):
    BYPASS = 0  # the request passes, untouched
    KEYED = 1
    IGNORED = 2  # removed from a request that may use the cache
    CREDENTIAL = 3


def split(header: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Each cookie's name, and the whole of it."""
    for part in header.split(b";"):
        if pair := part.strip():
            yield pair.partition(b"=")[0].rstrip(), pair


def are_too_many(headers: Headers) -> bool:
    """To look at each of them. No browser sends so many."""
    return headers.get(b"cookie", b"").count(b";") >= limits.EXAMINED_NAMES


def name_of(set_cookie: bytes) -> bytes:
    return set_cookie.partition(b"=")[0].strip()


def names_set_by(fields: Fields) -> set[bytes]:
    return {name_of(value) for name, value in fields if name.lower() == b"set-cookie"}


class CookieRules:
    def __init__(self, settings: RouteSettings) -> None:
        self.keyed = Patterns(settings.key.cookies)
        # A route that names the cookies in its key, and none to ignore, ignores all the others.
        keys_some = settings.key.cookies and "cookie" not in settings.key.headers
        self._ignored = Patterns(settings.ignore_cookies or (["*"] if keys_some else []))
        self._bypass = Patterns(settings.bypass.cookies)
        self.removes_any = bool(self._ignored)
        self._remembered = lru_cache(_REMEMBERED_NAMES)(self._role)

    def role(self, name: bytes) -> Role:
        return self._remembered(name) if len(name) < _LONGEST_REMEMBERED else self._role(name)

    def _role(self, name: bytes) -> Role:
        if name in self._bypass:
            return Role.BYPASS
        if name in self.keyed:
            return Role.KEYED
        return Role.IGNORED if name in self._ignored else Role.CREDENTIAL

    def sort(self, header: bytes) -> tuple[list[bytes], list[bytes]]:
        """The cookies that are keyed, in the order of their names, and the credentials."""
        keyed, credentials = [], []
        for name, pair in split(header):
            if (role := self.role(name)) is Role.KEYED:
                keyed.append(pair)
            elif role is not Role.IGNORED:
                credentials.append(pair)
        return sorted(keyed, key=lambda pair: pair.partition(b"=")[0]), credentials
