"""Settings as TOML to paste. Names from requests are quoted, so they stay text."""

import json
from dataclasses import fields, is_dataclass
from typing import Any

from swrproxy.config import kinds
from swrproxy.config.build import bare_route
from swrproxy.config.settings import ROUTE_ONLY, RouteSettings

_SECRET = ("origin_headers",)


def toml(value: Any) -> str:
    if isinstance(value, dict):
        return (
            "{ " + ", ".join(f"{_key(name)} = {toml(item)}" for name, item in value.items()) + " }"
        )
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml, value)) + "]"
    if value is None or isinstance(value, bool):  # None is a response header to remove
        return "true" if value else "false"
    if isinstance(value, int | float):
        return str(int(value) if value == int(value) else value)
    return json.dumps(str(value).replace("${", "$${"))


def _key(name: object) -> str:
    return str(name) if str(name).replace("_", "").replace("-", "").isalnum() else toml(name)


def own_settings(route: RouteSettings) -> dict[str, Any]:
    """Those that differ from what its preset, or the defaults, would give."""
    differing: dict[str, Any] = _difference(route, bare_route(route.preset))
    return ({"preset": route.preset} if route.preset else {}) | differing


def _difference(value: Any, usual: Any) -> Any:
    if is_dataclass(value):
        pairs = ((f.name, getattr(value, f.name), getattr(usual, f.name)) for f in fields(value))
        return {name: _difference(own, other) for name, own, other in pairs if own != other}
    return (
        [item for item in value if item not in (usual or ())] if isinstance(value, tuple) else value
    )


def lines(settings: dict[str, Any]) -> str:
    return "".join(f"{name} = {toml(value)}\n" for name, value in settings.items())


def in_route(route: RouteSettings, **settings: Any) -> str:
    place = f"# In the route {toml(route.name)}, in place of any line with the same name:\n"
    return place + lines(settings)


def new_route(parent: RouteSettings, path: str, **settings: Any) -> str:
    """A route for a path that is like its parent in all else. Raises ValueError."""
    place: dict[str, Any] = {"path": path}
    if parent.strip_prefix:  # a longer prefix would be stripped too
        place = {
            "path": parent.path,
            "suffix": kinds.SUFFIXES.parse(path.removeprefix(parent.path.rstrip("/"))),
        }
    return _route_like(parent, place, settings)


def _route_like(parent: RouteSettings, place: dict[str, Any], settings: dict[str, Any]) -> str:
    own = own_settings(parent)
    kept = {name: value for name, value in own.items() if name not in (*ROUTE_ONLY, *_SECRET)}
    if len(kept["origin"]) == 1:
        kept["origin"] = kept["origin"][0]
    text = "# At the end of the file:\n[[route]]\n" + lines(place | kept | settings)
    return text + "".join(
        f"# Also copy {name} from {toml(parent.name)}.\n" for name in _SECRET if name in own
    )
