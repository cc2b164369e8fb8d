"""One audit, from its URLs to its report."""

import asyncio
import signal
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

from swrproxy import limits
from swrproxy.audit.asker import Asker, NoAnswerError, StopError
from swrproxy.audit.experiments import study
from swrproxy.audit.findings import Writer
from swrproxy.audit.judgement import judgements
from swrproxy.audit.proposal import Proposal, as_toml, config_of
from swrproxy.audit.record import Record
from swrproxy.audit.replay import Replay
from swrproxy.audit.warnings import as_comments, warnings_of
from swrproxy.config.addresses import Url
from swrproxy.config.build import bare_route
from swrproxy.config.settings import Config
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests import cookies
from swrproxy.policy.syntax.fields import Headers

INTERRUPTED = "it was interrupted"


class AuditError(Exception):
    """There is nothing to report."""


@dataclass(frozen=True)
class Plan:
    urls: list[Url]  # on one server
    credential: Headers
    site: Url | None = None  # the public name, if it was given
    preset: str | None = None
    config: Config | None = None
    pages: int = limits.AUDIT_PAGES
    rate: float = limits.AUDIT_RATE
    seconds: float | None = None
    address: bytes | None = None  # of the client, if it is not to be this machine


class Audit:
    def __init__(self, plan: Plan) -> None:
        self._plan, self._origin = plan, replace(plan.urls[0], target="")
        self._plain = {"origin": self._origin.server}
        routes = plan.config.routes if plan.config else ()
        for route in routes:
            if self._origin.server in (url.server for url in route.origin):
                if route.origin_ca:
                    self._plain["origin_ca"] = str(route.origin_ca)
                if route.origin_timeout != bare_route(None).origin_timeout:
                    self._plain["origin_timeout"] = f"{route.origin_timeout * 1000:.0f}ms"
        self.asker = Asker(config_of(self._plain), plan.rate, plan.seconds)
        self.asker.address = plan.address or self.asker.address
        self.asker.site = plan.site or self._origin
        self.record = Record(self.asker.site, plan.credential)
        for name, value in plan.credential.items():
            pairs = (pair.rstrip(b"=").split(b"=", 1)[-1] for _, pair in cookies.split(value))
            parts = pairs if name == b"cookie" else (value, *value.split()[-1:])
            for part in parts:
                self.record.hide(part)

    async def ask(self) -> None:
        given = list(dict.fromkeys(url.target for url in self._plan.urls))
        try:
            await study(self.asker, self.record, given, self._plan.pages)
        except (StopError, NoAnswerError) as error:
            self.record.stopped = str(error)
        finally:
            await self.asker.close()

    async def ask_until_interrupted(self, on_request: Callable[[], None]) -> None:
        self.asker.on_request, task = on_request, asyncio.create_task(self.ask())
        asyncio.get_running_loop().add_signal_handler(signal.SIGINT, task.cancel)
        await asyncio.wait([task])
        if task.cancelled():
            self.record.stopped = INTERRUPTED
        else:
            task.result()

    def report(self) -> dict[str, Any]:
        """Raises AuditError."""
        plan, record, origin = self._plan, self.record, self._origin
        if all(page.answer.status >= 500 for page in record.pages):
            failed = [f"it answers with {page.answer.status}" for page in record.pages]
            why = record.stopped or next(iter((*failed, *record.skipped.values())))
            raise AuditError(record.scrubbed(f"nothing could be learnt of {origin.server}: {why}"))
        judged = judgements(record)
        proposal = Proposal(record, judged, origin, plan.preset)
        on_trial = plan.config or config_of(
            self._plain | ({"preset": plan.preset} if plan.preset else {})
        )
        replay = Replay(on_trial, record, origin)
        if not replay.outcomes:
            raise AuditError("no route of the configuration takes any of the pages that were found")
        warnings = [record.scrubbed(each) for each in warnings_of(record, proposal)]
        return {
            "origin": origin.server,
            "site": record.site.server,
            "pages": len(record.pages),
            "judged": len(replay.outcomes),
            "stored": list(proposal.replay.outcomes.values()).count(Reason.STORED),
            "requests": self.asker.count,
            "finished": not record.stopped,
            "serves_wrong_pages": any(mistake.is_certain for mistake in replay.mistakes),
            "findings": [
                asdict(each) for each in Writer(record).findings(judged, replay, proposal)
            ],
            "warnings": warnings,
            "toml": as_comments(warnings) + as_toml(proposal.settings | self._plain),
        }
