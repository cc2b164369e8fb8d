"""Whose turn it is for an origin's slot, however two workers' steps interleave."""

from swrproxy import limits
from swrproxy.origin.limiter import CLIENT, RANKS
from swrproxy.origin.slots import Slots
from swrproxy.stores.memory import MemoryStore
from swrproxy.stores.opening import open_servers
from swrproxy.tasks import Tasks
from tests.harness import on_stores
from tests.harness.nodes import config_of


class Interleaved:
    """A store at which another worker takes a step after each of this one's changes."""

    def __init__(self, store, step):
        self.get, self._swap, self._step = store.get, store.swap, step

    async def swap(self, *change):
        happened = await self._swap(*change)
        await self._step()
        return happened


@on_stores("memcached", "redis", "sqlite")
async def test_slot_that_a_client_waits_for_is_never_open_to_a_refresh(configure, store):
    settings, tasks = config_of(configure()).store, Tasks()
    (server,) = open_servers(settings, MemoryStore(limits.MIB))
    busy = Slots(server, settings.namespace, "origin", 1, tasks)

    async def refresh_is_refused():
        assert await busy.take(RANKS["normal"]) is None

    other = Slots(Interleaved(server, refresh_is_refused), settings.namespace, "origin", 1, tasks)
    release = await busy.take(RANKS["normal"])
    assert await other.take(CLIENT) is None
    release()
    await tasks.wait()
    assert await other.take(CLIENT)
    await server.close()
