"""One spelling for all requests that want the same thing, so that they can share a variant.

A fill sends that spelling, so the origin never sees a difference that the key does not have.
"""

import re
from functools import lru_cache

from swrproxy.policy.syntax.fields import members

ANYTHING = b"*/*"
PAGE = b"text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8"
JSON = b"application/json"
STYLE = b"text/css,*/*;q=0.1"
_IMAGE = b"image/*,*/*;q=0.8"
_NEWER_IMAGES = (b"image/avif", b"image/webp")
IMAGE = b",".join((*_NEWER_IMAGES, _IMAGE))

_PAGES = (b"text/html", b"application/xhtml+xml")
_BESIDE_JSON = {JSON, b"text/plain", b"text/javascript", ANYTHING}  # as axios and jQuery ask
_WEIGHT = re.compile(rb";\s*q\s*=\s*([01](?:\.[0-9]{0,3})?)\s*$")
_UTF8 = re.compile(rb";\s*charset=utf-?8$")
_LONGEST = 512
_REGION_OR_SCRIPT = re.compile(rb"(?<=-)(?:[a-z]{2}){1,2}\b")


def _by_preference(value: bytes) -> list[tuple[bytes, float]]:
    """RFC 9110 §12.4.2. Of equals, the first stays first."""
    weighed = []
    for member in members(value):
        weight = _WEIGHT.search(member)
        name = member[: weight.start()].strip() if weight else member
        weighed.append((name, float(weight[1]) if weight else 1.0))
    return sorted(weighed, key=lambda each: -each[1])


def kind(accept: bytes | None) -> bytes:
    """The spelling of what `Accept` prefers. A list that is of no common kind is its own."""
    if not accept:
        return ANYTHING
    return _kind(accept) if len(accept) < _LONGEST else accept


@lru_cache(maxsize=256)
def _kind(accept: bytes) -> bytes:
    weighed = _by_preference(accept)
    names = [_UTF8.sub(b"", name) for name, weight in weighed if weight]
    if not weighed or (names == [ANYTHING] and len(weighed) == 1):
        return ANYTHING
    first, refuses_any = names[0] if names else b"", len(names) < len(weighed)
    if first in _PAGES and not refuses_any:
        return PAGE
    if first == JSON and _BESIDE_JSON.issuperset(names):
        return JSON
    takes_any_image = b"image/*" in names or ANYTHING in names
    refused = {name for name, weight in weighed if not weight}
    is_usual = first in (*_NEWER_IMAGES, b"image/*") or (first.startswith(b"image/") and names[2:])
    if is_usual and takes_any_image and refused <= {*_NEWER_IMAGES}:
        return b",".join((*(name for name in _NEWER_IMAGES if name in names), _IMAGE))
    return accept if b'"' in accept else b",".join(part.strip() for part in accept.split(b","))


def asks_for(content_type: bytes) -> bytes:
    """The kind with which a browser asks for an answer of this type."""
    if content_type.startswith(_PAGES):
        return PAGE
    if content_type.startswith(b"text/css"):
        return STYLE
    return IMAGE if content_type.startswith(b"image/") else ANYTHING


def suits(spelling: bytes, content_type: bytes) -> bool:
    """Whether an answer of this type is what a request of this kind may have been given."""
    named = content_type.partition(b";")[0].strip()
    if named in _NEWER_IMAGES:
        return named in spelling or spelling == ANYTHING
    if spelling == PAGE:
        return b"json" not in named
    if spelling == JSON:
        return b"json" in named
    if spelling.endswith(_IMAGE):
        return named.startswith(b"image/")
    return spelling == ANYTHING or named in spelling.lower()


def best_language(value: bytes | None, offered: tuple[str, ...]) -> bytes:
    return _best_language((value or b"")[:_LONGEST], offered)


@lru_cache(maxsize=1024)
def _best_language(value: bytes, offered: tuple[str, ...]) -> bytes:
    """RFC 4647 §3.4; and failing that, the same language of another region."""
    tags = {tag.lower().encode(): tag.encode() for tag in offered}
    for wanted, weight in _by_preference(value):
        parts = wanted.split(b"-") if weight else []
        shorter = [b"-".join(parts[:count]) for count in range(len(parts), 0, -1)]
        related = [tag for tag in tags if tag.split(b"-")[:1] == parts[:1]]
        if found := next((tag for tag in (*shorter, *related) if tag in tags), None):
            return tags[found]
    return offered[0].encode()


def spelled_languages(value: bytes) -> bytes:
    """As browsers spell them (RFC 5646 §2.1.1)."""
    return (_spelled_as_before if len(value) < _LONGEST else _spelled)(value)


def _spelled(value: bytes) -> bytes:
    listed = b",".join([member.strip() for member in value.lower().split(b",")])
    return _REGION_OR_SCRIPT.sub(lambda m: m[0].upper() if len(m[0]) == 2 else m[0].title(), listed)


_spelled_as_before = lru_cache(maxsize=256)(_spelled)
