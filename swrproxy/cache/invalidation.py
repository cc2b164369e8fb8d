"""What an unsafe request purges when it succeeds (RFC 9111 §4.4, RFC 9875, `purge_on_write`)."""

from contextlib import suppress

from swrproxy.entries.ledger import Ledger
from swrproxy.policy.messages.forwarding import is_safe
from swrproxy.policy.purging.index import By, Purge, selector
from swrproxy.policy.purging.writes import changed_targets, is_no_write
from swrproxy.policy.reasons import RefusedError
from swrproxy.policy.requests.keys import key_target
from swrproxy.policy.requests.request import Request
from swrproxy.policy.requests.routing import Router
from swrproxy.policy.storage import tags
from swrproxy.policy.storage.answers import Answer
from swrproxy.telemetry.metrics import Counts


class Invalidation:
    def __init__(self, router: Router, ledger: Ledger, counts: Counts) -> None:
        self._router, self._ledger, self._counts = router, ledger, counts

    def after(self, request: Request, body: bytes, answer: Answer) -> None:
        if is_safe(request):
            return
        for group in tags.groups(answer.headers.get(b"cache-group-invalidation")):
            self._add(By.TAG, tags.scoped(request.authority, group), answer)
        targets = changed_targets(request, answer.status, answer.headers)
        if not targets or is_no_write(request, body):
            return
        for target in targets:
            with suppress(RefusedError):
                route = self._router.site(request.scheme, request.authority).match(target)
                if route.settings.cache:
                    # Every sign-in redirects to a page, and must not cost all tenants their copies.
                    soft = route.has_auth and not request.route.has_auth
                    self._add(
                        By.URL, request.authority + key_target(route, target), answer, soft=soft
                    )
        for name in self._router.stale_after_write(request.route):
            self._add(By.ROUTE, name.encode(), answer, soft=True)

    def _add(self, by: By, value: bytes, answer: Answer, *, soft: bool = False) -> None:
        self._ledger.add(Purge(by, selector(by, value), answer.received, soft))
        self._counts.add("purges_total", "unsafe-method")
