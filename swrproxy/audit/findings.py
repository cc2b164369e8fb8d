"""The record in words. No credential and no cookie's value is among them."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum

from swrproxy.audit.judgement import Effect, Judgement
from swrproxy.audit.likeness import Verdict
from swrproxy.audit.proposal import Proposal
from swrproxy.audit.record import Change, Page, Probe, Record
from swrproxy.audit.replay import Mistake, Replay
from swrproxy.insight.finding import listed
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests import cookies

_WORDS_SHOWN = 4


class Kind(StrEnum):
    WRONG = "wrong"
    MATTERS = "matters"
    COSTS = "costs"
    FORM = "form"
    UNKNOWN = "unknown"


@dataclass(frozen=True)
class Finding:
    kind: Kind
    title: str
    evidence: str


class Writer:
    def __init__(self, record: Record) -> None:
        self._record = record

    def findings(
        self, judged: list[Judgement], replay: Replay, proposal: Proposal
    ) -> list[Finding]:
        """`replay` is of the configuration that is on trial."""
        found = [
            *self._mistakes(replay.mistakes),
            *map(self._judgement, judged),
            *self._headers(),
            *self._unstored(proposal),
            *self._gaps(),
        ]
        clean = self._record.scrubbed
        found = [Finding(each.kind, clean(each.title), clean(each.evidence)) for each in found]
        return sorted(found, key=lambda each: list(Kind).index(each.kind))

    def _pages(self, pages: list[Page]) -> str:
        return listed(list(dict.fromkeys(self._record.shown(page.target) for page in pages)))

    def _mistakes(self, mistakes: list[Mistake]) -> Iterator[Finding]:
        groups: dict[tuple[bool, str], list[Mistake]] = {}
        for mistake in mistakes:
            odd = mistake.odd_one
            if odd.change is not Change.CREDENTIAL:
                title = f"Requests that differ in {_subject(odd)} would get each other's page"
            elif odd is mistake.source:
                title = "A member's page would go to strangers"
            else:
                title = "A member would get a stranger's page"
            groups.setdefault((mistake.is_certain, title), []).append(mistake)
        for (is_certain, title), group in groups.items():
            said = group[0].source.answer.headers.get(b"cache-control", b"").decode("latin-1")
            yield Finding(
                Kind.WRONG if is_certain else Kind.UNKNOWN,
                title if is_certain else title.replace(" would ", " might "),
                f"On {self._pages([each.page for each in group])}. "
                f"{self._difference(group[0].page, group[0].odd_one)} "
                + (f"The stored answer says Cache-Control: {said[:80]}." if said else ""),
            )

    def _difference(self, page: Page, probe: Probe) -> str:
        usual, likeness = page.answer, probe.likeness
        if likeness.verdict is Verdict.UNCLEAR:
            return "The difference could not be told from what the page changes by itself."
        if usual.status != probe.answer.status:
            return f"The status was {probe.answer.status} in place of {usual.status}."
        if not (likeness.gained or likeness.lost):
            return "The same words came in other places."
        shown = [
            f'{verb} "{" ".join(words)}"'
            for verb, tokens in (("gained", probe.came), ("lost", probe.went))
            if (words := [*filter(self._may_show, tokens)][:_WORDS_SHOWN])
        ]
        if probe.change is Change.CREDENTIAL:
            return "The text differed each time. It is not shown, since it may be private."
        if not shown:
            return "Each time it differed, in numbers, markup or words that may be private."
        return f"Each time, it {' and '.join(shown)}."

    def _may_show(self, token: str) -> bool:
        word, secrets = token.lower(), (secret.lower() for secret in self._record.secrets if secret)
        return not any(word in secret or secret in word for secret in secrets)

    def _judgement(self, judged: Judgement) -> Finding:
        subject, pages = f"The {judged.change} {judged.name}", [page for page, _ in judged.trials]
        if judged.effect is Effect.MATTERS:
            evidence = f"On {self._pages(pages)}. {self._difference(*judged.trials[0])}"
            return Finding(Kind.MATTERS, f"{subject} changes the answer", evidence)
        if judged.effect is Effect.UNKNOWN:
            return Finding(
                Kind.UNKNOWN,
                f"{subject} is not proved harmless",
                f"It is left as it is: {judged.doubt}.",
            )
        evidence = f"It changed nothing in {len(pages)} trials, on {self._pages(pages)}."
        if not judged.holds_for_the_site:
            evidence += " Other pages may read it. If none does, add it to key.ignore_query."
        return Finding(Kind.COSTS, f"{subject} costs hits for nothing", evidence)

    def _headers(self) -> Iterator[Finding]:
        groups: dict[str, list[tuple[Page, Probe]]] = {}
        changes = (Change.HEADER, Change.ADDRESS, Change.CREDENTIAL)
        for page, probe in (each for change in changes for each in self._record.probes(change)):
            if probe.likeness.verdict is Verdict.DIFFERENT:
                groups.setdefault(_subject(probe), []).append((page, probe))
        for subject, trials in groups.items():
            evidence = (
                f"On {self._pages([page for page, _ in trials])}. {self._difference(*trials[0])}"
            )
            if subject.endswith("Accept-Language"):
                evidence += " For more hits, list all the site's languages in `languages` instead."
            yield Finding(Kind.MATTERS, f"T{subject[1:]} changes the answer", evidence)

    def _unstored(self, proposal: Proposal) -> Iterator[Finding]:
        if proposal.sessions:
            yield Finding(
                Kind.FORM,
                "Every visitor is given a session",
                f"Every page sets {listed(proposal.sessions)}. It is now dropped from pages "
                "that made no use of it. Add to bypass.paths any page with a form that was not "
                "sampled, or its visitors will have no session to send the form with.",
            )
        if forms := [page for page in self._record.pages if page.form_tokens]:
            fields = listed(sorted({name[:40] for page in forms for name in page.form_tokens}))
            evidence = f"On {self._pages(forms)}, each stranger gets another {fields}."
            yield Finding(Kind.FORM, "Pages with these forms are never shared", evidence)
        groups: dict[Reason, list[Page]] = {}
        for page, reason in proposal.replay.outcomes.items():
            if reason not in (Reason.STORED, Reason.BYPASS_RULE) and page.answer.status == 200:
                groups.setdefault(reason, []).append(page)
        for reason, pages in groups.items():
            evidence = f"On {self._pages(pages)}. {reason.words}"
            if reason is Reason.SET_COOKIE:
                evidence += self._cookies_in_the_way(pages, proposal)
            elif reason is Reason.CACHE_OFF:
                evidence += f" That is because {proposal.why_uncached}."
            yield Finding(Kind.COSTS, f"Some pages are not stored ({reason})", evidence)

    def _cookies_in_the_way(self, pages: list[Page], proposal: Proposal) -> str:
        named = {name for page in pages for name in cookies.names_set_by(page.answer.fields)}
        left = {name.decode("latin-1") for name in named} & self._record.cookies.keys()
        left.difference_update(proposal.settings.get("strip_cookies", ()))
        remedy = "Have the origin set a cookie only when it changes, or name it in strip_cookies."
        return f" They set {listed(sorted(left))}. {remedy}" if left else ""

    def _gaps(self) -> Iterator[Finding]:
        record = self._record
        if erratic := [page for page in record.pages if page.is_erratic]:
            evidence = f"On {self._pages(erratic)}, the words keep changing. They bypass the cache."
            yield Finding(Kind.UNKNOWN, "Some pages change too much to compare", evidence)
        for target, why in record.skipped.items():
            yield Finding(
                Kind.UNKNOWN, f"{record.shown(target)} was not fully tried", f"Because: {why}."
            )
        if not record.credential:
            evidence = "Give a member's request header, like -H 'Cookie: session=...'."
            yield Finding(Kind.UNKNOWN, "What members get was not tried", evidence)
        elif all(probe.is_usual for _, probe in record.probes(Change.CREDENTIAL)):
            evidence = "It may have expired. Name a page that only members can see."
            yield Finding(Kind.UNKNOWN, "The credential changed no page", evidence)
        if record.is_thinned:
            evidence = "The origin is slow. A longer --time allows more pages and more trials."
            yield Finding(Kind.UNKNOWN, "The sample was smaller than usual", evidence)
        if record.stopped:
            yield Finding(Kind.UNKNOWN, "The audit did not finish", f"Because {record.stopped}.")


def _subject(probe: Probe) -> str:
    if probe.change is Change.CREDENTIAL:
        return "the credential"
    if probe.change is Change.ADDRESS:
        return "the client's address"
    named = [name.title() if probe.change is Change.HEADER else name for name in probe.names]
    return f"the {probe.change} {listed(named)}"
