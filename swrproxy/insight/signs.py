"""The kinds of evidence that a worker tallies."""

from enum import StrEnum

from swrproxy.insight.tally import Tally


class Sign(StrEnum):
    """A kind of evidence. Each has a tally, whose names begin with the route's."""

    COSTLY = "costly"  # URL, reason
    NOT_CACHED = "not_cached"  # URL, reason
    APPLICATION = "application"  # preset
    WRONG_HOST = "wrong_host"  # what the origin did
    TRACKER = "tracker"  # a well-known cookie or parameter
    COOKIE = "cookie"  # that made a request pass, and does not look like a session
    SESSION = "session"  # a cookie that does, or that the origin set as it would a session
    SET_COOKIE = "set_cookie"  # that kept an answer from being stored
    SPLITS = "splits"  # "parameter" or "cookie", and its name: the answer stayed the same
    MATTERS = "matters"  # the same, but the answer changed although nothing else did
    MAY_MATTER = "may_matter"  # the answer changed, and so did something else
    VARIANTS = "variants"  # a header whose values keep making new ones
    POST = "post"  # path, and "cache" or "graphql": seen before
    WRITE = "write"  # a path where a request seems to have changed something
    FORBIDDEN = "forbidden"  # URL, reason: the origin lets nobody store it, even with no credential
    OWN_ADDRESS = "own_address"  # URL of a page that links to the origin itself
    UNCOMPRESSED = "uncompressed"
    STALE = "stale"  # URL
    EVICTED = "evicted"  # a copy that was fetched again within its lifetime
    PROXY = "proxy"  # the address of a peer that forwards


def tallies() -> dict[Sign, Tally]:
    return {sign: Tally(by_seconds=sign is Sign.COSTLY) for sign in Sign}
