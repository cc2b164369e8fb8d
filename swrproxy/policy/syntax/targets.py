"""The ways in which origins read a request's path and query."""

import re
from urllib.parse import unquote_plus, unquote_to_bytes

OPEN_TO_READINGS = re.compile(rb"[%\\;]|/[./]")
# A parameter whose name says that its value is a secret. The group is all but that value.
SECRET_PARAMETER = re.compile(
    rb"(?i)([?&;](?:[^=&;?]{0,40}?(?:token|key|secret|pass|pwd|sig|auth|credential|session|sessid|"
    rb"jwt|code|ticket|hmac|assertion|saml|(?<![a-z])(?:t?otp|sid|pin)(?![a-z]))[^=&;?]{0,40})=)[^&]*"
)


def loosest_reading(path: bytes) -> tuple[list[bytes], bool]:
    """The segments as the most forgiving origin finds them, and whether any was `..`."""
    segments: list[bytes] = []
    climbs = False
    for part in unquote_to_bytes(unquote_to_bytes(path)).replace(b"\\", b"/").split(b"/"):
        name = part.partition(b";")[0].partition(b"\0")[0].rstrip(b" ")
        if name == b"..":
            climbs = True
            del segments[-1:]
        elif name not in (b"", b"."):
            segments.append(name)
    return [*segments, b""] if path.endswith(b"/") else segments, climbs


def parameters(query: bytes) -> list[tuple[str, bytes]]:
    """Each parameter's decoded name, and the whole of it as it was written."""
    pairs = query.split(b"&")
    return [(unquote_plus(pair.partition(b"=")[0].decode("latin-1")), pair) for pair in pairs]
