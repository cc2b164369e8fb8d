"""The tags by which an answer can be purged, from the headers that applications send them in."""

import http_sf

from swrproxy.policy.syntax.fields import Headers

_LISTS = (
    b"surrogate-key cache-tag xkey cache-tags x-cache-tags purge-cache-tags x-magento-tags".split()
)
FIELDS = (*_LISTS, b"cache-groups")


def listed(value: bytes) -> list[bytes]:
    return value.replace(b",", b" ").split()


def groups(value: bytes | None) -> list[bytes]:
    """The strings of a structured list (RFC 9875 §2). A field that does not parse has none."""
    if not value:
        return []
    try:
        members = http_sf.parse(value, tltype="list")
    except ValueError:
        return []
    assert isinstance(members, list)
    items = (member[0] if isinstance(member, tuple) else member for member in members)
    return [item.encode() for item in items if type(item) is str]


def scoped(authority: bytes, group: bytes) -> bytes:
    """A group as a tag that holds on one host. No tag from a header has a line feed."""
    return b"\n%b %b" % (authority, group)


def of_answer(authority: bytes, headers: Headers) -> tuple[bytes, ...]:
    tags = [tag for name in _LISTS if name in headers for tag in listed(headers[name])]
    for group in groups(headers.get(b"cache-groups")):
        tags += (group, scoped(authority, group))
    return tuple(dict.fromkeys(tags))
