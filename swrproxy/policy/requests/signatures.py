"""Requests that are signed, and URLs that are signed to work for a time."""

import re
from base64 import b64decode
from contextlib import suppress
from datetime import UTC, datetime
from urllib.parse import unquote

from swrproxy.policy.syntax import targets
from swrproxy.policy.syntax.fields import Headers

HEADERS = (b"signature", b"signature-input")  # RFC 9421, and the draft before it
IN_A_URL = b"eaders="  # every URL that signs a header has this; some write it in lower case
_SCHEME = re.compile(
    rb"(?i)\s*(?:aws[0-9]?|goog[0-9]|oss[0-9]?|sharedkey(?:lite)?|signature|hawk|digest|dpop|"
    rb"[\w-]*hmac[\w-]*|oauth(?= .*oauth_signature))\b"
).match
_EPOCH_IN_A_POLICY = re.compile(rb'"DateLessThan"\s*:\s*\{\s*"AWS:EpochTime"\s*:\s*([0-9]{1,12})')
_SIGNATURES = frozenset(("signature", "sig", "x-amz-signature", "x-goog-signature", "md5", "hmac"))


def _parameters(target: bytes) -> dict[str, str]:
    """None unless one of them is a signature."""
    pairs = targets.parameters(target.partition(b"?")[2])
    if _SIGNATURES.isdisjoint(name.lower() for name, _ in pairs):
        return {}
    return {n.lower(): unquote(pair.partition(b"=")[2].decode("latin-1")) for n, pair in pairs}


def reads(parameter: str) -> bool:
    """Whether anything here depends on its value."""
    name = parameter.lower()
    return name.startswith(("x-amz-", "x-goog-")) or name in ("se", "expires", "policy")


def covers_more_than_a_get(method: bytes, target: bytes, headers: Headers) -> bool:
    """Whether a fill, which is a GET with headers of its own, would break the signature."""
    if _SCHEME(headers.get(b"authorization", b"")) or b"signature-input" in headers:
        return True
    if b"headers=" in headers.get(b"signature", b""):
        return True
    if method != b"HEAD" and IN_A_URL not in target:
        return False
    signed = _parameters(target)
    names = {signed.get(f"x-{cloud}-signedheaders", "host") for cloud in ("amz", "goog")}
    return names != {"host"} or (method == b"HEAD" and expiry(target) is not None)


def expiry(target: bytes) -> float | None:
    """When a presigned URL ends, as S3, CloudFront, Google, Azure, Laravel and nginx write it."""
    if b"?" not in target or not (signed := _parameters(target)):
        return None
    with suppress(ValueError, OverflowError):
        for cloud in ("x-amz", "x-goog"):
            if f"{cloud}-expires" in signed:
                return _moment(signed.get(f"{cloud}-date", "")) + int(signed[f"{cloud}-expires"])
        if "se" in signed:
            return _moment(signed["se"])
        if "expires" in signed:
            return float(seconds) if (seconds := int(signed["expires"])) > 10**9 else None
        policy = b64decode(signed.get("policy", "").translate(str.maketrans("-_~", "+=/")))
        if found := _EPOCH_IN_A_POLICY.search(policy):
            return float(found[1])
    return None


def _moment(text: str) -> float:
    moment = datetime.fromisoformat(text)
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
