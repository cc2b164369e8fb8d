"""Header fields as bytes, so that what is not UTF-8 passes through unchanged."""

import re
from collections.abc import Container, Iterable

Fields = list[tuple[bytes, bytes]]  # as on the wire: in order, with repeats, in their own case
Headers = dict[bytes, bytes]  # by lower-case name, with repeats combined

TOKEN = rb"[!#$%&'*+.^_`|~0-9A-Za-z-]+"
METHOD = rb"[A-Z][A-Z_-]{0,31}"
TARGET = rb"[!\"$-~\x80-\xff]+"  # no space, control or fragment
ODD_IN_A_NAME = re.compile(rb"[^a-z0-9-]")
HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-connection te trailer transfer-encoding upgrade "
    b"proxy-authenticate proxy-authentication-info proxy-authorization".split()
)
_LINE = re.compile(rb"(%b):([\t -~\x80-\xff]*)" % TOKEN)


def typed(line: bytes) -> tuple[bytes, bytes]:
    """A field that a user has written out. Raises ValueError, which does not repeat the line."""
    if not (field := _LINE.fullmatch(line)):
        raise ValueError("Write each header like 'Name: value'.")
    return field[1], field[2].strip()


def combine(fields: Iterable[tuple[bytes, bytes]]) -> Headers:
    """RFC 9110 §5.3."""
    headers: Headers = {}
    for name, value in fields:
        name = name.lower()
        if name in headers:
            value = headers[name] + (b"; " if name == b"cookie" else b", ") + value
        headers[name] = value
    return headers


def usual_spelling(name: bytes) -> bytes:
    """CGI, WSGI and PHP read X_Name and X.Name as X-Name. `name` is in lower case."""
    return ODD_IN_A_NAME.sub(b"-", name)


def without(fields: Fields, names: Container[bytes]) -> Fields:
    return [field for field in fields if field[0].lower() not in names]


def members(value: bytes) -> list[bytes]:
    """The members of a comma-separated list of tokens, in lower case."""
    return [member for part in value.lower().split(b",") if (member := part.strip())]
