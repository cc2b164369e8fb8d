"""The stored format: a version byte, a CRC-32 of the key and payload, then MessagePack.

Fields are named, so a later release can add one. Whatever cannot be read counts as missing.
docs/stores.md describes the format, and tests/fixtures holds a sample of each version.
"""

from hashlib import blake2b
from typing import Generic, TypeVar
from zlib import crc32

import msgspec

from swrproxy.policy.entry import Entry, Note

T = TypeVar("T")

VERSION = b"\x01"
BODY_CHUNK = 500 * 1024
LONG_TIME = 400 * 86400.0  # for what should stay; nothing is stored without an expiry


class EntryRecord(msgspec.Struct, tag="entry"):
    entry: Entry  # without its body
    digest: str  # SHA-256 of the body
    length: int


class SlicedRecord(EntryRecord, tag="sliced"):
    """Releases that know no slices cannot read it, and so do not take it for an empty body."""


class VariantsRecord(msgspec.Struct, tag="variants"):
    vary: tuple[bytes, ...]
    variants: tuple[tuple[str, float], ...]  # each one's name and expiry, oldest first
    worth: float = 0.0  # of the dearest, which cannot be found without this list


class LeaseRecord(msgspec.Struct):
    owner: str | None = None  # None once it has been released with a note
    note: Note | None = None


class Codec(Generic[T]):
    def __init__(self, kind: object) -> None:
        self._decoder: msgspec.msgpack.Decoder[T] = msgspec.msgpack.Decoder(kind)

    def dump(self, key: str, record: T) -> bytes:
        payload = msgspec.msgpack.encode(record)
        return VERSION + _checksum(key, payload) + payload

    def load(self, key: str, stored: bytes | None) -> T | None:
        if stored is None or stored[:5] != VERSION + _checksum(key, payload := stored[5:]):
            return None
        try:
            return self._decoder.decode(payload)
        except (msgspec.DecodeError, ValueError, RecursionError):
            return None


def _checksum(key: str, payload: bytes) -> bytes:
    return crc32(payload, crc32(key.encode())).to_bytes(4)


RECORDS: Codec[EntryRecord | VariantsRecord] = Codec(EntryRecord | SlicedRecord | VariantsRecord)
LEASES: Codec[LeaseRecord] = Codec(LeaseRecord)


def store_name(namespace: str, key: bytes) -> str:
    """What a key's store keys start with. Its variants share its `{tag}`, and so its server."""
    base, _, variant = key.partition(b"\n")
    name = f"{namespace}:{{{blake2b(base, digest_size=20).hexdigest()}}}"
    return f"{name}:{variant.decode()}" if variant else name
