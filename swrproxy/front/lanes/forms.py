"""A reply's head as each protocol has it, in three parts: the lane puts Age and ttl between them.

There are no parts if the route's `response_headers` has changed those fields.
"""

from swrproxy.policy.reasons import Reason
from swrproxy.policy.syntax.fields import Fields

Parts = tuple[bytes, bytes, bytes]

_BEFORE_TTL = {Reason.FRESH: b"swrproxy; hit; ttl=", Reason.STALE: b"swrproxy; hit; ttl=-"}
_LINE_BEFORE_TTL = {reason: b"\r\nCache-Status: " + text for reason, text in _BEFORE_TTL.items()}
_INDEXED = {(b":status", b"200"): b"\x88", (b":status", b"304"): b"\x8b"}  # RFC 7541 Appendix A


def of_http1(reason: Reason, head: bytes) -> Parts | None:
    before_ttl = _LINE_BEFORE_TTL[reason]
    before, found, after = head.rpartition(before_ttl)
    before_age, age = before.rpartition(b"\r\nAge: ")[::2]
    if not (found and age.isdigit() and after[:1].isdigit()):
        return None
    return before_age + b"\r\nAge: ", before_ttl, after.lstrip(b"0123456789")


def of_http2(reason: Reason, fields: Fields) -> Parts | None:
    """The lane adds the lengths of both values, and the name of the second."""
    before_ttl = _BEFORE_TTL[reason]
    for place in range(len(fields) - 1, 1, -1):
        (first, age), (second, status) = fields[place - 1 : place + 1]
        if (first, second, status.rstrip(b"0123456789")) == (b"age", b"cache-status", before_ttl):
            before, after = _literals(fields[: place - 1]), _literals(fields[place + 1 :])
            return (before + b"\0\3age", before_ttl, after) if age.isdigit() else None
    return None


def _literals(fields: Fields) -> bytes:
    """In a form that is right whatever a connection's table holds (RFC 7541 §6.2.2)."""
    return b"".join([_INDEXED.get(f) or b"\0" + _string(f[0]) + _string(f[1]) for f in fields])


def _string(text: bytes) -> bytes:
    if len(text) < 127:
        return b"%c%b" % (len(text), text)
    length, rest = bytearray((127,)), len(text) - 127  # §5.1
    while rest > 127:
        length.append(rest & 127 | 128)
        rest >>= 7
    return b"%b%c%b" % (bytes(length), rest, text)
