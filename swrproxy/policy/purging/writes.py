"""Which requests are writes, and which URLs a write outdates (RFC 9111 §4.4)."""

from swrproxy import limits
from swrproxy.policy.messages.forwarding import is_safe
from swrproxy.policy.requests.locations import LOCATIONS, target_on_this_host
from swrproxy.policy.requests.request import Request
from swrproxy.policy.syntax.fields import Headers

_FORM = b"application/x-www-form-urlencoded"


def is_no_write(request: Request, body: bytes) -> bool:
    """Whether the route's `not_writes` names the request. `body` is empty unless it is small."""
    route, (path, _, query) = request.route, request.target.partition(b"?")
    if path in route.unwritten_paths:
        return True
    is_form = request.headers.get(b"content-type", b"").lower().startswith(_FORM)
    pairs = (query + b"&" + body if is_form else query).split(b"&", limits.EXAMINED_NAMES)
    return any(pair in route.unwritten_parameters for pair in pairs[: limits.EXAMINED_NAMES])


def changed_targets(request: Request, status: int, headers: Headers) -> list[bytes]:
    """The targets on this host that an answer to an unsafe method invalidates (RFC 9111 §4.4)."""
    if is_safe(request) or status >= 400:
        return []
    named = [target_on_this_host(request, headers[name]) for name in headers.keys() & LOCATIONS]
    path, has_query, _ = request.target.partition(b"?")
    if has_query:  # it may only name the action, as in /guestbook?/add, of a form on that page
        page = target_on_this_host(request, request.headers.get(b"referer", path))
        named += (path, page if page and page.partition(b"?")[0] == path else None)
    return list(dict.fromkeys((request.target, *filter(None, named))))
