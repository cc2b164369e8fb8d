"""Redis with TLS whose certificates name hosts, set up as docs/stores.md says."""

from contextlib import ExitStack

import pytest
import redis

from tests.harness import servers
from tests.harness.wire import until

NAME = "127.1"  # a host name to TLS, and loopback to the resolver; redis-py replaces "localhost"


@pytest.fixture
def secure_redis(tmp_path):
    pem = servers.certificate(tmp_path, NAME)

    def start(settings, *flags):
        (config := tmp_path / f"{(port := servers.free_port())}.conf").write_text(
            f"bind 127.0.0.1\nport 0\ntls-port {port}\ndir {tmp_path}\ntls-auth-clients no\n"
            f"tls-cert-file {pem}\ntls-key-file {pem}\ntls-ca-cert-file {pem}\n"
            f"tls-replication yes\ntls-cluster yes\n{settings}\n"
        )
        stack.callback(
            servers.Server((servers.need("redis-server"), config, *flags), port, "").stop
        )
        return port

    start.pem = pem
    with ExitStack() as stack:
        yield start


async def shares_a_large_copy(start, origin, url):
    origin.answers(body := bytes(range(256)) * 20_000)
    one, two = [await start(store={"url": url}) for _ in range(2)]
    await one.fill()
    answer = await two.get()
    return answer.cache.startswith("hit") and answer.body == body


async def test_sentinel_with_a_user_of_its_own(start, origin, secure_redis):
    primary = secure_redis('requirepass one\nsave ""')
    sentinel = secure_redis(
        "user default off\nuser watcher on >t/w@o +@all &*\n"
        "sentinel resolve-hostnames yes\nsentinel announce-hostnames yes\n"
        f"sentinel monitor cache {NAME} {primary} 1\nsentinel auth-pass cache one",
        "--sentinel",
    )
    url = f"rediss+sentinel://:one@{NAME}:{sentinel}/cache?ssl_ca_certs={secure_redis.pem}"
    url += "&sentinel_username=watcher&sentinel_password=t%2Fw%40o"
    assert await shares_a_large_copy(start, origin, url)


async def test_cluster(start, origin, secure_redis):
    port = secure_redis(
        f'cluster-enabled yes\ncluster-port {servers.free_port()}\nsave ""\n'
        f"cluster-announce-hostname {NAME}\ncluster-preferred-endpoint-type hostname"
    )
    with redis.Redis(NAME, port, ssl=True, ssl_ca_certs=str(secure_redis.pem)) as client:
        client.execute_command("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
        await until(lambda: "ok" in str(client.execute_command("CLUSTER INFO")["cluster_state"]))
    url = f"rediss://{NAME}:{port}?ssl_ca_certs={secure_redis.pem}"
    assert await shares_a_large_copy(start, origin, url)
