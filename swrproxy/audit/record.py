"""What an audit has found out so far."""

import re
from dataclasses import dataclass, field
from enum import StrEnum
from urllib.parse import quote, unquote, unquote_plus

from swrproxy.audit.likeness import Likeness, Verdict
from swrproxy.config.addresses import Url
from swrproxy.policy.storage.answers import Answer
from swrproxy.policy.syntax.fields import Headers

_SHORTEST_SECRET = 6  # anything shorter occurs in text by chance


class Change(StrEnum):
    NOTHING = "nothing"
    COOKIE = "cookie"
    PARAMETER = "parameter"
    HEADER = "header"
    ADDRESS = "address"
    CREDENTIAL = "credential"


@dataclass(eq=False)
class Probe:
    """A stranger's request with one thing changed, and how its answer compares."""

    change: Change
    names: tuple[str, ...]
    target: str
    headers: Headers
    answer: Answer
    digest: int
    likeness: Likeness
    came: list[str] = field(default_factory=list)  # words, as evidence
    went: list[str] = field(default_factory=list)

    @property
    def is_usual(self) -> bool:
        return self.likeness.verdict is Verdict.SAME


@dataclass(eq=False)
class Page:
    target: str
    is_asset: bool
    probes: list[Probe] = field(default_factory=list)  # the first has nothing changed
    is_html: bool = False
    seconds: float = 0.0  # its quickest answer, so that a cold start does not count
    is_erratic: bool = False  # it does not even look like itself
    form_tokens: list[str] = field(default_factory=list)  # fields that each stranger gets anew
    uses: set[str] = field(default_factory=set)  # cookies that change it as soon as it has set them
    selectors: list[str] = field(default_factory=list)  # what in its query chooses its form

    @property
    def path(self) -> str:
        return self.target.partition("?")[0]

    @property
    def answer(self) -> Answer:
        return self.probes[0].answer


@dataclass
class Cookie:
    values: list[str] = field(default_factory=list)
    is_http_only: bool = False


@dataclass
class Record:
    site: Url
    credential: Headers
    pages: list[Page] = field(default_factory=list)
    cookies: dict[str, Cookie] = field(default_factory=dict)  # that strangers are given
    signing_in: set[str] = field(default_factory=set)  # the member's cookies that change a page
    for_members: set[tuple[Change, str]] = field(default_factory=set)  # matters only to them
    ill_tried: set[tuple[Change, str]] = field(default_factory=set)
    language: str = ""  # one that changed a page
    skipped: dict[str, str] = field(default_factory=dict)  # why, by target
    secrets: set[str] = field(default_factory=set)
    public: set[str] = field(default_factory=set)  # targets that every stranger is shown
    planned: int = 0  # pages
    is_thinned: bool = False  # the origin is too slow for the whole sample, or every trial
    stopped: str = ""  # why, if it did not come to its end

    def probes(self, change: Change, name: str | None = None) -> list[tuple[Page, Probe]]:
        return [
            (page, probe)
            for page in self.pages
            for probe in page.probes
            if probe.change is change and (name is None or name in probe.names)
        ]

    def hide(self, secret: bytes) -> None:
        for text in {secret.decode(code, "replace").strip('"') for code in ("latin-1", "utf-8")}:
            self.secrets |= {text, quote(text), quote(text, safe="")}
            self.secrets |= {unquote(text), unquote_plus(text)}

    def hide_cookies(self, answer: Answer) -> None:
        for name, line in answer.fields:
            if name.lower() == b"set-cookie":
                self.hide(line.partition(b";")[0].partition(b"=")[2].strip())

    def scrubbed(self, text: str, mark: str = "...") -> str:
        for secret in sorted(self.secrets, key=len, reverse=True):
            if secret not in text or any(secret in target for target in self.public):
                continue
            if len(secret) >= 2 * _SHORTEST_SECRET:
                text = text.replace(secret, mark)
            elif len(secret) >= _SHORTEST_SECRET:  # as part of a longer word, so does this
                text = re.sub(rf"(?<![^\W_]){re.escape(secret)}(?![^\W_])", mark, text)
        return text

    def shown(self, target: str) -> str:
        """With the names of its parameters, and no values."""
        path, mark, query = self.scrubbed(target).partition("?")
        return (re.sub(r"=[^&/]*", "=...", path) + mark + re.sub(r"=[^&]*", "=...", query))[:200]
