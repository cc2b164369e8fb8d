"""Why a URL is or is not served from the cache, in plain words. It never asks the origin."""

from contextlib import suppress
from typing import Any

from msgspec.structs import replace

from swrproxy.cache.query_bodies import Queries
from swrproxy.entries.markers import Markers
from swrproxy.entries.records import VariantsRecord
from swrproxy.entries.switches import Switches
from swrproxy.entries.tiers import Tiers
from swrproxy.flights.registry import Flights
from swrproxy.origin.origins import Origins
from swrproxy.policy.entry import Backoff, Entry, HitForPass, Marker, Variants
from swrproxy.policy.reasons import Outcome, Reason
from swrproxy.policy.requests import bypass, negotiation
from swrproxy.policy.requests.credentials import AUTHORIZATION, COOKIE
from swrproxy.policy.requests.keys import credential_names
from swrproxy.policy.requests.queries import may_be_one
from swrproxy.policy.requests.request import Request
from swrproxy.policy.reuse.serving import Miss, Pass, Serve, decide
from swrproxy.stores.contract import StoreError
from swrproxy.tasks import Clock

_TOO_OLD = "The copy is too old to be served at once, so the next request waits for the origin."
_NOTHING_KNOWN = (
    "Nothing is stored for this key, and no fetch of it is on record. Request the URL through the "
    "proxy, with exactly this scheme, host and port, and ask again."
)


class Explainer:
    def __init__(
        self,
        tiers: Tiers,
        markers: Markers,
        flights: Flights,
        origins: Origins,
        switches: Switches,
        queries: Queries,
        clock: Clock,
    ) -> None:
        self._tiers, self._markers, self._flights = tiers, markers, flights
        self._origins, self._switches, self._clock = origins, switches, clock
        self._queries = queries

    async def explain(self, request: Request, body: bytes) -> dict[str, Any]:
        if may_be_one(request):
            await self._queries.key(request, body)
        settings, switches = request.route.settings, self._switches
        facts: dict[str, Any] = {
            "url": request.url,
            "route": settings.name,
            "region": settings.region,
            "origin": [str(url) for url in settings.origin],
        }
        if request.passes is Reason.BYPASS_RULE:
            facts["bypassed_by"] = [bypass.matching_rule(request)]
        if request.credentials:
            facts["credentials"] = credential_names(request)
        if reason := request.passes or (Reason.BYPASS if switches.is_bypassed else None):
            return facts | {"state": "pass", **_said(reason)}

        if settings.accept == "kind" and b"accept" not in request.headers:
            request = await self._as_it_was_asked_for(request)
            if accept := request.headers.get(b"accept"):
                facts["accept"] = accept.decode()
        entry, marker = await self._tiers.load(request), await self._markers.load(request)
        now, variants = self._clock(), self._tiers.memory.variants(request)
        facts["key"] = request.key.partition(b" ")[2].decode("latin-1")
        if shared := self._tiers.shared:
            facts["store_key"] = shared.name(self._tiers.memory.key_of(request)) + ":stale"
        if variants:
            unused = request.route.vary_as_sent - {*request.headers, *request.route.own_vary}
            facts["vary"] = [name.decode("latin-1") for name in variants.vary if name not in unused]
            facts["variants"] = await self._count_variants(request, variants)
        facts["fetching"] = self._flights.find(request) is not None
        if entry:
            facts |= _times(entry, now)
        if entry and entry.slices and (disk := self._tiers.disk):
            facts |= {
                "bytes": entry.slices.length or 0,
                "on_disk": await disk.bytes_of(entry.slices),
            }
        if marker and entry and marker.at < entry.received and not request.credentials:
            marker = None
        if last := marker or entry:
            facts["last_outcome"] = _outcome(last, now)

        origin_down = self._origins.of(request.route).is_down
        offline = switches.is_offline
        step = decide(request, entry, marker, now, offline=offline, origin_down=origin_down)
        if not isinstance(step, Miss):
            state = "pass" if isinstance(step, Pass) else "missing"
            if isinstance(step, Serve):
                state = "fresh" if step.reason is Reason.FRESH else "stale"
            facts |= {"state": state, **_said(step.reason)}
        elif facts["fetching"]:
            facts |= {"state": "expired" if entry else "missing", "why": "It is being fetched now."}
        elif marker:
            facts |= {"state": "expired" if entry else "missing", **_said(marker.reason)}
        elif entry and not entry.reusable:
            facts |= {"state": "expired", **_said(Reason.NO_LIFETIME)}
        elif entry:
            why = _TOO_OLD
            facts |= {"state": "expired", "why": why}
        elif variants and facts["variants"]:
            why = "Other variants are stored, but none for these request headers."
            facts |= {
                "state": "missing",
                "why": why,
                "advice": "Give your client's headers with -H.",
            }
        else:
            facts |= {"state": "missing", "why": _NOTHING_KNOWN}
        if isinstance(marker, Backoff) and facts["state"] == "stale":
            facts["why"] += " Its last refresh failed. " + marker.reason.words
        elif not request.credentials and (others := await self._with_credentials(request, entry)):
            facts["with_credentials"] = others
        return facts

    async def _count_variants(self, request: Request, known: Variants) -> int:
        if shared := self._tiers.shared:
            with suppress(StoreError):
                if isinstance(
                    listed := await shared.read(shared.name(request.key)), VariantsRecord
                ):
                    return len(listed.variants)
        return len(known.keys)

    async def _as_it_was_asked_for(self, request: Request) -> Request:
        """Somebody who gives no Accept means the URL as browsers and programs have asked for it."""
        kinds = (negotiation.PAGE, negotiation.STYLE, negotiation.IMAGE, negotiation.JSON)
        others = [replace(request, headers=request.headers | {b"accept": kind}) for kind in kinds]
        for asked in (request, *others):
            if await self._tiers.load(asked) or await self._markers.load(asked):
                return asked
        return request

    async def _with_credentials(
        self, request: Request, entry: Entry | None
    ) -> list[dict[str, str]]:
        """A browser sends cookies that the person who asks may not have thought of."""
        if request.route.has_auth:
            return []
        reasons = []
        sends_cookies = (
            request.route.settings.cookies != "strip" and not request.route.cookies.removes_any
        )
        if (
            entry
            and sends_cookies
            and not entry.open_to & COOKIE
            and b"cookie" not in request.route.key_headers
        ):
            reasons.append(Reason.COOKIE)
        for credentials in (COOKIE, AUTHORIZATION, COOKIE | AUTHORIZATION):
            marker = await self._markers.load(replace(request, credentials=credentials))
            if isinstance(marker, HitForPass):
                reasons.append(marker.reason)
        return [_said(reason) for reason in dict.fromkeys(reasons)]


