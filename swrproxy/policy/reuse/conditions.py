"""Conditional and range requests, answered from a stored copy (RFC 9110 §13 and §14)."""

import re

from swrproxy import limits
from swrproxy.policy.bodies import Span
from swrproxy.policy.entry import Encoded, Entry
from swrproxy.policy.syntax.dates import parse_date
from swrproxy.policy.syntax.fields import Headers

_ENTITY_TAG = re.compile(rb'"[^"]*"')
_RANGE = re.compile(rb"([0-9]{0,19})-([0-9]{0,19})")


def is_not_modified(asked: Headers, entry: Entry, form: Entry | Encoded, now: float) -> bool:
    if not 200 <= entry.status < 300:
        return False
    if (tags := asked.get(b"if-none-match")) is not None:
        tags = tags.strip()
        if tags == b"*" or (tags and tags == form.etag):
            return True
        return form.etag.removeprefix(b"W/") in _ENTITY_TAG.findall(tags)
    if b"if-modified-since" not in asked:
        return False
    since, stored = parse_date(asked[b"if-modified-since"], now), entry.headers()
    modified = parse_date(stored.get(b"last-modified") or stored.get(b"date"), now)
    return since is not None and modified is not None and modified <= since


def wanted_spans(
    asked: Headers, entry: Entry, form: Entry | Encoded, length: int, now: float
) -> list[Span] | None:
    """The parts of the body to send: None for the whole, no spans if none can be satisfied."""
    if entry.status != 200 or b"range" not in asked:
        return None
    if b"if-range" in asked:
        may_join = _is_same(asked[b"if-range"].strip(), entry, form, now)
    else:
        may_join = not _is_an_export(entry)
    return parse_range(asked[b"range"], length) if may_join else None


def _is_an_export(entry: Entry) -> bool:
    """Whether each fetch may make other bytes, which a resumed download would join unawares."""
    if not entry.slices or entry.slices.validator:
        return False
    stored = entry.headers()
    if entry.has_made_up_etag:  # a file that had only just been written is none
        return not (b"last-modified" in stored and b"bytes" in stored.get(b"accept-ranges", b""))
    return not (entry.etag.startswith(b'"') or b"last-modified" in stored)


def parse_range(value: bytes, length: int) -> list[Span] | None:
    unit, _, listed = value.partition(b"=")
    parts = [part for member in listed.split(b",") if (part := member.strip())]
    if unit.lower() != b"bytes" or not 0 < len(parts) <= limits.RANGES or not length:
        return None
    spans = []
    for part in parts:
        bounds = _RANGE.fullmatch(part)
        if bounds is None or part == b"-":
            return None
        first, last = bounds.groups()
        if first and last and int(last) < int(first):
            return None
        start = int(first) if first else max(0, length - int(last))
        end = min(int(last) + 1, length) if first and last else length
        if start < end:
            spans.append((start, end))
    # Overlaps would let a short request ask for many times the body (§14.2).
    return spans if sum(end - start for start, end in spans) <= length else None


def _is_same(validator: bytes, entry: Entry, form: Entry | Encoded, now: float) -> bool:
    """Only a strong validator lets parts be joined (§13.1.5, §8.8.2.2)."""
    if validator.startswith((b'"', b"W/")):
        return validator == form.etag and not validator.startswith(b"W/")
    if entry.is_compressible:  # its forms share their date
        return False
    if entry.slices and entry.has_made_up_etag:  # so may its versions
        return False
    stored = entry.headers()
    modified, date = (parse_date(stored.get(name), now) for name in (b"last-modified", b"date"))
    return bool(modified and date and modified == parse_date(validator, now) and date > modified)
