"""Scripted origins, exact clients, and real servers, all on loopback."""

import pytest

from tests.harness import released


def on_stores(*kinds):
    return pytest.mark.parametrize("store", kinds, indirect=True)


on_shared_stores = on_stores("memcached", "redis", "sqlite")
on_every_store = on_stores("memory", "memcached", "redis", "sqlite")
on_both_protocols = pytest.mark.parametrize("protocol", ["http1", "http2"], indirect=True)


def _long_if(is_long, value):
    return pytest.param(value, marks=[pytest.mark.long] * is_long)


def seeds(usual, asked=None):
    """Half of the usual seeds are left to `make test-long`. Those that are asked for all run."""
    return range(int(asked)) if asked else [_long_if(n >= usual // 2, n) for n in range(usual)]


RELEASES = [_long_if(version != released.LAST, version) for version in released.COMMITS]
