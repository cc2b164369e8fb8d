"""Scripted origins, exact clients, and real servers, all on loopback."""

import pytest

from tests.harness import released


def on_stores(*kinds):
    return pytest.mark.parametrize("store", kinds, indirect=True)


on_shared_stores = on_stores("memcached", "redis", "sqlite")
on_every_store = on_stores("memory", "memcached", "redis", "sqlite")
on_both_protocols = pytest.mark.parametrize("protocol", ["http1", "http2"], indirect=True)


def long_after_first(*values):
    """Parameters, of which all but the first are left to `make test-long`."""
    return [pytest.param(v, marks=[pytest.mark.long] * (n > 0)) for n, v in enumerate(values)]


def seeds(usual, asked=None):
    """Those that are asked for all run."""
    return range(int(asked)) if asked else long_after_first(*range(usual))


RELEASES = long_after_first(*reversed(released.COMMITS))
