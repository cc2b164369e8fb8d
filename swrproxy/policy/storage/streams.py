"""`event_streams = "store"`: did a stream of server-sent events end in good order?

A server that fails in the middle of a stream has already said 200, so it reports that in an event.
"""

import re

_IS_ERROR = re.compile(
    rb'(?m)^(?:event: ?(?:\S*[._])?(?:error|failed)$|data: ?\{\s*"error"\s*:\s*[{"])'
)
_LAST_EVENT = re.compile(rb"(?:^|\n)data: ?\[DONE\]\n*\Z")


def is_complete(body: bytes, *, has_marked_end: bool) -> bool:
    """`has_marked_end` is false if the connection just closed, as it also does in a crash."""
    text = body.removeprefix(b"\xef\xbb\xbf").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if _IS_ERROR.search(text):
        return False
    return bool(_LAST_EVENT.search(text[-64:])) or (has_marked_end and text.endswith(b"\n\n"))
