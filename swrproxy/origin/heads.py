"""Mends the head of an origin's answer, where it is sloppy but can be read in only one way.

RFC 9112 §2.2, §5 and §6.3, and RFC 9110 §8.6. Where the end of the body is in doubt, nothing is
guessed: a wrong guess would give one client a part of another's answer.
"""

import re

from swrproxy.origin.errors import broken
from swrproxy.policy.syntax.fields import TOKEN, members

END = re.compile(rb"\n\r?\n")

_TEXT = rb"[\t -~\x80-\xff]*+\r\n"
_OTHER_FIELDS = rb"(?:(?!(?i:content-length|transfer-encoding):)%b+:%b)*+" % (TOKEN, _TEXT)
_FRAMING = rb"(?i:content-length: [0-9]{1,18}|transfer-encoding: chunked)\r\n"
_IS_CLEAN = re.compile(
    rb"HTTP/1\.[01] [1-9][0-9][0-9] %b%b(?:%b%b)?\r\n"
    % (_TEXT, _OTHER_FIELDS, _FRAMING, _OTHER_FIELDS)
).fullmatch
_STATUS_LINE = re.compile(rb"(HTTP/1\.[01]) +([1-9][0-9][0-9])(?:[ \t]+(.*))?")
_NAME = re.compile(TOKEN)
_CONTROLS = bytes.maketrans(bytes([*range(9), *range(11, 32), 127]), b" " * 31)
_FRAMING_NAMES = (b"content-length", b"transfer-encoding")
_COMPRESSIONS = {b"gzip", b"x-gzip", b"deflate", b"compress", b"br", b"zstd"}


def check_start(data: bytes) -> None:
    """Raises OriginError at once for what cannot become a head."""
    if not b"HTTP/1.".startswith(data[:7]):
        raise broken("the origin's answer is not HTTP/1; does its port speak TLS?")


def mended(head: bytes) -> bytes:
    """The same head with nothing odd left in it. Raises OriginError."""
    if _IS_CLEAN(head):
        return head
    first, *lines = head.replace(b"\r\n", b"\n").translate(_CONTROLS).split(b"\n")[:-2]
    if not (status := _STATUS_LINE.fullmatch(first.rstrip())):
        raise broken("the origin's status line is malformed")
    fields, framing = [], dict[bytes, list[bytes]]()
    for line in _unfolded(lines):
        name, colon, value = line.partition(b":")
        name, value = name.strip(), value.strip()
        if name.lower() in _FRAMING_NAMES:
            framing.setdefault(name.lower(), []).extend(members(value) or [b""])
        elif colon and _NAME.fullmatch(name):  # no client could read any other line as a header
            fields.append(b"%b: %b" % (name, value))
    status_line = b"%b %b %b" % (status[1], status[2], status[3] or b"")
    return b"\r\n".join((status_line, *fields, *_framing(framing), b"\r\n"))


def _unfolded(lines: list[bytes]) -> list[bytes]:
    whole: list[bytes] = []
    for line in lines:
        if not line.startswith((b" ", b"\t")):
            whole.append(line)
        elif line.lstrip().lower().startswith(_FRAMING_NAMES):
            raise broken("the origin sent a length or a coding on an indented line")
        elif whole:
            whole[-1] += b" " + line.strip()
        else:
            whole.append(line)
    return whole


def _framing(said: dict[bytes, list[bytes]]) -> list[bytes]:
    lengths = said.get(b"content-length", [])
    codings = [
        each for each in said.get(b"transfer-encoding", ()) if each not in (b"identity", b"")
    ]
    if codings and lengths:
        raise broken("the origin sent both Content-Length and Transfer-Encoding")
    if codings:
        # A server that adds the field to an application's own says it twice, and chunks once.
        codings = list(dict.fromkeys(codings)) if {*codings} == {b"chunked"} else codings
        if b"chunked" in codings[:-1] or not _COMPRESSIONS.isdisjoint(codings):
            raise broken("the origin's Transfer-Encoding is more than chunked")
        return [b"Transfer-Encoding: " + codings[-1]]
    numbers = {length.lstrip(b"0") or b"0" for length in lengths}
    if not all(map(bytes.isdigit, lengths)) or any(len(number) > 18 for number in numbers):
        raise broken("the origin's Content-Length is not a number")
    if len(numbers) > 1:
        raise broken("the origin sent two different Content-Lengths")
    return [b"Content-Length: " + number for number in numbers]
