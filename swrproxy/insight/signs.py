"""The kinds of evidence that a worker tallies."""

from enum import StrEnum

from swrproxy.insight.tally import Tally


class Sign(StrEnum):
    """A kind of evidence. Each has a tally, whose names begin with the route's."""

    COSTLY = "costly"  # URL, reason
    NOT_CACHED = "not_cached"  # URL, reason
    SELF_REDIRECT = "self_redirect"  # by an origin that was not sent the visitor's Host
    COOKIE = "cookie"  # that made a request pass, or kept an answer from being stored
    VARIANTS = "variants"  # the headers whose values keep making new ones
    POST = "post"  # path, and "cache" or "graphql": seen before
    WRITE = "write"  # a path where a request seems to have changed something
    OWN_ADDRESS = "own_address"  # URL of a page that links to the origin itself
    UNCOMPRESSED = "uncompressed"
    STALE = "stale"  # URL
    STALE_TIME = "stale_time"  # who set a stored copy's: "route" or "origin"
    PROXY = "proxy"  # the address of a peer that forwards


def tallies() -> dict[Sign, Tally]:
    return {sign: Tally(by_seconds=sign is Sign.COSTLY) for sign in Sign}
