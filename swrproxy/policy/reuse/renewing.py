"""When to renew a copy that no client is waiting for.

If its data is known to change at a certain time, that is then, and never just before: the new copy
would be made from the old data.
"""

from swrproxy.policy.entry import Entry, Rule
from swrproxy.policy.requests.request import Route

_JUST_BEFORE = 5.0  # beside the time that the fetch takes


def renewal_time(route: Route, entry: Entry, chance: float) -> float:
    """For `warm` and `refresh_ahead`. `chance` is as for `_ahead_time`."""
    longest = route.settings.max_ttl
    is_cut_short = longest and entry.fresh_until - entry.received >= longest - 1
    has_date = entry.rule is Rule.EXPIRES and not is_cut_short
    time = entry.fresh_until if has_date else _ahead_time(entry, chance)
    if route.schedule:
        moment = route.schedule.next_after(entry.requested)
        if moment <= entry.fresh_until + _fetch_time(entry):
            return moment
    return time


def is_outdated(route: Route, entry: Entry, now: float) -> bool:
    """Whether a moment of `expires_at` has passed since its fetch began."""
    return route.schedule is not None and now >= route.schedule.next_after(entry.requested)


def put_off(route: Route, entry: Entry | None, now: float) -> float | None:
    """The moment that a spare refresh should wait for, unless the next would be as near to it."""
    if route.schedule is None:
        return None
    moment, near = route.schedule.next_after(now), _fetch_time(entry)
    return moment if moment - now < near < route.schedule.next_after(moment) - moment else None


def _ahead_time(entry: Entry, chance: float) -> float:
    """When to refresh so that the new copy is whole just before this one expires.

    `chance`, from 0 to 1, spreads entries that were filled together.
    """
    life = max(0.0, entry.fresh_until - entry.received)
    lead = 1.25 * (entry.received - entry.requested) + 0.3 + 0.1 * life * chance
    return entry.fresh_until - min(lead, life * (0.7 + 0.1 * chance))


def _fetch_time(entry: Entry | None) -> float:
    return _JUST_BEFORE + (1.25 * (entry.received - entry.requested) if entry else 0)
