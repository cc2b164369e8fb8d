"""From a store's URL to its servers. A library is imported only if its store is used."""

from swrproxy.config.settings import StoreSettings
from swrproxy.stores.contract import Server


def open_servers(settings: StoreSettings, node_store: Server | None) -> list[Server]:
    """The shared store's servers; none if the memory tier is the whole store."""
    url = settings.url
    if url.scheme == "memory":
        return [node_store] if node_store else []
    if url.scheme == "memcached":
        from swrproxy.stores.memcached import MemcachedStore

        return [MemcachedStore(address) for address in dict.fromkeys(url.servers)]
    if url.scheme == "sqlite":
        from swrproxy.stores.sqlite import SqliteStore

        return [SqliteStore(url.path, settings.max_size)]
    from swrproxy.stores.redis import RedisStore

    return [RedisStore(url)]
