"""Why a response was or was not served from the cache.

This one enumeration feeds Cache-Status, the log, the metrics and `explain`.
"""

from enum import StrEnum
from typing import Self

_FORCE = (
    'If it says that on every page, as PHP does with a session, set origin_cache_control = "force" '
    "beside a preset. Pages fetched without a credential are then stored all the same."
)


class Outcome(StrEnum):
    HIT = "hit"
    STALE = "stale"
    MISS = "miss"
    COLLAPSED = "collapsed"
    ACCEPTED = "accepted"
    PASS = "pass"
    ERROR = "error"


class Reason(StrEnum):
    outcome: Outcome
    words: str
    advice: str

    def __new__(cls, value: str, outcome: str = "", words: str = "", advice: str = "") -> Self:
        member = str.__new__(cls, value)
        member._value_ = value
        member.outcome, member.words, member.advice = Outcome(outcome), words, advice
        return member

    FRESH = "fresh", "hit", "A fresh copy is stored."
    STALE = "stale", "stale", "A stale copy is served at once while it is refreshed."
    STALE_IF_ERROR = "stale-if-error", "stale", "The origin is failing, so a stale copy is served."
    STALE_IF_SLOW = "stale-if-slow", "stale", "The origin took longer than max_wait."
    STALE_IF_LIMITED = "stale-if-limited", "stale", "A rate is spent, so a stale copy is served."
    OFFLINE = "offline", "stale", "The proxy is offline and serves stored copies of any age."
    STORED = "stored", "miss", "The origin's answer was stored."
    REVALIDATED = "revalidated", "miss", "The origin confirmed the stored copy."
    PARTIAL = "partial", "miss", "The copy is on disk in part, and the rest came from the origin."
    COLLAPSED = "collapsed", "collapsed", "The answer came from another request's fetch."
    ACCEPTED = "accepted", "accepted", "The answer is being fetched in the background."

    # The request rules the cache out.
    CACHE_OFF = "cache-off", "pass", "The route does not cache.", "Set cache = true on the route."
    BYPASS = "bypass", "pass", "In bypass mode, nothing is cached.", "Run `swrproxy mode normal`."
    BYPASS_RULE = "bypass-rule", "pass", "The request matches the route's `bypass`."
    PURGE_REQUEST = "purge-request", "pass", "The request was a purge, and the proxy answered it."
    METHOD = (
        "method",
        "pass",
        "Only GET, HEAD and QUERY are cached, and POST where a route says so.",
        'For POSTs that only ask, like searches, set post = "cache" or "graphql" on their route.',
    )
    REQUEST_BODY = "request-body", "pass", "The request has a body, which is not part of the key."
    REQUEST_TOO_LARGE = (
        "request-too-large",
        "pass",
        "The request's body is too large to be keyed.",
        "Raise max_request_size on the route.",
    )
    NOT_A_QUERY = "not-a-query", "pass", "The request is not certainly a GraphQL query."
    UPGRADE = "upgrade", "pass", "The request opens a WebSocket."
    PRECONDITION = "precondition", "pass", "If-Match and If-Unmodified-Since are for the origin."
    OVERRIDE_HEADER = (
        "override-header",
        "pass",
        "A request header asks the origin to use another method or URL.",
        "Name that header in the route's key = { headers = [...] }.",
    )
    CLIENT_NO_STORE = (
        "client-no-store",
        "pass",
        "The request says Cache-Control: no-store.",
        "Set client_cache_control = false on the route.",
    )
    COOKIE = (
        "cookie",
        "pass",
        "A request with a Cookie may get a personal page, so it shares only what is plainly "
        "the same for everyone.",
        'Name the cookies that make no difference: ignore_cookies = ["_ga*"], or preset = "site" '
        'for the well-known ones. Name those that choose the page: key = { cookies = ["lang"] }. '
        'If only those who sign in get pages of their own, set cookies = "strip" and name their '
        'cookie in bypass = { cookies = ["login"] }.',
    )
    AUTHORIZATION = (
        "authorization",
        "pass",
        "A request with a header that says who is asking, such as Authorization or X-Token, shares "
        "only what is plainly the same for everyone.",
        'To keep one copy per credential, set key = { headers = ["Authorization"] } on the route, '
        "with the name of the header that you use. If the header says nothing of the client, name "
        "it in harmless_headers.",
    )
    SIGNED = (
        "signed",
        "pass",
        "The request's signature covers its method or headers.",
        "If the origin refuses the signature, set preserve_host = true: most also cover Host.",
    )
    SIGNED_IN_CONNECTION = (
        "signed-in-connection",
        "pass",
        "The client has signed in its connection (NTLM, Negotiate), so its answers are its own.",
    )
    AUTH_REFUSED = "auth-refused", "pass", "The route's auth check has not let the client in."
    AUTH_NEEDED = (
        "auth-needed",
        "pass",
        "On this route, a page is fetched and kept for a client whom its auth check has named.",
        "Give `explain` the headers of auth's key with -H, as the check would answer.",
    )

    # The origin's answer does.
    NO_STORE = (
        "no-store",
        "pass",
        "The origin says no-store, in Cache-Control or Surrogate-Control.",
        _FORCE,
    )
    PRIVATE = (
        "private",
        "pass",
        "The origin says Cache-Control: private.",
        _FORCE,
    )
    SET_COOKIE = (
        "set-cookie",
        "pass",
        "The origin's answer sets a cookie, so it may be meant for one person.",
        "If the page is the same for everyone, name the cookie in strip_cookies, and the pages "
        'that need it (logins, carts) in bypass. cookies = "strip" (with no file: --cookies strip) '
        "drops all cookies in both directions.",
    )
    NEW_SESSION = (
        "new-session",
        "pass",
        "The origin's answer has a session of its own in a header, in its links or in a form.",
        "If a header only sounds like a session, name it in harmless_headers. Otherwise the "
        "origin must stop giving every stranger a session.",
    )
    VARY = (
        "vary",
        "pass",
        "The origin's Vary is * or names the client's address, so no other request matches.",
        "No setting overrides that: change the origin.",
    )
    STATUS = (
        "status",
        "pass",
        "The answer's status is not cached unless it is given a lifetime.",
        'Give it one on the route, like status_ttl = { 302 = "10s" }.',
    )
    NO_LIFETIME = (
        "no-lifetime",
        "pass",
        "The answer's lifetime is zero (no-cache, max-age=0, a past Expires, or ttl = 0).",
        'Set a ttl on the route, and origin_cache_control = "override" to put it first.',
    )
    SELF_REDIRECT = (
        "self-redirect",
        "pass",
        "The origin redirects this URL to itself: it expects another host or scheme than it gets.",
        "Set preserve_host = true on the route (with no file: --preserve-host), or a preset. If "
        "the redirect is to HTTPS, check the origin's scheme, and trusted_proxies.",
    )
    EVENT_STREAM = (
        "event-stream",
        "pass",
        "Event streams, and GraphQL answers in parts, flow through as they arrive.",
        'For streams that end, as completions do, set event_streams = "store". Even then, one '
        "that reports an error or breaks off is not stored.",
    )
    TOO_LARGE = (
        "too-large",
        "pass",
        "The body is larger than the route's max_object_size, half the memory store or 256 MiB; "
        "or, with a disk, than its room.",
        "Set disk in [store] (with no file: --disk), or raise disk_size.",
    )
    DISK_FAILED = "disk-failed", "pass", "The disk is full or failing; the log has the cause."
    TOO_SLOW = (
        "too-slow",
        "pass",
        "The body was still arriving after origin_timeout, so it may never end.",
        "Raise origin_timeout on the route.",
    )
    BUFFERS_FULL = (
        "buffers-full",
        "pass",
        "Too many bytes of bodies were in flight to keep this one.",
    )
    WAS_UNCACHEABLE = (
        "was-uncacheable",
        "pass",
        "The last answer could not be stored; the next will be.",
    )
    GRAPHQL_ERRORS = "graphql-errors", "pass", "The GraphQL answer reports errors."
    PURGED = "purged", "pass", "A purge arrived while the answer was being fetched."

    # Failures.
    ORIGIN_STATUS = (
        "origin-status",
        "error",
        "The origin answered with a status of failure, such as 5xx or 429.",
    )
    ORIGIN_UNREACHABLE = (
        "origin-unreachable",
        "error",
        "The origin could not be reached.",
        "Check the route's origin, and origin_ca if it uses HTTPS; the log has the cause.",
    )
    ORIGIN_TIMEOUT = (
        "origin-timeout",
        "error",
        "The origin did not answer within origin_timeout.",
        "Raise origin_timeout on the route.",
    )
    ORIGIN_AUTH = (
        "origin-auth",
        "error",
        "The proxy has no credential that the origin accepts.",
        "Check the route's origin_auth; the log has the cause.",
    )
    AUTH_FAILED = (
        "auth-failed",
        "error",
        "The proxy could not find out who is asking.",
        "Check the route's auth; the log has the cause.",
    )
    ORIGIN_BROKEN = "origin-broken", "error", "The origin's answer was cut short or unreadable."
    INVALID_BODY = (
        "invalid-body",
        "error",
        "The origin's answer did not parse.",
        "Fix the document, or remove validate from the route.",
    )
    OVERLOADED = (
        "overloaded",
        "error",
        "Too many requests are waiting.",
        "Raise max_concurrency on the route, if the origin can take more.",
    )
    ORIGIN_RATE = (
        "origin-rate",
        "error",
        "The origin's quota is spent for now.",
        "Raise max_rate on the route, if the origin can take more.",
    )
    CLIENT_RATE = (
        "client-rate",
        "error",
        "This client has asked the origin for too much.",
        "Raise max_client_rate on the route. Behind a balancer, name that in trusted_proxies.",
    )
    NOT_STORED = (
        "not-stored",
        "error",
        "No copy is stored, and offline mode or only-if-cached keeps the origin from being asked.",
        "If the proxy is offline, run `swrproxy mode normal`.",
    )
    NO_ROUTE = "no-route", "error", "No route matches this host and path.", "Add a [[route]]."
    PURGE_FAILED = (
        "purge-failed",
        "error",
        "A purge request was refused, could not be read, or was not taken by the store.",
        "Its answer says which. purge_from in [server] lists who may purge.",
    )
    LOOP = "loop", "error", "The request has already passed through this proxy."
    BAD_REQUEST = "bad-request", "error", "The request is malformed, ambiguous or too large."
    INTERNAL_ERROR = "internal-error", "error", "The proxy failed; its log has the cause."


class RefusedError(Exception):
    """A request that the proxy answers by itself, with this status and these words."""

    def __init__(self, status: int, words: str = "", reason: Reason = Reason.BAD_REQUEST) -> None:
        super().__init__(words or reason.words)
        self.status, self.reason = status, reason
