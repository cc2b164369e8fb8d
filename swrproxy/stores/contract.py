"""What every store does. tests/stores runs on all of them.

Keys are at most 250 printable ASCII characters; keys with the same `{tag}` live on one server.
Values are at most `LARGEST_VALUE` bytes. A value lasts at least its time, which is in seconds,
unless the store evicts it, and may last two seconds longer.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

LARGEST_VALUE = 1000 * 1000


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

    async def set(self, key: str, value: bytes, seconds: float) -> None: ...

    async def touch(self, key: str, seconds: float) -> bool:
        """Give a key a new expiry. False if it is not there."""

    async def swap(self, key: str, old: bytes | None, new: bytes | None, seconds: float) -> bool:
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
