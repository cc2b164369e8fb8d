"""Checking JSON and XML bodies, and reading sitemaps. No entity is ever expanded or fetched.

XML is read as feed readers and crawlers read it. They forgive a blank line before the declaration
and a wrongly declared encoding, and so does this. They do not forgive a document that is cut short.
"""

import codecs
import re
import zlib
from contextlib import suppress
from xml.parsers import expat

import msgspec

from swrproxy import limits
from swrproxy.policy.syntax.fields import Headers

_PIECE = 64 * 1024  # the parser holds the interpreter's lock for one piece at a time
_DECLARED = re.compile(rb"""<\?xml[^>]{0,100}encoding=["']([\w.-]+)["']""")
_CHARSET = re.compile(rb"""(?i);\s*charset=["']?([\w.-]+)""")
_UNPACKED_TIMES = 8
# Where each form that sitemaps.org allows keeps its URLs.
_PAGES = (
    ["urlset", "url", "loc"],
    ["rss", "channel", "item", "link"],
    ["RDF", "item", "link"],
    ["feed", "entry", "link"],
)
_FURTHER = ["sitemapindex", "sitemap", "loc"]


def unpacked(body: bytes, headers: Headers, largest: int) -> bytes:
    """Raises ValueError."""
    if headers.get(b"content-encoding", b"").lower() in (b"", b"identity"):
        return body
    return _gunzip(body, _UNPACKED_TIMES * largest)


def is_valid(kind: str, body: bytes, headers: Headers, largest: int) -> bool:
    try:
        body = unpacked(body, headers, largest)
        if kind == "json":
            msgspec.json.decode(body.removeprefix(codecs.BOM_UTF8), type=msgspec.Raw)
        else:
            parser = _xml_parser()
            parser.UseForeignDTD(True)  # so that HTML's entities, such as &nbsp;, are passed over
            _parse_xml(_as_utf8(body, headers), parser)
    except (ValueError, RecursionError, msgspec.DecodeError):
        return False
    return True


def read_sitemap(body: bytes, headers: Headers | None = None) -> tuple[list[str], list[str]]:
    """The pages and the further sitemaps that a sitemap lists. Raises ValueError."""
    for _ in range(2):  # a .gz file may be compressed again on its way
        if body.startswith(b"\x1f\x8b"):
            body = _gunzip(body, limits.SITEMAP_BYTES)
    body = _as_utf8(body, headers or {})
    pages, further = _xml_sitemap(body) if body.startswith(b"<") else (_text_sitemap(body), [])
    if max(len(pages), len(further)) > limits.SITEMAP_URLS:
        raise ValueError(f"it lists more than {limits.SITEMAP_URLS} URLs")
    return pages, further


def _text_sitemap(body: bytes) -> list[str]:
    lines = [line for each in body.decode().splitlines() if (line := each.strip())]
    if not lines or not all(line.lower().startswith(("http://", "https://")) for line in lines):
        raise ValueError("it is neither XML nor a list of URLs, one on a line")
    return lines


def _xml_sitemap(body: bytes) -> tuple[list[str], list[str]]:
    pages: list[str] = []
    further: list[str] = []
    path: list[str] = []
    text: list[str] = []

    def start(name: str, attributes: dict[str, str]) -> None:
        path.append(name.rpartition(":")[2])
        is_page = path[0] == "feed" and attributes.get("rel", "alternate") == "alternate"
        text[:] = [attributes.get("href", "")] if is_page else []
        if path[0] not in (form[0] for form in (*_PAGES, _FURTHER)):
            raise ValueError(f"its root element is <{path[0]}>, not that of a sitemap or a feed")

    def end(_name: str) -> None:
        if (path in _PAGES or path == _FURTHER) and (url := "".join(text).strip()):
            (further if path == _FURTHER else pages).append(url)
        path.pop()

    parser = _xml_parser()
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = text.append
    _parse_xml(body, parser)
    return pages, further


def _as_utf8(body: bytes, headers: Headers) -> bytes:
    """In the first encoding that fits, of those that it is marked with and the usual two."""
    if body.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return body.decode("utf-16").encode().lstrip()
    if body[:2] in (b"<\0", b"\0<"):
        return body.decode("utf-16-le" if body[0] else "utf-16-be").encode()
    body = body.removeprefix(codecs.BOM_UTF8).lstrip().removeprefix(codecs.BOM_UTF8)
    marks = (_DECLARED.match(body), _CHARSET.search(headers.get(b"content-type", b"")))
    for encoding in (*(mark[1].decode() for mark in marks if mark), "utf-8"):
        with suppress(ValueError, LookupError):
            return body.decode(encoding).encode()
    return body.decode("latin-1").encode()


def _xml_parser() -> expat.XMLParserType:
    def refuse(*_declaration: object) -> None:
        raise ValueError("it declares entities")

    parser = expat.ParserCreate("utf-8")
    parser.EntityDeclHandler = refuse
    return parser


def _parse_xml(body: bytes, parser: expat.XMLParserType) -> None:
    try:
        for start in range(0, len(body), _PIECE):
            parser.Parse(body[start : start + _PIECE])
        parser.Parse(b"", True)
    except expat.ExpatError as error:
        raise ValueError(f"it is not XML: {error}") from None


def _gunzip(body: bytes, largest: int) -> bytes:
    unpacker = zlib.decompressobj(wbits=31)
    try:
        unpacked = unpacker.decompress(body, largest)
    except zlib.error as error:
        raise ValueError(f"it is not gzip: {error}") from None
    if not unpacker.eof:
        raise ValueError(f"it is cut short, or unpacks to more than {largest} bytes")
    return unpacked
