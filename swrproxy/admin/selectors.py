"""From what an operator asks to purge, to lines for the ledger."""

from typing import Any

from swrproxy.admin.member import Team
from swrproxy.config import addresses, units
from swrproxy.policy.purging.index import By, Purge, selector
from swrproxy.policy.requests.keys import key_target
from swrproxy.policy.requests.routing import Router
from swrproxy.telemetry.log import redacted

_NEAR_MISSES = 3


def purges_for(asked: dict[str, Any], router: Router, now: float) -> list[Purge]:
    """Raises ValueError or RefusedError."""
    chosen = [by for by in By if by in asked]
    if len(chosen) != 1:
        raise ValueError(f"Give exactly one of {', '.join(By)}.")
    by, soft = chosen[0], asked.get("soft", False)
    value = asked[by]
    if not isinstance(soft, bool):
        raise ValueError("soft must be true or false.")
    if by is By.OLDER_THAN:
        return [Purge(by, b"", now, soft, units.duration(value))]
    if by is By.ALL:
        if value is not True:
            raise ValueError("all must be true.")
        return [Purge(by, selector(by, b""), now, soft)]
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"{by} must be text that is not empty.")
    return [Purge(by, selector(by, each), now, soft) for each in _values(by, value.strip(), router)]


async def held_copies(url: str, team: Team, router: Router) -> dict[str, Any]:
    """Whether this node holds a copy of a URL that is about to be purged, and which it may mean."""
    exact = {value.decode() for value in _values(By.URL, url.strip(), router)}
    target = url.strip() if url.strip().startswith("/") else addresses.url(url).target
    answers = await team.ask_all(
        "copies", addresses.encode_target(target).partition("?")[0].encode()
    )
    held, near = False, []
    for found in dict.fromkeys(each for answer in answers for each in answer or ()):
        place = found.partition("://")[2]
        if exact.isdisjoint((place, place[place.index("/") :])):
            near.append(redacted(found))
        else:
            held = True
    return {"held": held, "near": sorted(near, key=len)[:_NEAR_MISSES]}


def _values(by: By, value: str, router: Router) -> set[bytes]:
    if by in (By.ROUTE, By.REGION):
        names = {
            getattr(route.settings, "name" if by is By.ROUTE else "region")
            for route in router.routes
        }
        if value not in names:
            known = ", ".join(sorted(filter(None, names))) or "none"
            raise ValueError(
                f"No route has the {'name' if by is By.ROUTE else by} {value!r}. Known: {known}."
            )
    if by is By.TAG and len(value.replace(",", " ").split()) > 1:
        raise ValueError("A tag has no spaces or commas; purge one at a time.")
    if by not in (By.URL, By.PREFIX):
        return {value.encode()}
    if value.endswith("*"):
        raise ValueError("There are no wildcards: give the part before the * as a prefix.")
    if value.startswith("/"):  # on every host
        target = addresses.encode_target(value).encode()
        return (
            {target} if by is By.PREFIX else {key_target(route, target) for route in router.routes}
        )
    url = addresses.url(value)
    if by is By.PREFIX:
        return {(url.authority + url.target).encode()}
    request = router.request_for(url)
    return {request.authority + request.key_target}
