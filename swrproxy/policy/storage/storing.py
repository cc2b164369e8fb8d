"""May this answer be stored, and for whom? (RFC 9111 §3)"""

import re

from msgspec.structs import replace

from swrproxy.config.settings import RouteSettings
from swrproxy.policy.entry import Entry, Rule, pack_head
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests import cookies, locations
from swrproxy.policy.requests.credentials import AUTHORIZATION, COOKIE
from swrproxy.policy.requests.keys import barred_credentials, credential_reason
from swrproxy.policy.requests.request import Request, Route
from swrproxy.policy.requests.variants import normalised_headers
from swrproxy.policy.storage import encodings, sessions, tags
from swrproxy.policy.storage.answers import (
    Answer,
    comes_in_parts,
    has_failed,
    is_event_stream,
    is_failure,
)
from swrproxy.policy.storage.freshness import (
    FORBID_STALE,
    HEURISTICALLY_CACHEABLE,
    OWN_RULES,
    initial_age,
    own_lifetime,
    shorten,
    stale_windows,
    stated_lifetime,
)
from swrproxy.policy.storage.varying import unsaid_vary, vary_of
from swrproxy.policy.syntax.directives import (
    Directives,
    parse_directives,
    targeted_directives,
)
from swrproxy.policy.syntax.fields import combine, without
from swrproxy.policy.syntax.targets import SECRET_PARAMETER

_UNDERSTOOD = HEURISTICALLY_CACHEABLE | {
    *(201, 202, 205, 302, 303, 307, 421, 422, 426, 429, 451),
    *range(400, 418),
    *range(500, 506),
}
# Answers about one request's range, conditions or connection, which the next need not share.
_NEVER_STORED = frozenset((101, 206, 304, 412, 416))
_ALLOW_AUTHORIZATION = (b"public", b"s-maxage", b"must-revalidate")
_UNMATCHABLE = frozenset((b"*", b"forwarded", b"x-forwarded-for", b"x-real-ip"))
_COOKIE_NAME = re.compile(rb"\s*([\w.-]{1,64})=[^=;]")


def is_good(copy: Entry, now: float) -> bool:
    """Whether the copy is worth more than an answer that says nothing of its page."""
    return not is_failure(copy.status) and now < copy.usable_until


def outranks(copy: Entry, new: Entry, now: float) -> bool:
    """Whether the copy stays, even if `new` is from a later fetch."""
    return is_failure(new.status) and is_good(copy, now)


def assess(request: Request, answer: Answer, known: tuple[bytes, ...] = ()) -> Entry | Reason:
    """The entry, still without its body, that this answer makes; or why it makes none.

    `known` is what the key's answers have varied by so far.
    """
    route, settings = request.route, request.route.settings
    if request.credentials and route.is_anonymous:
        return credential_reason(request, request.credentials)
    if route.stripped_cookies and b"set-cookie" in answer.headers:
        answer = _without_stripped_cookies(route, answer)
    headers = answer.headers
    ordinary = parse_directives(headers.get(b"cache-control"))
    targeted = targeted_directives(headers.get(b"cdn-cache-control"))
    directives = ordinary if targeted is None else targeted
    if targeted and targeted.keys().isdisjoint((b"max-age", b"s-maxage", b"public")):
        # The route's ttl is not to be the only thing that makes a private answer public.
        kept = {name: None for name in (b"private", b"no-store") if name in ordinary}
        directives = {**kept, **targeted}
    may_force, forbidden = settings.origin_cache_control == "force", _forbidden(answer, directives)
    if forbidden and not may_force:
        return forbidden
    vary, own = (
        vary_of(request, headers, known),
        own_lifetime(answer, headers, directives, settings),
    )
    route_has_time = own is not None and own[1] is not Rule.HEURISTIC
    # An API key in the URL is no stranger's, and its copy would outlive the key.
    may_force = may_force and route_has_time and not SECRET_PARAMETER.search(request.key_target)
    if refusal := (not may_force and forbidden) or _refusal(answer, vary, settings):
        return refusal
    if sessions.is_in_head(request, headers):
        return Reason.NEW_SESSION
    if has_failed(answer) and not is_failure(answer.status):  # a copy would pass for a good one
        return Reason.STATUS
    if answer.status == 406 and normalised_headers(
        request
    ):  # the client's own list may accept more
        return Reason.STATUS
    if locations.leads_to_itself(request, answer.status, headers):
        return Reason.SELF_REDIRECT

    age = initial_age(answer, headers)
    stated = stated_lifetime(answer, headers, directives, targeted is not None)
    overridden = may_force or (route_has_time and settings.origin_cache_control == "override")
    chosen = own if overridden else stated or own
    lifetime, rule = chosen or (0.0, Rule.TTL)

    strict = not (overridden or directives.keys().isdisjoint(FORBID_STALE))
    if is_failure(answer.status) or chosen is None:
        while_revalidate, if_error = 0.0, 0.0
    elif overridden:
        while_revalidate, if_error = settings.stale_while_revalidate, settings.stale_if_error
    else:
        while_revalidate, if_error = stale_windows(directives, lifetime, settings)
    if answer.status in (404, 410) and rule in OWN_RULES:
        while_revalidate = 0.0  # or the first visitor of a page that has appeared would not get it
    reusable = lifetime > 0 or while_revalidate > 0

    open_to = 0
    if reusable and rule not in OWN_RULES:
        open_to |= COOKIE
    if reusable and _allows_authorization(directives, stated, overridden):
        open_to |= AUTHORIZATION
    if barred := barred_credentials(request, open_to, vary):
        return credential_reason(request, barred)
    if chosen is None and not is_failure(answer.status):
        return Reason.STATUS
    validator = b"etag" in headers or b"last-modified" in headers
    if not (reusable or validator or if_error or is_failure(answer.status)):
        return Reason.NO_LIFETIME

    fields = without(answer.fields, (b"age",)) if b"age" in headers else answer.fields
    is_compressible = settings.compress and encodings.is_compressible(headers, answer.length)
    may_vary = vary or is_compressible or route.own_vary
    if may_vary and (unsaid := unsaid_vary(request, headers, vary, is_compressible)):
        fields = [*fields, (b"Vary", b", ".join(unsaid).title())]
    born = answer.received - age if age else answer.received
    is_forced = may_force and bool(forbidden or (stated and not stated[0]))
    entry = Entry(
        status=answer.status,
        head=pack_head(answer.status, answer.phrase, fields),
        etag=headers.get(b"etag", b""),
        is_compressible=is_compressible,
        vary=vary,
        tags=tags.of_answer(request.authority, headers),
        route=settings.name,
        region=settings.region or "",
        requested=answer.requested,
        received=answer.received,
        born=born,
        fresh_until=(answer.received if rule in OWN_RULES else born) + lifetime,
        stale_while_revalidate=while_revalidate,
        stale_if_error=if_error,
        rule=rule,
        must_revalidate=strict,
        reusable=reusable,
        open_to=open_to,
        filled_with=request.credentials,
        is_for_members=False if is_forced else None,
    )
    shorten(request, entry)
    return Reason.NO_LIFETIME if entry.ends is not None and entry.ends <= answer.received else entry


