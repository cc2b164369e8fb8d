"""Reads a request's head. What two servers could read in two ways is refused (RFC 9112)."""

import re

from msgspec import Struct

from swrproxy import limits
from swrproxy.policy.reasons import RefusedError
from swrproxy.policy.syntax.fields import METHOD, TARGET, TOKEN, Headers, combine, members

END = b"\r\n\r\n"
FIELD = rb"(%b):[ \t]*+([\t -~\x80-\xff]*+)" % TOKEN

_REQUEST_LINE = re.compile(rb"(%b) (%b) HTTP/([0-9]\.[0-9])" % (METHOD, TARGET))
_FIELD = re.compile(FIELD)
_ABSOLUTE = re.compile(rb"(?i:https?)://([^/?]*)(.*)")
_BARE_LINE_FEED = re.compile(rb"(?<!\r)\n")
_METHOD_START = re.compile(rb"[A-Z\r]")
_FRAMING = (b"content-length", b"transfer-encoding", b"upgrade")
_STAYS_OPEN = (b"keep-alive", None)
_USUAL_NAMES = (b"host", b"connection", b"user-agent", b"accept", b"sec-", b"upgrade-", b"priority")
_REMEMBERED_LINES, _LONGEST_REMEMBERED = 2048, 256


class _Fields(dict[bytes, tuple[bytes, bytes]]):
    """From a header's line to its name and value. It remembers lines that many clients send."""

    def __missing__(self, line: bytes) -> tuple[bytes, bytes]:
        if (parts := _FIELD.fullmatch(line)) is None:
            raise RefusedError(400, "A header is malformed, folded or holds a control character.")
        field = parts[1].lower(), parts[2].rstrip()
        if field[0].startswith(_USUAL_NAMES) and len(line) < _LONGEST_REMEMBERED:
            if len(self) >= _REMEMBERED_LINES:
                self.clear()
            self[line] = field
        return field


_read_field = _Fields().__getitem__


class Head(Struct):
    method: bytes
    target: bytes
    headers: Headers
    is_http10: bool
    keeps_alive: bool
    length: int | None  # of the body; None if it is chunked
    data: bytes  # as it came


def check_unfinished(data: bytearray, start: int) -> None:
    """Refuse what cannot become a head, without waiting for more. New bytes begin at `start`."""
    if not _METHOD_START.match(data):
        raise RefusedError(400, "This is not an HTTP request. Is the client speaking TLS?")
    if _BARE_LINE_FEED.search(data, start):
        raise RefusedError(400, "A line ends without a carriage return.")
    _check_size(data)


def _check_size(head: bytes | bytearray) -> None:
    if len(head) > limits.REQUEST_LINE and head.find(b"\n", 0, limits.REQUEST_LINE) < 0:
        raise RefusedError(414, f"The request line is longer than {limits.REQUEST_LINE} bytes.")
    if len(head) > limits.REQUEST_HEAD:
        raise RefusedError(431, f"The request's head is larger than {limits.REQUEST_HEAD} bytes.")


def parse_head(head: bytes, own_address: bytes) -> Head:
    """`own_address` stands in for Host, which HTTP/1.0 may leave out. Raises RefusedError."""
    if len(head) > limits.REQUEST_LINE:
        _check_size(head)
    first, *lines = head[: -len(END)].split(b"\r\n")
    line = _REQUEST_LINE.fullmatch(first)
    if line is None:
        raise RefusedError(400, "The request line is malformed.")
    method, target, version = line.groups()
    if version not in (b"1.1", b"1.0"):
        raise RefusedError(505, "Only HTTP/1.1 and HTTP/1.0 are spoken here.")
    if len(lines) > limits.HEADER_COUNT:
        raise RefusedError(431, f"The request has more than {limits.HEADER_COUNT} headers.")
    headers = dict(map(_read_field, lines))
    if len(headers) < len(lines):
        headers = combine(map(_read_field, lines))

    is_http10 = version == b"1.0"
    if b"host" not in headers and not is_http10:
        raise RefusedError(400, "The request has no Host header.")
    if b"," in headers.setdefault(b"host", own_address):
        raise RefusedError(400, "The request has more than one Host.")
    if not target.startswith(b"/") or method == b"CONNECT":
        target = _origin_form(method, target, headers)
    if headers.keys().isdisjoint(_FRAMING) and headers.get(b"connection") in _STAYS_OPEN:
        keeps_alive = not is_http10 or b"connection" in headers
        return Head(method, target, headers, is_http10, keeps_alive, 0, head)
    connection = members(headers.get(b"connection", b""))
    length = _body_length(headers, is_http10)
    wants_websocket = (
        headers.get(b"upgrade", b"").lower() == b"websocket" and b"upgrade" in connection
    )
    if not (wants_websocket and method == b"GET" and length == 0 and not is_http10):
        headers.pop(b"upgrade", None)  # a tunnel for h2c would carry requests past every route
    keeps_alive = b"close" not in connection and (not is_http10 or b"keep-alive" in connection)
    return Head(method, target, headers, is_http10, keeps_alive, length, head)


def _origin_form(method: bytes, target: bytes, headers: Headers) -> bytes:
    if method == b"CONNECT":
        raise RefusedError(405, "This is a reverse proxy; it opens no tunnels with CONNECT.")
    if (absolute := _ABSOLUTE.fullmatch(target)) is None:
        raise RefusedError(400, "The request's target is not a path.")
    # §3.2.2. It only selects a route, as Host would; the origin is always the route's.
    headers[b"host"] = absolute[1]
    return absolute[2] if absolute[2].startswith(b"/") else b"/" + absolute[2]


def _body_length(headers: Headers, is_http10: bool) -> int | None:
    length, coding = headers.get(b"content-length"), headers.get(b"transfer-encoding")
    if coding is not None:
        if length is not None or is_http10:
            raise RefusedError(400, "Transfer-Encoding cannot go with Content-Length or HTTP/1.0.")
        if coding.lower() != b"chunked":
            raise RefusedError(400, "The only Transfer-Encoding that is accepted is chunked.")
        return None
    if length is not None and not (length.isdigit() and len(length) < 19):
        raise RefusedError(400, "Content-Length is not one number.")
    return int(length or 0)
