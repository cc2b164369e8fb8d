"""Is the reason why a key's requests pass still true?"""

from swrproxy.policy.entry import Entry, Marker
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests.locations import REDIRECTS
from swrproxy.policy.requests.request import Request
from swrproxy.policy.requests.variants import normalised_headers
from swrproxy.policy.storage import sessions, storing
from swrproxy.policy.storage.answers import BLAMES_THE_REQUEST, Answer

_ABOUT_THE_REQUEST = frozenset((202, 206, 304, 412, 416, *BLAMES_THE_REQUEST))


def review(
    request: Request, answer: Answer, reason: Reason, last: Marker | None, *, fits: bool
) -> Reason | None:
    """Why this answer could not be stored either, or WAS_UNCACHEABLE if it could.

    None if it does not tell. The marker then runs out, and a fill tries again.
    """
    is_followed = answer.status in REDIRECTS and request.route.settings.follow_redirects
    if answer.status in _ABOUT_THE_REQUEST or is_followed or reason is Reason.GRAPHQL_ERRORS:
        return None
    if request.route.has_auth and answer.status in (401, 403):
        return None
    if last and last.status == 406 and normalised_headers(request):
        return None  # a fill, which asks in the route's spelling, would be refused again
    verdict = storing.assess(request, answer)
    if isinstance(verdict, Entry) and not fits:
        verdict = Reason.TOO_LARGE
    if request.sent_cookie and (reason is Reason.SET_COOKIE or isinstance(verdict, Reason)):
        return None  # a fill, which lacks those cookies, may be answered otherwise
    if isinstance(verdict, Reason):
        return verdict
    is_unsized = reason is Reason.TOO_LARGE and answer.length is None
    is_in_page = reason is Reason.NEW_SESSION and sessions.is_html(answer.headers)
    is_in_body = is_unsized or is_in_page or reason in (Reason.TOO_SLOW, Reason.DISK_FAILED)
    return None if is_in_body else Reason.WAS_UNCACHEABLE
