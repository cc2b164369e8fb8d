"""The JSON Schema of the configuration file, for editors."""

from dataclasses import fields
from typing import Any

from swrproxy.config.kinds import Kind
from swrproxy.config.settings import ROUTE_ONLY, SECTIONS, RouteSettings

_VARIABLE = {"type": "string", "pattern": r"\$\{"}


def schema() -> dict[str, Any]:
    route = _table(RouteSettings)["properties"]

    def route_table(*left_out: str) -> dict[str, Any]:
        return _object(
            {name: {"$ref": f"#/definitions/{name}"} for name in route if name not in left_out}
        )

    sections = {name: _table(section) for name, section in SECTIONS.items()} | {
        "defaults": route_table(*ROUTE_ONLY),
        "region": {"type": "object", "additionalProperties": route_table(*ROUTE_ONLY, "region")},
        "route": {"type": "array", "minItems": 1, "items": route_table()},
    }
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "swrproxy configuration",
        **_object(sections),
        "required": ["route"],
        "definitions": route,
    }


def _table(section: type) -> dict[str, Any]:
    properties = {}
    for field in fields(section):
        kind, default = field.metadata["kind"], field.metadata["default"]
        shape = kind.schema if isinstance(kind, Kind) else _table(kind)
        if "enum" in shape or shape.get("type") in ("boolean", "integer") or "anyOf" in shape:
            shape = {"anyOf": [shape, _VARIABLE]}
        properties[field.name] = {"description": field.metadata["words"], **shape}
        if default is not None:
            properties[field.name]["default"] = default
    return _object(properties)


def _object(properties: dict[str, Any]) -> dict[str, Any]:
    return {"type": "object", "additionalProperties": False, "properties": properties}
