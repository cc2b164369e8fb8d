"""`follow_redirects`: a fill goes on to the address that a registry or an object store names."""

from urllib.parse import urljoin

from msgspec.structs import replace

from swrproxy import limits
from swrproxy.config import addresses
from swrproxy.config.addresses import Url
from swrproxy.origin.errors import broken
from swrproxy.origin.exchange import Exchanges, Question
from swrproxy.origin.response import OriginResponse
from swrproxy.policy.requests.locations import REDIRECTS
from swrproxy.policy.requests.request import Request
from swrproxy.policy.syntax.fields import combine, without


async def followed(
    exchanges: Exchanges, request: Request, question: Question, response: OriginResponse
) -> OriginResponse:
    """The last answer. A redirect to a host that is not listed is one. Raises OriginError."""
    for hops in range(limits.REDIRECTS + 1):
        new = _next(response) if response.answer.status in REDIRECTS else None
        is_downgrade = new and new.scheme == "http" and response.url.startswith("https:")
        if new is None or is_downgrade or not request.route.settings.follows(new.host):
            if hops:
                _as_from_the_origin(response, new)
            return response
        response.close()
        onward = replace(question, target=new.target.encode(), is_onward=True)
        if hops < limits.REDIRECTS:
            response = await exchanges.ask(request, onward, Url(new.scheme, new.host, new.port, ""))
    raise broken(f"the origin redirects more than {limits.REDIRECTS} times")


def _next(response: OriginResponse) -> Url | None:
    try:
        location = response.location.decode()
        return addresses.url(urljoin(response.url, location)) if location else None
    except ValueError:
        return None


def _as_from_the_origin(response: OriginResponse, location: Url | None) -> None:
    """Another host sets no cookie for this site, and its relative addresses are its own."""
    answer = response.answer
    answer.fields = without(answer.fields, (b"set-cookie", b"location", b"content-location"))
    answer.fields += [(b"Location", str(location).encode())] if location else []
    answer.headers = combine(answer.fields)
