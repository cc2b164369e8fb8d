"""The listener with TLS: certificates, reloads, and clients that never finish a handshake."""

import asyncio
import os
import resource
import signal
import socket
import ssl
import time
from contextlib import suppress
from pathlib import Path

import pytest
import trustme

from swrproxy import limits
from tests.harness import long_after_first, servers
from tests.harness.nodes import launcher, limited
from tests.harness.wire import Wire, request_bytes, until

on_both_loops = pytest.mark.parametrize("prelude", ["", "import sys; sys.modules['uvloop'] = None"])


class Certificate:
    def __init__(self, pem):
        self._pem = pem
        self.settings = {"tls_cert": pem, "tls_key": pem}
        self.issue()

    def issue(self):
        authority, self.trusting = trustme.CA(), ssl.create_default_context()
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(self._pem)
        authority.configure_trust(self.trusting)

    def connect(self, port):
        """A blocking client, which unlike asyncio's never answers a close_notify by itself."""
        raw = socket.socket()
        raw.settimeout(30)
        raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 16384)
        raw.connect(("127.0.0.1", port))
        return self.trusting.wrap_socket(raw, server_hostname="127.0.0.1")


@pytest.fixture
def certificate(tmp_path):
    return Certificate(tmp_path / "site.pem")


async def test_listener_speaks_tls_and_reloads_its_certificate(
    launch, configure, origin, certificate
):
    proxy, first = await launch(server=certificate.settings), certificate.trusting
    old = await proxy.connect(ssl=first)
    assert (await old.ask()).text == "answer 1"
    assert origin.last.headers["X-Forwarded-Proto"] == "https"
    certificate.issue()
    await proxy.reload(configure(server=certificate.settings))
    for wire in (old, await proxy.connect(ssl=certificate.trusting)):
        assert (await wire.ask()).cache.startswith("hit")
    with pytest.raises(ssl.SSLError):
        await Wire.open(proxy.port, ssl=first)


@pytest.mark.parametrize("has_tls", long_after_first(True, False))
async def test_worker_that_begins_after_a_reload_speaks_what_the_node_began_with(
    launch, configure, certificate, has_tls
):
    plain = {"workers": 2}
    secure = plain | certificate.settings
    node = await launch(server=secure if has_tls else plain)
    await node.reload(configure(server=plain if has_tls else secure))
    await node.logs("restart-needed settings=server.tls_cert")
    for worker in node.workers:
        os.kill(worker, signal.SIGKILL)
    await node.logs("worker-started", 4)
    wire = await node.connect(ssl=certificate.trusting if has_tls else None)
    assert (await wire.ask()).text == "answer 1"


def visit(port, client, session=None, name="127.0.0.1"):
    """Its session, and whether that was resumed."""
    with (
        socket.create_connection(("127.0.0.1", port), 30) as raw,
        client.wrap_socket(raw, server_hostname=name, session=session) as secure,
    ):
        secure.sendall(request_bytes())
        assert secure.recv(12) == b"HTTP/1.1 200"
        return secure.session, secure.session_reused


async def test_session_is_resumed_on_any_worker(launch, configure, tmp_path):
    pems = [servers.certificate(tmp_path, name) for name in ("127.0.0.1", "other.test")]
    server = {"tls_cert": pems, "tls_key": pems, "workers": 2}
    node, clients = await launch(server=server), [servers.trusting(pem) for pem in pems]
    clients[0].maximum_version = ssl.TLSVersion.TLSv1_2
    visitors = [
        (client, (await asyncio.to_thread(visit, node.port, client, None, name))[0], name)
        for client, name in zip(clients, ("127.0.0.1", "other.test"), strict=True)
    ]

    async def are_resumed():
        return all([(await asyncio.to_thread(visit, node.port, *v))[1] for v in visitors * 4])

    for worker in node.workers:  # so that no worker is left that began a session
        os.kill(worker, signal.SIGKILL)
    await node.logs("worker-started", 4)
    assert await are_resumed()
    await node.reload(configure(server=server))
    assert await are_resumed()


@pytest.mark.long
async def test_key_for_sessions_is_replaced_in_time(launch, certificate):
    soon = launcher("from swrproxy import limits; limits.TICKET_KEY_TIME = 0.5")
    node = await launch(server=certificate.settings | {"workers": 2}, popen=soon)
    session, _ = await asyncio.to_thread(visit, node.port, certificate.trusting)

    async def is_refused():
        return not (await asyncio.to_thread(visit, node.port, certificate.trusting, session))[1]

    await until(is_refused)


@on_both_loops
async def test_unfinished_handshakes_cannot_take_every_descriptor(launch, certificate, prelude):
    popen = launcher(limited(resource.RLIMIT_NOFILE, 160), prelude)
    node = await launch(server=certificate.settings, popen=popen)
    stalled = [await node.connect() for _ in range(200)]
    for wire in stalled[100::2]:
        wire.send(b"\x16\x03\x01")
    assert (await (await node.connect(ssl=certificate.trusting)).ask()).text == "answer 1"
    assert all([await wire.is_closed() for wire in stalled[:180]])
    node.signal(signal.SIGTERM)
    assert await node.exit_code() == 0
    assert "internal" not in node.events


async def test_handshake_that_is_slow_or_is_not_tls_is_dropped(start, certificate, monkeypatch):
    monkeypatch.setattr(limits, "HEAD_TIME", 0.2)
    proxy = await start(server=certificate.settings)
    silent, plain = await proxy.connect(), await proxy.connect()
    plain.send(request_bytes())
    assert await silent.is_closed()
    assert await plain.is_closed()


