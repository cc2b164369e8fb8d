"""What the cache keeps: entries, the list of a key's variants, and markers of unstored answers."""

from collections.abc import Iterable
from enum import StrEnum

from msgspec import Struct

from swrproxy.policy.reasons import Reason
from swrproxy.policy.syntax.fields import Fields, Headers, combine

Version = tuple[float, float]


def pack_head(status: int, phrase: bytes, fields: Iterable[tuple[bytes, bytes]]) -> bytes:
    """As a record has it. One object takes a tenth of the memory of a list of fields."""
    return b"\r\n".join((b"HTTP/1.1 %d %b" % (status, phrase), *map(b": ".join, fields), b""))


def unpack_head(head: bytes) -> tuple[bytes, Fields]:
    """Its phrase and its fields."""
    status_line, *lines, _ = head.split(b"\r\n")
    return status_line[13:], [line.partition(b": ")[::2] for line in lines]


class Rule(StrEnum):
    """What set an entry's lifetime, in the words of `explain`."""

    CDN_CACHE_CONTROL = "the origin's CDN-Cache-Control"
    S_MAXAGE = "the origin's s-maxage"
    MAX_AGE = "the origin's max-age"
    EXPIRES = "the origin's Expires"
    NO_CACHE = "the origin's no-cache"
    TTL = "the route's ttl"
    STATUS_TTL = "the route's status_ttl"
    HEURISTIC = "a tenth of the time since Last-Modified"


# These are not tracked by the garbage collector, whose pauses would grow with the cache.
class Encoded(Struct, gc=False):
    """An entry's body in another encoding. It stays in the worker that made it."""

    head: bytes
    body: bytes
    etag: bytes
    checksum: int
    not_modified: bytes = b""


class Slices(Struct, gc=False, frozen=True):
    """Stands for a body that is kept in files."""

    generation: str  # random; it names the files, so those of two versions never meet
    length: int | None  # None until a body that states none has ended
    validator: bytes  # with which a missing slice is fetched; none if the origin has no ranges


class Entry(Struct, gc=False, kw_only=True):
    status: int
    head: bytes  # packed; it lacks Age and Cache-Status
    body: bytes = b""
    slices: Slices | None = None  # in place of the body
    etag: bytes = b""
    has_made_up_etag: bool = False
    is_compressible: bool = False
    vary: tuple[bytes, ...] = ()
    tags: tuple[bytes, ...] = ()
    route: str = ""  # and its region, as they were named when it was fetched
    region: str = ""

    requested: float  # when its fetch began
    received: float
    body_received: float = 0.0  # if that was earlier, and a 304 has confirmed the body since
    body_cost: float = 0.0  # the `cost` of that earlier fetch
    born: float  # when its Age was zero
    fresh_until: float
    stale_while_revalidate: float
    stale_if_error: float
    rule: Rule
    must_revalidate: bool = False
    reusable: bool = True  # false if the origin must confirm it for every single request

    open_to: int = 0  # the credentials that a request may have and still be served this
    filled_with: int = 0  # the credentials of the request that fetched it
    is_for_members: bool | None = None  # see sharing.py; None until that has been worked out
    ends: float | None = None  # with its presigned URL, after which nothing lets it be served
    position: int = 0  # no purge up to this position in the ledger applies to it

    refresh_at: float = 0.0  # a hit from then on asks for a refresh
    is_refreshed_elsewhere: bool = False  # so that hit looks in the store first
    not_modified: bytes = b""  # the head of its 304, once one was needed
    encoded: dict[bytes, Encoded | None] | None = None  # by coding; None if it saved too little

    def headers(self) -> Headers:
        return combine(unpack_head(self.head)[1])

    def add_field(self, name: bytes, value: bytes) -> None:
        self.head += b"%b: %b\r\n" % (name, value)

    @property
    def version(self) -> Version:
        """Orders the entries of one key."""
        return self.requested, self.received

    @property
    def cost(self) -> float:
        """The seconds that it would take to fetch it again, if this copy were gone."""
        return max(self.body_cost, self.received - self.requested)

    @property
    def usable_until(self) -> float:
        return self.fresh_until + max(self.stale_while_revalidate, self.stale_if_error)


class Variants(Struct, gc=False):
    """Stands under a key in place of an entry when the origin's answers vary."""

    vary: tuple[bytes, ...]
    keys: tuple[bytes, ...] = ()  # oldest first


class Marker(Struct, gc=False, frozen=True, kw_only=True):
    """Why the last fetch of a key stored nothing."""

    reason: Reason
    at: float
    until: float
    status: int
    cause: str = ""  # what the origin did wrong


class HitForPass(Marker, frozen=True):
    """The answer may not be stored, so requests pass without waiting for one another."""

    rules: bytes  # stands for the route's settings, without which it may not be true


class Backoff(Marker, frozen=True):
    """The fetch failed, so refreshes wait."""

    failures: int  # in a row
