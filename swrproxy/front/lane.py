"""The hit lane: answers a plain memory-tier hit with no task, no await and no copy of the body.

It has no rules of its own. It reads a head with httptools, calls the same router and cache as the
handler, and declines whatever is at all unusual, which then takes the handler's strict path.
"""

import re
from types import SimpleNamespace
from typing import TYPE_CHECKING

import httptools

from swrproxy import limits
from swrproxy.front.head import END, TARGET
from swrproxy.policy.reasons import RefusedError

if TYPE_CHECKING:
    from swrproxy.front.connection import Connection
    from swrproxy.front.handler import Handler

# A larger body is sent in pieces, so that a slow reader never has a copy of it queued.
_LARGEST_BODY = 256 * limits.KIB
_REQUEST_LINE = re.compile(rb"(GET|HEAD) (?=/)(%b) HTTP/1\.1\r\n" % TARGET).match
_LINE_FEED = ord("\n")
_KEEP_ALIVE = (b"keep-alive", None, b"Keep-Alive")
_ERRORS = (httptools.HttpParserError, httptools.HttpParserUpgrade, RefusedError)


class Lane:
    def __init__(self, handler: "Handler") -> None:
        self._cache, self._clock = handler.cache, handler.clock
        self._log, self._count = handler.log, handler.counts.request
        self._fields: dict[bytes, bytes] = {}
        # The callback is a dict's own method, so no Python code runs for a header.
        self._callbacks = SimpleNamespace(on_header=self._fields.setdefault)
        self._feed = httptools.HttpRequestParser(self._callbacks).feed_data

    def answer(self, connection: "Connection", data: bytes) -> bool:
        """Answer `data` if it is exactly one request, and a hit. If not, nothing has happened."""
        line = _REQUEST_LINE(data)
        if line is None or not data.endswith(END) or len(data) > limits.REQUEST_HEAD:
            return False
        fields, cache = self._fields, self._cache
        fields.clear()
        try:
            self._feed(data)
            headers = {name.lower(): value for name, value in fields.items()}
            if not (
                # A repeated or folded header, or a second request, would make more lines.
                data.count(_LINE_FEED) - 2 == len(headers) <= limits.HEADER_COUNT
                and line.end() <= limits.REQUEST_LINE
                and b"host" in headers
                and headers.get(b"connection") in _KEEP_ALIVE
            ):
                return self._start_over()
            request = cache.router.resolve(line[1], line[2], headers, connection.peer)
        except _ERRORS:
            return self._start_over()
        now = self._clock()
        reply = cache.hit(request, now)
        if reply is None or (length := reply.length or 0) > _LARGEST_BODY:
            return self._start_over() if request.passes else False
        connection.transport.writelines((reply.head, b"\r\n", *reply.body))
        connection.sending = reply.body
        self._count(request.route.name, reply)
        if self._log.logs_requests:
            self._log.request(now, request, reply, length, 0.0)
        return True

    def _start_over(self) -> bool:
        """Decline, with a new parser: this one may have stopped inside a message."""
        self._feed = httptools.HttpRequestParser(self._callbacks).feed_data
        return False
