"""The access log (standard output) and the event log (standard error), as text or JSON.

Text from a client or an origin is always escaped, and values that look like credentials in a
URL are left out. A thread does the writing, so a blocked pipe loses lines but stalls nothing.
"""

import asyncio
import json
import logging
import math
import os
import queue
import re
import select
import threading
import time
import traceback
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from swrproxy import limits
from swrproxy.policy.messages.replies import Reply
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests import bypass
from swrproxy.policy.requests.credentials import A_JWT, JWT_START
from swrproxy.policy.requests.keys import credential_names
from swrproxy.policy.requests.request import Request
from swrproxy.policy.syntax.targets import SECRET_PARAMETER

_SPECIAL = re.compile(rb"[^ !#-\[\]-~]")
_NEEDS_CARE = re.compile(rb"[^ !#-%'-:<->@-\[\]-~]")  # the same, and ? & ;
_BARE = re.compile(r"[!#-\[\]-~]+")
_BY_A_NAME = frozenset((Reason.COOKIE, Reason.AUTHORIZATION, Reason.BYPASS_RULE))
_SUBJECTS = 1024
_FLUSH_TIME = 0.05
_ACCESS = {
    "text": b'%b %b "%b %b%b" %d %d %.1fms %b route=%b%b\n',
    "json": b'{"time":"%b","event":"request","client":"%b","method":"%b","url":"%b%b",'
    b'"status":%d,"bytes":%d,"ms":%.1f,%b,"route":%b%b}\n',
}
_REASONS = {
    "text": {reason: f"{reason.outcome} {reason}".encode() for reason in Reason},
    "json": {r: f'"outcome":"{r.outcome}","reason":"{r}"'.encode() for r in Reason},
}


class _NoRoute:
    name = ""


class Unrouted(NamedTuple):
    """What is known of a request that was refused before it had a route."""

    method: bytes
    authority: bytes
    target: bytes
    chain: bytes
    route: _NoRoute = _NoRoute()


def masked(target: bytes) -> bytes:
    target = SECRET_PARAMETER.sub(rb"\1-", target) if b"=" in target else target
    return A_JWT.sub(b"-", target) if JWT_START in target else target


def redacted(url: str) -> str:
    return masked(url.encode()).decode()


def as_logged(target: bytes) -> bytes:
    if not _NEEDS_CARE.search(target) and JWT_START not in target:
        return target
    return _SPECIAL.sub(_escape, masked(target))


class Output:
    """A file descriptor behind a bounded queue."""

    def __init__(self, descriptor: int) -> None:
        self.dropped = 0
        self._descriptor = descriptor
        self._batches: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._queued = self._written = 0  # each has one thread that changes it
        self._thread = threading.Thread(target=self._run, name="swrproxy-log", daemon=True)
        self._thread.start()

    def write(self, lines: bytes) -> None:
        if self._queued - self._written + len(lines) > limits.LOG_BYTES:
            self.dropped += lines.count(b"\n")
        else:
            self._queued += len(lines)
            self._batches.put(lines)

    def close(self) -> None:
        self._batches.put(None)
        self._thread.join(0.5)

    def _run(self) -> None:
        is_file = os.path.isfile(f"/dev/fd/{self._descriptor}")
        while (batch := self._batches.get()) is not None:
            with suppress(OSError):  # a full disk or a closed pipe
                # Workers share a pipe, which keeps only short writes in one piece.
                self._write(batch, len(batch) if is_file else select.PIPE_BUF)
            self._written += len(batch)

    def _write(self, batch: bytes, most: int) -> None:
        start = 0
        while start < len(batch):
            end = batch.rfind(b"\n", start, start + most) + 1 or start + most
            try:
                start += os.write(self._descriptor, batch[start:end])
            except BlockingIOError:
                select.select((), (self._descriptor,), (), 1)


