"""What every store does. tests/stores runs on all of them.

Keys are at most 250 printable ASCII characters; keys with the same `{tag}` live on one server.
Values are at most `LARGEST_VALUE` bytes. A value lasts at least its time, which is in seconds,
unless the store evicts it, and may last two seconds longer.

A value's worth is the seconds of waiting that one use of it spares, for each byte. A store whose
eviction is ours weighs that; memcached and Redis have rules of their own.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

LARGEST_VALUE = 1000 * 1000

WORTHLESS = 1e-15
ORDINARY = 1e-6  # as 10 KB that took 10 ms
VITAL = 1.0  # for what nodes agree by, such as leases and the ledger; their numbers are bounded
_LEAST_COST = 0.001  # what a miss takes of the proxy itself


def worth_of(cost: float, size: int) -> float:
    """Of so many bytes, which took so many seconds to fetch."""
    return (max(cost, 0) + _LEAST_COST) / max(size, 1)


class StoreError(Exception):
    """The store did not do it, or did not say that it had."""


class StoreFullError(StoreError):
    """The store works, but has no room."""


class StoreRefusedError(StoreError):
    """The store works, but would not run this command."""


class Usage(NamedTuple):
    size: int
    evictions: int


class Store(Protocol):
    async def get(self, keys: Sequence[str]) -> list[bytes | None]: ...

    async def set(self, key: str, value: bytes, seconds: float, worth: float = VITAL) -> None: ...

    async def touch(self, key: str, seconds: float, worth: float = VITAL) -> bool:
        """Give a key a new expiry. False if it is not there."""

    async def swap(
        self, key: str, old: bytes | None, new: bytes | None, seconds: float, worth: float = VITAL
    ) -> bool:
        """Atomically replace `old` by `new`, None meaning no value. False if it was not `old`."""

    async def delete(self, key: str) -> None: ...

    async def close(self) -> None: ...


class Server(Store, Protocol):
    """A store that is one thing that can be up or down."""

    name: str
    depth: int  # operations that it may be given at once

    async def usage(self) -> Usage: ...

    async def verify(self) -> None:
        """Raises StoreError if it answers but is no longer the server to use."""

    async def reset(self) -> None:
        """Drop its connections, so that the next operation finds the server afresh."""
