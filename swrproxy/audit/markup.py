"""What a page links to and loads, and the hidden fields of its forms."""

import re
from contextlib import suppress
from html.parser import HTMLParser
from urllib.parse import urldefrag, urljoin

from swrproxy.audit.likeness import Sample
from swrproxy.config import addresses
from swrproxy.config.addresses import Url

_MOST = 2000  # addresses of one page
_IN_JSON = re.compile(r'"((?:https?://|/)[^"\\\s]{1,500})"')
_LOADED = re.compile(r"stylesheet|icon|preload")


class Markup(HTMLParser):
    def __init__(self, sample: Sample, address: str) -> None:
        super().__init__()
        self.links: list[Url] = []
        self.assets: list[Url] = []
        self.hidden: dict[str, str] = {}
        self.options: dict[str, list[str]] = {}  # of each <select>, by its name
        self.languages: list[str] = []  # its own first
        self._base, self._select = address, ""
        headers = sample.answer.headers
        kind = headers.get(b"content-type", b"").lower()
        self.is_html = b"html" in kind
        self._add(self.links, headers.get(b"location", b"").decode("latin-1"))
        if self.is_html:
            with suppress(AssertionError, ValueError):  # an odd declaration, or a huge &#number;
                self.feed(sample.text)
        elif b"json" in kind:
            for found in _IN_JSON.findall(sample.text):
                self._add(self.links, found)

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        has = {name: value or "" for name, value in attrs}
        if language := has.get("lang" if tag == "html" else "hreflang"):
            self.languages.append(language)
        if tag == "a" or (tag == "link" and has.get("rel") == "canonical"):
            self._add(self.links, has.get("href"))
        elif tag == "link" and _LOADED.search(has.get("rel", "")):
            self._add(self.assets, has.get("href"))
        elif tag in ("script", "img"):
            self._add(self.assets, has.get("src"))
        elif tag == "input" and has.get("type", "").lower() == "hidden":
            self.hidden[has.get("name", "")] = has.get("value", "")
        elif tag == "select":
            self._select = has.get("name", "")
        elif tag == "option" and has.get("value"):
            self.options.setdefault(self._select, []).append(has["value"])

    def _add(self, found: list[Url], written: str | None) -> None:
        if written and len(found) < _MOST:
            with suppress(ValueError):
                found.append(addresses.url(urldefrag(urljoin(self._base, written.strip())).url))
