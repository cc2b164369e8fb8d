"""May this entry be served to this request, and when must it be refreshed?"""

from msgspec import Struct

from swrproxy import limits
from swrproxy.policy.cache_status import LOCAL, CacheStatus
from swrproxy.policy.entry import Backoff, Entry, HitForPass, Marker
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests.keys import barred_credentials, credential_reason
from swrproxy.policy.requests.request import Request
from swrproxy.policy.storage import sharing
from swrproxy.policy.storage.storing import is_good
from swrproxy.policy.syntax.directives import Directives, parse_directives, seconds
from swrproxy.policy.syntax.fields import members


class Serve(Struct, frozen=True):
    """Answer with a stored copy."""

    entry: Entry
    reason: Reason
    cache: CacheStatus = LOCAL


class Miss(Struct, frozen=True):
    """Wait for the key's flight, and start one if there is none."""

    cache: CacheStatus
    copy: Entry | None  # what is stored, and would not do


class Pass(Struct, frozen=True):
    """Ask the origin for this client alone."""

    reason: Reason
    cache: CacheStatus
    copy: Entry | None = None  # it stands in if a rate is spent
    is_hit_for_pass: bool = False  # so the answer shows whether the marker is still true


class Refuse(Struct, frozen=True):
    """Answer with an error of the proxy's own."""

    status: int
    reason: Reason
    cache: CacheStatus = LOCAL
    retry_after: float = 0


def bypass(request: Request, *, offline: bool) -> Pass | Refuse:
    """What to do with a request that may not use the cache."""
    if request.passes is Reason.AUTH_NEEDED:  # the handler never lets one come this far
        return Refuse(503, Reason.AUTH_FAILED)
    if offline:
        return Refuse(504, Reason.NOT_STORED)
    reason = request.passes or Reason.BYPASS
    is_unsafe = reason in (Reason.METHOD, Reason.NOT_A_QUERY)
    return Pass(reason, CacheStatus("method" if is_unsafe else "bypass"))


def decide(
    request: Request,
    entry: Entry | None,
    marker: Marker | None,
    now: float,
    *,
    offline: bool,
    origin_down: bool,
    has_variants: bool = False,
) -> Serve | Miss | Pass | Refuse:
    """What to do with a request that may use the cache, given what is known of its key."""
    if entry and may_serve(entry, request, now):
        return Serve(entry, Reason.FRESH if now < entry.fresh_until else Reason.STALE)
    is_usable = entry and offline and entry.reusable and not has_ended(entry, now)
    if entry and is_usable and is_open(entry, request):
        return Serve(entry, Reason.OFFLINE)
    if offline or b"only-if-cached" in client_directives(request):
        return Refuse(504, Reason.NOT_STORED)

    if entry is None:
        cache = CacheStatus("vary-miss" if has_variants else "uri-miss")
    else:
        cache = CacheStatus("request" if now < entry.fresh_until else "stale")
    stale, is_marked = stale_if_error(request, entry, now), says_pass(marker, now)
    if request.credentials and request.route.is_anonymous:  # it must never fill the cache
        reason = credential_reason(request, request.credentials)
        return stale if stale and origin_down else Pass(reason, cache, entry, is_marked)
    if entry and not is_open(entry, request) and now < entry.usable_until:
        reason = credential_reason(request, request.credentials & ~entry.open_to)
        return Pass(reason, cache, entry, is_marked)
    if marker and is_marked:
        return Pass(marker.reason, cache, entry, is_marked)
    if stale and (origin_down or is_backing_off(marker, now) or _hangs(marker, stale.entry)):
        return stale
    if marker and marker.reason is Reason.ORIGIN_AUTH and now < marker.until:
        return Refuse(marker.status, marker.reason, cache, marker.until - now)  # spare the quota
    return Miss(cache, entry)


def _hangs(marker: Marker | None, copy: Entry) -> bool:
    """After a timeout, only refreshes find out whether the page is back."""
    return bool(marker and marker.reason is Reason.ORIGIN_TIMEOUT and marker.at >= copy.received)


def stale_if_error(
    request: Request,
    copy: Entry | None,
    now: float,
    cache: CacheStatus = LOCAL,
    reason: Reason = Reason.STALE_IF_ERROR,
) -> Serve | None:
    """The copy, if this request may have it when the origin gives no answer (RFC 5861 §4)."""
    return Serve(copy, reason, cache) if copy and may_serve_on_error(copy, request, now) else None


def is_member(request: Request, step: Pass) -> bool:
    """Whether it passes only because it is signed in, on a route whose copies are for strangers."""
    has_signed_in = step.reason in (Reason.COOKIE, Reason.AUTHORIZATION)
    return has_signed_in and request.route.is_anonymous and not request.passes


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


def backoff_time(failures: int, retry_after: float, chance: float) -> float:
    """How long a key is left alone after this many failed fetches in a row."""
    pause = min(2.0 ** min(failures - 1, 16), limits.BACKOFF_TIME) * (0.5 + chance / 2)
    return max(pause, min(retry_after, limits.RETRY_AFTER_TIME))
