"""How a flight can end. A fetch returns one of these, and it never changes afterwards."""

from msgspec import Struct

from swrproxy.flights.body import SharedBody
from swrproxy.policy.entry import Entry, Marker
from swrproxy.policy.reasons import Reason
from swrproxy.policy.storage.answers import Answer


class Shared(Struct, frozen=True):
    """An answer for every waiter whose variant and credentials it fits."""

    entry: Entry
    reason: Reason
    status: int  # that the origin sent; 0 if another node asked it
    body: SharedBody | None = None  # if the entry does not have it
    marker: Marker | None = None


class Stored(Shared, frozen=True):
    """A shared answer that this fetch has put in the cache."""


class Streaming(Shared, frozen=True):
    """Not a result: an answer whose body is still arriving, and that is expected to be stored."""


class Private(Struct, frozen=True):
    """An answer for the client who started the flight, alone. The others ask for themselves."""

    reason: Reason
    status: int = 0
    answer: Answer | None = None  # if its body is still to be had, from `Flight.take_response`
    marker: Marker | None = None


class Failed(Struct, frozen=True):
    reason: Reason
    status: int
    cause: str = ""
    marker: Marker | None = None
    retry_after: float = 0


class Retry(Struct, frozen=True):
    """Nothing was fetched: the key turned out to vary, or the work is in other hands."""

    marker: None = None


Result = Stored | Shared | Private | Failed | Retry
