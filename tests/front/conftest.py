import pytest

from tests.harness import servers
from tests.harness.http2 import Client


@pytest.fixture
def haproxy(tmp_path):
    """Starts HAProxy, as `servers.haproxy` does, and returns its port."""
    started = []

    def start(backend, bind=""):
        started.append(servers.haproxy(tmp_path, backend, bind))
        return started[-1].port

    yield start
    for server in started:
        server.stop()


@pytest.fixture
async def connect():
    """Opens an HTTP/2 connection to a proxy."""
    opened = []

    async def connect(proxy, **options):
        opened.append(await Client.open(proxy.port, **options))
        return opened[-1]

    yield connect
    for client in opened:
        client.close()
