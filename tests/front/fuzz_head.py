"""`make fuzz-lane`: coverage-guided fuzzing of the compiled parser against the strict one."""

import re
import sys
import tempfile
from pathlib import Path

from swrproxy.front.http1.head import END, parse_head
from swrproxy.front.lanes import _lane
from swrproxy.policy.syntax.fields import combine

_TABLE = _lane.Table(
    {}, {}, {b"b", b""}, b"1.1 self", b"eyJ", float, max, bytes, bytearray(), float, float, 1
)
_COOKIES = {b"a": 0, b"b": 1, b"c": 2, b"": 1}


def compare(data):
    """Whatever the lane accepts, Python accepts and reads in the same way."""
    if (read := _lane.read_head(data)) is None:
        return False
    line, fields = read
    assert data.find(END) == len(data) - len(END)
    head = parse_head(data, b"")
    rest = b" HTTP/1.%d" % (not head.is_http10)
    assert (head.method + b" " + head.target + rest, head.length) == (line, 0)
    assert head.headers == combine(fields)
    meanings = {name: 3 if name == b"cookie" else len(name) % 6 for name, _ in fields}
    if keys := _TABLE.keys(data, b"u", (meanings, _COOKIES), False):
        assert keys[1].startswith(keys[0])
    if keys := _TABLE.keys(data, b"u", (meanings, _COOKIES), True):
        path, _, query = head.target.partition(b"?")
        pairs = query.split(b"&")
        pairs[:64] = [re.sub(rb"^(b?=)[^;]*$", rb"\1\0", pair) for pair in pairs[:64]]
        assert keys[0].startswith(b"u%b %b?%b%b\r" % (head.method, path, b"&".join(pairs), rest))
    return True


if __name__ == "__main__":
    import atheris

    atheris.instrument_func(compare)
    atheris.instrument_func(parse_head)
    with tempfile.TemporaryDirectory() as corpus:
        Path(corpus, "get").write_bytes(
            b"GET /a?b=1&c=2&=3 HTTP/1.1\r\nHost: a\r\nCookie: a=1; b=2\r\n\r\n"
        )
        Path(corpus, "head").write_bytes(
            b"HEAD / HTTP/1.1\r\nhost:a \r\n" + b"Vias: b\r\n" * 62 + b"\r\n"
        )
        atheris.Setup([*sys.argv, corpus], compare)
        atheris.Fuzz()
