"""May this entry be served to this request, and when must it be refreshed?"""

from enum import Enum, auto

from swrproxy import limits
from swrproxy.policy.entry import Backoff, Entry, HitForPass, Marker
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests.keys import barred_credentials, credential_reason
from swrproxy.policy.requests.request import Request
from swrproxy.policy.storage import sharing
from swrproxy.policy.storage.storing import is_good
from swrproxy.policy.syntax.directives import Directives, parse_directives, seconds
from swrproxy.policy.syntax.fields import members

LONGEST_POLL_PAUSE = 30
_POLLER_TIME = 2 * LONGEST_POLL_PAUSE
_ACCEPTED_BY_ELEMENTS = (b"image/avif,", b"image/webp,", b"text/css,")  # as browsers begin Accept


class Step(Enum):
    SERVE = auto()
    PASS = auto()
    REFUSE = auto()
    FETCH = auto()


def decide(
    request: Request,
    entry: Entry | None,
    marker: Marker | None,
    now: float,
    *,
    offline: bool,
    origin_down: bool,
) -> tuple[Step, Reason]:
    """What to do with a request that may use the cache, given what is known of its key."""
    if entry and may_serve(entry, request, now):
        return Step.SERVE, Reason.FRESH if now < entry.fresh_until else Reason.STALE
    if (
        offline
        and entry
        and is_open(entry, request)
        and entry.reusable
        and not has_ended(entry, now)
    ):
        return Step.SERVE, Reason.OFFLINE
    if offline or b"only-if-cached" in client_directives(request):
        return Step.REFUSE, Reason.NOT_STORED
    if request.credentials and request.route.is_anonymous:  # it must never fill the cache
        if entry and origin_down and may_serve_on_error(entry, request, now):
            return Step.SERVE, Reason.STALE_IF_ERROR
        return Step.PASS, credential_reason(request, request.credentials)
    if entry and not is_open(entry, request) and now < entry.usable_until:
        return Step.PASS, credential_reason(request, request.credentials & ~entry.open_to)
    if marker and says_pass(marker, now):
        return Step.PASS, marker.reason
    backing_off = is_backing_off(marker, now)
    if entry and (backing_off or origin_down) and may_serve_on_error(entry, request, now):
        return Step.SERVE, Reason.STALE_IF_ERROR
    return Step.FETCH, Reason.STORED


def says_pass(marker: Marker | None, now: float) -> bool:
    return isinstance(marker, HitForPass) and now < marker.until


def is_backing_off(marker: Marker | None, now: float) -> bool:
    return isinstance(marker, Backoff) and now < marker.until


def applies(marker: Marker, request: Request) -> bool:
    return not isinstance(marker, HitForPass) or marker.rules == request.route.rules


def is_recent(marker: Marker, now: float) -> bool:
    return now < marker.until + limits.MARKER_TIME


def is_open(entry: Entry, request: Request) -> bool:
    """Whether the request's credentials allow it this entry at all."""
    if not request.credentials:
        return True
    if request.route.is_anonymous:
        is_the_same = not sharing.varies_by_a_credential(request, entry.vary)
        return is_the_same and sharing.is_for_members(entry)
    return not barred_credentials(request, entry.open_to, entry.vary)


def has_ended(entry: Entry, now: float) -> bool:
    return entry.ends is not None and now >= entry.ends


def may_serve(entry: Entry, request: Request, now: float) -> bool:
    """Whether the entry answers the request at once, without the origin."""
    if not entry.reusable or (request.credentials and not is_open(entry, request)):
        return False
    if request.route.settings.client_cache_control:
        return _satisfies(entry, client_directives(request), now)
    return now < entry.fresh_until + entry.stale_while_revalidate


def may_serve_on_error(entry: Entry, request: Request, now: float) -> bool:
    return is_open(entry, request) and is_good(entry, now)


def client_directives(request: Request) -> Directives:
    headers = request.headers
    if not request.route.settings.client_cache_control:
        return {}
    if b"cache-control" not in headers and b"no-cache" in members(headers.get(b"pragma", b"")):
        return {b"no-cache": None}
    return parse_directives(headers.get(b"cache-control"))


def _satisfies(entry: Entry, asked: Directives, now: float) -> bool:
    """RFC 9111 §5.2.1."""
    max_age, min_fresh = seconds(asked.get(b"max-age")), seconds(asked.get(b"min-fresh"))
    if b"no-cache" in asked or (max_age is not None and now - entry.born >= max_age):
        return False
    if b"max-stale" in asked and not entry.must_revalidate:
        max_stale = seconds(asked[b"max-stale"])
        return max_stale is None or now < entry.fresh_until + max_stale
    if max_age is not None or min_fresh is not None:
        return now + (min_fresh or 0) < entry.fresh_until
    return now < entry.fresh_until + entry.stale_while_revalidate


def patience(request: Request, entry: Entry | None, now: float) -> float | None:
    """How long a miss waits before it is given a 202; None if it never is."""
    # With a credential the answer may prove private. And if a recent answer is here but cannot
    # be served, the next would be no different: a poller would go on for ever.
    has_recent = entry and now < max(entry.received + _POLLER_TIME, entry.usable_until)
    if request.credentials or has_recent or not _can_poll(request):
        return None
    settings, preferences = request.route.settings, parse_directives(request.headers.get(b"prefer"))
    if settings.on_miss != "accept" and b"respond-async" not in preferences:
        return None
    wait = seconds(preferences.get(b"wait"))
    return settings.accept_after if wait is None else wait


def _can_poll(request: Request) -> bool:
    """A page and a script's own request can ask again; an image, a style sheet or a font cannot."""
    headers = request.headers
    if request.body and b"text/html" in headers.get(b"accept", b""):
        return False  # a page that reloads itself would not send its form again
    if (destination := headers.get(b"sec-fetch-dest")) is None:  # not sent over plain HTTP
        return not headers.get(b"accept", b"").startswith(_ACCEPTED_BY_ELEMENTS)
    if destination.strip() == b"empty":
        return headers.get(b"sec-fetch-mode", b"").strip() != b"no-cors"
    return destination.strip() in (b"document", b"iframe", b"frame")


def ahead_time(entry: Entry, chance: float) -> float:
    """When to refresh so that the new copy is whole just before this one expires.

    `chance`, from 0 to 1, spreads entries that were filled together.
    """
    life = max(0.0, entry.fresh_until - entry.received)
    lead = 1.25 * (entry.received - entry.requested) + 0.3 + 0.1 * life * chance
    return entry.fresh_until - min(lead, life * (0.7 + 0.1 * chance))


def backoff_time(failures: int, retry_after: float, chance: float) -> float:
    """How long a key is left alone after this many failed fetches in a row."""
    pause = min(2.0 ** min(failures - 1, 16), limits.BACKOFF_TIME) * (0.5 + chance / 2)
    return max(pause, min(retry_after, limits.RETRY_AFTER_TIME))
