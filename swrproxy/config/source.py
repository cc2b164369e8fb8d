"""Where settings come from: a file, with flags and the environment laid over it."""

import json
import os
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

from swrproxy.config.text import ConfigError, decode, read_bytes

# An override is text. For these settings it is a list, with such members.
_MEMBERS = {"purge_from": r"[^,\s]+", "tls_cert": ".+", "tls_key": ".+"}
_VARIABLE = re.compile(r"\$(\$?)\{([A-Za-z_][A-Za-z0-9_]*)(?::-([^}]*))?\}")


@dataclass(frozen=True, slots=True)
class Document:
    """Settings as they were written. Plain data, so a supervisor can send it to its workers."""

    name: str
    folder: str  # relative file names start here
    text: str
    overrides: dict[str, str]  # by "section.key"; "route.origin" makes the only route
    files: dict[str, bytes] = field(default_factory=dict, repr=False)  # as first read, by path

    @contextmanager
    def as_first_read(self, path: Path) -> Iterator[str]:
        """The name of a file that has what `path` had when the document was first built.

        So a worker can start although a certificate is being replaced. Raises OSError.
        """
        try:
            data = path.read_bytes()
        except OSError:
            if str(path) not in self.files:
                raise
            data = None
        if data is not None and self.files.setdefault(str(path), data) == data:
            yield str(path)
            return
        with _unnamed_file() as copy:
            copy.write(self.files[str(path)])
            copy.seek(0)
            yield f"/dev/fd/{copy.fileno()}"

    def tables(self) -> dict[str, Any]:
        try:
            tables = tomllib.loads(self.text)
        except (ValueError, RecursionError) as error:
            raise ConfigError(f"{self.name}: not valid TOML: {error}{self._hint(error)}") from None
        for name, value in self.overrides.items():
            section, key = name.split(".")
            literal = value.replace("${", "$${")
            if section == "route":
                tables["route"] = [{key: literal.split(",")}]
            elif isinstance(table := tables.setdefault(section, {}), dict):
                member = _MEMBERS.get(key)
                table[key] = re.findall(member, literal) if member else literal
        listen = os.environ.get("SWRPROXY_DEFAULT_LISTEN")
        if listen and isinstance(server := tables.setdefault("server", {}), dict):
            server.setdefault("listen", listen)
        return tables

    def _hint(self, error: Exception) -> str:
        if not (place := re.search(r"line (\d+)", str(error))):
            return ""
        line = self.text.split("\n")[int(place[1]) - 1]
        if re.search("[\u2018\u2019\u201c\u201d]", line):
            return "; use straight quotes, not curly ones"
        if re.search("[\xa0\u200b\ufeff]", line):
            return "; the line holds a no-break space or an invisible character"
        if re.search(r"=\s*[^\s\"'\[{][^\"']*$", line):
            return '; text needs quotes, like ttl = "15s"'
        return ""


@dataclass(frozen=True, slots=True)
class Source:
    path: Path | None = None
    overrides: dict[str, str] = field(default_factory=dict)

    def read(self) -> Document:
        if self.path is None:
            return Document("options", os.getcwd(), "", self.overrides)
        text = decode(read_bytes(self.path), str(self.path), _without_comments)
        return Document(str(self.path), str(self.path.absolute().parent), text, self.overrides)


def _without_comments(text: str) -> str:
    return json.dumps(tomllib.loads(text), ensure_ascii=False, default=str)


def _unnamed_file() -> IO[bytes]:
    """In memory where that is possible, since it may hold a private key."""
    return open(os.memfd_create("pem"), "w+b") if hasattr(os, "memfd_create") else TemporaryFile()


def expand(value: Any) -> Any:
    """Replace `${NAME}` and `${NAME:-fallback}` in every string. `$${NAME}` stays as text."""
    if isinstance(value, list):
        return [expand(item) for item in value]
    if isinstance(value, dict):
        return {key: expand(item) for key, item in value.items()}
    return _VARIABLE.sub(_variable, value) if isinstance(value, str) else value


def _variable(match: re.Match[str]) -> str:
    escaped, name, fallback = match.groups()
    if escaped:
        return match[0][1:]
    if fallback is None and name not in os.environ:
        raise ValueError(f"the environment variable {name} is not set")
    return os.environ.get(name) or fallback or ""
