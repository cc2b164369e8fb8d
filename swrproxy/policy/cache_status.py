"""What the cache did with a request, as the Cache-Status field says it (RFC 9211)."""

from typing import Literal

from msgspec import Struct

from swrproxy.policy.reasons import Reason

Forward = Literal["bypass", "method", "uri-miss", "vary-miss", "request", "stale", "partial"]


class CacheStatus(Struct, frozen=True, gc=False):
    fwd: Forward | None = None  # why the request went towards the origin
    fwd_status: int = 0
    stored: bool = False
    collapsed: bool = False

    def field(self, ttl: int | None = None, detail: Reason | None = None) -> tuple[bytes, bytes]:
        """It is a hit if it has a `ttl`, and was not forwarded."""
        if self.fwd is None:
            value = b"swrproxy" if ttl is None else b"swrproxy; hit; ttl=%d" % ttl
        else:
            value = b"swrproxy; fwd=" + self.fwd.encode()
            value += b"; fwd-status=%d" % self.fwd_status if self.fwd_status else b""
            value += b"; stored" if self.stored else b""
            value += b"; collapsed" if self.collapsed else b""
            value += b"" if ttl is None else b"; ttl=%d" % ttl
        return b"Cache-Status", value + b"; detail=" + detail.encode() if detail else value


LOCAL = CacheStatus()  # the request was answered here
PARTIAL = CacheStatus("partial")
