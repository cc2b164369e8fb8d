"""Reaching a server through `origin_proxy` (RFC 9110 §9.3.6, RFC 9112 §3.2.2).

A refusal by the proxy is a failure to reach the origin, and is never taken for the origin's answer.
"""

import asyncio
import re
import socket

from swrproxy import limits
from swrproxy.config.addresses import Address, Url
from swrproxy.config.outbound import ForwardProxy
from swrproxy.origin import heads
from swrproxy.origin.errors import OriginError
from swrproxy.policy.reasons import Reason
from swrproxy.policy.syntax.fields import Headers

_STATUS = re.compile(rb"HTTP/1\.[01] +([1-9][0-9][0-9])")
_REPORTS_AN_ERROR = re.compile(rb";\s*error=").search  # RFC 9209 §2.1.1


async def open_tunnel(opened: socket.socket, proxy: ForwardProxy, server: Url) -> None:
    """Afterwards the socket leads to the server. Raises OSError or OriginError."""
    loop, place = asyncio.get_running_loop(), str(Address(server.host, server.port)).encode()
    login = b"Proxy-Authorization: %b\r\n" % proxy.authorization if proxy.authorization else b""
    await loop.sock_sendall(
        opened, b"CONNECT %b HTTP/1.1\r\nHost: %b\r\n%b\r\n" % (place, place, login)
    )
    head = b""
    while not (end := heads.END.search(head)) and len(head) < limits.ORIGIN_HEAD:
        if not (piece := await loop.sock_recv(opened, 16 * limits.KIB)):
            break
        head += piece
    status = _STATUS.match(head)
    if status and not status[1].startswith(b"2"):
        raise refusal(proxy, server, int(status[1]))
    if not (status and end and end.end() == len(head)):  # no server speaks before its client
        raise OSError("it did not answer CONNECT as an HTTP proxy does")


def is_its_own(status: int, headers: Headers) -> bool:
    """Whether the answer to a request that went through no tunnel was made by the proxy."""
    return status == 407 or (
        status >= 400
        and (
            b"x-squid-error" in headers
            or headers.get(b"server", b"").startswith(b"tinyproxy")
            or bool(_REPORTS_AN_ERROR(headers.get(b"proxy-status", b"").rpartition(b",")[2]))
        )
    )


def refusal(proxy: ForwardProxy, server: Url, status: int) -> OriginError:
    if status in (401, 407):
        words = "refused the user and password" if proxy.authorization else "asks for a password"
    else:
        words = f"{'could not reach' if status >= 500 else 'does not allow'} {server.authority}"
    cause = f"origin_proxy {proxy.url.authority} {words} (status {status})"
    return OriginError(Reason.ORIGIN_UNREACHABLE, cause)
