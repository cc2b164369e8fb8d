"""The 202 that a client gets while its answer is being fetched."""

import json
from math import ceil

from swrproxy.policy.cache_status import CacheStatus
from swrproxy.policy.messages import replies
from swrproxy.policy.messages.replies import Reply
from swrproxy.policy.reasons import Reason
from swrproxy.policy.requests.request import Request
from swrproxy.policy.reuse.collapsing import LONGEST_POLL_PAUSE

_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width">
<meta name="color-scheme" content="light dark">
<meta name="robots" content="noindex">
<meta http-equiv="refresh" content="{pause}">
<title>Preparing this page</title>
<body style="font: 1.1rem system-ui; text-align: center; margin-top: 30vh">
<h1>Preparing this page</h1>
<p>It has taken {elapsed:.0f} s so far, and will appear here by itself.</p>
"""


def reply(
    request: Request, elapsed: float, expected: float | None, now: float, cache: CacheStatus
) -> Reply:
    """`expected` is how long this URL's last fetch took, if that is known."""
    left = expected - elapsed if expected and expected > elapsed else elapsed / 4
    is_asked_for = b"respond-async" in request.headers.get(b"prefer", b"").lower()
    status = 202 if is_asked_for else request.route.settings.accept_status
    if status == 503:  # its clients try only a few times, so each pause doubles their wait
        left = max(left, elapsed + 1)
    pause = min(max(1, ceil(left)), LONGEST_POLL_PAUSE)
    if b"text/html" in request.headers.get(b"accept", b"").lower():
        kind, text = b"text/html; charset=utf-8", _PAGE.format(pause=pause, elapsed=elapsed)
    else:
        state = {
            "state": "fetching",
            "elapsed": round(elapsed, 1),
            "expected": None if expected is None else round(expected, 1),
        }
        kind, text = b"application/json", json.dumps(state) + "\n"
    fields = [(b"Content-Type", kind), (b"Retry-After", b"%d" % pause)]
    if status == 202 and request.body is None:
        fields.append((b"Location", request.scheme + b"://" + request.authority + request.target))
    if is_asked_for:
        fields.append((b"Preference-Applied", b"respond-async"))
    if site := request.headers.get(b"origin"):
        # It holds nothing of the page, so a script on any site may read it.
        fields += (
            (b"Access-Control-Allow-Origin", site),
            (b"Access-Control-Allow-Credentials", b"true"),
            (b"Access-Control-Expose-Headers", b"Retry-After, Location"),
        )
    return replies.generated(status, Reason.ACCEPTED, now, text.encode(), fields, cache)
