"""Tells what a page changes by itself from what a request changed in it.

An answer is a bag of tokens, and their order. A *firm* difference is in every answer to one request
and in none to the other. Times and nonces are never firm, so long as the two requests take turns.
Blocks that rotate are words, and words are held to more: each must be seen to come and go for both.
"""

import re
import sys
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import Enum
from functools import lru_cache, reduce
from hashlib import blake2b
from operator import and_, or_
from typing import Any

from swrproxy.policy.storage.answers import Answer

# The 3 of "3.14ms" is no token, or it could be firm.
_TOKEN = re.compile(r"\d+\.\d+\w*|[\w+/=-]+|\S")
_MARKUP = re.compile(r"(?is)<(script|style)\b.*?(?:</\1|$)|<[^<>]*>|&\w+;")
_OPAQUE = re.compile(r"\d|.{20}")
_COMPARED = (
    *(b"location", b"content-type", b"content-language", b"content-disposition"),
    *(b"access-control-allow-origin", b"access-control-allow-credentials"),
)
_AS_LETTERS = str.maketrans("0123456789", "ghijklmnop")
_RECENT = 8
MOST_ANSWERS = 14  # to a changed request, before it is given up as unclear


class Verdict(Enum):
    SAME = "same"
    DIFFERENT = "different"
    UNCLEAR = "unclear"


class Sample:
    def __init__(self, answer: Answer, body: bytes) -> None:
        self.answer, self.seconds = answer, 0.0
        if b"\0" in body:  # as one word, so that a file which keeps changing is never the same
            self.text = blake2b(body, digest_size=8).hexdigest().translate(_AS_LETTERS)
        else:
            self.text = body.decode("utf-8", "backslashreplace")
        said = (answer.headers.get(name, b"").decode("latin-1") for name in _COMPARED)
        status = f"status-{answer.status}".translate(_AS_LETTERS)
        self.tokens = list(map(sys.intern, _TOKEN.findall(" ".join((status, *said, self.text)))))
        self.counts = Counter(self.tokens)
        self.digest = hash(tuple(self.tokens))


@dataclass(frozen=True)
class Likeness:
    verdict: Verdict
    gained: tuple[str, ...] = ()  # tokens that only the changed request gets
    lost: tuple[str, ...] = ()


def is_word(token: str) -> bool:
    return not _OPAQUE.search(token)


def telling_words(tokens: tuple[str, ...], sample: Sample) -> list[str]:
    """Those of the tokens that are words which a reader sees, in the page's order."""
    wanted = {token for token in tokens if is_word(token) and any(map(str.isalpha, token))}
    seen = _TOKEN.findall(_MARKUP.sub(" ", sample.text)) if wanted else []
    return list(dict.fromkeys(token for token in seen if token in wanted))


def compare(usual: list[Sample], changed: list[Sample]) -> Likeness | None:
    """None if more answers are needed."""
    if len({sample.digest for sample in (*usual, *changed)}) == 1:
        return Likeness(Verdict.SAME)
    if len(changed) < 2:
        return None
    first, sides = usual[0], (_distinct(usual), _distinct(changed))
    every = (*sides[0], *sides[1])
    counts = _in_motion(first.counts, {s.digest: _unlike(first.counts, s.counts) for s in every})
    moving = set[str]().union(*counts.values())
    landmarks = frozenset(token for token, n in first.counts.items() if n == 1) - moving
    places = _in_motion(
        _placed(first, landmarks), {s.digest: _moved(first, s, landmarks) for s in every}
    )
    ours, theirs = ([counts[sample.digest] for sample in side] for side in sides)
    orders = [[places[sample.digest] for sample in side] for side in sides]
    gained, lost = _firm(ours, theirs)
    if gained or lost or any(_firm(*orders)):
        rotates = any(_has_words(reduce(or_, bags) - reduce(and_, bags)) for bags in (ours, theirs))
        rotates |= any(order != side[0] for side in orders for order in side)
        is_proved = len(changed) >= (6 if rotates else 3) and len(usual) >= 6
        return Likeness(Verdict.DIFFERENT, (*gained,), (*lost,)) if is_proved else None
    is_new = _has_words(reduce(or_, theirs) - reduce(or_, ours))
    recent = [counts[sample.digest] for sample in usual[-_RECENT:]]
    is_pinned = _has_words(reduce(and_, theirs) - reduce(and_, recent))
    if not (is_new or is_pinned):
        return Likeness(Verdict.SAME)
    return Likeness(Verdict.UNCLEAR) if len(changed) >= MOST_ANSWERS else None


def _distinct(samples: list[Sample]) -> list[Sample]:
    return list({sample.digest: sample for sample in samples}.values())


def _unlike(first: Counter[Any], other: Counter[Any]) -> dict[Any, int]:
    """The other's counts, where they are not the first's."""
    return {item: other[item] for item, _ in first.items() ^ other.items()}


def _in_motion(
    first: Counter[Any], unlike: Mapping[int, dict[Any, int]]
) -> dict[int, Counter[Any]]:
    """Each answer's bag, less what all have alike. That shows nothing, and is most of a page."""
    base = {item: first[item] for item in sorted(set[Any]().union(*unlike.values()))}
    return {digest: +Counter(base | own) for digest, own in unlike.items()}


def _firm(ours: list[Counter[Any]], theirs: list[Counter[Any]]) -> tuple[Counter[Any], ...]:
    return reduce(and_, theirs) - reduce(or_, ours), reduce(and_, ours) - reduce(or_, theirs)


def _has_words(bag: Counter[str]) -> bool:
    return any(map(is_word, bag))


@lru_cache(maxsize=64)
def _moved(first: Sample, other: Sample, landmarks: frozenset[str]) -> dict[Any, int]:
    return _unlike(_placed(first, landmarks), _placed(other, landmarks))


@lru_cache(maxsize=2)
def _placed(sample: Sample, landmarks: frozenset[str]) -> Counter[tuple[str, str]]:
    """Each token by its place: after the last of the tokens that every answer has just once.

    So a number that changed is seen, although a clock elsewhere on the page has shown it too.
    """

    def places() -> Iterator[tuple[str, str]]:
        landmark = ""
        for token in sample.tokens:
            yield landmark, token
            landmark = token if token in landmarks else landmark

    return Counter(places())
