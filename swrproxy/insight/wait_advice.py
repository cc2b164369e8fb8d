"""From a route's largest cause of waiting to the settings against it, and their likely effect."""

from dataclasses import replace
from math import ceil

from swrproxy import limits
from swrproxy.config.settings import RouteSettings
from swrproxy.insight import writing
from swrproxy.insight.finding import Advice
from swrproxy.insight.waits import CAUSES, Waits

_FEWEST, _SMALLEST_SHARE = 20, 0.01  # of waits with one cause, before anything is said
_MONTH, _A_MONTH = 30 * 86400, "30d"
_BUDGETS = (60, 120, 360, 600, 1200, 3600)  # refreshes an hour


class WaitAdviser:
    def __init__(
        self, settings: RouteSettings, waits: Waits, extensible: float, memory: int | None
    ) -> None:
        """`extensible` is the share of its copies whose stale times are the route's own.

        `memory` is a worker's, if it has had to evict and there is no store behind it.
        """
        self._settings, self._waits = settings, waits
        self._extensible, self._memory = extensible, memory

    def advice(self, known: dict[str, Advice | None]) -> tuple[str, Advice] | None:
        """With its cause: the largest that there is help for. `known` has advice for some."""
        remedies = {
            "first": self._first,
            "expired": self._expired,
            "evicted": self._evicted,
            "purged": self._purged,
        }
        for cause, count in self._waits.causes.most_common():
            if count < max(_FEWEST, _SMALLEST_SHARE * self._waits.requests):
                break
            if advice := known.get(cause):
                return cause, replace(advice, effect=self._at_best(cause))
            if cause in remedies and (advice := remedies[cause]()):
                return cause, advice
        return None

    def _make(
        self, cause: str, title: str, risk: str, effect: str, toml: str = "", remedy: str = ""
    ) -> Advice:
        count, name = self._waits.causes[cause], self._settings.name
        evidence = f'{count} of {self._waits.requests} requests on the route "{name}" waited. '
        return Advice(
            title, evidence + CAUSES[cause], risk, toml, count, 0, name, remedy, "", effect
        )

    def _fall(self, spared: float) -> str:
        waited = self._waits.causes.total()
        before, after = (n / max(self._waits.requests, waited) for n in (waited, waited - spared))
        return f"the share who wait on this route falls from {before:.1%} to {after:.1%}."

    def _at_best(self, cause: str) -> str:
        return f"At best, {self._fall(self._waits.causes[cause])}"

    def _budget(self, cause: str) -> dict[str, str]:
        """About the requests that these waits cost the origin now, and within its quota."""
        quota, auth = self._settings.max_rate, self._settings.auth
        if auth.key or auth.send_credentials:  # such pages are fetched only for their clients
            return {}
        allowed = quota.count * 3600 / quota.seconds / 2 if quota else _BUDGETS[-1]
        usual = self._waits.causes[cause] / max(self._waits.hours, 1)
        budget = int(min(next((n for n in _BUDGETS if n >= usual), _BUDGETS[-1]), allowed))
        return {"keep_fresh": f"{budget}/h"} if budget and not self._settings.keep_fresh else {}

    def _expired(self) -> Advice | None:
        settings, count = self._settings, self._waits.causes["expired"]
        if self._extensible < 0.5:
            return self._make(
                "expired",
                "Let expired copies be served",
                "The origin may mean it: an old price or balance can be worse than a wait.",
                self._at_best("expired"),
                remedy="Most copies have no lifetime, or the origin limits their stale time, as "
                "no-cache, must-revalidate and s-maxage do. Have it send max-age alone, or set "
                'origin_cache_control = "override" and a ttl.',
            )
        name = "stale_while_revalidate" if settings.max_wait is None else "stale_if_error"
        if getattr(settings, name) >= _MONTH:
            return None
        budget, spared = self._budget("expired"), round(count * self._extensible)
        effect = f"With the same traffic, {self._fall(spared)}"
        if settings.max_wait is not None:
            effect = f"With the same traffic, {spared} of them wait no longer than max_wait."
        risk = "A page that is seldom used can be as old as its last visit, up to a month."
        risk += " keep_fresh keeps pages younger, with that many more requests." * bool(budget)
        title = "Serve the old copy while the new one is fetched"
        if settings.key.headers or settings.key.cookies:
            risk += " If the key has a credential, its copies outlast its withdrawal as long."
            return self._make("expired", title, risk, effect, remedy=f'Set {name} = "{_A_MONTH}".')
        toml = writing.in_route(settings, **{name: _A_MONTH}, **budget)
        return self._make("expired", title, risk, effect, toml)

    def _first(self) -> Advice | None:
        if self._settings.sitemap or not (self._settings.keep_fresh or self._budget("first")):
            return None
        budget = "".join(f', and {n} = "{rate}"' for n, rate in self._budget("first").items())
        return self._make(
            "first",
            "Fill pages before their first visitor",
            "The origin is also asked for pages that nobody may visit.",
            self._at_best("first") + " Only listed pages are filled.",
            remedy=f"Set sitemap to the URL of the site's sitemap{budget}. "
            "Or run `swrproxy warm` after a start.",
        )

    def _purged(self) -> Advice | None:
        if not (budget := self._budget("purged")):
            return None
        return self._make(
            "purged",
            "Fetch purged pages again before anybody asks",
            "The origin gets up to that many more requests.",
            self._at_best("purged") + " Whoever comes before the refresh still waits.",
            writing.in_route(self._settings, **budget),
            "Where the old page may be shown once more, a soft purge makes nobody wait.",
        )

    def _evicted(self) -> Advice:
        effect = self._at_best("evicted")
        if not self._memory:
            remedy = "Enlarge the store, or disk_size if the answers are large."
            risk = "It takes that much more memory or disk."
            return self._make("evicted", "Give the store more room", risk, effect, remedy=remedy)
        return self._make(
            "evicted",
            "Give the memory tier more room",
            "Each worker can grow by that much. It takes a restart.",
            effect,
            "# In [store]:\n"
            + writing.lines({"memory": f"{ceil(2 * self._memory / limits.MIB)}MiB"}),
        )
