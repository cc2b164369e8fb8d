"""The compiled lane decrypts and encrypts small pieces by itself, with the same results."""

import os
import random
import ssl
from contextlib import suppress

import pytest

from swrproxy.front.lanes.ready import lane_in_use
from swrproxy.tls import TlsLayer
from tests.harness import servers
from tests.harness.wire import request_bytes

pytestmark = pytest.mark.parametrize("lane", dict.fromkeys((lane_in_use(), "python")))
on_both_versions = pytest.mark.parametrize("version", ["TLSv1_2", "TLSv1_3"])


class Client:
    """Its records can be cut, joined and damaged."""

    async def open(self, proxy, pem, version):
        self.wire, context = await proxy.connect(), servers.trusting(pem)
        context.maximum_version = ssl.TLSVersion[version]
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_hostname="127.0.0.1")
        await self._until_done(self._tls.do_handshake)
        self.wire.send(self._outgoing.read())
        return self

    async def _until_done(self, act):
        while True:
            with suppress(ssl.SSLWantReadError):
                return act()
            self.wire.send(self._outgoing.read())
            data = await self.wire.reader.read(65536)
            self._incoming.write(data) if data else self._incoming.write_eof()

    def records(self, data, *, then_ends=False):
        self._tls.write(data)
        with suppress(ssl.SSLWantReadError):
            self._tls.unwrap() if then_ends else None
        return self._outgoing.read()

    async def read_up_to(self, ending):
        said = b""
        while not said.endswith(ending):
            piece = await self._until_done(lambda: self._tls.read(65536))
            assert piece, said
            said += piece
        return said


@pytest.fixture
def secure(start, tmp_path, lane):
    async def secure(version):
        pem = servers.certificate(tmp_path)
        proxy = await start(lane=lane, server={"tls_cert": pem, "tls_key": pem})
        return proxy, await Client().open(proxy, pem, version)

    return secure


@on_both_versions
async def test_records_may_be_cut_and_joined_anywhere(secure, origin, version):
    origin.script(lambda exchange: exchange.reply(exchange.body + b"end"))
    (proxy, client), chance = await secure(version), random.Random(1)
    for size in (0, 10, 16_000, 16_384, 16_385, 50_000):
        request = request_bytes("/", "POST", body=(body := os.urandom(size)))
        data = b"".join(client.records(part) for part in (request[:5], request[5:9], request[9:]))
        while data:
            cut = chance.choice([1, 5, 30, 16_300, 16_384, 16_385])
            client.wire.send(data[:cut])
            data = data[cut:]
            await proxy.admin("/healthz")
        assert (await client.read_up_to(b"end")).endswith(b"\r\n\r\n" + body + b"end")


@on_both_versions
async def test_hit_that_comes_with_a_close_notify_is_answered(secure, version):
    proxy, client = await secure(version)
    for _ in range(2):
        client.wire.send(client.records(request_bytes()))
        await client.read_up_to(b"answer 1")
    client.wire.send(client.records(request_bytes(), then_ends=True))
    await client.read_up_to(b"answer 1")
    await proxy.has_connections(0)


async def test_hit_needs_no_python_where_the_lane_is_compiled(secure, lane, monkeypatch):
    (_, client), calls, deliver = await secure("TLSv1_3"), [], TlsLayer._deliver
    for number in range(3):
        if number == 2:
            monkeypatch.setattr(TlsLayer, "_deliver", lambda *a: calls.append(1) or deliver(*a))
        client.wire.send(client.records(request_bytes()))
        await client.read_up_to(b"answer 1")
    assert len(calls) == (lane != "compiled")


@on_both_versions
async def test_damaged_record_ends_the_connection_and_reaches_no_origin(secure, origin, version):
    proxy, client = await secure(version)
    client.wire.send(client.records(request_bytes()))
    await client.read_up_to(b"answer 1")
    data = client.records(request_bytes("/other"))
    client.wire.send(data[:-1] + bytes((data[-1] ^ 1,)))
    with pytest.raises(OSError):
        await client.read_up_to(b"answer 2")
    await proxy.has_connections(0)
    assert origin.count == 1
