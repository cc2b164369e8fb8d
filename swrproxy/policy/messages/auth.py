"""The check of an `auth` route: what it is told, what its answer means, and how long that holds."""

from hashlib import blake2b

from swrproxy.policy.requests.credentials import jwt_expiry
from swrproxy.policy.requests.keys import without_identity
from swrproxy.policy.requests.proxies import is_claim
from swrproxy.policy.requests.request import Request
from swrproxy.policy.syntax.fields import HOP_BY_HOP, Headers, usual_spelling

# The check has no body, and its answer must be a plain yes or no, never a 206 or a 304.
_NOT_SENT = HOP_BY_HOP | frozenset(
    b"host expect http2-settings content-length content-encoding range if-range if-match "
    b"if-none-match if-modified-since if-unmodified-since".split()
)
# Any other header may be a credential, so a yes is remembered only for the same value of it.
_NOT_CREDENTIALS = _NOT_SENT | frozenset(
    b"accept accept-encoding accept-language cache-control pragma priority prefer traceparent "
    b"tracestate x-request-id x-amzn-trace-id x-cloud-trace-context cf-ray sentry-trace".split()
)


def question(request: Request, via: bytes) -> Headers:
    """The client's headers, less any that would speak for the proxy or for the check itself."""
    headers = dict(without_identity(request.route, request.headers))
    if b"authorization" in request.headers:  # it is the client's credential, even if it is in `key`
        headers[b"authorization"] = request.headers[b"authorization"]
    asked = {name: value for name, value in headers.items() if _is_sent(name, request)}
    url = b"%b://%b%b" % (request.scheme, request.authority, request.target)
    return asked | {
        b"via": headers[b"via"] + b", " + via if b"via" in headers else via,
        b"x-forwarded-method": request.method,
        b"x-forwarded-proto": request.scheme,
        b"x-forwarded-host": request.authority,
        b"x-forwarded-uri": request.target,
        b"x-forwarded-for": request.chain,
        b"x-original-url": url,
        b"x-original-uri": request.target,
        b"x-original-method": request.method,
    }


def _is_sent(name: bytes, request: Request) -> bool:
    usual = usual_spelling(name)
    if usual in _NOT_SENT or usual.startswith(b"x-original-"):
        return False
    return not is_claim(usual, request.also_keyed if usual == name else ())


def identity(request: Request, said: Headers) -> Headers:
    """What a check that has said yes says of the client. Raises LookupError if it is not all."""
    for name in request.route.auth_key:
        if not said.get(name):
            raise LookupError(f"its answer has no {name.decode().title()}, which is in auth's key")
    return {name: said[name] for name in request.route.auth_key}


def verdict_key(request: Request) -> bytes:
    """Requests for which this is the same would get the same answer from the check."""
    sent = [
        b"%b:%b" % field for field in request.headers.items() if field[0] not in _NOT_CREDENTIALS
    ]
    whose = request.route.rules, request.chain, request.method, request.key
    return blake2b(b"\n".join((*whose, *sent)), digest_size=24).digest()


def verdict_end(request: Request, identity: Headers, asked: float) -> float:
    texts = (request.target, *request.headers.values(), *identity.values())
    ends = (end for end in map(jwt_expiry, texts) if end is not None)
    return min([asked + request.route.settings.auth.ttl, *ends])
