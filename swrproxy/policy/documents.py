"""Checking JSON and XML bodies, and reading sitemaps. No entity is ever expanded or fetched."""

import codecs
import re
import zlib
from xml.parsers import expat

import msgspec

from swrproxy import limits

_PIECE = 64 * 1024  # the parser holds the interpreter's lock for one piece at a time
_DECLARED = re.compile(rb"""<\?xml[^>]{0,100}encoding=["']([\w.-]+)["']""")
_UNPACKED_TIMES = 8


def is_valid(kind: str, body: bytes, encoding: bytes, largest: int) -> bool:
    try:
        if encoding.lower() not in (b"", b"identity"):
            body = _gunzip(body, _UNPACKED_TIMES * largest)
        if kind == "json":
            msgspec.json.decode(body.removeprefix(codecs.BOM_UTF8), type=msgspec.Raw)
        else:
            _parse_xml(body, _xml_parser(body))
    except (ValueError, RecursionError, msgspec.DecodeError):
        return False
    return True


def read_sitemap(body: bytes) -> tuple[list[str], list[str]]:
    """The pages and the further sitemaps that a sitemap lists. Raises ValueError."""
    if body.startswith(b"\x1f\x8b"):
        body = _gunzip(body, limits.SITEMAP_BYTES)
    found: dict[str, list[str]] = {"url": [], "sitemap": []}
    path: list[str] = []
    text: list[str] = []

    def start(name: str, _attributes: object) -> None:
        path.append(name.rpartition(":")[2])
        text.clear()
        if path[0] not in ("urlset", "sitemapindex"):
            raise ValueError(f"its root element is <{path[0]}>, not <urlset> or <sitemapindex>")

    def end(_name: str) -> None:
        if path.pop() == "loc" and len(path) == 2 and path[1] in found:
            found[path[1]].append("".join(text).strip())
            if len(found[path[1]]) > limits.SITEMAP_URLS:
                raise ValueError(f"it lists more than {limits.SITEMAP_URLS} URLs")

    parser = _xml_parser(body)
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = text.append
    _parse_xml(body, parser)
    return found["url"], found["sitemap"]


def _foreign_encoding(body: bytes) -> str | None:
    """The declared encoding, unless it is UTF-8: expat reads no other multi-byte ones."""
    declared = _DECLARED.match(body)
    return declared[1].decode() if declared and declared[1].lower() != b"utf-8" else None


def _xml_parser(body: bytes) -> expat.XMLParserType:
    def refuse(*_declaration: object) -> None:
        raise ValueError("it declares entities")

    parser = expat.ParserCreate("utf-8" if _foreign_encoding(body) else None)
    parser.EntityDeclHandler = refuse
    return parser


def _parse_xml(body: bytes, parser: expat.XMLParserType) -> None:
    try:
        if encoding := _foreign_encoding(body):
            body = body.decode(encoding).encode()
        for start in range(0, len(body), _PIECE):
            parser.Parse(body[start : start + _PIECE])
        parser.Parse(b"", True)
    except (expat.ExpatError, LookupError) as error:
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
