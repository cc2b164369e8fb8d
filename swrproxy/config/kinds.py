"""The kinds of value a setting can have: how each is parsed, and its JSON Schema."""

import ipaddress
import os
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from swrproxy.config import addresses, outbound, presets, units
from swrproxy.config.text import is_visible

_TOKEN = re.compile(r"[!#$%&'*+.^_`|~0-9A-Za-z-]+")
_FRAMING_HEADERS = {"connection", "content-length", "transfer-encoding", "upgrade", "expect"}
_NOT_AN_IDENTITY = (
    r".*\*.*|host|via|forwarded|x-forwarded-(for|host|proto)|(set-)?cookie|range|if-.*|content-.*|"
    r"accept-encoding|keep-alive|te|trailer|proxy-.*"
)
_BODY_HEADERS = {"content-encoding", "content-range", "keep-alive", "te", "trailer"}


@dataclass(frozen=True, slots=True)
class Kind:
    parse: Callable[[Any], Any]  # raises ValueError with the words for the user
    schema: dict[str, Any]


def _text(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError(f"must be text in quotes, not {_describe(value)}")
    if not value.strip():
        raise ValueError("must not be empty")
    if not is_visible(value.strip()):
        raise ValueError("must not hold control or invisible characters")
    return value.strip()


def _secret(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError("must be text in quotes")
    return _text(value)


def _describe(value: object) -> str:
    if isinstance(value, dict | list):
        return "a table" if isinstance(value, dict) else "a list"
    return repr(value) if isinstance(value, str) else str(value).lower()


def text(parse: Callable[[str], object] = str) -> Kind:
    return Kind(lambda value: parse(_text(value)), {"type": "string"})


def matching(pattern: str | re.Pattern[str], words: str) -> Kind:
    def parse(value: str) -> str:
        if not re.fullmatch(pattern, value):
            raise ValueError(f"{value!r} must be {words}")
        return value

    return text(parse)


def choice(*options: str) -> Kind:
    def parse(value: object) -> str:
        if (word := str(value).strip().lower()) not in options:
            raise ValueError(
                f"must be one of {', '.join(map(repr, options))}, not {_describe(value)}"
            )
        return word

    return Kind(parse, {"enum": list(options)})


def several(kind: Kind, *, least: int = 0) -> Kind:
    """A list. One value by itself counts as a list of one."""

    def parse(value: object) -> tuple[object, ...]:
        values = value if isinstance(value, list) else [value]
        if len(values) < least:
            raise ValueError("must not be empty")
        return tuple(map(kind.parse, values))

    return Kind(parse, {"anyOf": [kind.schema, {"type": "array", "items": kind.schema}]})


def table(key: Callable[[str], object], kind: Kind) -> Kind:
    def parse(value: object) -> dict[object, object]:
        if not isinstance(value, dict):
            raise ValueError("must be a table, like { name = value }")
        return {key(name): kind.parse(item) for name, item in value.items()}

    return Kind(parse, {"type": "object", "additionalProperties": kind.schema})


def _amount(parse: Callable[[object], float], least: float = 0, words: str = "") -> Kind:
    def checked(value: object) -> float:
        if (amount := parse(value)) < least:
            raise ValueError(f"must be at least {words}")
        return amount

    return Kind(checked, {"type": ["string", "number"]})


def _flag(value: object) -> bool:
    if (word := str(value).strip().lower()) not in ("true", "false"):
        raise ValueError(f"must be true or false, not {_describe(value)}")
    return word == "true"


def _count(value: object, most: int) -> int:
    digits = str(value).strip()
    if not (re.fullmatch("[0-9]{1,9}", digits) and 1 <= int(digits) <= most):
        raise ValueError(f"must be a whole number from 1 to {most}, not {_describe(value)}")
    return int(digits)


def _workers(value: object) -> int:
    if str(value).strip().lower() != "auto":
        return _count(value, 256)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    try:
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
    except (OSError, ValueError):
        return cores or 1
    return max(1, min(cores or 1, -(-quota // period)))


def _listen(value: object) -> addresses.Address:
    return addresses.address(str(value) if type(value) is int else _text(value))


def _admin_listen(value: object) -> addresses.Address | None:
    return None if str(value).strip().lower() == "off" else _listen(value)


def _route_path(value: str) -> str:
    segments = unquote(value).rstrip("/").split("/")[1:]
    if not value.startswith("/") or re.search(r"[?#*;\\]", value) or {"", ".", ".."} & {*segments}:
        raise ValueError(f'{value!r} must be a plain path prefix, like "/reports"')
    return addresses.encode_target(value).rstrip("/") or "/"


def _route_host(value: str) -> str:
    if re.fullmatch(r"[^:]*:[0-9]+|.*/.*", value):
        raise ValueError(f"{value!r} must be a host name alone, with no scheme, port or path")
    wildcard = "*." if value.startswith("*.") else ""
    return wildcard + addresses.host_name(value.removeprefix(wildcard))


def _warm_url(value: str) -> addresses.Url:
    if value.startswith("/"):
        raise ValueError(f"{value!r} needs the scheme and host that clients ask for it by")
    return addresses.url(value)


def _endpoint(value: str) -> addresses.Url:
    return addresses.origin(value) if value.lower().startswith("unix:") else addresses.url(value)


def _status(name: str) -> int:
    if not re.fullmatch("[2-5][0-9][0-9]", name) or name in ("206", "304"):
        raise ValueError(f"{name!r} is not a status that can be stored")
    return int(name)


def _header_name(name: str) -> str:
    if not _TOKEN.fullmatch(name) or name.lower() in _FRAMING_HEADERS:
        raise ValueError(f"{name!r} is not a header name that can be used here")
    return name.lower()


def _sent_header_name(name: str) -> str:
    if name.lower() in _FRAMING_HEADERS | _BODY_HEADERS:
        raise ValueError(f"{name!r} tells the client how to read the body, so it cannot be changed")
    if "*" in name:
        raise ValueError(f"{name!r} must be one header's whole name")
    _header_name(name)
    return name


def _value_or_false(value: object) -> str | None:
    if value is True:
        raise ValueError("a header takes text in quotes, or false to remove it")
    return None if value is False else _text(value)


def _harmless_name(name: str) -> str:
    if name.lower() in ("cookie", "authorization"):
        raise ValueError(f"{name} is always a credential; see ignore_cookies and key")
    return _header_name(name)


def _varied_name(name: str) -> str:
    if name.lower() in ("cookie", "authorization"):
        way = "cookies = [NAMES]" if name.lower() == "cookie" else f'headers = ["{name}"]'
        raise ValueError(f"{name} is a credential; for a copy for each, set key = {{ {way} }}")
    if "*" in name:
        raise ValueError(f"{name!r} must be one header's whole name; key.headers takes patterns")
    if name.lower() in ("host", "forwarded", "x-real-ip") or name.lower().startswith(
        "x-forwarded-"
    ):
        raise ValueError(f"the proxy writes {name} itself; see trusted_proxies")
    return _header_name(name)


def _identity_name(name: str) -> str:
    if re.fullmatch(_NOT_AN_IDENTITY, name.lower()):
        raise ValueError(f"{name!r} cannot say who a client is; name a header like X-Tenant")
    return _header_name(name)


def _pattern(words: str, never: str, start: tuple[str, ...] = ("",)) -> Kind:
    """A list of names or paths with `*` in them. `never` finds what none of them can hold."""

    def parse(value: str) -> str:
        if not value.startswith(start) or re.search(never, value):
            raise ValueError(f"{value!r} could never match: it must be {words}; * is the wildcard")
        return value

    return several(text(parse))


def _accept_status(value: object) -> int:
    return int(choice("202", "503").parse(value))


def _moment(value: str) -> str:
    from swrproxy.config import schedule

    return schedule.cron_line(value)


def _zone(value: str) -> str:
    if value == "UTC":
        return value
    from swrproxy.config import schedule

    return schedule.zone_name(value)


DURATION = _amount(units.duration)
TIMEOUT = _amount(units.duration, 0.001, "1ms")
SIZE = _amount(units.size, 1, "1 byte")
CAPACITY = _amount(units.size, 64 * 1024, "64KiB")
DISK_SIZE = _amount(units.size, 32 * 2**20, "32MiB")
FLAG = Kind(_flag, {"type": "boolean"})
CONCURRENCY = Kind(lambda value: _count(value, 1024), {"type": "integer", "minimum": 1})
WORKERS = Kind(_workers, {"anyOf": [{"type": "integer", "minimum": 1}, {"const": "auto"}]})
LISTEN = Kind(_listen, {"type": ["string", "integer"]})
ADMIN_LISTEN = Kind(_admin_listen, LISTEN.schema)
NETWORKS = several(text(lambda value: ipaddress.ip_network(value, strict=False)))
FILE = text(Path)
FILES = several(FILE)
RATE = Kind(units.rate, {"type": "string"})
MOMENTS = several(text(_moment))
ZONE = text(_zone)
NAME = text(lambda value: unicodedata.normalize("NFC", value))
NAMESPACE = matching("[A-Za-z0-9_.:-]{1,64}", "up to 64 letters, digits and _ . : -")
STORE = text(addresses.store)
ORIGINS = several(text(addresses.origin), least=1)
KEYED_ORIGINS = several(text(addresses.origin))
PUBLIC_URL = text(_warm_url)
URLS = several(PUBLIC_URL)
ENDPOINT = text(_endpoint)
PATH = text(_route_path)
HOST = text(_route_host)
SERVER_NAME = text(addresses.host_name)
FORWARD_PROXY = text(outbound.forward_proxies)
HEADER_NAMES = several(text(_header_name))
HEADERS = table(_header_name, text())
OWN_HEADER = text(_header_name)
SECRET = Kind(_secret, {"type": "string"})
URL = text(addresses.url)
VARIED_NAMES = several(text(_varied_name))
LANGUAGES = several(
    matching(r"[A-Za-z]{2,8}(-[A-Za-z0-9]{1,8})*", 'one language tag, like "en" or "pt-BR"')
)
IDENTITY_NAMES = several(text(_identity_name))
HARMLESS_NAMES = several(text(_harmless_name))
SENT_HEADERS = table(_sent_header_name, Kind(_value_or_false, {"type": ["string", "boolean"]}))
KEYED_COOKIES = several(matching(_TOKEN, "a cookie's name"))
_EXPRESSION = r"^\^|\$$|\\"
COOKIE_NAMES = _pattern("a cookie's name alone", rf"[\s=;,?]|{_EXPRESSION}")
PARAMETER_NAMES = _pattern(
    'one parameter, like "preview" or "do=login"', rf"^=|[&#?]|{_EXPRESSION}"
)
PARAMETERS = several(matching(r"[^=&#?]+=[^&#]*", 'a name and a value, like "action=heartbeat"'))
PATHS = _pattern('a path with no query, like "/admin/*"', rf"[?#]|{_EXPRESSION}", ("/", "*"))
SUFFIXES = _pattern('the end of a path, like ".css"', rf"[?#,|\s]|{_EXPRESSION}")
ACCEPT_STATUS = Kind(_accept_status, {"enum": [202, 503]})
PRESET = choice(*presets.NAMES)
STATUS_TIMES = table(_status, DURATION)
