"""A route's last changes to a reply. They do not change what is stored, or for how long."""

import re
from functools import lru_cache

from swrproxy.policy.entry import pack_head, unpack_head
from swrproxy.policy.messages.replies import Reply, cap_lifetime
from swrproxy.policy.reasons import Outcome, Reason
from swrproxy.policy.requests.request import Request
from swrproxy.policy.syntax.fields import Fields, Headers, combine, without

_LIFETIMES = (b"cache-control", b"cdn-cache-control", b"surrogate-control", b"expires")
_IS_NOT_TO_KEEP = re.compile(rb"(?i)private|no-store|no-cache").search
_FOR_SHARED_CACHES = re.compile(rb'(?i),\s*(?:public|private|s-maxage)\b(?:="[^"]*")?[^,]*')
_ONLY_FOR_SHARED_CACHES = (
    b"cdn-cache-control",
    b"surrogate-control",
    b"edge-control",
    b"x-accel-expires",
)
_LONGEST_REMEMBERED = 1024  # of the stored heads whose private form is kept
_FOR_ONE = (Reason.BYPASS_RULE, Reason.SIGNED, Reason.SIGNED_IN_CONNECTION)
# The route's lifetime for a script must not go to its 404, or to a redirect to the sign-in page.
_LASTING = frozenset((*range(200, 300), 301, 304, 308))


def apply(request: Request, reply: Reply) -> Reply:
    if request.route.settings.response_headers:
        _set_headers(request, reply)
    if request.route.has_auth and 0 < len(reply.stored) < _LONGEST_REMEMBERED:
        reply.stored = _private_head(reply.stored)
    elif request.route.has_auth:
        reply.fields = _private(reply.all_fields())
    return reply


@lru_cache(maxsize=4096)
def _private_head(head: bytes) -> bytes:
    phrase, fields = unpack_head(head)
    return pack_head(int(head[9:12]), phrase, _private(fields))


def _private(given: Fields) -> Fields:
    """A cache in front of this one would not make the route's `auth` check."""
    fields, said = [], [b"private"]
    for field in given:
        if (name := field[0].lower()) == b"cache-control":
            said += filter(None, [_FOR_SHARED_CACHES.sub(b"", b"," + field[1]).strip(b", ")])
        elif not name.endswith(_ONLY_FOR_SHARED_CACHES):
            fields.append(field)
    return [*fields, (b"Cache-Control", b", ".join(said))]


def _set_headers(request: Request, reply: Reply) -> None:
    headers = combine(reply.all_fields())
    needed = _needed_in_a_lifetime(request, reply, headers)
    for text, setting in request.route.settings.response_headers.items():
        name, value = text.encode(), (setting or "").encode()
        if name.lower() in _LIFETIMES and not any(word in value.lower() for word in needed):
            continue
        if name.lower() == b"vary":
            name, value = b"Vary", _vary(value, headers.get(b"vary", b""))
        reply.fields = without(reply.fields, (name.lower(),)) + ([(name, value)] if value else [])
    cap_lifetime(request, reply)


def _needed_in_a_lifetime(request: Request, reply: Reply, headers: Headers) -> tuple[bytes, ...]:
    """One of these words. A cache further on knows nothing of our key, or why a request passed."""
    if (
        reply.reason.outcome is Outcome.ERROR
        or reply.status not in _LASTING
        or b"set-cookie" in headers
        or _IS_NOT_TO_KEEP(headers.get(b"cache-control", b""))
    ):
        return (b"no-store",)
    route = request.route
    is_own = reply.reason.outcome is Outcome.PASS and (
        request.passes in _FOR_ONE
        or request.credentials
        or request.sent_cookie is not None
        or any(map(route.is_credential, request.headers))
    )
    keyed = route.key_headers + request.also_keyed
    if is_own or route.cookies.keyed or any(map(route.is_credential, keyed)):
        return b"no-store", b"private"
    return (b"",)


def _vary(setting: bytes, own: bytes) -> bytes:
    """It is added to, since a cache further on would otherwise mix up the variants.

    Removing it leaves Accept-Encoding, without which a client may get bytes that it cannot read.
    """
    kept = [n for n in own.split(b",") if setting or n.strip().lower() == b"accept-encoding"]
    names = {name.strip().lower(): name.strip() for name in setting.split(b",") + kept}
    return b", ".join(filter(None, names.values()))
