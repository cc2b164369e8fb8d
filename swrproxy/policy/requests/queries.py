"""Requests whose body says what they want, and changes nothing: QUERY (RFC 10008), and POST or GET
with a body on a route that says so. Once keyed by its body, such a request is a GET to the cache.
"""

import re
from urllib.parse import unquote_plus

from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests import bypass
from swrproxy.policy.requests.request import Request
from swrproxy.policy.syntax import targets

DESCRIBE_THE_BODY = (b"content-type", b"content-encoding", b"content-language")
_NOT_A_QUERY = re.compile(r"\b(?:mutation|subscription)\b")


def may_be_one(request: Request) -> bool:
    """Whether to read the request's body and look again. Until then it passes."""
    settings = request.route.settings
    if request.passes is Reason.REQUEST_BODY:
        return request.method == b"GET" and settings.post == "cache"
    if request.passes is not Reason.METHOD or not settings.cache:
        return False
    return request.method == b"QUERY" or (request.method == b"POST" and settings.post != "pass")


def stays_one(request: Request) -> bool:
    """Whether a request whose body is a query's changes nothing, given any reason to pass it."""
    if request.passes is Reason.BYPASS_RULE and request.route.settings.post == "cache":
        return not bypass.rule_for_url(request)  # which is how such a route exempts a write
    return request.passes in (None, Reason.BYPASS_RULE, Reason.CLIENT_NO_STORE, Reason.COOKIE)


def url_may_hold_a_mutation(request: Request) -> bool:
    """Some GraphQL servers run one from a GET, though they should not."""
    for name, pair in targets.parameters(request.target.partition(b"?")[2]):
        if name.lower() == "query" and _NOT_A_QUERY.search(unquote_plus(pair.decode("latin-1"))):
            return True
    return False
