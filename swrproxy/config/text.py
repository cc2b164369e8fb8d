"""The one place that turns a file a person saved into text."""

import codecs
import re
from bisect import bisect_left
from collections.abc import Callable
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")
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


def decode(data: bytes, name: str, meaning: Callable[[str], str] = str) -> str:
    """Decode what the bytes mark themselves as. Code pages are never guessed.

    A byte that is not UTF-8 is let through only if `meaning`, which leaves out comments, drops it.
    """
    encoding = _encoding(data)
    try:
        return _tidied(data.decode(encoding))
    except UnicodeDecodeError as error:
        byte, line = (
            data[error.start],
            _tidied(data[: error.start].decode(encoding)).count("\n") + 1,
        )
    if encoding == "utf-8":
        text = _tidied(data.decode(encoding, "surrogateescape"))
        if (left := _first_that_matters(text, meaning)) is None:
            return _UNDECODED.sub("\ufffd", text)
        byte, line = ord(text[left]) - 0xDC00, text.count("\n", 0, left) + 1
    raise ConfigError(
        f"{name}: line {line}: byte 0x{byte:02X} is not {encoding.upper()} "
        "(a code page such as Windows-1252?); save the file as UTF-8"
    )


def _first_that_matters(text: str, meaning: Callable[[str], str]) -> int | None:
    """The place of the first undecoded byte that is not in a comment."""
    places = [found.start() for found in _UNDECODED.finditer(text)]

    def matters_up_to(place: int) -> bool:
        kept = text[: place + 1] + _UNDECODED.sub("?", text[place + 1 :])
        try:
            return bool(_UNDECODED.search(meaning(kept)))
        except (ValueError, RecursionError):
            return True

    first = bisect_left(places, True, key=matters_up_to)
    return places[first] if first < len(places) else None


def _tidied(text: str) -> str:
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
