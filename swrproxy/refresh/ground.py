"""The parts of a worker that all of its flights work with."""

from dataclasses import dataclass, field

from swrproxy.entries.ledger import Ledger
from swrproxy.entries.tiers import Tiers
from swrproxy.origin.origins import Origins
from swrproxy.refresh.board import Board
from swrproxy.refresh.body import Budget
from swrproxy.refresh.notes import Notes
from swrproxy.refresh.queue import Queue
from swrproxy.tasks import Clock
from swrproxy.telemetry.log import Log
from swrproxy.telemetry.metrics import Counts


@dataclass(frozen=True, slots=True)
class Ground:
    tiers: Tiers
    ledger: Ledger
    notes: Notes
    origins: Origins
    queue: Queue | None
    log: Log
    counts: Counts
    clock: Clock
    board: Board = field(default_factory=Board)
    budget: Budget = field(default_factory=Budget)
