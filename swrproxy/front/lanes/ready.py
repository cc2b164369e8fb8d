"""The replies that the compiled lane may repeat: how each is made, and when it ends.

What must stay true:

- A ready reply is a hit that Python has just sent, so the lane adds no rule of its own.
- It ends before anything could make it wrong: at its deadline; when its entry, or the list of that
  entry's variants, leaves the memory tier or changes there; at a purge that may select it; and at
  a reload, a change of mode or a drain. Python then decides again, and may offer it anew.
- Ready replies count against `memory`, and take at most a quarter of it.
- Their hits reach the metrics before those are read, and the memory tier before it evicts.
"""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import islice

from msgspec import Struct

from swrproxy import limits
from swrproxy.entries.memory import MemoryTier
from swrproxy.front.client import peer_kind
from swrproxy.front.lanes import forms
from swrproxy.policy.entry import Entry, Marker
from swrproxy.policy.messages.replies import Reply
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests import cookies
from swrproxy.policy.requests.credentials import JWT_START
from swrproxy.policy.requests.proxies import believe
from swrproxy.policy.requests.request import Peer, Request, Route
from swrproxy.policy.requests.routing import Router
from swrproxy.policy.requests.variants import variant_key
from swrproxy.policy.reuse import repeating
from swrproxy.policy.syntax.fields import Fields, members
from swrproxy.tasks import Clock
from swrproxy.telemetry.log import Log, as_logged
from swrproxy.telemetry.metrics import Counts, RouteCounts, Sample

try:
    from swrproxy.front.lanes import _lane
except ImportError:
    IS_BUILT = False
else:
    IS_BUILT = True

_LONGEST_CHAIN = 256
_OVERHEAD = 900  # what Python needs beside a reply's own bytes
_REMEMBERED_RULES, _REMEMBERED_NAMES = 256, 512
_PARAMETER = re.compile(rb"(?:^|&)([^=&]{1,64})=")
_BLANKED = re.compile(rb"(?:^|&)([^=&]*)=\0")
_Rules = tuple[dict[bytes, int], dict[bytes, int]]


def lane_in_use() -> str:
    return "compiled" if IS_BUILT and os.environ.get("SWRPROXY_LANE") != "python" else "python"


class _Account(Struct, gc=False):
    """What Python must know of a ready reply."""

    counts: RouteCounts
    reason: Reason
    saved: float
    born: float
    key: bytes  # in the memory tier; and then its variant's, which may be the same
    variant: bytes
    rules_key: bytes
    size: int
    count_uses: Callable[[int], None] | None  # for `keep_fresh`


