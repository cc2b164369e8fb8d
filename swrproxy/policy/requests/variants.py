"""Which variant of a key a request selects, by `Vary`. Header values enter only as a digest."""

import re
from collections.abc import Iterable
from functools import lru_cache
from hashlib import blake2b

from swrproxy.policy.requests import negotiation
from swrproxy.policy.requests.credentials import STANDARD_SPELLINGS
from swrproxy.policy.requests.request import Request
from swrproxy.policy.syntax.fields import ODD_IN_A_NAME, Headers, members, usual_spelling

_BY_ENCODING = (b"accept-encoding",)
_LONGEST_ENCODINGS = 256  # a value of this length accepts only identity

_NOT_LISTS = frozenset((*STANDARD_SPELLINGS, b"user-agent"))
_NEGOTIATED = frozenset((b"accept", b"accept-encoding", b"accept-language"))
_ZERO_WEIGHT = re.compile(rb"\s*q\s*=\s*0(\.0*)?\s*")


def accepted_encodings(value: bytes | None) -> bytes:
    """One of four values, accepting no more than `value` does. All browsers get the same one."""
    return _accepted_encodings(value) if value and len(value) < _LONGEST_ENCODINGS else b"identity"


@lru_cache(maxsize=256)
def _accepted_encodings(value: bytes) -> bytes:
    weights = {}
    for member in members(value):
        coding, _, weight = member.partition(b";")
        weights[coding.strip()] = not _ZERO_WEIGHT.fullmatch(weight)
    accepted = [name for name in (b"br", b"gzip") if weights.get(name, weights.get(b"*"))]
    return b", ".join(accepted) or b"identity"


def variant_key(request: Request, vary: tuple[bytes, ...]) -> bytes:
    """The key of the variant that this request selects (RFC 9111 §4.1)."""
    if not vary:
        return request.key
    headers = request.headers
    if vary == _BY_ENCODING:
        encodings = headers.get(b"accept-encoding", b"")[:_LONGEST_ENCODINGS]
        return request.key + _encoding_variant(encodings)
    names, values, route = with_other_spellings(vary, headers), headers, request.route
    # A copy that dates from other rules was chosen by the headers as they were sent.
    if route.vary and route.vary.issubset(vary):
        values = headers | (spelled := normalised_headers(request))
        if spelled.get(b"accept") == negotiation.ANYTHING:  # as if it had none
            del values[b"accept"]
    sent = [(name, _normalised(name, values[name])) for name in values.keys() & names]
    if all(name in _NEGOTIATED and len(value) < _LONGEST_ENCODINGS for name, value in sent):
        return request.key + _usual_variant(names, frozenset(sent))
    return request.key + _variant_of(names, sent)


def flight_key(key: bytes, request: Request) -> bytes:
    """Requests with credentials fly apart from those without, since their answers may differ."""
    return b"%b\t%d" % (key, request.credentials)


def normalised_headers(request: Request) -> Headers:
    """The headers that the route's `accept` and `languages` put in place of the client's."""
    settings, headers, spelled = request.route.settings, request.headers, {}
    if settings.accept == "kind" and b"accept" not in request.route.vary_as_sent:
        spelled[b"accept"] = negotiation.kind(headers.get(b"accept"))
    if settings.languages:
        wanted = headers.get(b"accept-language")
        spelled[b"accept-language"] = negotiation.best_language(wanted, settings.languages)
    return spelled


def _variant_of(names: tuple[bytes, ...], sent: Iterable[tuple[bytes, bytes]]) -> bytes:
    values = {b"accept-encoding": b"identity", **dict(sent)}
    return _variant([(name, values.get(name)) for name in names])


_usual_variant = lru_cache(maxsize=256)(_variant_of)


def with_other_spellings(names: tuple[bytes, ...], headers: Headers) -> tuple[bytes, ...]:
    """The names, and those of the request's headers that an origin may take for one of them."""
    if not ODD_IN_A_NAME.search(b"".join((*names, *headers))):
        return names
    usual = set(map(usual_spelling, names))
    return (*names, *sorted(n for n in headers if n not in names and usual_spelling(n) in usual))


def _variant(selected: list[tuple[bytes, bytes | None]]) -> bytes:
    return b"\n" + digest_of(selected)


def digest_of(headers: list[tuple[bytes, bytes | None]]) -> bytes:
    lines = [name if value is None else name + b":" + value for name, value in headers]
    return blake2b(b"\n".join(lines), digest_size=16).hexdigest().encode()


@lru_cache(maxsize=256)
def _encoding_variant(value: bytes) -> bytes:
    return _variant([(b"accept-encoding", accepted_encodings(value))])


def _normalised(name: bytes, value: bytes) -> bytes:
    if name == b"accept-encoding":
        return accepted_encodings(value)
    if name in _NOT_LISTS or b'"' in value:
        return value.strip()
    # The order of languages is kept: many origins read it as the order of preference.
    value = value.lower() if name == b"accept-language" else value
    return b",".join([member.strip() for member in value.split(b",")])