def cause(route: Route, reason: Reason, answer: Answer | None) -> str:
    """What `explain` adds to the reason for not storing this answer."""
    if reason is not Reason.SET_COOKIE or answer is None:
        return ""
    return "it sets the cookie " + ", ".join(cookies_set_by(route, answer))


def cookies_set_by(route: Route, answer: Answer) -> list[str]:
    """The first few that are not stripped. A cookie with no name may be all secret."""
    lines = (value for name, value in answer.fields if name.lower() == b"set-cookie")
    kept = (line for line in lines if cookies.name_of(line) not in route.stripped_cookies)
    return [named[1].decode() for line in kept if (named := _COOKIE_NAME.match(line))][:8]


def _without_stripped_cookies(route: Route, answer: Answer) -> Answer:
    fields = [
        (name, value)
        for name, value in answer.fields
        if name.lower() != b"set-cookie" or cookies.name_of(value) not in route.stripped_cookies
    ]
    return replace(answer, fields=fields, headers=combine(fields))


def _allows_authorization(
    directives: Directives, stated: tuple[float, Rule] | None, is_overridden: bool
) -> bool:
    """§3.5, but a route's time never stands in for the origin's check of each request."""
    if stated is None:
        return b"public" in directives
    if is_overridden and not stated[0]:
        return False
    return not directives.keys().isdisjoint(_ALLOW_AUTHORIZATION)


def _forbidden(answer: Answer, directives: Directives) -> Reason | None:
    """What the origin says against storing, which only `force` overrides."""
    if b"must-understand" in directives:  # §5.2.2.3
        if answer.status not in _UNDERSTOOD:
            return Reason.STATUS
    elif b"no-store" in directives:
        return Reason.NO_STORE
    if b"no-store" in parse_directives(answer.headers.get(b"surrogate-control")):
        return Reason.NO_STORE
    return Reason.PRIVATE if b"private" in directives else None


def _refusal(answer: Answer, vary: tuple[bytes, ...], settings: RouteSettings) -> Reason | None:
    headers = answer.headers
    if b"set-cookie" in headers:
        return Reason.SET_COOKIE
    if not _UNMATCHABLE.isdisjoint(vary):
        return Reason.VARY
    if is_event_stream(headers) and not _may_store_stream(answer, settings):
        return Reason.EVENT_STREAM
    if settings.post == "graphql" and comes_in_parts(headers):
        return Reason.EVENT_STREAM
    if answer.status in _NEVER_STORED or answer.status > 599:
        return Reason.STATUS
    return None


def _may_store_stream(answer: Answer, settings: RouteSettings) -> bool:
    has_events = answer.headers[b"content-type"].lower().startswith(b"text/event-stream")
    return settings.event_streams == "store" and has_events and answer.status == 200


def needs_etag(entry: Entry, settings: RouteSettings) -> bool:
    return settings.etag and entry.status == 200 and not entry.etag


def give_etag(entry: Entry, etag: bytes) -> None:
    entry.etag, entry.has_made_up_etag = etag, True
    entry.add_field(b"ETag", etag)


def complete(request: Request, entry: Entry, body: bytes, now: float) -> None:
    """Give an entry its body. A route's lifetime counts from here, however slowly that came."""
    entry.body = body
    if entry.status != 204 and not entry.slices:
        entry.add_field(b"Content-Length", b"%d" % len(body))
    if entry.rule in OWN_RULES:
        entry.fresh_until += now - entry.received
    entry.received = now
    shorten(request, entry)
