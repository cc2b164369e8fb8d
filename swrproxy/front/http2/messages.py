"""From a request's fields to what HTTP/1.1 would have given, and from a reply to its fields.

The origin gets HTTP/1.1, so nothing may get through here that could not have come in that form.
"""

import re
from collections.abc import Sequence
from functools import lru_cache

from swrproxy import limits
from swrproxy.policy.entry import unpack_head
from swrproxy.policy.messages.replies import Reply
from swrproxy.policy.reasons import RefusedError
from swrproxy.policy.syntax.fields import METHOD, TARGET, Fields, Headers, combine

_IS_METHOD, _IS_TARGET = re.compile(METHOD).fullmatch, re.compile(rb"(?=/)" + TARGET).fullmatch
_NAME_BYTES = b"!#$%&'*+.^_`|~-0123456789abcdefghijklmnopqrstuvwxyz"
_VALUE_BYTES = bytes([9, *range(32, 127), *range(128, 256)])
_OF_ONE_CONNECTION = (
    b"connection",
    b"keep-alive",
    b"proxy-connection",
    b"transfer-encoding",
    b"upgrade",
)
_LONGEST_REMEMBERED = 2 * limits.KIB


def read_request(fields: Sequence[tuple[bytes, bytes]], ends: bool) -> tuple[bytes, bytes, Headers]:
    """Its method, target and headers. Raises RefusedError."""
    headers = dict(fields)
    if len(headers) < len(fields):
        headers = combine(fields)  # cookies come one in a field (§8.2.3)
    values = b"".join(headers.values())
    if values.translate(None, _VALUE_BYTES):
        raise RefusedError(400, "A header holds a control character.")
    method, target = headers.pop(b":method", b""), headers.pop(b":path", b"")
    authority, _ = headers.pop(b":authority", None), headers.pop(b":scheme", None)
    if method == b"CONNECT":
        raise RefusedError(405, "This is a reverse proxy; it opens no tunnels with CONNECT.")
    if len(target) > limits.REQUEST_LINE:
        raise RefusedError(414, f"The request's path is longer than {limits.REQUEST_LINE} bytes.")
    if not (_IS_METHOD(method) and _IS_TARGET(target)):
        raise RefusedError(400, "The request's method or path is malformed.")
    if len(headers) > limits.HEADER_COUNT:
        raise RefusedError(431, f"The request has more than {limits.HEADER_COUNT} headers.")
    names = b"".join(headers)
    if len(names) + len(values) > limits.REQUEST_HEAD:
        raise RefusedError(431, f"The request's head is larger than {limits.REQUEST_HEAD} bytes.")
    if names.translate(None, _NAME_BYTES) or b"" in headers:
        raise RefusedError(400, "A header's name is malformed.")
    if not headers.keys().isdisjoint(_OF_ONE_CONNECTION):
        raise RefusedError(400, "HTTP/2 has no headers that are about the connection.")
    host = headers.setdefault(b"host", authority or b"")
    if not host or (authority and host is not authority and host.lower() != authority.lower()):
        raise RefusedError(400, "The request must have one host, in :authority or Host.")
    if (length := headers.get(b"content-length")) is None:
        if not ends:
            headers[b"transfer-encoding"] = b"chunked"  # which is how the origin will get it
    elif not (length.isdigit() and len(length) < 19) or (ends and int(length)):
        raise RefusedError(400, "Content-Length is not the length of the body.")
    return method, target, headers


def is_unlikely_to_have_a_body(method: bytes, headers: Headers) -> bool:
    """Some clients end every request with a DATA frame, which is empty if it has none."""
    is_announced = headers.get(b"content-length", b"0") != b"0" or b"expect" in headers
    return not is_announced and method not in (b"POST", b"PUT", b"PATCH")


def fields_of(reply: Reply) -> Fields:
    stored = reply.stored
    first = _remembered(stored) if 0 < len(stored) < _LONGEST_REMEMBERED else _unpacked(stored)
    fields = [(b":status", b"%d" % reply.status), *first]
    for name, value in reply.fields:
        fields.append((name.lower(), value))
    return fields


def _unpacked(head: bytes) -> Fields:
    return [(name.lower(), value.strip()) for name, value in unpack_head(head)[1]] if head else []


_remembered = lru_cache(maxsize=2048)(_unpacked)
