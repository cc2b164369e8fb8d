"""The one place that turns a file a person saved into text."""

import codecs
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LARGEST = 64 * 1024 * 1024


class ConfigError(Exception):
    """Input that cannot be used. Each argument is one line for the person who wrote it."""

    def __str__(self) -> str:
        return "\n".join(self.args)


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST + 1)
    except OSError as error:
        raise ConfigError(f"{path}: cannot read it: {error.strerror}") from None
    if len(data) > _LARGEST:
        raise ConfigError(f"{path}: is larger than 64 MiB")
    return data


def decode(data: bytes, name: str) -> str:
    """Decode what the bytes mark themselves as. Code pages are never guessed."""
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise ConfigError(
            f"{name}: line {line}: byte 0x{data[error.start]:02X} is not {encoding.upper()} "
            "(a code page such as Windows-1252?); save the file as UTF-8"
        ) from None
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def is_visible(text: str) -> bool:
    """Joiners are let through: Persian and emoji need them."""
    return text.translate({0xA0: " ", 0x200C: None, 0x200D: None}).isprintable()


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # These files start with an ASCII character, so a zero byte beside it can only be UTF-16.
    if data[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if data[:1] == b"\0" else "utf-8"
