"""Which expired copy is most worth a spare refresh (`keep_fresh`).

Times are measured against the *turn*, the time between two refreshes of the budget, so the rule is
the same for ten refreshes a day as for ten a second.
"""

from msgspec import Struct

from swrproxy.policy.entry import Entry
from swrproxy.policy.syntax.fields import Headers

_PRIOR_TURNS = 1000  # a page counts as having been unused for this long before its first use
_REMEMBERED_TURNS = 10_000
_WAIT_TURNS = 10_000  # a visitor's wait is as bad as a copy of this age
_IDLE_WEIGHT = 0.2


class Page(Struct, gc=False, array_like=True):
    """One variant of a URL that is in use, as the record in the store has it."""

    name: bytes  # a digest of the variant's key
    url: str
    headers: Headers  # with which to ask for it; never a credential
    uses: float = 0
    first_used: float = 0
    last_used: float = 0
    is_popular: bool = False  # it has been used more than once


def add_uses(page: Page, more: Page, turn: float) -> None:
    page.uses += more.uses
    page.last_used, page.is_popular = max(page.last_used, more.last_used), True
    span, longest = page.last_used - page.first_used, _REMEMBERED_TURNS * turn
    if span > longest:
        page.uses, page.first_used = max(1, page.uses * longest / span), page.last_used - longest


def use_rate(page: Page, now: float, turn: float) -> float:
    """The uses to expect in a second: its mean so far, and less the longer it has been idle."""
    mean_gap = (max(0, now - page.first_used) + _PRIOR_TURNS * turn) / page.uses
    return 1 / (mean_gap + _IDLE_WEIGHT * max(0, now - page.last_used))


def value_of_renewing(rate: float, age: float) -> float:
    """The age that a refresh spares visitors, at the margin.

    For a page that is seldom used, this is its rate times its age squared (Cohen and Kaplan,
    "Refreshment policies for Web content caches", 2001). But a visitor's stale hit refreshes a page
    too, so only the next visitor is spared anything, and the value never exceeds the age.
    """
    visits = rate * age
    return age * visits / (2 + visits)


def value_of_replacing(rate: float, lasts: float, turn: float) -> float:
    """For a copy that is missing or known to be outdated: by the chance that a new one is used."""
    visits = rate * min(lasts, _WAIT_TURNS * turn)
    return _WAIT_TURNS * turn * visits / (1 + visits)


def is_renewable(entry: Entry) -> bool:
    """Not if its page is gone or refused, or if every use has to ask the origin anyway."""
    return entry.status < 400 and entry.reusable and entry.ends is None
