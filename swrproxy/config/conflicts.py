"""Settings that are each right, but that do not go together."""

from collections.abc import Iterator

from swrproxy import limits
from swrproxy.config.settings import Config, RouteSettings


def warnings(config: Config) -> Iterator[str]:
    """What is allowed, and will not do what it seems to."""
    store = config.store
    is_alone = store.url.scheme == "memory" and config.server.workers == 1
    most = min(limits.FLIGHT_BYTES, store.memory // 2) if is_alone else limits.FLIGHT_BYTES
    for route in config.routes:
        if (
            route.cache
            and not store.disk
            and route.max_object_size > max(most, limits.LARGEST_IN_MEMORY)
        ):
            yield (
                f"route {route.name!r}: max_object_size: nothing over {most // limits.MIB} MiB is "
                "stored without a disk; set disk in [store]"
            )
        in_its_zone = (each for each in config.routes if each.time_zone == route.time_zone)
        if route.time_zone != "UTC" and not any(each.expires_at for each in in_its_zone):
            yield f"route {route.name!r}: time_zone: has no effect without expires_at; set that too"
        spare, quota = route.keep_fresh, route.max_rate
        if spare and quota and 2 * spare.count / spare.seconds > quota.count / quota.seconds:
            yield (
                f"route {route.name!r}: keep_fresh: is more than half of max_rate, and the other "
                "half is left to visitors; lower it"
            )
        if spare and not any(each.keep_fresh == spare and each.cache for each in config.routes):
            yield f"route {route.name!r}: keep_fresh: has no effect with cache = false; remove it"
        if spare and (route.auth.key or route.auth.send_credentials):
            yield (
                f"route {route.name!r}: keep_fresh: cannot renew pages that auth fetches as one "
                "client; use max_wait or refresh_ahead for them"
            )
        if route.max_rate and route.max_rate.seconds > 1 and store.url.scheme == "memory":
            yield (
                f"route {route.name!r}: max_rate: a restart forgets what has been spent; "
                "set url or disk in [store]"
            )
        for key in ("origin_cert", "origin_server_name"):
            if getattr(route, key) and all(url.scheme == "http" for url in route.origin):
                yield f"route {route.name!r}: {key}: has no effect unless the origin is https://"


def of_route(route: RouteSettings) -> Iterator[tuple[str, str]]:
    """Each setting that is refused, and why."""
    if route.cookies == "strip" and route.key.cookies:
        yield "key", 'cookies cannot be in the key with cookies = "strip"'
    if route.origin_cache_control == "force":
        if route.share != "anonymous" and not route.auth:
            way = 'set share = "anonymous", a preset, or auth'
            yield "origin_cache_control", f'"force" would share private pages; {way}'
        elif not (route.ttl or route.status_ttl):
            yield "origin_cache_control", '"force" stores for the route\'s time; set a ttl above 0'
    yield from (("origin_auth", words) for words in _conflicts_of_origin_auth(route))
    if route.event_streams == "store" and route.post == "graphql":
        yield "event_streams", 'would store subscriptions; it cannot go with post = "graphql"'
    yield from (("auth", words) for words in _conflicts_of_auth(route))
    if route.origin_key and not route.origin_cert:
        yield "origin_key", "has no effect without origin_cert; set that too"
    if route.max_ttl == 0:
        yield "max_ttl", "must be above 0; to store nothing, set cache = false"
    if route.max_ttl_except and route.max_ttl is None:
        yield "max_ttl_except", "has no effect without max_ttl; set that too"
    if route.languages and "accept-language" in (*route.key.headers, *route.origin_headers):
        yield "languages", "has no effect with Accept-Language in key or origin_headers; remove it"
    if len(route.languages) > limits.VARIANTS:
        yield "languages", f"a URL keeps at most {limits.VARIANTS} variants; list fewer"


def _conflicts_of_auth(route: RouteSettings) -> Iterator[str]:
    auth = route.auth
    if not auth and (auth.key or auth.ttl or auth.send_credentials):
        yield 'needs the url of the check, like "http://127.0.0.1:4180/oauth2/auth"'
    own = {*route.origin_headers, route.origin_auth and route.origin_auth.header_name.decode()}
    for name in filter(own.__contains__, auth.key):
        yield f"sends the header {name}, and so does origin_headers or origin_auth; remove one"
    if route.warm and (auth.key or auth.send_credentials):
        yield "with key or send_credentials, only a client can fetch a page; remove warm"
    if auth.send_credentials and route.cookies == "strip":
        yield 'send_credentials cannot send what cookies = "strip" drops; remove one'


def _conflicts_of_origin_auth(route: RouteSettings) -> Iterator[str]:
    auth = route.origin_auth
    needed = (auth.token_url, auth.client_id, auth.client_secret)
    is_oauth = any((*needed, auth.scope, auth.audience))
    if auth.file and is_oauth:
        yield "takes either a file or the settings of OAuth 2, not both"
    elif not (auth.file or all(needed)) and (is_oauth or auth.header):
        yield "needs a file, or all of token_url, client_id and client_secret"
    elif auth and (name := auth.header_name.decode()) in route.origin_headers:
        yield f"sets the header {name}, and so does origin_headers; remove it there"


def why_max_wait_cannot_apply(route: RouteSettings) -> str:
    if not route.cache:
        return "has no effect with cache = false; remove it"
    if route.stale_if_error <= route.stale_while_revalidate:
        return (
            "applies to copies that are past stale_while_revalidate and within stale_if_error, and "
            'there are none; set a longer stale_if_error, like "30d" (--stale-if-error)'
        )
    if (route.max_wait or 0) >= route.origin_timeout:
        return 'must be shorter than origin_timeout; try "500ms"'
    return ""
