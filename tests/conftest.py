import asyncio
import gc
import itertools
import logging
import os
import secrets
from collections import defaultdict
from contextlib import contextmanager

import pytest
import uvloop
from hypothesis import HealthCheck, settings

from tests.harness import servers
from tests.harness.http2 import Bridge
from tests.harness.nodes import Clock, Process, Proxy, config_of, config_text
from tests.harness.origin import Origin

_QUIET = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", derandomize=True, max_examples=200, **_QUIET)
settings.register_profile("fuzz", max_examples=int(os.environ.get("EXAMPLES", 20_000)), **_QUIET)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


def pytest_asyncio_loop_factories(config, item):
    return {"uvloop": uvloop.new_event_loop}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A test that is marked `http1` is about that protocol's own bytes."""

    def is_over_http2(item):
        return hasattr(item, "callspec") and item.callspec.params.get("protocol") == "http2"

    items[:] = [i for i in items if not (is_over_http2(i) and i.get_closest_marker("http1"))]
    _leave_most_stores_to_the_long_run(items)


def _leave_most_stores_to_the_long_run(items):
    """`make test` runs each case of a test on one store, and each store with some case."""
    tests = defaultdict(lambda: defaultdict(list))
    for item in items:
        marks = item.iter_markers("parametrize")
        is_on_stores = any(
            mark.args[0] == "store" and mark.kwargs.get("indirect") for mark in marks
        )
        if is_on_stores and not item.get_closest_marker("long"):
            tests[item.nodeid.partition("[")[0]][item.callspec.params["store"]].append(item)
    for by_store in tests.values():
        for store, cases in enumerate(by_store.values()):
            for case, item in enumerate(cases):
                if (case - store) % min(len(by_store), len(cases)):
                    item.add_marker(pytest.mark.long)


def pytest_collection_finish():
    """As a real worker does. A full collection would otherwise pause the proxies under test."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def nothing_fails_unseen(caplog):
    yield
    failures = [r for r in caplog.get_records("call") if r.levelno >= logging.ERROR]
    assert not failures, logging.Formatter().format(failures[0])


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
async def origins():
    started = []

    async def start(**options):
        started.append(await Origin().start(**options))
        return started[-1]

    yield start
    for origin in started:
        await origin.stop()


@pytest.fixture
async def origin(origins):
    return await origins()


def _session_server(start):
    @pytest.fixture(scope="session")
    def fixture(tmp_path_factory):
        server = start(tmp_path_factory.mktemp("server"))
        yield server
        server.stop()

    return fixture


memcached = _session_server(lambda _: servers.memcached())
second_memcached = _session_server(lambda _: servers.memcached())
redis = _session_server(servers.redis)
cluster = _session_server(servers.Cluster)


@pytest.fixture
def own_server(tmp_path):
    """Starts a store server that the test may stop, freeze or fill."""
    started = []

    def start(kind, *options):
        is_redis = kind == "redis"
        started.append(
            servers.redis(tmp_path, *options) if is_redis else servers.memcached(*options)
        )
        return started[-1]

    yield start
    for server in started:
        server.stop()


@pytest.fixture
def store(request, tmp_path):
    """The [store] table. Choose the kinds with `on_stores`."""
    kind = getattr(request, "param", "memory")
    if kind in ("memory", "sqlite"):
        url = "memory://" if kind == "memory" else f"sqlite://{tmp_path}/cache.db"
    elif kind == "two-memcached":
        ports = (request.getfixturevalue(name).port for name in ("memcached", "second_memcached"))
        url = "memcached://" + ",".join(f"127.0.0.1:{port}" for port in ports)
    else:
        url = request.getfixturevalue(kind).url
    return {"url": url, "namespace": f"test-{secrets.token_hex(4)}"}


@pytest.fixture(autouse=True)
def protocol(request):
    """With "http2", a bridge carries what the test sends. Choose with `on_both_protocols`."""
    return getattr(request, "param", "http1")


@pytest.fixture
def configure(origin, store, protocol):
    """A configuration's text. Keywords are [defaults], or one of the other tables."""

    def text(**settings):
        if protocol == "http2":
            settings["server"] = {"http2": True} | settings.get("server", {})
        settings["store"] = store | settings.get("store", {})
        return config_text(**{"origin": origin.url} | settings)

    return text


@pytest.fixture
async def nodes(tmp_path, origin, protocol, monkeypatch):
    """They stop before `monkeypatch` is undone: a limit must not change under work in hand."""
    started, numbers = [], itertools.count()

    def add(kind):
        started.append(kind(tmp_path / f"node{next(numbers)}"))
        started[-1].bridge = Bridge() if protocol == "http2" else None
        return started[-1]

    yield add
    await asyncio.gather(*(node.stop() for node in started))


@pytest.fixture
def start(nodes, configure, clock):
    """Starts a proxy in this process, on the test's clock."""

    def start(*, lane=None, **settings):
        return nodes(Proxy).start(configure(**settings), clock, lane)

    return start


@pytest.fixture
def impatient(configure):
    """Gives a proxy a short origin_timeout, only for requests that are meant to run into it."""

    @contextmanager
    def impatient(proxy):
        usual = proxy.app.config
        proxy.app.reload(config_of(configure(origin_timeout="300ms")))
        yield
        proxy.app.reload(usual)

    return impatient


@pytest.fixture
def launch(nodes, configure):
    """Starts `swrproxy serve`, or another command, as a process."""

    def launch(*command, popen=None, **settings):
        return nodes(Process).start(configure(**settings), *command, **(popen or {}))

    return launch


@pytest.fixture
async def proxy(start):
    return await start()


@pytest.fixture
async def page():
    from playwright.async_api import async_playwright, expect  # slow, and few tests need it

    executable, problems = servers.need("chromium"), []
    async with async_playwright() as playwright:
        # Chromium would spend a second on rendering its address bar's menus, which nobody sees.
        unseen = "--disable-features=WebUIOmniboxPopup,WebUIOmniboxAimPopup"
        browser = await playwright.chromium.launch(
            executable_path=executable, args=["--no-proxy-server", unseen]
        )
        page = await browser.new_page()
        page.on("pageerror", lambda error: problems.append(error))
        expect.set_options(timeout=20_000)
        yield page
        await browser.close()
    assert not problems
