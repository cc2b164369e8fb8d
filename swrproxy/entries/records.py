"""The stored format: a version byte, a CRC-32 of the key and payload, then MessagePack.

Only this module knows how an entry or a marker is spelled in the store, so their names in memory
are free to change. A later release can add a field. Whatever cannot be read counts as missing.
docs/stores.md describes the format, and tests/fixtures holds a sample of each version.
"""

from collections.abc import Callable
from functools import partial
from hashlib import blake2b
from typing import Any, Generic, NamedTuple, TypeVar
from zlib import crc32

import msgspec

from swrproxy.policy.entry import Backoff, Entry, HitForPass, Marker, Rule, Slices
from swrproxy.policy.reasons import Reason

T = TypeVar("T")

VERSION = b"\x01"
BODY_CHUNK = 500 * 1024
LONG_TIME = 400 * 86400.0  # for what should stay; nothing is stored without an expiry

_RULES = {
    "the origin's CDN-Cache-Control": Rule.CDN_CACHE_CONTROL,
    "the origin's s-maxage": Rule.S_MAXAGE,
    "the origin's max-age": Rule.MAX_AGE,
    "the origin's Expires": Rule.EXPIRES,
    "the origin's no-cache": Rule.NO_CACHE,
    "the route's ttl": Rule.TTL,
    "the route's status_ttl": Rule.STATUS_TTL,
    "a tenth of the time since Last-Modified": Rule.HEURISTIC,
}
_STORED_RULES = {rule: text for text, rule in _RULES.items()}


class EntryRecord(NamedTuple):
    entry: Entry  # its body is stored apart
    digest: str  # SHA-256 of the body
    length: int


class VariantsRecord(msgspec.Struct, tag="variants"):
    vary: tuple[bytes, ...]
    variants: tuple[tuple[str, float], ...]  # each one's name and expiry, oldest first
    worth: float = 0.0  # of the dearest, which cannot be found without this list


class LeaseRecord(NamedTuple):
    owner: str | None = None  # None once it has been released with a marker
    marker: Marker | None = None
    since: float = 0.0  # when its owner's flight began, if that is known


class _Slices(msgspec.Struct):
    generation: str
    length: int | None
    validator: bytes


class _Fields(msgspec.Struct, kw_only=True):
    """An entry's stored attributes. One that is renamed keeps its spelling by `field(name=...)`."""

    status: int
    head: bytes
    body: bytes = b""
    slices: _Slices | None = None
    etag: bytes = b""
    has_made_up_etag: bool = False
    is_compressible: bool = False
    vary: tuple[bytes, ...] = ()
    tags: tuple[bytes, ...] = ()
    route: str = ""
    region: str = ""
    requested: float
    received: float
    body_received: float = 0.0
    born: float
    fresh_until: float
    stale_while_revalidate: float
    stale_if_error: float
    rule: str
    must_revalidate: bool = False
    reusable: bool = True
    open_to: int = 0
    filled_with: int = 0
    is_for_members: bool | None = None
    ends: float | None = None
    position: int = 0
    body_cost: float = 0.0


class _WrittenFields(_Fields, kw_only=True):
    """Version 1 has these too, but nothing reads them."""

    refresh_at: float = 0.0
    is_awaited: bool = False
    not_modified: bytes = b""
    forms: None = None


class _Entry(msgspec.Struct, tag="entry"):
    entry: _Fields
    digest: str
    length: int


class _Sliced(_Entry, tag="sliced"):
    """Releases that know no slices cannot read it, and so do not take it for an empty body."""


class _Marker(msgspec.Struct):
    reason: Reason
    at: float
    until: float
    status: int = 0
    failures: int = 0  # zero for hit-for-pass
    rules: bytes = b""
    cause: str = ""


class _Lease(msgspec.Struct):
    owner: str | None = None
    note: _Marker | None = None
    since: float = 0.0


def _write_record(record: EntryRecord | VariantsRecord) -> _Entry | VariantsRecord:
    if isinstance(record, VariantsRecord):
        return record
    entry = record.entry
    fields = {name: getattr(entry, name) for name in _Fields.__struct_fields__}
    fields |= {"body": b"", "rule": _STORED_RULES[entry.rule]}
    if slices := entry.slices:
        fields["slices"] = _Slices(slices.generation, slices.length, slices.validator)
    return (_Sliced if slices else _Entry)(_WrittenFields(**fields), record.digest, record.length)


def _read_record(stored: _Entry | VariantsRecord) -> EntryRecord | VariantsRecord:
    if isinstance(stored, VariantsRecord):
        return stored
    fields = msgspec.structs.asdict(stored.entry)
    fields["rule"] = _RULES[stored.entry.rule]
    if slices := stored.entry.slices:
        fields["slices"] = Slices(slices.generation, slices.length, slices.validator)
    return EntryRecord(Entry(**fields), stored.digest, stored.length)


def _write_lease(record: LeaseRecord) -> _Lease:
    if (m := record.marker) is None:
        return _Lease(record.owner, None, record.since)
    failures = m.failures if isinstance(m, Backoff) else 0
    rules = m.rules if isinstance(m, HitForPass) else b""
    return _Lease(None, _Marker(m.reason, m.at, m.until, m.status, failures, rules, m.cause))


def _read_lease(stored: _Lease) -> LeaseRecord:
    if (m := stored.note) is None:
        return LeaseRecord(stored.owner, None, stored.since)
    kind = partial(Backoff, m.failures) if m.failures else partial(HitForPass, m.rules)
    marker = kind(reason=m.reason, at=m.at, until=m.until, status=m.status, cause=m.cause)
    return LeaseRecord(stored.owner, marker)


class Codec(Generic[T]):
    def __init__(
        self,
        kind: object,
        write: Callable[[T], object] = lambda record: record,
        read: Callable[[Any], T] = lambda stored: stored,
    ) -> None:
        """`kind` is the stored type. `write` and `read` convert, if the type in memory differs."""
        self._decoder, self._write, self._read = msgspec.msgpack.Decoder(kind), write, read

    def dump(self, key: str, record: T) -> bytes:
        payload = msgspec.msgpack.encode(self._write(record))
        return VERSION + _checksum(key, payload) + payload

    def load(self, key: str, stored: bytes | None) -> T | None:
        if stored is None or stored[:5] != VERSION + _checksum(key, payload := stored[5:]):
            return None
        try:
            return self._read(self._decoder.decode(payload))
        except (msgspec.DecodeError, ValueError, KeyError, TypeError, RecursionError):
            return None


def _checksum(key: str, payload: bytes) -> bytes:
    return crc32(payload, crc32(key.encode())).to_bytes(4)


RECORDS = Codec(_Entry | _Sliced | VariantsRecord, _write_record, _read_record)
LEASES = Codec(_Lease, _write_lease, _read_lease)


def store_name(namespace: str, key: bytes) -> str:
    """What a key's store keys start with. Its variants share its `{tag}`, and so its server."""
    base, _, variant = key.partition(b"\n")
    name = f"{namespace}:{{{blake2b(base, digest_size=20).hexdigest()}}}"
    return f"{name}:{variant.decode()}" if variant else name
