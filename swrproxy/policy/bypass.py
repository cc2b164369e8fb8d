"""A route's `bypass` rules. Where origins read a request in several ways, any match counts."""

import re

from swrproxy.policy import cookies, targets
from swrproxy.policy.request import Request

_PARAMETER_NAME = re.compile(rb"(?:^|[&;])([^=&;]+)")
_INDEX = re.compile(rb"(?i)(?:\[|%5b).*")  # PHP and Rails read preview[x] as preview


def matching_rule(request: Request) -> str | None:
    """What makes the request pass, in words that hold a name and never a value."""
    route = request.route
    if route.settings.bypass.cookies:
        for name, _ in cookies.split(request.headers.get(b"cookie", b"")):
            if route.cookies.role(name) is cookies.Role.BYPASS:
                return f"the cookie {name.decode('latin-1')}"
    path, _, query = request.target.partition(b"?")
    if query and route.bypass_query:
        for name in _PARAMETER_NAME.findall(query.replace(b"+", b" ")):
            if name in route.bypass_query or _INDEX.sub(b"", name) in route.bypass_query:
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