async def test_longest_idle_connections_make_way_and_busy_ones_do_not(
    start, origin, certificate, monkeypatch
):
    monkeypatch.setattr(limits, "IDLE_TLS_CONNECTIONS", 2)
    monkeypatch.setattr(limits, "IDLE_TLS_GRACE_TIME", 60)
    proxy = await start(server=certificate.settings)
    origin.hold()
    busy, dripping = [await proxy.connect(ssl=certificate.trusting) for _ in range(2)]
    busy.send(request_bytes())
    await origin.has(1)
    dripping.send(request_bytes(method="POST", body=b"half")[:-1])
    for _ in range(3):
        await proxy.connect(ssl=certificate.trusting)

    await asyncio.sleep(0.6)  # a sweep, in which none has waited long enough
    assert await proxy.metric("connections") == 5
    monkeypatch.setattr(limits, "IDLE_TLS_GRACE_TIME", 0)

    await proxy.has_connections(3)  # two are left beside the busy one
    origin.release()
    assert (await busy.response()).text == "answer 1"


@pytest.mark.parametrize(
    "harm", long_after_first(lambda pem: pem.write_text("half"), lambda pem: pem.unlink())
)
async def test_worker_is_replaced_while_the_certificate_on_disk_is_unusable(
    launch, certificate, harm
):
    pem = certificate.settings["tls_cert"]
    node = await launch(server=certificate.settings | {"workers": 2}, origin_ca=pem)
    harm(pem)
    for worker in node.workers:
        os.kill(worker, signal.SIGKILL)
    await node.logs("worker-started", 4)
    assert "worker-config-failed" not in node.events
    assert (await (await node.connect(ssl=certificate.trusting)).ask()).text == "answer 1"


@on_both_loops
async def test_drain_finishes_a_download_and_waits_for_no_idle_client(
    launch, origin, certificate, prelude
):
    origin.answers(body := os.urandom(8_000_000))
    server = certificate.settings | {"shutdown_timeout": "100s"}
    node = await launch(server=server, popen=launcher(prelude))
    await (await node.connect(ssl=certificate.trusting)).ask()

    def download(client):
        client.sendall(request_bytes())
        received = bytearray(client.recv(100))
        node.signal(signal.SIGTERM)
        while piece := client.recv(65536):
            received += piece
        return received

    with certificate.connect(node.port), certificate.connect(node.port) as client:
        assert (await asyncio.to_thread(download, client)).endswith(body)
        assert await node.exit_code(20) == 0
    assert "ERROR" not in node.events


async def test_stalled_readers_count_their_encrypted_copies(
    start, origin, certificate, monkeypatch
):
    monkeypatch.setattr(limits, "TLS_STALL_TIME", 0)
    monkeypatch.setattr(limits, "FLIGHT_BYTES", 0)
    proxy = await start(server=certificate.settings, store={"memory": "1100KiB"}, cache=False)
    origin.answers(bytes(20_000_000))
    clients = [await asyncio.to_thread(certificate.connect, proxy.port) for _ in range(4)]
    for client in clients:
        client.sendall(request_bytes())
    await origin.has(4)

    await proxy.has_connections(2, timeout=20)  # two are left
    for client in clients:
        client.close()


@pytest.mark.parametrize("size", [200_000, 2_000_000])
async def test_close_notify_after_the_last_request_loses_none_of_its_answer(
    start, origin, certificate, size
):
    origin.answers(body := os.urandom(size))
    proxy = await start(server=certificate.settings)
    await (await proxy.connect(ssl=certificate.trusting)).ask()

    def download():
        incoming, outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        tls = certificate.trusting.wrap_bio(incoming, outgoing, server_hostname="127.0.0.1")
        with socket.socket() as raw:
            raw.settimeout(30)
            raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 16384)
            raw.connect(("127.0.0.1", proxy.port))

            def wait_for(step):
                while True:
                    with suppress(ssl.SSLWantReadError):
                        return step()
                    raw.sendall(outgoing.read()) if outgoing.pending else None
                    assert incoming.write(raw.recv(65536))

            wait_for(tls.do_handshake)
            tls.write(request_bytes(connection="close"))
            received = wait_for(lambda: tls.read(16384))
            time.sleep(0.1)  # by now the kernel has all that it will take
            unread = incoming.read()
            with suppress(ssl.SSLWantReadError):
                tls.unwrap()
            incoming.write(unread)
            raw.sendall(outgoing.read())
            with suppress(ssl.SSLZeroReturnError, ConnectionError):
                while piece := wait_for(lambda: tls.read(16384)):
                    received += piece
            return received

    received = await asyncio.to_thread(download)
    assert len(received) > size and received.endswith(body)


async def test_idle_connection_keeps_no_buffer_as_large_as_what_it_carried(
    launch, origin, certificate
):
    origin.answers(body := os.urandom(250_000))
    node = await launch(server=certificate.settings | {"workers": 2})

    async def resident_after(connections):
        for _ in range(connections):
            wire = await node.connect(ssl=certificate.trusting)
            assert (await wire.ask(method="POST", body=body)).body == body
        pages = (Path(f"/proc/{worker}/statm").read_text().split()[1] for worker in node.workers)
        return sum(map(int, pages)) * resource.getpagesize()

    before = await resident_after(20)
    assert await resident_after(100) - before < 100 * 250 * limits.KIB
