"""A worker's summary of what it has asked its origins, and the evidence in it for advice.

It records only what happened. What changes a page takes an experiment, which is `audit`'s job.
"""

import re
import time
from typing import Any

from swrproxy import limits
from swrproxy.insight import names
from swrproxy.insight.signs import Sign, tallies
from swrproxy.policy.entry import Entry
from swrproxy.policy.messages.forwarding import SAFE_METHODS
from swrproxy.policy.reasons import Outcome, Reason
from swrproxy.policy.requests.keys import credential_names
from swrproxy.policy.requests.request import Request
from swrproxy.policy.storage import encodings
from swrproxy.policy.storage.answers import Answer
from swrproxy.policy.storage.storing import cookies_set_by

FADE_TIME = 300.0
_LARGE = 8 * limits.KIB
_SAMPLE = 64 * limits.KIB
_MAY_BE_GRAPHQL = re.compile(rb"\bmutation\b|operationName|persistedQuery|documentId|doc_id").search
_GRAPHQL_QUERY = re.compile(rb'"query"\s*:\s*"(?:\s|\\[nrt])*(?:query\b|fragment\b|\{)').search


class Traffic:
    def __init__(self) -> None:
        self.clear()
        self._second = self._seen = 0
        self._every = 1  # on a busy worker, only one request in this many is looked at

    def clear(self) -> None:
        """After a reload, the evidence is about other settings."""
        self._tallies = tallies()
        self._posts: dict[int, int] = {}  # hashes, in a table of slots; never reported

    def report(self) -> dict[str, Any]:
        return {sign.value: tally.rows() for sign, tally in self._tallies.items()}

    async def fade(self) -> None:
        for sign, tally in self._tallies.items():
            if sign is not Sign.STALE_TIME:  # it is read with the waits, which do not fade
                tally.fade()

    def looks_at_next(self) -> bool:
        """Call this before `asked` and `stored`. It bounds the time that they take."""
        if (second := int(time.monotonic())) != self._second:
            rate = self._seen // (second - self._second)
            self._second, self._seen, self._every = second, 0, rate // limits.OBSERVED_RATE + 1
        self._seen += 1
        return self._every == 1 or hash((self._seen, second)) % self._every == 0

    def _add(self, sign: Sign, request: Request, seconds: float, *name: str) -> None:
        self._tallies[sign].add((request.route.name, *name), self._every, seconds * self._every)

    def asked(
        self,
        request: Request,
        reason: Reason,
        seconds: float,
        answer: Answer | None,
        *,
        body: object = None,
        is_refresh: bool = False,
    ) -> None:
        """The origin was asked. `body` is that of a request that passed."""
        url = names.url(request)
        self._add(Sign.COSTLY, request, seconds, url, reason)
        if is_refresh:
            return
        if reason.outcome in (Outcome.PASS, Outcome.ERROR):
            self._add(Sign.NOT_CACHED, request, seconds, url, reason)
        forwards = b"x-forwarded-for" in request.headers or b"forwarded" in request.headers
        if forwards and b"," not in request.chain:
            self._add(Sign.PROXY, request, 0, request.chain.decode())
        if answer is None:
            return
        if reason is Reason.SELF_REDIRECT and not request.route.settings.preserve_host:
            self._add(Sign.SELF_REDIRECT, request, seconds)
        if request.method not in SAFE_METHODS:
            self._look_at_write(request, reason, seconds, answer, body)
        elif reason is Reason.COOKIE:
            for name in credential_names(request)[: names.MOST_NAMES]:
                self._add(Sign.COOKIE, request, 0, name.removeprefix("cookie "))
        elif reason is Reason.SET_COOKIE:
            for name in cookies_set_by(request.route, answer):
                self._add(Sign.COOKIE, request, 0, name)

    def _look_at_write(
        self, request: Request, reason: Reason, seconds: float, answer: Answer, body: object
    ) -> None:
        if reason is not Reason.METHOD or answer.status >= 400:
            return
        path, content = names.path(request), body[:_SAMPLE] if isinstance(body, bytes) else b""
        kind = "graphql" if _GRAPHQL_QUERY(content) else "cache"
        has_changed_something = (
            request.method != b"POST"
            or answer.status != 200
            or b"set-cookie" in answer.headers
            or (kind == "cache" and _MAY_BE_GRAPHQL(content))
        )
        if has_changed_something:
            self._add(Sign.WRITE, request, 0, path)
        elif isinstance(body, bytes):
            if any(map(request.route.is_credential, request.headers)):
                return
            same = hash((request.key, body))
            if self._posts.get(same % limits.COMPARED_SLOTS) == same:
                self._add(Sign.POST, request, seconds, path, kind)
            self._posts[same % limits.COMPARED_SLOTS] = same

    def went_stale(self, request: Request) -> None:
        if not request.route.settings.refresh_ahead:
            self._add(Sign.STALE, request, 0, names.url(request))

    def stored(self, request: Request, entry: Entry, answer: Answer, variants: int) -> None:
        """A client's miss has been stored."""
        seconds, settings = entry.received - entry.requested, request.route.settings
        is_large = len(entry.body) >= _LARGE and encodings.is_compressible(answer.headers, None)
        if is_large and not settings.compress and encodings.codings(request.headers):
            self._add(Sign.UNCOMPRESSED, request, 0)
        servers = (url.authority.encode() for url in settings.origin if not settings.preserve_host)
        sample = entry.body[:_SAMPLE]
        if any(own != request.authority and b"//" + own in sample for own in servers):
            self._add(Sign.OWN_ADDRESS, request, 0, names.url(request))
        if variants >= limits.VARIANTS // 2:
            varied = b", ".join(sorted({*entry.vary} - request.route.vary)).title()
            self._add(
                Sign.VARIANTS, request, seconds, varied[: names.LONGEST_URL].decode("latin-1")
            )
        is_ours = entry.stale_while_revalidate == settings.stale_while_revalidate
        is_ours &= entry.reusable and not entry.must_revalidate
        self._add(Sign.STALE_TIME, request, 0, "route" if is_ours else "origin")
