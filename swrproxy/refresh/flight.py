"""A flight is one fetch and those who wait for it. It belongs to none of them."""

import asyncio
from dataclasses import dataclass
from enum import StrEnum

from swrproxy import limits
from swrproxy.origin.limiter import CLIENT, RANKS
from swrproxy.origin.response import OriginResponse
from swrproxy.policy.entry import Entry
from swrproxy.policy.keys import variant_key
from swrproxy.policy.reasons import Reason
from swrproxy.policy.request import Request
from swrproxy.refresh.body import SharedBody


class Cause(StrEnum):
    """Why a flight began. All but the first are refreshes."""

    MISS = "miss"
    STALE = "stale"
    AHEAD = "ahead"
    WARM = "warm"
    MANUAL = "manual"


@dataclass(slots=True)
class Shared:
    """An answer for every waiter whose variant and credentials it fits."""

    entry: Entry
    key: bytes  # of its variant
    reason: Reason
    status: int  # that the origin sent; 0 if another node asked it
    body: SharedBody | None = None  # until the entry has its own


@dataclass(slots=True)
class Private:
    """An answer for the client who asked, alone. Whoever takes the response must close it."""

    reason: Reason
    status: int = 0
    response: OriginResponse | None = None


@dataclass(slots=True)
class Failed:
    reason: Reason
    status: int
    cause: str = ""


@dataclass(slots=True)
class LookAgain:
    """Nothing was fetched: the key turned out to vary, or the work is in other hands."""


Result = Shared | Private | Failed | LookAgain


def flight_key(key: bytes, request: Request) -> bytes:
    """Requests with credentials fly apart from those without, since their answers may differ."""
    return b"%b\t%d" % (key, request.credentials)


class Flight:
    def __init__(
        self,
        request: Request,
        key: bytes,
        seen: tuple[float, float] | None,
        cause: Cause,
        now: float,
    ) -> None:
        self.request, self.key, self.cause, self.started = request, key, cause, now
        self.seen = seen  # the version of the entry that was not good enough
        self.copy: Entry | None = None  # as last loaded; the memory tier may not hold it
        self.rank = RANKS[request.route.settings.priority]
        self.may_queue = cause is not Cause.MANUAL
        self.is_forced = cause is Cause.MANUAL
        self.heeds_notes = True
        self.is_solo = False  # nobody else can join, and it takes no lease
        self.listed_as: list[bytes] = []
        self.result: Result | None = None
        self.failure: Failed | None = None  # it may come after a result, if a body is cut
        self.landed = asyncio.Event()  # nothing more will be stored
        self.waiters: set[asyncio.Future[Result]] = set()

    def hurry(self) -> None:
        """A client is waiting."""
        self.rank = CLIENT

    @property
    def is_background(self) -> bool:
        return self.cause is not Cause.MISS and self.rank != CLIENT

    def copy_for(self, waiter: Request) -> Entry | None:
        """Its copy, if that is the waiter's variant too."""
        vary = self.copy.vary if self.copy else ()
        return self.copy if variant_key(waiter, vary) == variant_key(self.request, vary) else None

    async def wait(self) -> Result:
        if self.result:
            return self.result
        if len(self.waiters) >= limits.WAITERS:
            return Failed(Reason.OVERLOADED, 503)
        waiter: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        self.waiters.add(waiter)
        try:
            return await waiter
        finally:
            self.waiters.discard(waiter)

    async def announce(self, result: Result) -> None:
        """Wake the waiters, and return once each has had its turn to take up the body."""
        if self.result is None:
            self.result = result
            for waiter in self.waiters:
                if not waiter.done():
                    waiter.set_result(result)
            await asyncio.sleep(0)