def _said(reason: Reason) -> dict[str, str]:
    advice = {"advice": reason.advice} if reason.advice else {}
    return {"reason": reason.value, "why": reason.words, **advice}


def _times(entry: Entry, now: float) -> dict[str, Any]:
    def left(window: float) -> float:
        return round(max(0.0, entry.fresh_until + window - now), 1)

    forms = {name.decode(): len(form.body) for name, form in (entry.encoded or {}).items() if form}
    return {
        "status": entry.status,
        "bytes": len(entry.body),
        "age": round(max(0.0, now - entry.born), 1),
        "fresh_for": left(0),
        "served_stale_for": left(entry.stale_while_revalidate),
        "served_on_error_for": left(entry.stale_if_error),
        "lifetime_set_by": entry.rule.value,
        "tags": [tag.decode("utf-8", "replace") for tag in entry.tags if tag[:1] != b"\n"],
        **({"forms": forms} if forms else {}),
    }


def _outcome(last: Marker | Entry, now: float) -> dict[str, Any]:
    reason = last.reason if isinstance(last, Marker) else Reason.STORED
    at = last.at if isinstance(last, Marker) else last.received
    has_answered = reason.outcome is not Outcome.ERROR or reason is Reason.ORIGIN_STATUS
    return {
        "reason": reason.value,
        "status": last.status if has_answered else None,
        **({"fault": last.cause} if isinstance(last, Marker) and last.cause else {}),
        "seconds_ago": round(max(0.0, now - at), 1),
    }
