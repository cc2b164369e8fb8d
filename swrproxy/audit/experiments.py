"""Changes one thing at a time in a stranger's request for a page."""

import re
from dataclasses import dataclass, field, replace
from urllib.parse import unquote

from swrproxy import limits
from swrproxy.audit import signs, values
from swrproxy.audit.asker import ADDRESS, Asker, NoAnswerError
from swrproxy.audit.crawl import AGENT, Crawler, Found, cookies_set_by, parameters
from swrproxy.audit.likeness import Likeness, Sample, Verdict, compare, telling_words
from swrproxy.audit.markup import Markup
from swrproxy.audit.record import Change, Probe, Record
from swrproxy.policy.requests import cookies, negotiation
from swrproxy.policy.requests.routing import NO_CLIENT
from swrproxy.policy.syntax.fields import Headers

_PHONE = b"Mozilla/5.0 (iPhone; CPU iPhone OS 17_0 like Mac OS X) Mobile/15E148 Safari/604.1 "
_KINDS = (negotiation.PAGE, negotiation.JSON, negotiation.ANYTHING, negotiation.IMAGE)
_LANGUAGES = "en de fr es it pt nl pl sv cs tr ru uk ar he hi id ja ko zh"
_RARER_LANGUAGES = (
    "af,am,az,be,bg,bn,bs,ca,cy,da,el,eo,et,eu,fa,fi,ga,gl,gu,hr,hu,hy,is,ka,kk,km,kn,lt,lv,mk,ml,"
    "mn,mr,ms,mt,my,nb,ne,nn,no,pa,ro,si,sk,sl,sq,sr,sw,ta,te,th,tl,ur,uz,vi"
)
_INSIDERS = (b"10.0.0.7", b"192.168.1.7")  # these are only named in a header
_FRAGMENTS = {
    b"x-requested-with": b"XMLHttpRequest",
    b"hx-request": b"true",
    b"x-pjax": b"true",
    b"x-inertia": b"true",
    b"rsc": b"1",
    b"turbo-frame": b"main",
    b"x-up-target": b"main",
    b"datastar-request": b"true",
}
_IS_LANGUAGE = re.compile(r"[a-z]{2,3}(-[A-Z]{2})?").fullmatch
# A stranger can find such a link too, and it would end the member's session.
_MAY_ACT = re.compile(r"(?i)(log|sign)[-_]?(out|off)|delete|destroy|remove|unsubscribe").search
_KEPT_ANSWERS = 40


@dataclass
class _Series:
    target: str
    headers: Headers
    samples: list[Sample] = field(default_factory=list)


