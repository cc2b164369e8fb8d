"""Answers that give their client a session without a cookie, and so are for that client alone."""

import re
from functools import lru_cache
from itertools import islice

from swrproxy.policy.requests.credentials import JWT_START, is_jwt
from swrproxy.policy.requests.request import Request
from swrproxy.policy.syntax.fields import Headers, usual_spelling

# Other tokens, such as those for the next page of a list, are the same for everyone.
_NAMES_A_SESSION = re.compile(
    rb"(?:.*-)?(?:(?:auth\w*|access|refresh|id|user|guest|session|[cx]srf|cart|basket|context)-?"
    rb"(?:token|key)|(?:session|sess|cart|basket)(?:-?id)?|sid|jwt|authorization)|(?:x-)?token"
).fullmatch
_PARAMETERS = (b"jsessionid=", b"phpsessid=", b"cftoken=", b"oscsid=", b"zenid=")
_IN_A_URL = re.compile(rb"(?i)[;?&](?:%b)([\w.,!-]{8,})" % b"|".join(_PARAMETERS))
# Up to the session's name. A link to another site may hold one that an author pasted.
_LINK_SO_FAR = re.compile(rb"(?i)(?:href|action|src)\s*=\s*[\"']?((?:https?:)?//)?([^\s\"'<>]*)\Z")
_POST_FORM = re.compile(rb"(?i)<form\b[^<>]{0,2000}?\bmethod\s*=\s*[\"']?post")
_INPUT = re.compile(rb"(?i)<input\b[^<>]{0,2000}")
_ATTRIBUTE = re.compile(rb"(?i)\s(type|name|value)\s*=\s*(?:\"([^\"]*)|'([^']*)|([^\s>]*))")
_NAMES_A_TOKEN = re.compile(rb"(?i)token|[cx]srf|nonce|sectok|authenticity|form_?key").search
_LOOKS_RANDOM = re.compile(rb"(?=.*[0-9])(?=.*[A-Za-z])[A-Za-z0-9+/=_.-]{16,}").fullmatch
_LONGEST_NAME = 256
_LONGEST_LINK = 500
_LINKS_EXAMINED = 64


def is_in_head(request: Request, headers: Headers) -> bool:
    """What the client has sent itself is not new, and a keyed credential's answer is its own."""
    route, has_jwts = request.route, JWT_START in b"".join(headers.values())
    given = [
        value
        for name, value in headers.items()
        if value
        and (_names_a_session(name[:_LONGEST_NAME]) or (has_jwts and is_jwt(value)))
        and value != request.headers.get(name)
        and not route.calls_harmless(name)
        and name not in route.removed_headers
    ]
    if given and not _has_own_copy(request):
        return True
    linked = _IN_A_URL.search(headers.get(b"location", b""))
    return bool(linked and linked[1] not in request.key_target)


@lru_cache(maxsize=512)
def _names_a_session(name: bytes) -> bool:
    return bool(_NAMES_A_SESSION(usual_spelling(name)))


def _has_own_copy(request: Request) -> bool:
    route = request.route
    keyed = route.key_headers + request.also_keyed
    return any(name in request.headers and route.is_credential(name) for name in keyed)


def is_html(headers: Headers) -> bool:
    kind = headers.get(b"content-type", b"").lower()
    return kind.startswith((b"text/html", b"application/xhtml"))


def is_in_links(request: Request, page: bytes) -> bool:
    """As servlet containers and PHP write it for a client that has shown no cookie."""
    lowered = page.lower()
    if not any(map(lowered.__contains__, _PARAMETERS)):
        return False
    for found in islice(_IN_A_URL.finditer(page), _LINKS_EXAMINED):
        link = _LINK_SO_FAR.search(page, max(0, found.start() - _LONGEST_LINK), found.start())
        is_ours = link and (not link[1] or link[2].lower().startswith(request.authority))
        if is_ours and found[1] not in request.key_target:
            return True
    return False


def has_form_token(page: bytes) -> bool:
    """Whether a POST form has a hidden value that only the page's own cookie would go with."""
    form = _POST_FORM.search(page)
    for tag in _INPUT.finditer(page, form.end()) if form else ():
        said = {name.lower(): b"".join(value) for name, *value in _ATTRIBUTE.findall(tag[0])}
        name, value = said.get(b"name", b""), said.get(b"value", b"")
        is_token = _LOOKS_RANDOM(value) or (len(value) >= 8 and _NAMES_A_TOKEN(name))
        if is_token and said.get(b"type", b"").lower() == b"hidden":
            return True
    return False
