"""Scripted origins, exact clients, and real servers, all on loopback."""

import pytest


def on_stores(*kinds):
    return pytest.mark.parametrize("store", kinds, indirect=True)


on_shared_stores = on_stores("memcached", "redis", "sqlite")
on_every_store = on_stores("memory", "memcached", "redis", "sqlite")
on_both_protocols = pytest.mark.parametrize("protocol", ["http1", "http2"], indirect=True)
