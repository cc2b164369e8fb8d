"""Carries out a purge that somebody asked for, and says how far it has reached."""

import msgspec

from swrproxy.admin.member import Team
from swrproxy.entries.ledger import Ledger
from swrproxy.policy.purging.index import By, Purge
from swrproxy.stores.contract import StoreError
from swrproxy.telemetry.log import Log, redacted
from swrproxy.telemetry.metrics import Counts

_LONGEST_LOGGED = 500


class Purger:
    def __init__(self, ledger: Ledger, team: Team, log: Log, counts: Counts) -> None:
        self._ledger, self._team, self._log, self._counts = ledger, team, log, counts

    async def purge(self, purges: list[Purge], value: str) -> tuple[str | None, bool]:
        """Returns why the store did not take them, if so, and whether every worker here has."""
        for purge in purges:
            self._ledger.add(purge)
        trouble = None
        try:
            await self._ledger.sync()
        except StoreError as error:
            trouble = str(error)
        packed = msgspec.msgpack.encode(purges)
        answers = await self._team.ask_all("learn_purges", packed, not trouble)
        by, soft = purges[0].by, purges[0].soft
        shown = "" if by is By.ALL else redacted(value)[:_LONGEST_LOGGED]
        self._counts.add("purges_total", by)
        self._log.event("purge", by=by, value=shown, soft=soft, stored=not trouble)
        return trouble, all(answers)
