import pytest

from tests.harness import servers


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
