"""A request's URL as a summary may keep it: short, and with no values."""

import re

from swrproxy.policy.requests.request import Request
from swrproxy.policy.syntax import targets

LONGEST_URL, MOST_NAMES = 200, 16
_IS_NAME = re.compile(r"[\w.\[\]-]{1,32}", re.ASCII).fullmatch


def url(request: Request) -> str:
    """With the names of its parameters, and none of their values."""
    query = request.key_target.partition(b"?")[2]
    listed = dict.fromkeys(name + "=" for name, _ in parameters(query))
    place = (request.scheme + b"://" + request.authority).decode("latin-1") + path(request)
    return (place + ("?" + "&".join(listed) if query else ""))[:LONGEST_URL]


def path(request: Request) -> str:
    return request.target.partition(b"?")[0].partition(b";")[0][:LONGEST_URL].decode("latin-1")


def parameters(query: bytes) -> list[tuple[str, bytes]]:
    """The first few names and values. What may be a bare token, such as Base64, is left out."""
    pairs = targets.parameters(query[: 8 * LONGEST_URL])[: MOST_NAMES + 1] if query else []
    valued = ((name, pair.partition(b"=")[2]) for name, pair in pairs)
    return [(name, value) for name, value in valued if _IS_NAME(name) and value.strip(b"=")]
