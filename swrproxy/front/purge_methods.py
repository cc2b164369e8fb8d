"""Answers the purge requests that reach the public listener, where `purge_from` allows any."""

import json
from typing import Any

from swrproxy.admin import messages
from swrproxy.admin.purger import Purger
from swrproxy.front.exchange import Exchange
from swrproxy.front.upload import SMALL_BODY
from swrproxy.policy.messages import replies
from swrproxy.policy.messages.replies import Reply
from swrproxy.policy.purging import senders
from swrproxy.policy.purging.index import By, Purge, selector
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests.proxies import Networks
from swrproxy.policy.requests.routing import Router
from swrproxy.tasks import Clock


class PublicPurges:
    def __init__(self, purger: Purger, allowed: Networks, clock: Clock) -> None:
        self.allowed = allowed
        self._purger, self._clock = purger, clock

    def takes(self, method: bytes) -> bool:
        return bool(self.allowed) and senders.is_purge(method)

    async def answer(self, asked: Exchange, router: Router) -> Reply:
        """Raises RefusedError."""
        senders.check_sender(asked.headers, asked.peer, router.trusted_proxies, self.allowed)
        if asked.upload:
            senders.check_body(await asked.upload.whole(SMALL_BODY))
        by, values, soft = senders.read(
            asked.method, asked.target, asked.headers, asked.peer, router
        )
        purges = [Purge(by, selector(by, value), self._clock(), soft) for value in values]
        texts = [value.decode("latin-1") for value in values]
        facts: dict[str, Any] = {"purged": {by: True if by is By.ALL else texts}, "soft": soft}
        status = messages.spread("purge", facts, *await self._purger.purge(purges, " ".join(texts)))
        reason = Reason.PURGE_REQUEST if status == 200 else Reason.PURGE_FAILED
        body, kind = json.dumps(facts).encode() + b"\n", (b"Content-Type", b"application/json")
        return replies.generated(status, reason, self._clock(), body, [kind])
