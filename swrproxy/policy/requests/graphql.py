"""Whether a request is certainly a GraphQL query, and whether an answer reports errors.

Servers differ in what they make of an odd request: a repeated key, a key in another case, a stored
document's id beside a query, a document in the URL. Any of these makes it uncertain.
"""

import hashlib
import json
import re
from functools import lru_cache
from urllib.parse import unquote_to_bytes

import msgspec

from swrproxy import limits
from swrproxy.policy.syntax.fields import Headers, usual_spelling

_TYPE = re.compile(rb'application/(json|graphql\+json|graphql)\s*(?:;\s*charset="?utf-?8"?\s*)?')
_IN_THE_URL = re.compile(rb"(?i)(?:^|[&;])[^=&;]*(?:query|operation|extensions|doc|hash|\bid\b)")
_KEYS = {"query", "operationName", "variables", "extensions"}
_LARGEST_BATCH = 32


def is_plain(target: bytes, headers: Headers) -> bool:
    """Whether the body, read as UTF-8, is all that says what is to be run."""
    described = [
        name for name in headers if usual_spelling(name) in (b"content-type", b"content-encoding")
    ]
    if described != [b"content-type"] or not _TYPE.fullmatch(headers[b"content-type"].lower()):
        return False
    return not _IN_THE_URL.search(unquote_to_bytes(target.partition(b"?")[2]))


def kind_of(headers: Headers) -> bytes:
    """For a request that `is_plain`: all of its Content-Type that `examine` needs."""
    return b"json" if b"json" in headers[b"content-type"].lower() else b"graphql"


class Verdict(msgspec.Struct, frozen=True):
    """A persisted query is named by its hash and operation, as a digest."""

    is_query: bool  # provided that all of `unproven` are queries
    proven: tuple[bytes, ...] = ()  # they came with their text
    unproven: tuple[bytes, ...] = ()  # they came without


def examine(content_type: bytes, body: bytes) -> Verdict:
    """For a request that `is_plain`. It can take some tens of milliseconds."""
    if len(body) > limits.GRAPHQL_BODY:
        return Verdict(False)
    try:
        if b"json" not in content_type.lower():
            return Verdict(_selects_a_query(body.decode(), None))
        asked = json.loads(body.decode(), object_pairs_hook=_without_repeats)
        batch = asked if isinstance(asked, list) else [asked]
        if not 0 < len(batch) <= _LARGEST_BATCH or not all(isinstance(a, dict) for a in batch):
            return Verdict(False)
        if sum(len(str(each.get("query"))) for each in batch) > limits.GRAPHQL_DOCUMENT:
            return Verdict(False)
        verdicts = list(map(_examine_one, batch))
    except (ValueError, RecursionError):
        return Verdict(False)
    return Verdict(
        all(each.is_query for each in verdicts),
        tuple(name for each in verdicts for name in each.proven),
        tuple(name for each in verdicts for name in each.unproven),
    )


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    if len(table := dict(pairs)) < len(pairs):
        raise ValueError("a key is repeated")
    return table


def _examine_one(asked: dict[str, object]) -> Verdict:
    document, name = asked.get("query"), asked.get("operationName")
    extensions = asked.get("extensions") or {}
    if not (asked.keys() <= _KEYS and isinstance(name, str | None)):
        return Verdict(False)
    if not isinstance(extensions, dict) or extensions.keys() - {"persistedQuery", "clientLibrary"}:
        return Verdict(False)
    if (stored := extensions.get("persistedQuery")) is None:
        return Verdict(isinstance(document, str) and _selects_a_query(document, name or None))
    if not isinstance(stored, dict) or not isinstance(digest := stored.get("sha256Hash"), str):
        return Verdict(False)
    persisted = hashlib.sha256(json.dumps([digest, name or None]).encode()).hexdigest().encode()
    if document is None:
        return Verdict(True, unproven=(persisted,))
    is_query = (
        isinstance(document, str)
        and digest == hashlib.sha256(document.encode()).hexdigest()
        and _selects_a_query(document, name or None)
    )
    return Verdict(is_query, (persisted,) if is_query else ())


def _selects_a_query(document: str, name: str | None) -> bool:
    if len(document) > limits.GRAPHQL_DOCUMENT:
        return False
    operations = _operations(document)
    if name is None:
        return len(operations) == 1 and operations[0][1]
    # A server that does not look at the name runs the first.
    named = [is_a_query for called, is_a_query in operations if called.lower() == name.lower()]
    return named == [True] and (name, True) in operations and operations[0][1]


@lru_cache(maxsize=128)
def _operations(document: str) -> tuple[tuple[str, bool], ...]:
    """Each operation's name, and whether it is a query. None, if the document does not parse."""
    from graphql import GraphQLError, OperationDefinitionNode, OperationType, parse

    try:
        parsed = parse(document, no_location=True, max_tokens=limits.GRAPHQL_TOKENS)
    except (GraphQLError, RecursionError):
        return ()
    return tuple(
        (each.name.value if each.name else "", each.operation is OperationType.QUERY)
        for each in parsed.definitions
        if isinstance(each, OperationDefinitionNode)
    )


class _Result(msgspec.Struct):
    errors: list[msgspec.Raw] | None = None


def has_errors(body: bytes) -> bool:
    """Also if it is not a GraphQL result at all."""
    try:
        results = msgspec.json.decode(body, type=_Result | list[_Result])
    except (msgspec.DecodeError, ValueError, RecursionError):
        return True
    return any(each.errors for each in (results if isinstance(results, list) else [results]))
