"""Runs the recorded exchanges through the proxy's own policy, to see who would get what."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from swrproxy.audit.likeness import Verdict
from swrproxy.audit.record import Page, Probe, Record
from swrproxy.config.addresses import Url
from swrproxy.config.settings import Config
from swrproxy.policy.entry import Entry
from swrproxy.policy.messages import forwarding
from swrproxy.policy.reasons import Reason, RefusedError
from swrproxy.policy.requests.request import Request
from swrproxy.policy.requests.routing import Router
from swrproxy.policy.requests.variants import variant_key
from swrproxy.policy.reuse.serving import may_serve, may_serve_on_error
from swrproxy.policy.storage import storing
from swrproxy.policy.storage.answers import is_failure


@dataclass(frozen=True)
class Mistake:
    """Whoever asks like `victim` would be given the answer to `source`."""

    page: Page
    source: Probe
    victim: Probe

    @property
    def odd_one(self) -> Probe:
        return self.victim if self.source.is_usual else self.source

    @property
    def is_certain(self) -> bool:
        return self.odd_one.likeness.verdict is Verdict.DIFFERENT


class Replay:
    def __init__(self, config: Config, record: Record, origin: Url) -> None:
        self._router, self._site, self._origin = Router(config.routes), record.site, origin
        self.mistakes: list[Mistake] = []
        self.outcomes: dict[Page, Reason] = {}  # for a stranger, of the pages that have a route
        self.copies: dict[Page, Entry] = {}  # that a stranger's visit leaves
        for page in record.pages:
            try:
                requests = {probe: self._request(probe) for probe in page.probes}
            except RefusedError:
                continue
            self.mistakes += self._mistakes(page, requests)

    def _request(self, probe: Probe) -> Request:
        """As a visitor would ask, for whom a route may have another host and prefix."""
        url = replace(self._site, target=probe.target)
        for route in self._router.routes:
            own = [each for each in route.settings.origin if each.server == self._origin.server]
            base = own[0].target.rstrip("/") if own else ""
            if not own or not probe.target.startswith(base + "/"):
                continue
            host, prefix = route.settings.host, route.prefix.decode() * route.settings.strip_prefix
            public = replace(url, target=prefix + probe.target.removeprefix(base))
            if host and not route.settings.serves(url.host):
                public = replace(public, host=host.replace("*", "www"))
            try:
                request = self._router.request_for(public, probe.headers)
            except RefusedError:
                continue
            if request.route is route:
                return request
        return self._router.request_for(url, probe.headers)

    def _mistakes(self, page: Page, requests: dict[Probe, Request]) -> Iterator[Mistake]:
        found: set[tuple[Probe, Probe]] = set()
        for probe, request in requests.items():
            source = _sent_for(probe, requests)
            entry = request.passes or storing.assess(request, source.answer)
            self.outcomes.setdefault(page, Reason.STORED if isinstance(entry, Entry) else entry)
            if not isinstance(entry, Entry) or is_failure(entry.status):
                continue
            if probe is page.probes[0]:
                self.copies[page] = entry
            key, now = variant_key(request, entry.vary), entry.received
            for victim, asked in requests.items():
                if (
                    not (_are_alike(source, victim) or asked.passes or (source, victim) in found)
                    and variant_key(asked, entry.vary) == key
                    and (may_serve(entry, asked, now) or may_serve_on_error(entry, asked, now))
                ):
                    found.add((source, victim))
                    yield Mistake(page, source, victim)


def _are_alike(one: Probe, other: Probe) -> bool:
    return (one.is_usual and other.is_usual) or one.digest == other.digest


def _sent_for(probe: Probe, requests: dict[Probe, Request]) -> Probe:
    """The recorded request that is most like the fill which this one would cause."""
    request = requests[probe]
    sent = forwarding.fill_headers(request, {})
    for unsent in (b"host", b"accept-encoding"):
        sent.pop(unsent, None)
    alike = [
        other
        for other, its in requests.items()
        if other.headers == sent and its.key_target == request.key_target
    ]
    exact = (other for other in alike if requests[other].target == request.key_target)
    return next(exact, next((other for other in alike if other.target == probe.target), probe))
