"""Asking the origin whether a stored body is still right (RFC 9111 §4.3).

A 304 renews a body that the origin does not send again, so a wrong one could keep an outdated body
for ever. Three rules prevent that: a date that may hide a change is not sent; a 304 that names
another version is not believed; and after a while the body is fetched whole in any case,
unless it is in slices, which rest on their validator anyway.
"""

import re

from swrproxy import limits
from swrproxy.policy.entry import Entry, unpack_head
from swrproxy.policy.requests.request import Request
from swrproxy.policy.storage.answers import Answer
from swrproxy.policy.syntax.dates import parse_date
from swrproxy.policy.syntax.fields import Headers, combine, without

# Stands for the path that redirects led to. Validators mean nothing from one file to another.
SOURCE = b"swrproxy-source"
# These describe the stored bytes, which a 304 does not change (§3.2).
_BOUND_TO_BODY = frozenset(
    b"content-encoding content-range content-md5 content-digest etag".split()
)
# So does a field with a nonce, such as a Content-Security-Policy: the body has the same one.
_NONCE = re.compile(rb"(?i)^[^:]*nonce|'nonce-|;\s*nonce=")
# Servers weaken or extend a tag when they compress, and not always in their 304 too.
_DECORATION = re.compile(rb'^W/|[-;:]{1,2}(?:gzip|br|deflate|zstd|df)(?="?$)|"')


def validators(request: Request, entry: Entry | None, now: float) -> Headers:
    """The headers that make a request conditional on this entry (§4.3.1)."""
    if entry is None or entry.status != 200 or request.method == b"POST":
        return {}
    stored, asked = entry.headers(), {}
    if b"etag" in stored and not entry.has_made_up_etag:
        asked[b"if-none-match"] = stored[b"etag"]
    longest = limits.RENEWAL_TIME if asked else limits.RENEWAL_BY_DATE_TIME
    if now - body_time(entry) > longest and not (entry.slices and entry.slices.validator):
        return {}
    modified, date = (parse_date(stored.get(name), now) for name in (b"last-modified", b"date"))
    # The page was read at some time during the fetch. If that may have been within the second of
    # its last change, it can have changed again with the same date (RFC 9110 §8.8.2.2).
    if modified and modified + 1 <= (date or entry.received) - int(
        entry.received - entry.requested
    ):
        asked[b"if-modified-since"] = stored[b"last-modified"]
    return asked


def body_time(entry: Entry) -> float:
    """When the origin last sent the body itself."""
    return entry.body_received or entry.received


def confirms(not_modified: Answer, entry: Entry) -> bool:
    """Whether a 304 speaks of this entry's version (§4.3.4)."""
    said, stored = not_modified.headers, entry.headers()
    if said.get(SOURCE) != stored.get(SOURCE):
        return False
    if b"etag" in said and b"etag" in stored and not entry.has_made_up_etag:
        return _DECORATION.sub(b"", said[b"etag"]) == _DECORATION.sub(b"", stored[b"etag"])
    dates = [parse_date(each.get(b"last-modified"), entry.received) for each in (said, stored)]
    return None in dates or dates[0] == dates[1]


def freshened(entry: Entry, not_modified: Answer) -> Answer:
    """The stored answer with the fields of the 304 that confirmed it (§4.3.4)."""
    phrase, stored = unpack_head(entry.head)
    both = (*stored, *not_modified.fields)
    with_nonces = {name.lower() for name, value in both if _NONCE.search(name + b": " + value)}
    updates = without(not_modified.fields, _BOUND_TO_BODY | with_nonces - {b"set-cookie"})
    fields = without(stored, {b"content-length", *combine(updates)}) + updates
    times = not_modified.requested, not_modified.received
    return Answer(entry.status, phrase, fields, combine(fields), len(entry.body), *times)
