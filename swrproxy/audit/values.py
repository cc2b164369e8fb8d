"""Other values to try for a cookie or a parameter.

Nonsense proves little: a site that does not know a value falls back to its default, and so looks as
if it took no notice. A value counts as well tried only if a real alternative was among them.
"""

import re
from collections.abc import Iterable

_FAMILIES = [
    line.split()
    for line in (
        *("usd eur gbp jpy", "en de fr es", "en-us de-de fr-fr", "en_us de_de fr_fr", "us de gb"),
        *("true false", "yes no", "on off", "light dark auto", "asc desc", "grid list table"),
        *("accepted rejected", "desktop mobile", "a b", "metric imperial", "json xml csv html"),
    )
]
_NUMBER = re.compile(r"[0-9]{1,18}")
_IDENTIFIER = re.compile(r"(?=.*[0-9]).{8}|.{16}")
_MOST = 4


def is_identifier(value: str) -> bool:
    """Too long to be one of a few choices."""
    return bool(_IDENTIFIER.match(value))


def others(seen: Iterable[str]) -> tuple[list[str], bool]:
    """The values to try, the first seen among them; and whether they make a fair trial."""
    first, *rest = dict.fromkeys(seen)
    made = [word for family in _FAMILIES if first.lower() in family for word in family]
    made = [_spelled_like(first, word) for word in made if word != first.lower()]
    if number := _NUMBER.search(first):
        around = int(number[0]) + 1, 0 if number[0] == "1" else 1
        made += [f"{first[: number.start()]}{n}{first[number.end() :]}" for n in around]
    if is_identifier(first):
        rest, made = rest[:1], made[:1] or [first[::-1]]
    is_fair = bool(made or rest) and len(rest) <= 2 * _MOST
    tried = [first, *rest[: 2 * _MOST], *(made[:_MOST] or ["swrproxy"])]
    return list(dict.fromkeys(tried)), is_fair


def _spelled_like(model: str, word: str) -> str:
    pairs = zip(word, model.ljust(len(word), model[-1]), strict=False)
    return "".join(letter.upper() if like.isupper() else letter for letter, like in pairs)
