from collections.abc import Callable, Sequence
from typing import Generic, Protocol, TypeVar, final

_Note = TypeVar("_Note")
_Rules = tuple[dict[bytes, int], dict[bytes, int]]  # what header names mean, and cookie names

class _Connection(Protocol):
    def take_data(self, data: bytes) -> None: ...
    def close(self) -> None: ...
    def send_rest(self, head: bytes, body: bytes, start: int) -> None: ...

class _Http2Connection(Protocol):
    def take_data(self, data: bytearray) -> None: ...

class _Transport(Protocol):
    def write(self, data: bytes) -> None: ...
    def get_write_buffer_size(self) -> int: ...

@final
class Ready(Generic[_Note]):
    def __init__(
        self,
        head_around_age_and_ttl: tuple[bytes, bytes, bytes],
        body: bytes,
        closes: bool,
        born_and_fresh_until: tuple[float, float],
        holds_since_and_until: tuple[float, float],
        buckets: bytes,
        generation: int,
        log_line_around_time_client_and_target: tuple[bytes, ...],
        note: _Note,
        client_in_place_of_the_peer: bytes = ...,
        /,
    ) -> None: ...
    @property
    def note(self) -> _Note: ...

@final
class Table(Generic[_Note]):
    def __init__(
        self,
        rules: dict[bytes, _Rules],
        replies: dict[bytes, Ready[_Note]],
        blanked: set[bytes],
        via: bytes,
        suspect: bytes,
        clock: Callable[[], float],
        client_of: Callable[[bytes, bytes], bytes | None],
        as_logged: Callable[[bytes], bytes],
        log: bytearray,
        flush_soon: Callable[[], object],
        count_hits: Callable[[], object],
        most_used: int,
        /,
    ) -> None:
        """It calls `count_hits`, which must harvest, when `most_used` replies have had hits."""

    @property
    def generation(self) -> int: ...
    def keys(
        self, head: bytes, kind: bytes, rules: _Rules, blanks: bool, /
    ) -> tuple[bytes, bytes] | None:
        """The head's key in `rules` and its key in `replies`; None if a gate would decline it."""

    def purge(self, selector: bytes | None, /) -> None:
        """End the replies with the bucket of the selector's first two bytes; with None, all."""

    def harvest(self) -> list[tuple[_Note, int]]:
        """The hits of each reply that has had any since the last call."""

@final
class Gate:
    is_open: bool
    was_used: bool
    def __init__(self, table: Table[_Note], connection: _Connection, /) -> None: ...
    def attach(
        self, transport: _Transport, address: bytes, kind: bytes, descriptor: int, /
    ) -> None: ...
    def __call__(self, data: bytes, /) -> None: ...

@final
class Http2Gate:
    """`Gate` in front/http2/engine.py says what these mean."""

    window: int
    stream_window: int
    answers: int
    answered_bytes: int
    was_used: bool
    def __init__(self, table: Table[_Note], connection: _Http2Connection, /) -> None: ...
    @property
    def debt(self) -> int: ...
    @property
    def held(self) -> int: ...
    @property
    def error(self) -> int: ...
    def attach(
        self, transport: _Transport, address: bytes, kind: bytes, descriptor: int, /
    ) -> None: ...
    def close(self) -> None: ...
    def __call__(self, data: bytes, /) -> None: ...

@final
class Records:
    def __init__(
        self,
        layer: object,
        address_of_its_ssl: int,
        is_closing: Callable[[], bool],
        send: Callable[[bytes], None],
        /,
    ) -> None:
        """`layer` is a `CompiledTlsLayer` (records.py)."""

    def data_received(self, data: bytes, /) -> None: ...
    def write(self, data: bytes | bytearray | memoryview, /) -> None: ...

def load_openssl(file: str | None, /) -> bool:
    """Whether OpenSSL can be called through that loaded file, or with None the interpreter."""

def load_hpack(file: str, /) -> bool:
    """Whether that file, which is loaded already, has libnghttp2's decoder for HTTP/2's gates."""

def write_head(fields: Sequence[tuple[bytes, bytes]], /) -> bytes | None:
    """The head by which an HTTP/2 gate would look for a reply; None if it would not look."""

def read_head(data: bytes, /) -> tuple[bytes, list[tuple[bytes, bytes]]] | None: ...
def receive(descriptor: int, /) -> bytes | None: ...
