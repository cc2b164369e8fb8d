"""Is a 401 or a 429 about the proxy, or about the client for whom it asked?"""

from swrproxy.policy.requests.request import Route
from swrproxy.policy.syntax.fields import Headers, members
from swrproxy.policy.syntax.targets import SECRET_PARAMETER


def names_a_client(route: Route, sent: Headers, answer: Headers) -> bool:
    """Whether the origin may have refused one client, by a credential of that client's own.

    Browsers send cookies to everybody, so one counts only if something says that it matters.
    """
    has_cookies_that_matter = b"cookie" in sent and (
        route.cookies.keyed
        or b"cookie" in route.key_headers
        or route.settings.cookies == "private"
        or b"cookie" in members(answer.get(b"vary", b""))
    )
    others = (name for name in sent if name != b"cookie" and name not in route.origin_headers)
    return bool(has_cookies_that_matter or any(map(route.is_credential, others)))


def refuses_the_proxy(route: Route, target: bytes, sent: Headers, answer: Headers) -> bool:
    """Whether a 401 is about a credential in `origin_headers`.

    Such a header may only prove that a site is reached through its proxy, and a link's own token
    may be what was refused.
    """
    is_by_link = b"authorization" not in route.own_credentials and SECRET_PARAMETER.search(target)
    return bool(route.own_credentials) and not (is_by_link or names_a_client(route, sent, answer))
