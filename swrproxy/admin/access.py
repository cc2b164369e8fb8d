"""Who may use the admin listener."""

import hmac
import re

from aiohttp import web

from swrproxy.config import addresses
from swrproxy.policy.reasons import RefusedError

_HEALTH = ("/healthz", "/readyz")


def check(request: web.Request, token: str | None, on_loopback: bool) -> None:
    """Raises RefusedError."""
    if request.path in _HEALTH:
        return
    if _comes_from_another_site(request):
        raise RefusedError(403, "Pages on other sites may not use the admin listener.")
    if token:
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        offered = given.strip().encode("utf-8", "surrogateescape")
        if scheme.lower() != "bearer" or not hmac.compare_digest(offered, token.encode()):
            raise RefusedError(401, "This needs the admin token, as Authorization: Bearer TOKEN.")
    elif not on_loopback:
        if request.path != "/metrics":
            raise RefusedError(403, "Off loopback, this needs a token: set token in [admin].")
    elif not _names_loopback(request.headers.get("Host", "localhost")):
        # Any site can point a name of its own at 127.0.0.1, and would then be the same origin.
        raise RefusedError(403, "Without a token, use localhost or a loopback address as the host.")


def _comes_from_another_site(request: web.Request) -> bool:
    headers = request.headers
    if (site := headers.get("Sec-Fetch-Site")) is not None:
        follows_link = request.path == "/" and headers.get("Sec-Fetch-Dest") == "document"
        return site not in ("same-origin", "none") and not follows_link
    origin = headers.get("Origin")
    return origin is not None and re.sub("^https?://", "", origin) != headers.get("Host")


def _names_loopback(host: str) -> bool:
    try:
        return addresses.address(host, 80).is_loopback
    except ValueError:
        return False
