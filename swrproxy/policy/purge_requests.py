"""The purge requests that applications and their plugins send to Varnish, Fastly and nginx.

Some are regular expressions. Those that applications write are lists of escaped literals, and are
read as such: no expression of a client's is ever run.
"""

import re

from swrproxy.policy import tags
from swrproxy.policy.fields import Headers, members
from swrproxy.policy.keys import key_target
from swrproxy.policy.proxies import Networks, believe, is_trusted
from swrproxy.policy.purges import By
from swrproxy.policy.reasons import Reason, RefusedError
from swrproxy.policy.request import Peer
from swrproxy.policy.routing import Router

METHODS = frozenset((b"PURGE", b"PURGEKEYS", b"BAN"))

_LITERAL = rb"(?:[^\\^$.*+?()\[\]{}|,\s]|\\[^A-Za-z0-9])++"
_EITHER = rb"(%b(?:\|%b)*+)" % (_LITERAL, _LITERAL)
_START, _END = rb"\(\^\|\\?,\)", rb"\((?:\\?,\|\$|\$\|\\?,)\)"
# a|b and (a|b), with or without a look at the commas around them; and ((^|,)a(,|$))|…
_ONE_GROUP = re.compile(
    rb"%b|(?:%b)?\(%b\)(?:%b|\(,\.\+\)\?\$)?" % (_EITHER, _START, _EITHER, _END)
)
_GROUP = rb"\(%b(%b)%b\)" % (_START, _LITERAL, _END)
_GROUPS = re.compile(rb"%b(?:\|%b)*+" % (_GROUP, _GROUP))
_PREFIX = re.compile(rb"((?:[^\\^$*+?()\[\]{}|]|\\[^A-Za-z0-9])*)\.\*")
_ESCAPE = re.compile(rb"\\(.)")

_TAG_LISTS = (b"surrogate-key", b"xkey", b"xkey-purge", b"xkey-softpurge", b"cache-tags")
_TAG_PATTERNS = (
    b"x-magento-tags-pattern x-cache-tags-pattern x-cache-tags apiplatform-ban-regex".split()
)
_SIGNS_OF_A_PROXY = (b"forwarded", b"x-forwarded-for", b"x-real-ip", b"via")
_MOST_TAGS = 4096


def check_sender(headers: Headers, peer: Peer, trusted: Networks, allowed: Networks) -> None:
    """Raises RefusedError. Behind an undeclared proxy, everybody has that proxy's address."""
    client = peer.address
    is_known = headers.keys().isdisjoint(_SIGNS_OF_A_PROXY)
    if peer.trusted and not is_known:
        chain = believe(headers, peer, trusted)[2].split(b", ")
        said = members(headers.get(b"x-forwarded-for") or headers.get(b"forwarded", b""))
        client, is_known = chain[0], len(chain) == len(said) + 1 > 1
    if not is_known:
        raise _refusal(403, "This purge came through a proxy that is not in trusted_proxies.")
    if not is_trusted(client, allowed):
        raise _refusal(403, f"{client.decode()} is not in purge_from.")


def read(
    method: bytes, target: bytes, headers: Headers, peer: Peer, router: Router
) -> tuple[By, list[bytes], bool]:
    """What to purge by, the values, and whether softly. Raises RefusedError."""
    is_soft = headers.get(b"fastly-soft-purge") == b"1"
    named = [tag for name in _TAG_LISTS for tag in tags.listed(headers.get(name, b""))]
    for name in headers.keys() & _TAG_PATTERNS:
        if headers[name] == b".*":
            return By.ALL, [b""], is_soft
        named += _literals(headers[name], name)
    if len(named) > _MOST_TAGS:
        raise _refusal(400, f"A purge names at most {_MOST_TAGS} tags.")
    if named:
        is_soft |= headers.keys() & {*_TAG_LISTS, *_TAG_PATTERNS} == {b"xkey-softpurge"}
        return By.TAG, list(dict.fromkeys(named)), is_soft
    if method != b"PURGE" or not headers.keys().isdisjoint(_TAG_LISTS):
        raise _refusal(400, f"This {method.decode()} names no tags.")

    scheme, host = peer.scheme, None
    if peer.trusted:
        scheme, host, _, _ = believe(headers, peer, router.trusted_proxies)
    site = router.site(scheme, host or headers[b"host"])
    if headers.get(b"x-purge-method", b"").lower() != b"regex":
        return By.URL, [site.authority + key_target(site.match(target), target)], is_soft
    if not (prefix := _PREFIX.fullmatch(target)):
        raise _refusal(400, "Regular expressions are not run here. Give a path that ends in .*")
    return By.PREFIX, [site.authority + _ESCAPE.sub(rb"\1", prefix[1])], is_soft


def _literals(pattern: bytes, header: bytes) -> list[bytes]:
    if one := _ONE_GROUP.fullmatch(pattern):
        escaped = re.findall(_LITERAL, one[1] or one[2])
    elif _GROUPS.fullmatch(pattern):
        escaped = re.findall(_GROUP, pattern)
    else:
        words = "Regular expressions are not run here, and {} is not a list of literal tags."
        raise _refusal(400, words.format(header.decode().title()))
    return [_ESCAPE.sub(rb"\1", literal) for literal in escaped]


def _refusal(status: int, words: str) -> RefusedError:
    return RefusedError(status, words, Reason.PURGE_FAILED)
