"""What can be told from a name: whether it may be a session's, a tracker's, or an application's."""

import re
import tomllib
from functools import cache
from importlib.resources import files

from swrproxy.config.build import bare_route
from swrproxy.policy.requests import credentials
from swrproxy.policy.requests.request import Route
from swrproxy.policy.syntax.fields import Headers
from swrproxy.policy.syntax.patterns import Patterns

_SESSION_NAME = re.compile(
    rb"(?i)sid|uid|(?:^|[^a-z])id$|logged|remember|cart|basket|member|admin|state|verif|asp|cf(?:id|t)"
).search


def may_be_a_session(name: str) -> bool:
    return bool(credentials.sounds_like_one(name.lower().encode()) or _SESSION_NAME(name.encode()))


@cache
def site_preset() -> Route:
    """It knows the trackers' cookies and parameters."""
    return Route(bare_route("site"))


@cache
def _signs() -> list[tuple[str, list[Headers], Patterns]]:
    """Each preset, the groups of headers of which any shows it, and its cookies."""
    found = []
    text = files("swrproxy.audit").joinpath("signs.toml").read_text("utf-8")
    for preset, signs in tomllib.loads(text).items():
        groups = [*({n: part} for n, part in signs["headers"].items()), signs.get("together")]
        as_sent = [{n.encode(): part.encode() for n, part in g.items()} for g in groups if g]
        found.append((preset, as_sent, Patterns(signs["cookies"])))
    return found


def preset_for(headers: Headers, cookies: list[bytes]) -> str | None:
    for preset, groups, patterns in _signs():
        for group in groups:
            if group.keys() <= headers.keys() and all(group[n] in headers[n] for n in group):
                return preset
        if cookies and any(cookie in patterns for cookie in cookies):
            return preset
    return None
