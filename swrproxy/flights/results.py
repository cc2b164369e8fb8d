"""How a flight can end, as its waiters are told."""

from dataclasses import dataclass

from swrproxy.flights.body import SharedBody
from swrproxy.origin.response import OriginResponse
from swrproxy.policy.entry import Entry
from swrproxy.policy.reasons import Reason


@dataclass(slots=True)
class Shared:
    """An answer for every waiter whose variant and credentials it fits.

    It may be announced while its body arrives. The fetch then updates `body` and `reason`.
    """

    entry: Entry
    key: bytes  # of its variant
    reason: Reason
    status: int  # that the origin sent; 0 if another node asked it
    body: SharedBody | None = None  # until the entry has its own


@dataclass(slots=True)
class Private:
    """An answer for the client who started the flight, alone. The others ask for themselves."""

    reason: Reason
    status: int = 0
    response: OriginResponse | None = None

    def take_response(self) -> OriginResponse | None:
        """Whoever takes it must close it."""
        response, self.response = self.response, None
        return response


@dataclass(slots=True)
class Failed:
    reason: Reason
    status: int
    cause: str = ""


@dataclass(slots=True)
class LookAgain:
    """Nothing was fetched: the key turned out to vary, or the work is in other hands."""


Result = Shared | Private | Failed | LookAgain
