"""What can be told from a name: whether it may be a session's, a tracker's, or an application's."""

import re
import tomllib
from functools import cache

from swrproxy.config import presets
from swrproxy.config.build import bare_route
from swrproxy.policy.requests import credentials
from swrproxy.policy.requests.request import Request, Route
from swrproxy.policy.syntax import targets
from swrproxy.policy.syntax.fields import Headers
from swrproxy.policy.syntax.patterns import Patterns

LONGEST_NAME, LONGEST_URL, MOST_NAMES = 64, 200, 16
_SESSION_NAME = re.compile(
    rb"(?i)sid|uid|(?:^|[^a-z])id$|logged|remember|cart|basket|member|admin|state|verif|asp|cf(?:id|t)"
).search
_IS_NAME = re.compile(r"[\w.\[\]-]{1,32}", re.ASCII).fullmatch
_RANDOM = re.compile(rb"[\w%+/=.:|-]{16}").search


def text(name: bytes) -> str:
    return name[:LONGEST_NAME].decode("latin-1")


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


def may_be_a_session(name: bytes, value: bytes) -> bool:
    """By its name, or by a value that is long enough to be hard to guess."""
    is_named = credentials.sounds_like_one(name.lower()) or _SESSION_NAME(name)
    return bool(is_named or _RANDOM(value))


@cache
def site_preset() -> Route:
    """It knows the trackers' cookies and parameters."""
    return Route(bare_route("site"))


@cache
def _signs() -> list[tuple[str, list[Headers], Patterns]]:
    """Each preset, the groups of headers of which any shows it, and its cookies."""
    found = []
    for preset, signs in tomllib.loads(presets.text("signs")).items():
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


def load() -> None:
    """Read the presets now, and not during a request."""
    site_preset()
    _signs()
