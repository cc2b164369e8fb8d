"""The purge requests that applications and their plugins send to Varnish, Fastly and nginx.

Some are regular expressions. Those that applications write are lists of escaped literals, and are
read as such: no expression of a client's is ever run.

A refused purge leaves an outdated page in the cache, so a header that is not known here is ignored.
But a 200 must not hide a miss: a purge is refused if it plainly selects by something else.
"""

import re

from swrproxy.policy.purging.index import By
from swrproxy.policy.reasons import Reason, RefusedError
from swrproxy.policy.requests.keys import key_target
from swrproxy.policy.requests.proxies import Networks, believe, is_trusted
from swrproxy.policy.requests.request import Peer
from swrproxy.policy.requests.routing import Router
from swrproxy.policy.storage import tags
from swrproxy.policy.syntax.fields import Headers, members

_OF_A_URL = (b"PURGE", b"SOFTPURGE", b"URLPURGE", b"URIBAN")
_OF_TAGS = (b"BAN", b"PURGEKEYS", b"PURGETAGS")

_LITERAL = rb"(?:[^\\^$.*+?()\[\]{}|,\s]|\\[^A-Za-z0-9])++"
_EITHER = rb"(%b(?:\|%b)*+)" % (_LITERAL, _LITERAL)
_START, _END = rb"\(\^\|\\?,\)", rb"\((?:\\?,\|\$|\$\|\\?,)\)"
# a|b and (a|b), with or without a look at the commas around them; and ((^|,)a(,|$))|…
_ONE_GROUP = re.compile(
    rb"%b|(?:%b)?\(%b\)(?:%b|\(,\.\+\)\?\$)?" % (_EITHER, _START, _EITHER, _END)
)
# Magento does not escape its tags, so a dot or a space in one is meant as it stands.
_GROUP = rb"\(%b((?:%b|[. ])++)%b\)" % (_START, _LITERAL, _END)
_GROUPS = re.compile(rb"%b(?:\|%b)*+" % (_GROUP, _GROUP))
_PREFIX = re.compile(rb"((?:[^\\^$*+?()\[\]{}|]|\\[^A-Za-z0-9])*?)(?:\.?\*|\(\.\*\))\$?")
_IS_A_PATTERN = re.compile(rb"[^?]*(?:\*|\.\+|\$$)|.*\*$").match
_ESCAPE = re.compile(rb"\\(.)")

_TAG_LISTS = (b"surrogate-key", b"xkey", b"xkey-purge", b"xkey-softpurge")
_DRUPAL_LISTS = (b"cache-tags", b"purge-cache-tags")  # with spaces or bars between the tags
_TAG_PATTERNS = tuple(
    b"x-magento-tags-pattern x-cache-tags-pattern x-cache-tags apiplatform-ban-regex".split()
)
_NAME_TAGS = frozenset((*_TAG_LISTS, *_DRUPAL_LISTS, *_TAG_PATTERNS))
_STYLES = (b"x-purge-method", b"x-vc-purge-method")
_UNDERSTOOD = frozenset((*_NAME_TAGS, *_STYLES))
# Such as X-Purge-Tags and X-Ban-Url. One `key` or `id` is a secret or a trace, and selects nothing.
_NAMES_A_SELECTOR = re.compile(
    rb"(?:.*-)?(?:purge|ban|invalidat\w+|cache|surrogate)-(?:.*-)?"
    rb"(?:tags?|keys|ids|groups?|ur[il]s?|paths?|prefix|pattern|regexp?|expression|all)"
).fullmatch
_EMPTY_BODIES = (b"", b"{}", b"[]", b"null")
_SIGNS_OF_A_PROXY = (b"forwarded", b"x-forwarded-for", b"x-real-ip", b"via")
_MOST_TAGS = 4096


def is_purge(method: bytes) -> bool:
    return b"PURGE" in method or b"BAN" in method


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
    is_soft = method == b"SOFTPURGE" or headers.get(b"fastly-soft-purge") == b"1"
    sources = sorted(headers.keys() & _NAME_TAGS)
    _check_understood(method, headers, router)
    if b"clear-cache" in headers or any(headers[name] == b".*" for name in sources):
        return By.ALL, [b""], is_soft
    named = [tag for name in sources for tag in _tags(method, name, headers[name])]
    if len(named) > _MOST_TAGS:
        raise _refusal(400, f"A purge names at most {_MOST_TAGS} tags.")
    if named:
        return By.TAG, list(dict.fromkeys(named)), is_soft or sources == [b"xkey-softpurge"]
    style = next((headers[name].lower() for name in _STYLES if name in headers), b"default")
    if method in _OF_TAGS or sources or style == b"tags":
        raise _refusal(400, f"This {method.decode()} names no tags.")

    scheme, host = peer.scheme, None
    if peer.trusted:
        scheme, host, _, _ = believe(headers, peer, router.trusted_proxies)
    site = router.site(scheme, headers.get(b"x-vc-purge-host") or host or headers[b"host"])
    if style == b"exact" or (style == b"default" and not _IS_A_PATTERN(target)):
        return By.URL, [site.authority + key_target(site.match(target), target)], is_soft
    if style not in (b"default", b"regex", b"ban-regex"):
        raise _refusal(400, "X-Purge-Method must be default, exact, regex or tags.")
    if not (prefix := _PREFIX.fullmatch(target)):
        raise _refusal(
            400,
            "Regular expressions are not run here. Give a path that ends in .*, or send "
            "X-Purge-Method: exact if this is one URL.",
        )
    return By.PREFIX, [site.authority + _ESCAPE.sub(rb"\1", prefix[1])], is_soft


def check_body(body: bytes | None) -> None:
    """`body` is None if it was too large to read. Raises RefusedError."""
    if body is None or body.strip() not in _EMPTY_BODIES:
        raise _refusal(400, "A purge's body is not understood. Name its tags in Surrogate-Key.")


def _check_understood(method: bytes, headers: Headers, router: Router) -> None:
    if method not in _OF_A_URL + _OF_TAGS:
        raise _refusal(400, f"The method {method.decode()} is not understood. Send PURGE or BAN.")
    if headers.get(b"clear-cache", b"true").lower() not in (b"true", b"1"):
        raise _refusal(400, "Clear-Cache is understood only with the value true.")
    for name in sorted(filter(_NAMES_A_SELECTOR, headers.keys() - _UNDERSTOOD)):
        if not any(route.calls_harmless(name) for route in router.routes):
            raise _refusal(
                400,
                f"The header {name.decode().title()} is not understood in a purge. If it does not "
                "say what to purge, name it in a route's harmless_headers.",
            )


def _tags(method: bytes, header: bytes, value: bytes) -> list[bytes]:
    if header in _TAG_LISTS:
        return tags.listed(value)
    is_plain_list = header in _DRUPAL_LISTS or (header == b"x-cache-tags" and method != b"BAN")
    if is_plain_list and not re.search(rb"[\\^$*+?(){}]", value):
        return [tag for each in tags.listed(value) for tag in each.split(b"|") if tag]
    # An answer's tags are split at spaces too, so a tag that holds one is purged by its parts.
    return [part for tag in _literals(value, header) for part in tag.split()]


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
