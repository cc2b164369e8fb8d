"""`follow_redirects`: a fill goes on to the address that a registry or an object store names."""

import math
from hashlib import blake2b
from urllib.parse import urljoin

from msgspec.structs import replace

from swrproxy import limits
from swrproxy.config import addresses
from swrproxy.config.addresses import Url
from swrproxy.origin.errors import broken
from swrproxy.origin.exchange import Ask, Question
from swrproxy.origin.response import OriginResponse
from swrproxy.policy.requests.locations import REDIRECTS
from swrproxy.policy.requests.request import Request
from swrproxy.policy.storage import redirected, tags
from swrproxy.policy.storage.revalidation import SOURCE
from swrproxy.policy.syntax.directives import parse_directives
from swrproxy.policy.syntax.fields import Fields, combine, without


async def followed(
    ask: Ask, request: Request, question: Question, response: OriginResponse
) -> OriginResponse:
    """The last answer. A redirect to a host that is not listed is one. Raises OriginError."""
    carried: Fields = []
    is_own, own = True, {url.server for url in request.route.settings.origin}
    ttl, longest = request.route.settings.ttl, math.inf
    for hops in range(limits.REDIRECTS + 1):
        new = location_of(response) if response.answer.status in REDIRECTS else None
        is_downgrade = new and new.scheme == "http" and response.url.startswith("https:")
        if new is None or is_downgrade or not request.route.settings.follows(new.host):
            if hops:
                _as_from_the_origin(response, new, carried, is_own=is_own)
                redirected.shorten(response.answer, longest, ttl)
            return response
        carried += for_whom(response, is_own=is_own)
        longest = min(longest, redirected.holds_for(response.answer, ttl))
        response.close()
        is_own = new.server in own
        onward = replace(question, target=new.target.encode(), is_onward=True)
        if hops < limits.REDIRECTS:
            response = await ask(onward, Url(new.scheme, new.host, new.port, ""))
    raise broken(f"the origin redirects more than {limits.REDIRECTS} times")


def location_of(response: OriginResponse) -> Url | None:
    try:
        location = response.location.decode()
        return addresses.url(urljoin(response.url, location)) if location else None
    except ValueError:
        return None


def for_whom(redirect: OriginResponse, *, is_own: bool) -> Fields:
    """What limits a redirect to some clients limits what it leads to, and its tags purge that.

    `no-store` does not: a signed address has it because the signature expires.
    """
    answer = redirect.answer
    names = (b"vary", b"set-cookie", *tags.FIELDS) if is_own else (b"vary",)
    fields = [field for field in answer.fields if field[0].lower() in names]
    if b"private" in parse_directives(answer.headers.get(b"cache-control")):
        fields += [(b"Cache-Control", b"private"), (b"CDN-Cache-Control", b"private")]
    return fields


def _as_from_the_origin(
    response: OriginResponse, location: Url | None, carried: Fields, *, is_own: bool
) -> None:
    """Another host sets no cookie for this site, and its relative addresses are its own."""
    answer = response.answer
    dropped = [b"location", b"content-location", SOURCE] + ([] if is_own else [b"set-cookie"])
    answer.fields = without(answer.fields, dropped) + carried
    answer.fields += [(b"Location", str(location).encode())] if location else []
    answer.fields.append(source_field(response))
    answer.headers = combine(answer.fields)


def source_field(response: OriginResponse) -> tuple[bytes, bytes]:
    """The same ETag means the same bytes only at the same path."""
    path = response.url.partition("?")[0].split("/", 3)[-1]
    return SOURCE.title(), blake2b(path.encode(), digest_size=8).hexdigest().encode()
