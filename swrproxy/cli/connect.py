"""`swrproxy check --connect`: tries the store and the origins, and says what to mend."""

import asyncio
import os
import re
import shutil
import tempfile
import time
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

from swrproxy import limits
from swrproxy.config.addresses import Url
from swrproxy.config.settings import Config, Party, RouteSettings, StoreSettings
from swrproxy.entries.records import BODY_CHUNK
from swrproxy.origin.credential import Credential
from swrproxy.origin.errors import OriginError
from swrproxy.origin.exchange import Exchanges, Question
from swrproxy.policy.requests.proxies import VIA
from swrproxy.policy.requests.request import Request, Route
from swrproxy.stores.contract import Server, StoreError
from swrproxy.stores.guard import in_time
from swrproxy.stores.opening import open_servers
from swrproxy.stores.probe import probe, probe_key
from swrproxy.tasks import Tasks

_ANSWER_TIME = 10.0
# What a cause sounds like, and what mends it. The first that fits counts.
_MENDS = (
    (
        "CERTIFICATE_VERIFY_FAILED.*mismatch",
        "Use a name that its certificate has; an origin's can be origin_server_name.",
    ),
    ("ALERT_(CERTIFICATE_REQUIRED|UNKNOWN_CA)", "Give origin_cert a certificate that it accepts."),
    (r"origin_auth: .*(\(status|401$)", "Compare origin_auth with what the provider gave you."),
    ("origin_proxy .* does not allow", "Have that host and port allowed on the proxy."),
    ("CERTIFICATE_VERIFY_FAILED", "Name its CA's file: origin_ca, or ?ssl_ca_certs= for Redis."),
    ("WRONG_VERSION_NUMBER|record layer|not HTTP", "Check whether that port speaks TLS."),
    ("(?i)password|authentication", "Put the user and password in the URL, percent-encoded."),
    ("object too large", "Run memcached with -I 1m or more."),
    ("maxmemory|out of memory", "Let the store evict: allkeys-lru, or memcached without -M."),
    ("(?i)name or service|name resolution|nodename", "Check the host name."),
    ("Permission denied|[Rr]ead-?only (file|data)", "Give this user the right to write there."),
    (
        "(?i)refused|call failed|no such file|no answer$|timed out",
        "Check that it runs and listens there. In a container, localhost is the container itself.",
    ),
)


class Finding(NamedTuple):
    part: str
    ok: bool
    words: str
    mend: str = ""


async def findings(config: Config) -> list[Finding]:
    origins = {
        (url, _way_of(route)): route for route in reversed(config.routes) for url in route.origin
    }
    exchanges = Exchanges(VIA, time.time)
    exchanges.tls = config.origin_tls
    with ExitStack() as stack:
        servers = open_servers(_harmless(config.store, stack), None)
        names = [str(config.store.url)] if len(servers) == 1 else [each.name for each in servers]
        try:
            return _try_disk(config.store) + await asyncio.gather(
                *(
                    _try_store(name, server, config)
                    for name, server in zip(names, servers, strict=False)
                ),
                *(_try_origin(exchanges, Route(route), url) for (url, _), route in origins.items()),
            )
        finally:
            await exchanges.close()


def _way_of(route: RouteSettings) -> object:
    """An origin is tried once for each of these."""
    return (
        route.trust(Party.ORIGIN),
        route.origin_server_name,
        route.origin_proxy,
        route.origin_auth,
    )


def _harmless(store: StoreSettings, stack: ExitStack) -> StoreSettings:
    """A SQLite file that this command made could not be opened by the service's own user."""
    if store.url.scheme != "sqlite" or os.path.exists(folder := store.url.path):
        return store
    while not os.path.exists(folder):
        folder = os.path.dirname(folder)
    try:
        trial = stack.enter_context(tempfile.TemporaryDirectory(dir=folder))
    except OSError:
        return store  # which will fail in the same way, and say so
    return replace(store, url=replace(store.url, path=f"{trial}/trial.db"))


def _try_disk(store: StoreSettings) -> list[Finding]:
    """It leaves nothing behind, which the service's own user could not write to."""
    if not store.disk:
        return []
    folder = next(path for path in (store.own_folder, *store.own_folder.parents) if path.exists())
    try:
        with tempfile.TemporaryFile(dir=folder):
            size = shutil.disk_usage(folder).total
    except OSError as error:
        return [_fault(f"disk {store.disk}", str(error.strerror))]
    if size < store.disk_size:
        return [
            Finding(
                f"disk {store.disk}",
                False,
                f"it has {size // limits.MIB} MiB in all",
                "Lower disk_size.",
            )
        ]
    return [Finding(f"disk {store.disk}", True, "it can be written")]


def _fault(part: str, cause: str) -> Finding:
    mend = next((mend for sound, mend in _MENDS if re.search(sound, cause)), "")
    return Finding(part, False, cause, mend)


async def _try_store(name: str, server: Server, config: Config) -> Finding:
    async def attempt(operation: Callable[[], Awaitable[object]]) -> None:
        await in_time(operation)

    key = probe_key(config.store.namespace)
    try:
        if config.store.url.scheme == "sqlite":  # making its file may be slow, on a busy disk
            await asyncio.wait_for(server.get((key,)), _ANSWER_TIME)
        await probe(attempt, server, key)
        await attempt(
            lambda: server.set(key, bytes(min(BODY_CHUNK, config.store.max_size // 4)), 10)
        )
        await attempt(lambda: server.delete(key))
        if any(route.refresh == "queue" for route in config.routes):
            from swrproxy.stores.streams import try_commands

            await attempt(lambda: try_commands(server, key))
    except (StoreError, TimeoutError) as error:
        return _fault(f"store {name}", str(error) or f"in {limits.STORE_TIME:g} s, no answer")
    finally:
        await server.close()
    return Finding(f"store {name}", True, "every operation works")


async def _try_origin(exchanges: Exchanges, route: Route, url: Url) -> Finding:
    target, host = route.prefix + b"/", (route.settings.host or url.authority).lstrip("*.").encode()
    request = Request(b"HEAD", target, {}, b"http", host, b"127.0.0.1", route, target, b"")
    question = Question(b"HEAD", target, {b"user-agent": b"swrproxy"}, is_safe=True)
    try:
        if route.settings.origin_auth:
            credential = Credential(route.settings, exchanges, lambda _: None, Tasks(), time.time)
            question.credential = await credential.current()
        async with asyncio.timeout(_ANSWER_TIME):
            response = await exchanges.ask(request, question, url)
    except TimeoutError:
        return Finding(
            f"origin {url}", True, f"it connects, and takes over {_ANSWER_TIME:g} s to answer"
        )
    except OriginError as error:
        return _fault(f"origin {url}", str(error))
    response.close()
    if question.credential and response.answer.status == 401:
        return _fault(f"origin {url}", "origin_auth: the origin answers the token with 401")
    return Finding(f"origin {url}", True, f"it answers HEAD with {response.answer.status}")
