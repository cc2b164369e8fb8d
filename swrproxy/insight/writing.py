"""Settings as TOML to paste. Names from requests are quoted, so they stay text."""

import json
from typing import Any

from swrproxy.config.settings import RouteSettings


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


def lines(settings: dict[str, Any]) -> str:
    return "".join(f"{name} = {toml(value)}\n" for name, value in settings.items())


def in_route(route: RouteSettings, **settings: Any) -> str:
    place = f"# In the route {toml(route.name)}, in place of any line with the same name:\n"
    return place + lines(settings)
