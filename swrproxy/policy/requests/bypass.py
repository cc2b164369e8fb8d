"""A route's `bypass` rules. Where origins read a request in several ways, any match counts."""

import re

from swrproxy import limits
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests import cookies
from swrproxy.policy.requests.request import Request
from swrproxy.policy.syntax import targets

_PARAMETER = re.compile(rb"(?:^|[&;])([^=&;]+)=?([^&;]*)")
_INDEX = re.compile(rb"(?i)(?:\[|%5b).*")  # PHP and Rails read preview[x] as preview


def matching_rule(request: Request) -> str | None:
    """What makes the request pass, in words that hold a name and never a value."""
    route = request.route
    if route.settings.bypass.cookies:
        if cookies.are_too_many(request.headers):
            return "the number of its cookies"
        for name, _ in cookies.split(request.headers.get(b"cookie", b"")):
            if route.cookies.role(name) is cookies.Role.BYPASS:
                return f"the cookie {name.decode('latin-1')}"
    return rule_for_url(request)


def keeps_cookies(request: Request) -> bool:
    """On a route that strips them: a bypassed request does, and a write that may be a sign-in."""
    is_write = request.passes is Reason.METHOD and bool(request.route.settings.bypass.cookies)
    return is_write or matching_rule(request) is not None


def rule_for_url(request: Request) -> str | None:
    route = request.route
    path, _, query = request.target.partition(b"?")
    if query and route.bypass_query:
        pairs = _PARAMETER.findall(query.replace(b"+", b" "))
        if len(pairs) > limits.EXAMINED_NAMES:
            return "the number of its parameters"
        for name, value in pairs:
            if (
                name in route.bypass_query
                or _INDEX.sub(b"", name) in route.bypass_query
                or name + b"=" + value in route.bypass_pairs
            ):
                return f"the parameter {name.decode('latin-1')}"
    if route.bypass_paths:
        if path in route.bypass_paths:
            return "its path"
        is_plain = not targets.OPEN_TO_READINGS.search(path)
        if (
            not is_plain
            and b"/".join((b"", *targets.loosest_reading(path)[0])) in route.bypass_paths
        ):
            return "its path"
    return None