class Experiments:
    """On one page. Its methods raise NoAnswerError or StopError."""

    def __init__(self, asker: Asker, record: Record, crawler: Crawler, found: Found) -> None:
        self._asker, self._record, self._crawler = asker, record, crawler
        self._page, self._markup = found.page, found.markup
        self._usual = _Series(found.page.target, found.headers, [found.first])

    async def run(self, *, is_given: bool) -> None:
        page, usual = self._page, self._usual
        await self._ask(usual)
        again = self._crawler.markup(usual.samples[-1], page.target)
        hidden = self._markup.hidden.items()
        page.form_tokens = [
            name for name, value in hidden if again.hidden.get(name, value) != value
        ]
        self._record.public |= {url.target for url in {*self._markup.links} & {*again.links}}
        control = await self._try(Change.NOTHING, ())
        page.is_erratic, control.likeness = not control.is_usual, Likeness(Verdict.SAME)
        page.seconds = min(sample.seconds for sample in usual.samples)
        self._record.pages.append(page)
        for sample in usual.samples:
            self._crawler.note_cookies(sample)
        if page.form_tokens:
            await self._selectors()
        member = None
        if self._record.credential and (is_given or not _MAY_ACT(unquote(page.target))):
            member = await self._credential()
        if not page.is_erratic:
            is_slow = all(map(self._asker.is_slow, usual.samples))
            self._record.is_thinned |= is_slow
            await self._headers(is_slow=is_slow)
            await self._cookies()
            await self._parameters()
            if member:
                await self._as_a_member(member)

    async def _ask(self, series: _Series) -> None:
        series.samples.append(sample := await self._asker.get(series.target, series.headers))
        del series.samples[1:-_KEPT_ANSWERS]  # all are measured against the first
        self._record.hide_cookies(sample.answer)

    async def _compare(self, usual: _Series, changed: _Series) -> Likeness:
        """The two take turns, so that whatever time changes, it changes for both."""
        while True:
            await self._ask(changed)
            if likeness := compare(usual.samples, changed.samples):
                return likeness
            for _ in range(min(len(changed.samples) // 2, 2)):  # to meet all that rotates
                await self._ask(usual)

    async def _try(
        self, change: Change, named: tuple[str, ...], added: Headers | None = None, target: str = ""
    ) -> Probe:
        series = _Series(target or self._usual.target, self._usual.headers | (added or {}))
        likeness = Likeness(Verdict.UNCLEAR)
        try:
            likeness = await self._compare(self._usual, series)
        finally:  # a trial that is cut short may already have shown a difference
            if series.samples:
                last = series.samples[-1]
                probe = Probe(
                    change, named, series.target, series.headers, last.answer, last.digest, likeness
                )
                self._page.probes.append(probe)
        probe.came = telling_words(likeness.gained, last)
        probe.went = telling_words(likeness.lost, self._usual.samples[-1])
        return probe

    async def _credential(self) -> _Series | None:
        """The member's answers, if they are not a stranger's."""
        credential = self._record.credential
        named = tuple(name.decode() for name in credential)
        if (await self._try(Change.CREDENTIAL, named, credential)).is_usual:
            return None
        member = _Series(self._usual.target, self._usual.headers | credential)
        await self._ask(member)
        await self._ask(member)
        sent, needed = dict(cookies.split(credential.get(b"cookie", b""))), set[bytes]()
        for name in list(sent)[: limits.AUDIT_NAMES] if len(sent) > 1 else ():
            rest = b"; ".join(pair for other, pair in sent.items() if other != name)
            without = _Series(member.target, member.headers | {b"cookie": rest})
            if (await self._compare(member, without)).verdict is not Verdict.SAME:
                needed.add(name)
        # If no single one is missed, any of them may be enough.
        needed = needed.union(list(sent)[limits.AUDIT_NAMES :]) if needed else set(sent)
        for name in needed:  # where there is no value, the name is the secret
            has_value = sent[name].partition(b"=")[2].strip(b"=")
            self._record.signing_in.add(name.decode("latin-1") if has_value else "*")
        return member

    async def _as_a_member(self, member: _Series) -> None:
        """What made no difference to a stranger may to one who can see more."""
        own = dict(cookies.split(member.headers.get(b"cookie", b"")))
        probes, for_members = self._page.probes, self._record.for_members
        plain = next(probe for probe in probes if probe.change is Change.CREDENTIAL)
        for probe in [p for p in probes if p.change in (Change.COOKIE, Change.PARAMETER)]:
            named = {(probe.change, name) for name in probe.names}
            if not probe.is_usual or named & for_members:
                continue
            pairs = (dict(cookies.split(probe.headers.get(b"cookie", b""))) | own).values()
            sent = member.headers | ({b"cookie": b"; ".join(pairs)} if pairs else {})
            changed = _Series(probe.target, sent)
            may_act = probe.target != member.target and _MAY_ACT(unquote(probe.target))
            if not may_act and (await self._compare(member, changed)).verdict is Verdict.SAME:
                answer = changed.samples[-1].answer
                probes.append(replace(plain, target=probe.target, headers=sent, answer=answer))
            else:
                for_members |= named

    async def _cookies(self) -> None:
        for name, cookie in list(self._record.cookies.items()):
            tried, is_fair = values.others([*cookie.values, *self._crawler.values.get(name, ())])
            if not is_fair:
                self._record.ill_tried.add((Change.COOKIE, name))
            probes = [
                await self._try(Change.COOKIE, (name,), _with_cookie(name, value))
                for value in tried
            ]
            if not all(probe.is_usual for probe in probes) and await self._uses_at_once(name):
                self._page.uses.add(name)

    async def _uses_at_once(self, name: str) -> bool:
        """A session that has seen no other page has no trail of visits to show."""
        given = dict(cookies_set_by(self._usual.samples[-1].answer))
        if name not in given:
            return True
        own = _Series(self._usual.target, self._usual.headers | _with_cookie(name, given[name]))
        return (await self._compare(self._usual, own)).verdict is not Verdict.SAME

    def _target(self, changes: dict[str, str | None]) -> str:
        """The page's, with other values for these parameters. None leaves one out."""
        pairs = ((name, changes.get(name, value)) for name, value in parameters(self._page.target))
        query = "&".join(f"{name}={value}" for name, value in pairs if value is not None)
        return self._page.path + "?" * bool(query) + query

    async def _selectors(self) -> None:
        """A parameter chooses the form if that goes with it; and by its value, if with that."""

        async def ask(name: str, value: str | None) -> tuple[bool, bool]:
            sample = await self._asker.get(self._target({name: value}), self._usual.headers)
            has_form = not Markup(sample, "").hidden.keys().isdisjoint(self._page.form_tokens)
            return has_form, sample.answer.status < 400

        for name, value in parameters(self._page.target)[: limits.AUDIT_NAMES]:
            if (await ask(name, None))[0]:
                continue
            selector = name
            for other in values.others([value, *self._crawler.values.get(name, ())])[0][1:]:
                if await ask(name, other) == (False, True):
                    selector = f"{name}={value}"
                    break
            self._page.selectors.append(selector)

    async def _parameters(self) -> None:
        own, idle = parameters(self._page.target), []
        trackers = signs.site_preset().ignored_query
        for name, value in list(dict(own).items())[: limits.AUDIT_NAMES]:
            tried, is_fair = values.others([value, *self._crawler.values.get(name, ())])
            if not is_fair:
                self._record.ill_tried.add((Change.PARAMETER, name))
            for other in (None, *tried[1:]):
                probe = await self._try(
                    Change.PARAMETER, (name,), target=self._target({name: other})
                )
                if trackers and trackers.match(name) and _only_echoes(probe, name, value, other):
                    probe.likeness = Likeness(Verdict.SAME)
                if not probe.is_usual:
                    break
            else:
                idle.append(name)
        if idle[1:]:  # one may stand in for another
            await self._try(Change.PARAMETER, (*idle,), target=self._target(dict.fromkeys(idle)))

    async def _header(self, added: Headers) -> Probe:
        change = Change.ADDRESS if added.keys() == {ADDRESS} else Change.HEADER
        return await self._try(change, tuple(name.decode() for name in added), added)

    async def _together(self, added: Headers) -> None:
        """Most pages read none of these, and one trial shows that. Otherwise each is tried."""
        if (together := await self._header(added)).is_usual or len(added) == 1:
            return
        proved, together.likeness = together.likeness, Likeness(Verdict.UNCLEAR)
        parts = [{name: value} for name, value in added.items() if name not in _FRAGMENTS]
        if parts and not added.keys().isdisjoint(_FRAGMENTS):
            parts.append(_FRAGMENTS)
        probes, count = self._page.probes, len(self._page.probes)
        for part in parts or [{name: value} for name, value in added.items()]:
            await self._together(part)
        if not all(probe.is_usual for probe in probes[count:]):
            probes.remove(together)
        elif not parts:  # it takes several of the fragment headers
            together.likeness = proved

    async def _headers(self, *, is_slow: bool) -> None:
        record, named = self._record, [*filter(_IS_LANGUAGE, self._markup.languages)]
        tags = list(dict.fromkeys((*named[: limits.AUDIT_NAMES], *_LANGUAGES.split())))
        foreign = record.language or ",".join((*tags[1:], _RARER_LANGUAGES))
        visitor = {b"user-agent": _PHONE + AGENT, b"origin": b"https://audit.invalid"}
        visitor |= {ADDRESS: NO_CLIENT, b"accept-language": foreign.encode()}
        await self._together(visitor | ({} if self._page.is_asset else _FRAGMENTS))
        for kind in (negotiation.JSON,) if is_slow else _KINDS:
            if kind != self._usual.headers[b"accept"]:
                await self._header({b"accept": kind})
        if is_slow:
            return
        await self._together({ADDRESS: _INSIDERS[0], b"accept-language": tags[0].encode()})
        await self._header({ADDRESS: _INSIDERS[1]})
        # A site may read only the first language of a list, so one page is asked for each.
        is_first = self._page is next((p for p in record.pages if p.answer.status == 200), None)
        for tag in tags[1:] if is_first else ():
            if self._note_language():
                break
            await self._header({b"accept-language": tag.encode()})
        self._note_language()

    def _note_language(self) -> bool:
        for _, probe in self._record.probes(Change.HEADER, "accept-language"):
            if probe.likeness.verdict is Verdict.DIFFERENT:
                self._record.language = probe.headers[b"accept-language"].decode()
        return bool(self._record.language)


def _with_cookie(name: str, value: str) -> Headers:
    return {b"cookie": f"{name}={value}".encode("latin-1")}


def _only_echoes(probe: Probe, name: str, value: str, other: str | None) -> bool:
    """Pages repeat their own address in links. A campaign's name there changes nothing for us."""
    tokens = {*probe.likeness.gained, *probe.likeness.lost} - {"?", "&", "amp", ";"}
    return bool(tokens) and tokens <= {f"{name}={value}", f"{name}={other}"}


async def study(asker: Asker, record: Record, given: list[str], most_pages: int) -> None:
    """Fills in the record as it goes, so that it is of use however this ends."""
    crawler = Crawler(asker, record, most_pages)
    record.public |= {target for target in given if record.scrubbed(target) == target}
    await crawler.learn_name(given[0])
    await crawler.run(given)
    record.planned = len(crawler.found)
    longest = 0.0
    for found in crawler.found:
        if (left := asker.seconds_left) < longest and found.page.target not in given:
            record.is_thinned = True  # a page that is half tried proves nothing
            break
        try:
            await Experiments(asker, record, crawler, found).run(
                is_given=found.page.target in given
            )
        except NoAnswerError as error:
            record.skipped[found.page.target] = str(error)
        longest = max(longest, left - asker.seconds_left)
