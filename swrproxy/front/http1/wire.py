"""A reply's head as HTTP/1.1 text."""

from swrproxy.front.http1.head import Head
from swrproxy.policy.messages.replies import Reply

CLOSE = b"Connection: close\r\n"


def start(reply: Reply) -> bytes:
    """All but the lines that are about this connection, and the empty one."""
    # A stored record has its head in this form already, so a hit renders only what it adds.
    first = reply.stored or b"HTTP/1.1 %d %b\r\n" % (reply.status, reply.phrase)
    return first + b"\r\n".join((*map(b": ".join, reply.fields), b""))


def ending(asked: Head, keeps_alive: bool, *, is_chunked: bool = False) -> bytes:
    staying = b"Connection: keep-alive\r\n" if asked.is_http10 else b""
    framing = b"Transfer-Encoding: chunked\r\n\r\n" if is_chunked else b"\r\n"
    return (staying if keeps_alive else CLOSE) + framing