class ReadyReplies:
    def __init__(
        self,
        router: Router,
        memory: MemoryTier,
        log: Log,
        counts: Counts,
        clock: Clock,
    ) -> None:
        self.hits = self.size = 0
        self._router, self._memory, self._purges = router, memory, memory.purges
        self._log, self._counts, self._clock = log, counts, clock
        self._most = memory.table.capacity // 4
        self._replies: dict[bytes, _lane.Ready[_Account]] = {}
        self._rules: dict[bytes, _Rules] = {}
        self._rules_users: Counter[bytes] = Counter()
        self._rules_of: dict[tuple[Route, tuple[bytes, ...], bool], _Rules] = {}
        self._of_key: dict[bytes, tuple[bytes, ...]] = {}  # by cache key, least recently used first
        self._blanked: set[bytes] = set()  # parameters that some route ignores
        self._is_short_of_room = False
        self._remembered_client = lru_cache(4096)(self._client)
        self._table = _lane.Table(
            self._rules,
            self._replies,
            self._blanked,
            router.via,
            JWT_START,
            clock,
            self._client_of,
            as_logged,
            log.pending,
            log.flush_soon,
            self.count_hits,
            limits.UNCOUNTED_REPLIES,
        )
        memory.purges.on_purge = self._table.purge
        memory.table.on_removal = lambda key, old: (
            None if isinstance(old, Marker) else self.end(key)
        )
        memory.before_put = self.count_hits

    def __len__(self) -> int:
        return len(self._replies)

    def gate(self, connection: "_lane._Connection") -> "_lane.Gate":
        return _lane.Gate(self._table, connection)

    def http2_gate(
        self, connection: "_lane._Http2Connection", library: str
    ) -> "_lane.Http2Gate | None":
        return _lane.Http2Gate(self._table, connection) if _lane.load_hpack(library) else None

    def offer(
        self,
        asked: bytes | Sequence[tuple[bytes, bytes]],
        peer: Peer,
        request: Request,
        reply: Reply,
        written: bytes | Fields,
        now: float,
        *,
        closes: bool = False,
    ) -> None:
        """Let the lane repeat a hit that has just been sent.

        `asked` and `written` are the two heads: as text in HTTP/1.1, and as fields in HTTP/2.
        """
        if self.size >= self._most and request.key not in self._of_key:
            self._is_short_of_room = True
            return
        entry = self._memory.peek(request)
        until = entry and repeating.holds_until(request, entry, now)
        if not (entry and until):
            return
        head = asked if isinstance(asked, bytes) else _lane.write_head(asked)
        if isinstance(written, bytes):
            kind, parts = peer_kind(peer), forms.of_http1(reply.reason, written)
        else:
            kind, parts = peer_kind(peer, has_http2=True), forms.of_http2(reply.reason, written)
        if not (head and parts):
            return
        rules = self._learn(head, request, entry, peer.trusted)
        if is_tagged := repeating.is_tagged(request):
            self._learn_parameters(request)
        if not (found := self._table.keys(head, kind, rules, is_tagged)):
            return
        rules_key, key = found
        blanked = _BLANKED.findall(rules_key.partition(b"?")[2]) if is_tagged else ()
        if not all(repeating.ignores_the_value(request.route, name) for name in blanked):
            return
        if self._rules.get(rules_key, rules) is not rules:
            return  # a trusted proxy sends this line and host on to two routes
        buckets = b"".join([selector[:2] for selector in self._purges.selectors(entry, request)])
        logged = (
            self._log.with_gaps(request, reply, for_target=is_tagged)
            if self._log.logs_requests
            else ()
        )
        size = (
            _OVERHEAD
            + len(rules_key)
            + len(request.key)
            + sum(map(len, (key, buckets, *parts, *logged)))
        )
        counts, variant = self._counts.routes[request.route.name], variant_key(request, entry.vary)
        uses = request.route.uses
        counter = None if uses is None else uses.counter_for(request, entry)
        size += _OVERHEAD + len(request.key) if counter else 0
        account = _Account(
            counts,
            reply.reason,
            reply.saved,
            entry.born,
            request.key,
            variant,
            rules_key,
            size,
            counter,
        )

        others = [other for other in self._of_key.get(request.key, ()) if other != key]
        freed = self._remove(key)
        if others and (len(others) >= limits.READY_REPLIES or self.size >= self._most):
            freed += self._remove(others.pop(0))
        (body,) = reply.body.at_hand() or (b"",)
        assert isinstance(body, bytes)
        times = entry.born, entry.fresh_until
        # The lane reads X-Forwarded-For itself. Forwarded selects the reply, and so its client.
        client, is_forwarded, _ = request.chain.partition(b",")
        self._replies[key] = _lane.Ready(
            parts,
            body,
            closes,
            times,
            (now, until),
            buckets,
            self._table.generation,
            logged,
            account,
            *((client,) if is_forwarded else ()),
        )
        self._rules[rules_key] = rules
        self._rules_users[rules_key] += 1
        self._of_key[request.key] = (*others, key)
        self._charge(size - freed)

    def _learn(self, head: bytes, request: Request, entry: Entry, trusted: bool) -> _Rules:
        """The rules for this entry, with the meaning of each name in this head."""
        route, vary = request.route, entry.vary
        if (rules := self._rules_of.get((route, vary, trusted))) is None:
            if len(self._rules_of) >= _REMEMBERED_RULES:
                self.clear()
            rules = self._rules_of[route, vary, trusted] = {}, {}
        if self._table.keys(head, b"-", rules, False):
            return rules
        for meanings in rules:
            if len(meanings) >= _REMEMBERED_NAMES:
                meanings.clear()
        for name, value in (_lane.read_head(head) or (b"", []))[1]:  # routing has changed ours
            if name not in rules[0]:
                rules[0][name] = int(repeating.header_meaning(route, vary, trusted, name))
            if rules[0][name] == repeating.Meaning.COOKIES:
                for cookie, _ in islice(cookies.split(value), _REMEMBERED_NAMES):
                    if len(cookie) < 128:
                        rules[1][cookie] = int(repeating.cookie_meaning(route, vary, cookie))
        return rules

    def _learn_parameters(self, request: Request) -> None:
        if len(self._blanked) >= _REMEMBERED_NAMES:
            self._blanked.clear()
        names = _PARAMETER.findall(request.target.partition(b"?")[2])[:64]
        self._blanked.update(n for n in names if repeating.ignores_the_value(request.route, n))

    def _client_of(self, peer: bytes, said: bytes) -> bytes | None:
        """Whom a trusted proxy's X-Forwarded-For names. None leaves the request to Python."""
        return self._remembered_client(peer, said) if len(said) <= _LONGEST_CHAIN else None

    def _client(self, peer: bytes, said: bytes) -> bytes | None:
        headers, trusted = {b"x-forwarded-for": said}, self._router.trusted_proxies
        chain = believe(headers, Peer(peer, b"http", True), trusted)[2]
        return chain.partition(b",")[0] if members(said) else None

    def end(self, key: bytes) -> None:
        """End the replies of a key in the memory tier, and of its other variants."""
        if ended := self._of_key.pop(key.partition(b"\n")[0], None):
            self.count_hits()  # until then, the table holds those that have had any
            self._charge(-sum(map(self._remove, ended)))

    def clear(self) -> None:
        self.count_hits()
        for table in (self._replies, self._rules, self._rules_users, self._rules_of, self._of_key):
            table.clear()
        self._blanked.clear()
        self._remembered_client.cache_clear()
        self._charge(-self.size)

    def _remove(self, key: bytes) -> int:
        """Returns the bytes that it took."""
        if (ready := self._replies.pop(key, None)) is None:
            return 0
        account = ready.note
        self._rules_users[account.rules_key] -= 1
        if not self._rules_users[account.rules_key]:
            del self._rules_users[account.rules_key], self._rules[account.rules_key]
        return account.size

    def _charge(self, size: int) -> None:
        self.size += size
        if self._memory.table.size + size > self._memory.table.capacity:
            self.count_hits()
        self._memory.table.charge(size)

    def count_hits(self) -> None:
        now = self._clock()
        use, is_crowded = self._memory.table.count_uses, self.size > self._most // 2
        for account, hits in self._table.harvest():
            self.hits += hits
            account.counts.requests[account.reason] += hits
            account.counts.saved += hits * account.saved
            account.counts.age += hits * (now - account.born)
            use(account.key, hits)
            if account.variant is not account.key:
                use(account.variant, hits)
            if account.count_uses:
                account.count_uses(hits)
            if is_crowded and account.key in self._of_key:
                self._of_key[account.key] = self._of_key.pop(account.key)

    def samples(self) -> Iterator[Sample]:
        self.count_hits()
        yield "lane_hits_total", (), self.hits
        yield "lane_replies", (), len(self)

    async def tick(self) -> None:
        """When it is full, the least used make way, a few at a time, for what is asked for now."""
        self.count_hits()
        if self._is_short_of_room:
            self._is_short_of_room = False
            for key in list(islice(self._of_key, min(len(self._of_key) // 100 + 1, 256))):
                self.end(key)
