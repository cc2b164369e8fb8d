"""What whoever uses the configuration must know, even if they read nothing else."""

import textwrap
from collections import Counter
from collections.abc import Iterator

from swrproxy.audit.proposal import Proposal
from swrproxy.audit.record import Record
from swrproxy.config.units import spoken
from swrproxy.insight.finding import listed
from swrproxy.policy.reasons import Reason

_OWN_SETTING = "the application's own setting for a cache in front (MediaWiki's is $wgUseCdn)"


def warnings_of(record: Record, proposal: Proposal) -> Iterator[str]:
    if record.stopped:
        yield f"The audit did not finish, because {record.stopped}. Some trials were not made."
    if record.is_thinned:
        yield (
            f"The origin is slow, so the audit made fewer trials, on {len(record.pages)} of its "
            "URLs. A longer --time allows more."
        )
    if proposal.by_address:
        pages = listed(list(dict.fromkeys(record.shown(p.target) for p in proposal.by_address)))
        yield (
            f"Some pages follow the client's address, and are not shared: {pages}. "
            "Add any others that do to bypass.paths."
        )
    if proposal.settings.get("origin_cache_control") == "force":
        yield (
            "The origin lets no cache store its pages. They were the same for every stranger, so "
            '"force" stores them. Add any page that is not to bypass.paths.'
        )
    if proposal.expects_purges and not proposal.why_uncached:
        is_named = "server.purge_from" in proposal.settings
        yield "The origin lets proxies keep pages for hours, so have it send its purges here. " + (
            "server.purge_from lets its address do that."
            if is_named
            else "Put its address in server.purge_from."
        )
    yield from _slow_pages(proposal)
    yield from _nothing_stored(proposal)


def _slow_pages(proposal: Proposal) -> Iterator[str]:
    if not proposal.slow:
        return
    took = f"Pages take up to {spoken(max(page.seconds for page in proposal.slow))}."
    if "max_wait" in proposal.settings:
        yield (
            f"{took} With max_wait, a visitor waits half a second for a new copy, and then gets "
            "the old one. stale_if_error lets that copy be up to 30 days old: shorten it, or add "
            "keep_fresh, if that is too old."
        )
    else:
        yield (
            f"{took} Their copies may not be served stale, so visitors will wait again whenever "
            'one expires. To end that, set origin_cache_control = "override", a ttl and max_wait.'
        )


def _nothing_stored(proposal: Proposal) -> Iterator[str]:
    """A stored 404 or redirect is no comfort where there are pages."""
    outcomes = proposal.replay.outcomes.items()
    pages = {page: why for page, why in outcomes if not page.is_asset}
    reasons = Counter([why for page, why in pages.items() if page.answer.status == 200])
    reasons = reasons or Counter(pages.values())
    if not reasons or Reason.STORED in reasons:
        return
    reason = max(reasons, key=lambda why: (why is not Reason.BYPASS_RULE, reasons[why]))
    words = f"That is because {proposal.why_uncached}." if proposal.why_uncached else reason.words
    if reason in (Reason.PRIVATE, Reason.NO_STORE):
        words += f" Turn on {_OWN_SETTING}."
        if not proposal.by_address:
            words += ' Or, if all strangers get the same, set origin_cache_control = "force".'
    yield f"None of the sampled pages would be stored. {words}"


def as_comments(warnings: list[str]) -> str:
    """They may quote a path, so nothing in them is left that could end a comment."""
    printable = ("".join(c if c.isprintable() else "?" for c in each) for each in warnings)
    lines = (line for each in printable for line in textwrap.wrap(each, 94, break_on_hyphens=False))
    return "".join(f"# {line}\n" for line in lines) + "\n" * bool(warnings)
