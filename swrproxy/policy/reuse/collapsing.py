"""How long a request waits for a flight, and how much of that flight's answer it may have."""

from swrproxy.policy.bodies import Body
from swrproxy.policy.entry import Entry, Marker
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests import cookies, locations
from swrproxy.policy.requests.request import Request
from swrproxy.policy.requests.variants import normalised_headers, variant_key
from swrproxy.policy.reuse.conditions import is_not_modified, wanted_spans
from swrproxy.policy.reuse.serving import client_directives, is_open, is_recent, may_serve_on_error
from swrproxy.policy.storage import sessions
from swrproxy.policy.storage.answers import Answer, has_failed, must_flow, refuses_one_client
from swrproxy.policy.syntax.directives import parse_directives, seconds
from swrproxy.policy.syntax.targets import SECRET_PARAMETER

LONGEST_POLL_PAUSE = 30
_ASK_FOR_A_NEW_COPY = (b"no-cache", b"max-age", b"min-fresh")
_POLLER_TIME = 2 * LONGEST_POLL_PAUSE
_ACCEPTED_BY_ELEMENTS = (b"image/avif,", b"image/webp,", b"text/css,")  # as browsers begin Accept


def may_collapse(copy: Entry | None) -> bool:
    """Not if the copy shows that the origin must see every request."""
    return copy is None or copy.reusable or bool(copy.stale_if_error)


def max_wait(request: Request, copy: Entry | None, now: float) -> float | None:
    """How long a miss waits before it is given the old copy; None if it never is."""
    most = request.route.settings.max_wait
    if most is None or copy is None or not may_serve_on_error(copy, request, now):
        return None
    return most if client_directives(request).keys().isdisjoint(_ASK_FOR_A_NEW_COPY) else None


def accept_after(request: Request, entry: Entry | None, now: float) -> float | None:
    """How long a miss waits before it is given a 202; None if it never is."""
    if request.credentials or not _can_poll(request):  # the answer may prove private
        return None
    if entry:  # if it could not be served, the next one may be no different, and polls never end
        window = entry.stale_while_revalidate if entry.reusable else entry.stale_if_error
        if now < max(entry.received + _POLLER_TIME, entry.fresh_until + window):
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


def ends_polling(marker: Marker, copy: Entry | None, now: float) -> bool:
    """If the last fetch stored nothing, a poller gets its error or waits, and has no more 202s."""
    return is_recent(marker, now) and not (copy and copy.received > marker.at)


def matches(request: Request, entry: Entry, filled_for: Request) -> bool:
    """Whether an entry that was fetched for another request is this one's too."""
    is_its_variant = variant_key(request, entry.vary) == variant_key(filled_for, entry.vary)
    return is_its_variant and is_open(entry, request)


def may_stream(request: Request, entry: Entry, body: Body, now: float) -> bool:
    """Whether what the request wants of the body can be sent as that arrives."""
    asked, length = request.headers, body.length
    if b"range" not in asked or entry.status != 200 or request.method == b"HEAD":
        return True
    if is_not_modified(asked, entry, entry, now):
        return True
    return length is not None and body.can_select(
        wanted_spans(asked, entry, entry, length, now) or []
    )


def may_hold_a_session(entry: Entry, reason: Reason) -> bool:
    """Until a page is whole, its links may yet turn out to be for the client who asked alone."""
    if reason is not Reason.STORED:
        return reason is Reason.NEW_SESSION
    headers = entry.headers()
    return sessions.is_html(headers) and not must_flow(headers)


def is_equivalent(request: Request, answer: Answer) -> bool:
    """Whether a fill's answer is as good as the one that the request itself would get."""
    if answer.status == 200 and b"range" in request.headers:
        return False
    if request.client_headers and _may_have_missed_headers(request, answer):
        return False
    if answer.status == 406 and normalised_headers(request):  # its own list may accept more
        return False
    if answer.status == 200 and len(request.key_target) < len(request.target):
        # A form may read the parameters that the fill left out. A secret link may work once.
        return bool(SECRET_PARAMETER.search(request.key_target))
    if answer.status not in (200, 403, 404, 410):  # pages, which may have a form
        return True
    # The origin has only replaced cookies that it was not shown, such as a CSRF token which
    # the visitor's other tabs still need. If it set any other, asking twice could do harm.
    stripped = request.route.stripped_cookies
    replaced = {name for name in cookies.names_set_by(answer.fields) if name not in stripped}
    held = {name for name, _ in cookies.split(request.sent_cookie or b"")}
    shown = {name for name, _ in cookies.split(request.headers.get(b"cookie", b""))}
    return not (replaced and replaced <= held - shown)


def _may_have_missed_headers(request: Request, answer: Answer) -> bool:
    """Behind `auth`, a fill lacks most of the client's headers, and often its credentials."""
    settings = request.route.settings
    if has_failed(answer) or refuses_one_client(request, answer):
        return False
    if request.body is None:
        return True
    # A POST is sent again only if it was turned away, or would replace the client's session.
    is_refused = answer.status in (401, 403) or answer.status in locations.REDIRECTS
    has_cookie = b"set-cookie" in answer.headers
    return (is_refused or has_cookie) and not (settings.poll or settings.auth.send_credentials)
