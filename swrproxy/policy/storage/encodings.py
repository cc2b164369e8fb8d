"""The forms of a stored body, for routes with `compress` or `etag`: as it came, gzip and Brotli.

Each form has its own ETag. Those that the proxy makes up are never sent to the origin.
"""

import re
import zlib
from hashlib import blake2b

from swrproxy.policy.entry import Encoded, Entry, pack_head, unpack_head
from swrproxy.policy.requests.variants import accepted_encodings
from swrproxy.policy.syntax.directives import parse_directives
from swrproxy.policy.syntax.fields import Headers, without

SMALLEST = 512
_COMPRESSIBLE = re.compile(
    rb"\s*(?:text/|font/[ot]tf|image/(?:svg|bmp|x-icon|vnd\.microsoft\.icon)|application/(?:"
    rb"[^;]*(?:json|[+/]xml|script|yaml|graphql)|xml|wasm|rtf|sql|toml|x-font-[ot]tf|vnd\.ms-fonto))"
)
_OF_THE_BYTES = frozenset(
    b"content-length etag content-md5 content-digest repr-digest digest".split()
)
_PACKED_NAME = re.compile(rb"(?i)(?:\.|%2e)\w*(?:z|gzip)$")  # .gz, .tgz, .svgz
_CODINGS = {b"br, gzip": (b"br", b"gzip"), b"br": (b"br",), b"gzip": (b"gzip",), b"identity": ()}
_SUFFIX = re.compile(rb'-swr-(?:br|gzip)-[0-9a-f]{8}(?="|$)')
_MADE_UP = re.compile(rb'(?:W/)?"swr-[0-9a-f]{24}"')


def may_transform(headers: Headers) -> bool:
    return b"no-transform" not in parse_directives(headers.get(b"cache-control"))


def may_unpack(target: bytes, headers: Headers) -> bool:
    """Whether gzip that was not asked for is only a wrapping, and not the file that is wanted."""
    is_file = _PACKED_NAME.search(target.partition(b"?")[0]) or b"content-disposition" in headers
    kind = headers.get(b"content-type", b"text/plain").lower()
    return not is_file and may_transform(headers) and bool(_COMPRESSIBLE.match(kind))


def is_compressible(headers: Headers, length: int | None) -> bool:
    if headers.get(b"content-encoding", b"identity").lower() != b"identity":
        return False
    is_worth_it = length is None or length >= SMALLEST
    kind = headers.get(b"content-type", b"").lower()
    return is_worth_it and may_transform(headers) and bool(_COMPRESSIBLE.match(kind))


def codings(asked: Headers) -> tuple[bytes, ...]:
    """Those that the client accepts, best first."""
    return _CODINGS[accepted_encodings(asked.get(b"accept-encoding"))]


def missing_coding(asked: Headers, entry: Entry) -> bytes | None:
    """The form that this client would like, if it is still to be made."""
    if not entry.is_compressible or len(entry.body) < SMALLEST:
        return None
    best = codings(asked)[:1]
    return best[0] if best and best[0] not in (entry.encoded or ()) else None


def choose(asked: Headers, entry: Entry) -> Entry | Encoded:
    """The best form that exists. A client that names the form it holds is answered in that one."""
    made = entry.encoded or {}
    forms = [form for coding in codings(asked) if (form := made.get(coding))]
    if held := asked.get(b"if-none-match"):
        acceptable: list[Entry | Encoded] = [*forms, entry]
        for each in acceptable:
            if each.etag and each.etag.removeprefix(b"W/") in held:
                return each
    if b"range" in asked:  # offsets count in the body as it came, unless If-Range names a form
        named = asked.get(b"if-range") if b"," not in asked[b"range"] else None
        return next((form for form in forms if form.etag == named), entry)
    return forms[0] if forms else entry


def make(entry: Entry, coding: bytes, body: bytes, checksum: int) -> Encoded:
    """The tag holds the bytes' checksum, since another node's library may compress differently."""
    phrase, fields = unpack_head(entry.head)
    fields = without(fields, _OF_THE_BYTES | {b"content-encoding"})
    fields += ((b"Content-Encoding", coding), (b"Content-Length", b"%d" % len(body)))
    etag = b""
    if entry.etag:
        bare = entry.etag.removesuffix(b'"')
        etag = b"%b-swr-%b-%08x%b" % (bare, coding, checksum, entry.etag[len(bare) :])
        fields.append((b"ETag", etag))
    return Encoded(pack_head(entry.status, phrase, fields), body, etag, checksum)


def compress(coding: bytes, body: bytes) -> tuple[bytes, int] | None:
    """The bytes and their checksum, or None if that saves too little. It takes long."""
    if coding == b"br":
        import brotli

        packed: bytes = brotli.compress(body, quality=5)
    else:
        packed = zlib.compress(body, 6, wbits=31)
    return (packed, zlib.crc32(packed)) if len(packed) < 0.95 * len(body) else None


def made_up_tag(body: bytes) -> bytes:
    return b'"swr-%b"' % blake2b(body, digest_size=12).hexdigest().encode()


def with_the_origins_tags(headers: Headers) -> Headers:
    """A passing request's conditions, in the tags that the origin knows."""
    if headers.keys().isdisjoint((b"if-match", b"if-none-match", b"if-range")):
        return headers
    headers = dict(headers)
    if _SUFFIX.search(tag := headers.get(b"if-range", b"")) or _MADE_UP.match(tag):
        headers.pop(b"range", None)  # the origin has other bytes at those offsets
        del headers[b"if-range"]
    if (
        b"if-match" in headers
    ):  # a made-up tag stays, and fails: without it the write would be blind
        headers[b"if-match"] = _SUFFIX.sub(b"", headers[b"if-match"])
    listed = _SUFFIX.sub(b"", headers.pop(b"if-none-match", b"")).split(b",")
    if own := b",".join(tag for tag in listed if not _MADE_UP.fullmatch(tag.strip())).strip():
        headers[b"if-none-match"] = own
    return headers
