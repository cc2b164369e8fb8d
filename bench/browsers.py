"""HTTP/2 load as browsers send it. h2load cannot change a header from one request to the next.

Each cookie has a field of its own, and one of them has a new value in every request. The heads are
compressed beforehand, and answers are only counted, so that this keeps up with the servers.
"""

import select
import socket
import ssl
import struct
import time
from contextlib import ExitStack
from functools import cache
from itertools import count, cycle, islice

from hpack import Encoder

from bench.origin import KINDS
from bench.rig import BROWSER, Run, Server, paths
from tests.harness.http2 import PREFACE, frame

CHROME = {name.lower(): value for name, value in BROWSER.items() if name != "Connection"} | {
    "sec-ch-ua": '"Chromium";v="140", "Not=A?Brand";v="24", "Google Chrome";v="140"',
    "sec-ch-ua-mobile": "?0",
    "sec-ch-ua-platform": '"Linux"',
    "priority": "u=0, i",
}
COOKIES = ("_ga=GA1.1.1396470521.1760000000", "_fbp=fb.1.1760000000000.871263504918273645")
_CHANGING = b"_ga_K2Q7ZXW9=GS2.1.s1760000000$o3$g1$t"  # and ten digits
_DATA, _HEADERS, _RST_STREAM, _SETTINGS, _GOAWAY, _WINDOW_UPDATE = 0, 1, 3, 4, 7, 8
_FRAME = struct.Struct("!IBI")  # length with type, flags, stream
_IS_200 = 0x88  # in HPACK's static table
_numbers = count(1_760_000_000)


@cache
def _heads(kind: str) -> list[bytes]:
    """Each lacks the digits that end its last cookie. The first refers to no earlier head."""
    encoder, heads = Encoder(), []
    for number, path in enumerate(paths(kind)):
        first = [(":method", "GET"), (":authority", "site.test"), (":scheme", "https")]
        jar = [("cookie", cookie) for cookie in COOKIES]
        head = encoder.encode([*first, (":path", path, True), *CHROME.items(), *jar])
        value = b"%b%010d" % (_CHANGING, number)
        heads.append(head + encoder.encode([(b"cookie", value)], huffman=False)[:-10])
    return heads


class _Browser:
    def __init__(self, server: Server, kind: str) -> None:
        self.socket = socket.create_connection(("127.0.0.1", server.port), timeout=10)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if context := speaking_http2(server):
            self.socket = context.wrap_socket(self.socket)
        self._heads, self._streams, self._unread = cycle(_heads(kind)), count(1, 2), b""
        self.answers = self.size = 0
        self.socket.sendall(
            PREFACE
            + frame(_SETTINGS, 0, 0, b"\0\4" + (6 * 2**20).to_bytes(4))  # each stream's window
            + frame(_WINDOW_UPDATE, 0, 0, (2**30).to_bytes(4))
        )

    def ask(self, times: int) -> None:
        heads = [b"%b%d" % (head, next(_numbers)) for head in islice(self._heads, times)]
        self.socket.sendall(b"".join([frame(_HEADERS, 5, next(self._streams), h) for h in heads]))

    def read(self) -> int:
        """Returns how many answers have ended."""
        data = self.socket.recv(65536)
        assert data, "the server has closed a connection"
        data, at, ended = self._unread + data, 0, 0
        while at + _FRAME.size <= len(data):
            word, flags, _ = _FRAME.unpack_from(data, at)
            kind, start = word & 0xFF, at + _FRAME.size
            if start + (word >> 8) > len(data):
                break
            at = start + (word >> 8)
            if kind == _DATA:
                self.size += at - start
                ended += flags & 1
            elif kind == _HEADERS:
                assert data[start] == _IS_200, data[start:at]
            elif kind == _SETTINGS and not flags:
                self.socket.sendall(frame(_SETTINGS, 1, 0))
            else:
                assert kind not in (_RST_STREAM, _GOAWAY), data[start:at]
        self._unread, self.answers = data[at:], self.answers + ended
        return ended


def speaking_http2(server: Server) -> ssl.SSLContext | None:
    """Like h2load and wrk, it takes any certificate."""
    if not server.tls:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols(["h2"])
    return context


def browse(server: Server, kind: str, seconds: float, streams: int) -> Run:
    """64 browsers, each with that many requests under way."""
    with ExitStack() as stack:
        poll, browsers = stack.enter_context(select.epoll()), {}
        for _ in range(64):
            browser = _Browser(server, kind)
            browsers[stack.enter_context(browser.socket).fileno()] = browser
            poll.register(browser.socket, select.EPOLLIN)
        cpu, began, waiting = server.cpu_seconds(), time.monotonic(), len(browsers) * streams
        for browser in browsers.values():
            browser.ask(streams)
        while waiting:
            goes_on = time.monotonic() < began + seconds
            ready = poll.poll(10)
            assert ready, "the server is silent"
            for descriptor, _ in ready:
                if (ended := browsers[descriptor].read()) and goes_on:
                    browsers[descriptor].ask(ended)
                else:
                    waiting -= ended
        done = sum(browser.answers for browser in browsers.values())
        assert sum(browser.size for browser in browsers.values()) == KINDS[kind][0] * done
        rate = done / (time.monotonic() - began)
        return Run(rate, 0, (server.cpu_seconds() - cpu) / done * 1e6)
