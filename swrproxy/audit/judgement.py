"""What the experiments say of each cookie and parameter. Only proof makes one harmless."""

import re
from dataclasses import dataclass
from enum import StrEnum

from swrproxy.audit import signs, values
from swrproxy.audit.crawl import parameters
from swrproxy.audit.likeness import Verdict
from swrproxy.audit.record import Change, Page, Probe, Record
from swrproxy.policy.storage import sharing

IS_PLAIN_NAME = re.compile(r"[\w.-]+", re.ASCII).fullmatch  # and so no pattern
_SELECTS = re.compile(
    r"(?i)page|offset|limit|start|end|from|to$|since|until|sort|order|filter|search|^[pqs]$|id$"
).search


class Effect(StrEnum):
    HARMLESS = "harmless"
    MATTERS = "matters"
    UNKNOWN = "unknown"


@dataclass(frozen=True)
class Judgement:
    change: Change
    name: str
    effect: Effect
    trials: list[tuple[Page, Probe]]  # those that show it
    doubt: str = ""
    is_a_choice: bool = False  # a cookie with a few values, which can be keyed

    @property
    def holds_for_the_site(self) -> bool:
        """One list may be too short for its parameter to show, while another list reads it."""
        paths = {page.path for page, _ in self.trials}
        return self.change is Change.COOKIE or (len(paths) > 1 and not _SELECTS(self.name))


def judgements(record: Record) -> list[Judgement]:
    named = (name for _, probe in record.probes(Change.PARAMETER) for name in probe.names)
    return [
        *(_judge(record, Change.COOKIE, name) for name in record.cookies),
        *(_judge(record, Change.PARAMETER, name) for name in dict.fromkeys(named)),
    ]


def _judge(record: Record, change: Change, name: str) -> Judgement:
    trials = record.probes(change, name)
    is_a_choice = change is Change.COOKIE and not _may_be_a_session(record, name)
    if shown := [each for each in trials if each[1].likeness.verdict is Verdict.DIFFERENT]:
        return Judgement(change, name, Effect.MATTERS, shown, is_a_choice=is_a_choice)
    doubt = _doubt(record, change, name, trials)
    effect = Effect.UNKNOWN if doubt else Effect.HARMLESS
    return Judgement(change, name, effect, trials, doubt, is_a_choice)


def _may_be_a_session(record: Record, name: str) -> bool:
    cookie = record.cookies[name]
    return cookie.is_http_only or any(map(values.is_identifier, cookie.values))


def _doubt(record: Record, change: Change, name: str, trials: list[tuple[Page, Probe]]) -> str:
    tried_on = {page for page, _ in trials}
    has_missed_some = record.stopped or any(page.target in record.skipped for page in record.pages)
    if has_missed_some or not IS_PLAIN_NAME(name):
        return "it was not tried to the end"
    if (change, name) in record.for_members or name in record.signing_in:
        return "the member's pages depend on it"
    if not all(probe.is_usual for _, probe in trials):
        return "its effect could not be told from what the page changes by itself"
    if not any(page.answer.status == 200 for page in tried_on):
        return "no page that it was tried on answered with 200"
    if (change, name) in record.ill_tried:
        return "its other values are not known, and the one seen may be a default"
    if change is Change.COOKIE:
        return _doubt_of_cookie(record, name, tried_on)
    if any(page.is_asset or sharing.is_static(page.answer.headers) for page in tried_on):
        return "on a file, it may tell one release from the next"
    seen = (value for page in tried_on for own, value in parameters(page.target) if own == name)
    is_key = signs.may_be_a_session(name) and any(map(values.is_identifier, seen))
    if is_key or name.lower().startswith("x-"):
        return "it may be a key, or part of a signature"
    return ""


def _doubt_of_cookie(record: Record, name: str, tried_on: set[Page]) -> str:
    if tried_on != set(record.pages):
        return "it could not be tried on every page"
    if not _may_be_a_session(record, name):
        return ""
    if record.cookies[name].is_http_only or signs.may_be_a_session(name):
        return "it looks like a session, which changes pages only after a sign-in or a purchase"
    if all(probe.is_usual for _, probe in record.probes(Change.CREDENTIAL)):
        return "it may become a sign-in; give a member's cookies with -H to find out"
    return ""
