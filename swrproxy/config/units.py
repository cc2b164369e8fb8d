"""Durations and sizes, as people write them."""

import re
from dataclasses import dataclass

_SECONDS = {
    name: seconds
    for seconds, names in (
        (0.001, "ms msec millisecond milliseconds"),
        (1, "s sec secs second seconds"),
        (60, "m min mins minute minutes"),
        (3600, "h hr hrs hour hours"),
        (86400, "d day days"),
        (604800, "w week weeks"),
    )
    for name in names.split()
}
_BYTES = {"": 1, "b": 1, "byte": 1, "bytes": 1} | {
    letter + suffix: base**power
    for power, letter in enumerate("kmgt", 1)
    for suffix, base in (("b", 1000), ("ib", 1024), ("i", 1024))
}
_NUMBER = r"(?:[0-9]{1,18}(?:\.[0-9]{1,9})?|\.[0-9]{1,9})"
_TERM = re.compile(rf"({_NUMBER})\s*([a-z]*)\s*")
_LONGEST = 2**31
_LARGEST = 2**50


@dataclass(frozen=True, slots=True)
class Rate:
    count: int
    seconds: float

    def __str__(self) -> str:
        return f"{self.count}/{written(self.seconds).removeprefix('1')}"


def rate(value: object) -> Rate:
    """From text such as "10/s" or "1000 / hour"."""
    parts = re.fullmatch(r"([0-9]{1,9})\s*/\s*([a-z]+)", str(value).strip().lower())
    if parts is None or not 1 <= _SECONDS.get(parts[2], 0) <= 86400 or not int(parts[1]):
        raise ValueError(
            f'{value!r} is not a rate; write it like "10/s", "60/m", "500/h" or "9000/d"'
        )
    return Rate(int(parts[1]), _SECONDS[parts[2]])


def duration(value: object) -> float:
    """Seconds, from a number or from text such as "500ms", "1h30m" or "2 minutes"."""
    terms = _terms(value)
    if len(terms) == 1 and not terms[0][1]:
        terms = [(terms[0][0], "s")]
    if not terms or any(unit not in _SECONDS for _, unit in terms):
        raise ValueError(f'{value!r} is not a duration; write it like "500ms", "15s" or "1h30m"')
    seconds = sum(number * _SECONDS[unit] for number, unit in terms)
    if seconds > _LONGEST:
        raise ValueError(f"{value!r} is longer than 68 years")
    return seconds


def written(seconds: float) -> str:
    """A duration in the largest unit that divides it."""
    unit = next((unit for unit in "dhm" if seconds and not seconds % _SECONDS[unit]), "s")
    return f"{seconds / _SECONDS[unit]:.10g}{unit}"


def spoken(seconds: float) -> str:
    """About this long, in at most two units: "365 d", "1 h 30 min", "2.5 s"."""
    if seconds < 100:
        return f"{round(seconds, 1):g} s"
    left, parts = round(seconds), list[str]()
    for unit in ("d", "h", "min", "s"):
        count, left = divmod(left, int(_SECONDS[unit]))
        if count or parts:
            parts.append(f"{count} {unit}" if count else "")
    return " ".join(parts[:2]).strip()


def size(value: object) -> int:
    """Bytes, from a number or from text such as "256MiB" or "1 GB"."""
    terms = _terms(value)
    if len(terms) != 1 or terms[0][1] not in _BYTES:
        raise ValueError(f'{value!r} is not a size; write it like "256MiB" or "1GB"')
    count = int(terms[0][0] * _BYTES[terms[0][1]])
    if count > _LARGEST:
        raise ValueError(f"{value!r} is larger than 1024 TiB")
    return count


def _terms(value: object) -> list[tuple[float, str]]:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return [(float(value), "")] if 0 <= value < 2**63 else []
    if not isinstance(value, str):
        return []
    text, at, terms = value.strip().lower(), 0, []
    while at < len(text):
        if not (term := _TERM.match(text, at)):
            return []
        terms.append((float(term[1]), term[2]))
        at = term.end()
    return terms
