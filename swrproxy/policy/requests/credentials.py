"""Which request headers say who is asking.

An origin that sends no cache headers gives no sign that its answer was for one client. So a header
counts as a credential if its name sounds like one. A wrong guess costs hits, and nothing else.
"""

import re
from base64 import urlsafe_b64decode
from contextlib import suppress
from itertools import islice

import msgspec

from swrproxy.policy.syntax.fields import Headers, usual_spelling

# The kinds of credential, as bits. Only a credential that is not part of the key counts.
COOKIE = 1
AUTHORIZATION = 2

# A request with one of these needs the origin's `public`, even if the answer varies by it.
STANDARD = frozenset(
    b"cookie authorization x-api-key api-key apikey x-auth-token x-access-token".split()
)
STANDARD_SPELLINGS = STANDARD | {name.replace(b"-", b"_") for name in STANDARD}

# Anywhere in a name, since X-AuthToken and X-SessionId reach us without their capitals.
_STEMS = (
    "token|secret|auth(?!or(?:ity|s)?\\b)|sess(?:ion|id)|jwt|oidc|openid|saml|bearer|passw|"
    "passphrase|passcode|credential|user|account|tenant|customer|consumer|principal|identity|"
    "login|logon|signature|hmac|e-?mail|subscri(?:ber|ption)|organi[sz]ation|workspace|"
    "impersonat|ticket|nonce|licen[sc]e|cookie|[cx]srf|assertion|shib|cert(?!ain)|mtls|x509|"
    "(?:ssl|tls)-client|telegram|init-?data|basket|voucher|coupon"
)
# These are too short for that, and must be a word or the end of one.
_WORDS = (
    "[a-z]*keys?(?:id)?|pass|pwd|sess|sid|uid|sso|otp|pin|sig|sub|subject|roles?|groups?|scopes?|"
    "claims?|org(?:id)?|member(?:id)?|actor|owner|eppn|upn|cn|dn|client-?(?:id|dn|s-dn)|"
    "(?:app|application|device|team|company|project)-?id|on-behalf-of|sudo|cart(?:id)?|"
    "(?:access|invite|invitation|share|security|verification|activation|promo|client)-?code"
)
_SOUNDS_SECRET = re.compile(rf"{_STEMS}|\b(?:{_WORDS})[0-9]*\b".encode()).search
# What browsers, media players, CDNs, tracers, npm and Grafana add to every request.
_IS_ROUTINE = re.compile(
    rb".*user-?agent|sec-(?:fetch|ch|websocket)-.*|x-playback-session-id|cmcd-.*|"
    rb"cloudfront-(?!viewer-cert).*|akamai-user-country|x-appengine-user-ip|x-vercel-proxy-signature(?:-ts)?|"
    rb"x-(?:datadog|b3|instana|newrelic|dynatrace|posthog|envoy)-.*|x-newrelic-id|"
    rb"idempotency-key|x-cf-applicationid|npm-(?:auth-type|session|scope)|"
    rb"x-(?:dashboard|datasource|panel|rule)-uid|x-query-group-id"
).fullmatch
JWT_START = b"eyJ"  # {" in Base64
_IS_JWT = re.compile(rb"(?:\w+ +)?%b[\w-]*+(?:\.[\w=-]*+){2,4}" % JWT_START).fullmatch
# Within a text, perhaps after an escape such as %20. The group is its claims.
A_JWT = re.compile(rb"(?:(?<![\w-])|(?<=%\w\w))eyJ[\w-]{8,}+\.([\w-]*+)(?:\.[\w-]*+){1,3}")
_CONNECTION_SCHEME = re.compile(rb"(?i)(?:^|,)\s*(?:ntlm|negotiate|kerberos|nego2)\b").search


def sounds_like_one(name: bytes) -> bool:
    """`name` is in lower case."""
    name = usual_spelling(name)
    return bool(_SOUNDS_SECRET(name)) and not _IS_ROUTINE(name)


def is_jwt(value: bytes) -> bool:
    """Also in quotes, or as one of a header's repeats."""
    return JWT_START in value and any(_IS_JWT(part.strip(b' \t"')) for part in value.split(b","))


class _Claims(msgspec.Struct):
    exp: float


def jwt_expiry(text: bytes) -> float | None:
    """The earliest `exp` of the JWTs in a text. It is not verified, so it may only shorten."""
    ends = []
    for token in islice(A_JWT.finditer(text), 8) if JWT_START in text else ():
        with suppress(ValueError, msgspec.DecodeError, RecursionError):
            ends.append(msgspec.json.decode(urlsafe_b64decode(token[1] + b"=="), type=_Claims).exp)
    return min(ends, default=None)


def is_routine(name: bytes) -> bool:
    return bool(_IS_ROUTINE(name))


def signs_in_connection(headers: Headers) -> bool:
    """NTLM and Negotiate (RFC 4559): later requests on the connection carry no sign of it."""
    return b"authorization" in headers and bool(_CONNECTION_SCHEME(headers[b"authorization"]))


def asks_for_a_connections_sign_in(answer: Headers) -> bool:
    return bool(_CONNECTION_SCHEME(answer.get(b"www-authenticate", b"")))