class Log(logging.Handler):
    """Also a handler, so that what libraries log takes the same path and form."""

    def __init__(self, style: str, access: int = 1, events: int = 2) -> None:
        super().__init__(logging.WARNING)
        self._access, self._events = Output(access), Output(events)
        self.context: dict[str, object] = {}  # added to every event
        self.pending = bytearray()  # access lines; whoever adds the first calls `flush_soon`
        self._quiet_until: dict[object, float] = {}
        self._second, self._stamp = 0.0, b""
        self.set_style(style)

    def set_style(self, style: str) -> None:
        self.logs_requests = style != "off"
        self._json = style == "json"
        style = "json" if self._json else "text"
        self._format, self._reasons = _ACCESS[style], _REASONS[style]

    @property
    def dropped(self) -> int:
        return self._access.dropped + self._events.dropped

    def request(
        self, now: float, request: Request | Unrouted, reply: Reply, sent: int, seconds: float
    ) -> None:
        if not 0 <= now - self._second < 1:
            self._second, self._stamp = now // 1, _timestamp(now).encode()
        if not self.pending:
            self.flush_soon()
        client = request.chain.partition(b",")[0]
        self.pending += self._line(
            self._stamp, client, as_logged(request.target), request, reply, sent, seconds
        )

    def with_gaps(self, request: Request, reply: Reply, *, for_target: bool) -> tuple[bytes, ...]:
        """A hit's line in parts, for the compiled lane to add time, client and perhaps target."""
        target = b"\0" if for_target else as_logged(request.target)
        line = self._line(b"\0", b"\0", target, request, reply, reply.body.length or 0, 0.0)
        return tuple(line.split(b"\0"))

    def _line(
        self,
        stamp: bytes,
        client: bytes,
        target: bytes,
        request: Request | Unrouted,
        reply: Reply,
        sent: int,
        seconds: float,
    ) -> bytes:
        asked = stamp, client, request.method, request.authority, target
        answered = reply.status, sent, seconds * 1000, self._reasons[reply.reason]
        by = self._passed_by(request) if reply.reason in _BY_A_NAME else b""
        return self._format % (*asked, *answered, _quoted(request.route.name), by)

    def _passed_by(self, request: Request | Unrouted) -> bytes:
        """The name, and never the value, of what made a request pass."""
        names: list[str | None] = []
        if isinstance(request, Request):
            names += credential_names(request)[:3] or [bypass.matching_rule(request)]
        text = json.dumps(", ".join(filter(None, names))[:200]).encode()
        return (b',"by":%b' if self._json else b" by=%b") % text

    def flush_soon(self) -> None:
        asyncio.get_running_loop().call_later(_FLUSH_TIME, self.flush)

    def event(self, name: str, level: str = "info", **facts: object) -> None:
        stamp, facts = _timestamp(time.time()), facts | self.context
        if self._json:
            line = json.dumps({"time": stamp, "level": level, "event": name, **facts}, default=str)
        else:
            pairs = [f"{key}={_bare(value)}" for key, value in facts.items()]
            line = " ".join((stamp, level.upper(), name, *pairs))
        self._events.write(line.encode() + b"\n")

    def is_news(self, subject: object, pause: float) -> bool:
        """True at most once in `pause` seconds, so that a lasting fault does not fill the log."""
        now = time.monotonic()
        if now < self._quiet_until.get(subject, 0):
            return False
        if len(self._quiet_until) >= _SUBJECTS:
            self._quiet_until.clear()
        self._quiet_until[subject] = now + pause
        return True

    def advise(self, route: str, reason: Reason, **facts: object) -> None:
        """Say once for each route what a reason means, and which setting would change it."""
        if self.is_news((route, reason), math.inf):
            self.event(
                reason, "warning", route=route, **facts, why=reason.words, advice=reason.advice
            )

    def emit(self, record: logging.LogRecord) -> None:
        facts = {"logger": record.name, "message": record.getMessage()}
        if record.exc_info and (error := record.exc_info[1]):
            frames = traceback.extract_tb(error.__traceback__)[-4:]
            facts["error"] = f"{type(error).__name__}: {error}"[:500]
            facts["at"] = " ".join(f"{os.path.basename(f.filename)}:{f.lineno}" for f in frames)
        self.event("internal", record.levelname.lower(), **facts)

    def flush(self) -> None:
        if self.pending:
            self._access.write(bytes(self.pending))
            self.pending.clear()

    def close(self) -> None:
        self.flush()
        self._access.close()
        self._events.close()
        super().close()


def _timestamp(now: float) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(now))


def _escape(special: re.Match[bytes]) -> bytes:
    return b"%%%02X" % special[0][0]


def _bare(value: object) -> str:
    text = str(value).lower() if isinstance(value, bool) else str(value)
    return text if _BARE.fullmatch(text) else json.dumps(text)


@lru_cache(maxsize=1024)
def _quoted(name: str) -> bytes:
    return json.dumps(name).encode()
