"""`make fuzz-lane`: coverage-guided fuzzing of the compiled HTTP/2 gate against the library."""

import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

from swrproxy.front.http1.head import parse_head
from swrproxy.front.http2.engine import LIBRARY, Engine
from swrproxy.front.http2.messages import read_request
from swrproxy.front.lanes import _lane
from tests.harness.http2 import PREFACE, fields_for, frame, frames_in, headers

HIT = [(name.encode(), value.encode()) for name, value in fields_for("/hit")]
BODY = b"body" * 5000


def _table():
    rules, replies, meanings = {}, {}, ({b"host": 0, b"a": 0, b"cookie": 3}, {b"a": 0})
    table = _lane.Table(
        rules, replies, {b"b"}, b"self", b"eyJ", float, max, bytes, bytearray(), float, float, 9
    )
    first, whole = table.keys(_lane.write_head(HIT), b"-", meanings, False)
    parts = b"\x88\0\3age", b"ttl=", b""
    rules[first] = meanings
    replies[whole] = _lane.Ready(parts, BODY, False, (0, 9), (0, 9), b"", 0, (), None)
    return table


class Sifting:
    """What a gate makes of these reads. It stands in for the connection and its transport."""

    def __init__(self, reads, window):
        self.passed = self.answers = b""
        assert _lane.load_hpack(LIBRARY)
        gate = _lane.Http2Gate(_table(), self)
        gate.attach(self, b"", b"-", -1)
        gate.window = gate.stream_window = window
        for data in reads:
            gate(data)
        self.error, self.debt = gate.error, gate.debt

    def take_data(self, data):
        self.passed += data

    def write(self, data):
        self.answers += data


def _requests(data):
    """Those that the library reads in it, by their streams; None if it ends the connection."""
    engine, found = Engine(None), {}
    others = dict.fromkeys(("on_data", "on_closed", "on_control"), lambda *_: None)
    engine.feed(data)
    engine.tell(SimpleNamespace(on_request=lambda n, f, _: found.update({n: list(f)}), **others))
    has_ended = engine.is_over or any(kind == 7 for kind, *_ in frames_in(engine.output()))
    return None if has_ended else found


def compare_fields(fields):
    """Whatever the lane accepts, the library and Python accept and read in the same way."""
    if not (text := _lane.write_head(fields)) or not _lane.read_head(text):
        return False
    head = parse_head(text, b"")
    assert read_request(fields, True) == (head.method, head.target, head.headers)
    start = PREFACE + frame(4, 0, 0)
    if not set(head.headers[b"host"]) - set(b"abcdefghijklmnopqrstuvwxyz.:"):  # or it is no key
        assert _requests(start + headers(1, fields)) == {1: fields}
    return True


def compare(frames, cut=1):
    """Returns the streams that the gate answers."""
    data = PREFACE + frame(4, 0, 0) + frames
    whole = Sifting([data], 3 * len(BODY))
    answers = list(frames_in(whole.answers))
    answered = [stream for kind, _, stream, _ in answers if kind == 1]
    assert b"".join(payload for kind, *_, payload in answers if kind == 0) == BODY * len(answered)
    assert whole.debt <= 3 * len(BODY)
    if len(answered) < 10:  # there is a bound for each read
        parts = Sifting([data[n : n + cut] for n in range(0, len(data), cut)], 3 * len(BODY))
        assert vars(parts) == vars(whole)
    if (direct := _requests(data)) is not None and len(direct) < 50:
        for fields in direct.values():
            compare_fields(fields)
        if not whole.error and (passed := _requests(whole.passed)) is not None:
            assert passed.keys().isdisjoint(answered)
            assert all(passed.get(n) == direct[n] for n in direct if n not in answered)
            assert all(dict(direct[n])[b":path"] == b"/hit" for n in direct if n in answered)
    return answered


def _one_input(data):
    compare(data[1:], 1 + (data[0] if data else 0))
    lines = [tuple(line.partition(b"=")[::2]) for line in data.split(b"\xff")]
    for count in (0, 2, 3, 4):
        compare_fields([*HIT[:count], *lines])


if __name__ == "__main__":
    import atheris

    atheris.instrument_func(compare)
    with tempfile.TemporaryDirectory() as corpus:
        block = headers(1, [*HIT, ("cookie", "a=1"), ("cookie", "a=2"), ("a", "b" * 200)])[9:]
        seeds = (
            headers(1, HIT) + frame(8, 0, 0, (70_000).to_bytes(4)) + frame(3, 0, 1, bytes(4)),
            frame(1, 0x29, 3, b"\2" + bytes(5) + block[:9] + bytes(2)) + frame(9, 4, 3, block[9:]),
            headers(1, fields_for("/?b=1", "PUT"), 4) + frame(0, 1, 1, b"x") + headers(3, HIT),
            b":path=/\xffhost=a",
            b":path=/a\xffte=trailers\xffcookie=a\xffcookie=b\xffconnection=a\xffkeep-alive=",
        )
        for number, seed in enumerate(seeds):
            Path(corpus, str(number)).write_bytes(b"\x27" * (number < 3) + seed)
        atheris.Setup([*sys.argv, corpus], _one_input)
        atheris.Fuzz()
