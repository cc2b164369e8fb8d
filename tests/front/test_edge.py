"""Several certificates, the PROXY protocol, and the error page."""

import errno
import ipaddress
import itertools
import ssl
from contextlib import suppress

import pytest
import trustme
from hypothesis import given
from hypothesis import strategies as st

from swrproxy import limits
from swrproxy.config import certificates
from swrproxy.config.text import ConfigError
from swrproxy.front import proxy_header
from swrproxy.front.lanes.ready import lane_in_use
from swrproxy.front.renewal import Renewal
from tests.harness import servers
from tests.harness.nodes import config_of
from tests.harness.wire import Wire, ask, request_bytes, until

BEHIND = {"proxy_protocol": True, "trusted_proxies": ["127.0.0.1"]}
V1 = b"PROXY TCP4 192.0.2.7 10.0.0.1 4000 80\r\n"
V2 = b"\r\n\r\n\0\r\nQUIT\n"


@pytest.mark.parametrize("workers", [1, 2])
async def test_certificate_is_chosen_by_name_and_renewed_without_a_signal(
    launch, tmp_path, workers
):
    pems = [servers.certificate(tmp_path, name) for name in ("127.0.0.1", "*.b.test", "a.b.test")]
    proxy = await launch(server={"tls_cert": pems, "tls_key": pems, "workers": workers})

    async def is_served(name, trusting):
        with suppress(ssl.SSLError):
            wire = await proxy.connect(ssl=trusting, server_hostname=name)
            return (await wire.ask()).status == 200
        return False

    for name, pem in zip(("127.0.0.1", "x.b.test", "A.b.test"), pems, strict=True):
        assert await is_served(name, servers.trusting(pem))
    old = servers.trusting(pems[2])
    hello, stranger = ssl.MemoryBIO(), await proxy.connect()
    with suppress(ssl.SSLWantReadError):
        old.wrap_bio(ssl.MemoryBIO(), hello, server_hostname="unicode.test").do_handshake()
    stranger.send(hello.read().replace(b"unicode", "bücher".encode()))
    with suppress(ConnectionError):
        await stranger.reader.read()
    assert await is_served("a.b.test", old) and "Traceback" not in proxy.events
    pems[2].write_text("half of it")
    await proxy.logs("certificate-unusable", workers)
    assert await is_served("a.b.test", old)
    renewed = servers.trusting(servers.certificate(tmp_path, "a.b.test"))
    await proxy.logs("certificates-renewed", workers)
    assert await is_served("a.b.test", renewed) and not await is_served("a.b.test", old)


@pytest.mark.parametrize("kinds", [("ECDSA", "RSA"), ("RSA", "ECDSA")])
async def test_client_gets_the_first_certificate_for_its_name_whose_key_it_can_use(
    start, tmp_path, kinds
):
    authority, pems, wanted = trustme.CA(), [], {}
    for name, kind in itertools.product(("127.0.0.1", "a.test", "*.b.test"), kinds * 2):
        issued = authority.create_child_ca().issue_cert(name, key_type=trustme.KeyType[kind])
        pems.append(tmp_path / f"{len(pems)}.pem")
        issued.private_key_and_cert_chain_pem.write_to_path(pems[-1])
        wanted.setdefault((name.replace("*", "x"), kind), issued.cert_chain_pems[0].bytes())
    proxy = await start(server={"tls_cert": pems, "tls_key": pems})
    for (name, kind), certificate in wanted.items():
        authority.configure_trust(client := ssl.create_default_context())
        client.maximum_version = ssl.TLSVersion.TLSv1_2  # whose ciphers name the type of key
        client.set_ciphers(f"ECDHE-{kind}-AES128-GCM-SHA256")
        wire = await proxy.connect(ssl=client, server_hostname=name)
        shown = wire.writer.get_extra_info("ssl_object").getpeercert(binary_form=True)
        assert shown == ssl.PEM_cert_to_DER_cert(certificate.decode())
        assert (await wire.ask()).status == 200


@pytest.mark.parametrize("has_tls", [False, True])
@pytest.mark.parametrize("version", ["send-proxy", "send-proxy-v2"])
async def test_behind_haproxy_with_its_health_checks(
    start, origin, haproxy, tmp_path, version, has_tls
):
    pem = servers.certificate(tmp_path)
    proxy = await start(server=BEHIND | ({"tls_cert": pem, "tls_key": pem} if has_tls else {}))
    port = haproxy(
        "option httpchk\n http-check send meth GET uri /up ver HTTP/1.1 hdr host a\n"
        f" server one 127.0.0.1:{proxy.port} {version} check inter 100ms fall 2"
        f"{' check-ssl verify none' * has_tls}"
    )
    await until(lambda: proxy.access_log.count('/up" 200') > 3)
    options = {"ssl": servers.trusting(pem) if has_tls else None, "local_addr": ("127.0.0.9", 0)}
    wire = await proxy.connect(port, **options)
    for _ in range(4):
        assert (await wire.ask("/page", x_forwarded_for="192.0.2.1")).status == 200
    assert origin.last.headers["X-Forwarded-For"] == "127.0.0.9"
    await until(lambda: proxy.access_log.count('127.0.0.9 "GET site.test/page') == 4)
    assert await proxy.metric("lane_hits_total") or lane_in_use() == "python"


async def test_header_is_believed_only_from_a_trusted_proxy(start, origin):
    proxy = await start(server=BEHIND, cache=False)
    stranger = await proxy.connect(local_addr=("127.0.0.9", 0))
    stranger.send(V1 + request_bytes())
    assert (await stranger.response()).status == 400 and origin.count == 0
    wire = await proxy.connect()
    for byte in V1 + request_bytes():
        wire.send(bytes([byte]))
        await until(lambda: proxy.admin("/healthz"))
    assert (await wire.response()).status == 200
    assert origin.last.headers["X-Forwarded-For"] == "192.0.2.7"
    assert (await ask(proxy.port, x_forwarded_for="192.0.2.1")).status == 200
    assert origin.last.headers["X-Forwarded-For"] == "127.0.0.1"
    (broken := await Wire.open(proxy.port)).send(b"PROXY TCP4 nobody\r\n" + request_bytes())
    assert await broken.is_closed() and origin.count == 2
    broken.close()


def field(kind, value):
    return bytes([kind]) + len(value).to_bytes(2) + value


async def test_terminator_says_whether_its_client_used_tls(start, origin, haproxy, tmp_path):
    pem, proxy = servers.certificate(tmp_path), await start(server=BEHIND)
    origin.script(lambda exchange: exchange.reply(exchange.headers["X-Forwarded-Proto"]))
    backend = f"server one 127.0.0.1:{proxy.port} send-proxy-v2-ssl"
    secure, plain = haproxy(backend, f"ssl crt {pem}"), haproxy(backend)
    for _ in range(3):  # a miss, a hit, and one that the compiled lane repeats
        assert (await ask(secure, ssl=servers.trusting(pem))).text == "https"
        assert (await ask(plain)).text == "http"
        await proxy.settle()
    assert origin.count == 2
    assert await proxy.metric("lane_hits_total") == 2 or lane_in_use() == "python"


@pytest.mark.parametrize("size", [5000, 65_000])
async def test_header_may_be_as_long_as_its_format_allows(start, origin, size):
    wire = await (await start(server=BEHIND)).connect()
    body = bytes([192, 0, 2, 7, 10, 0, 0, 1]) + bytes(4)
    body += field(0xE0, bytes(size)) + field(0x20, b"\x07" + bytes(4))
    wire.send(V2 + b"\x21\x11" + len(body).to_bytes(2) + body)
    assert (await wire.ask()).status == 200
    assert origin.last.headers["Forwarded"] == 'for=192.0.2.7;host="site.test";proto=https'


@given(st.ip_addresses(), st.booleans(), st.binary(max_size=30), st.binary(max_size=30), st.data())
def test_any_header_is_read_however_it_arrives(address, is_binary, extras, rest, data):
    if is_binary:
        body = address.packed * 2 + bytes(4) + field(0xE0, extras)
        header = (
            V2
            + bytes((0x21, 0x11 if address.version == 4 else 0x21))
            + len(body).to_bytes(2)
            + body
        )
    else:
        header = f"PROXY TCP{address.version} {address} {address} 1 2\r\n".encode()
    written = str(getattr(address, "ipv4_mapped", None) or address).encode()
    assert proxy_header.read(header + rest) == (written, rest, False)
    at = data.draw(st.integers(0, len(header) - 1))
    assert proxy_header.read(header[:at]) is None

    harmed = header[:at] + data.draw(st.binary(max_size=2)) + header[at + 1 :] + rest
    with suppress(ValueError):
        client, after, _ = proxy_header.read(harmed) or (None, b"", False)
        assert harmed.endswith(after)
        assert client is None or str(ipaddress.ip_address(client.decode())).encode() == client


async def test_browsers_get_the_error_page_in_place_of_the_proxys_own_words(
    start, origin, tmp_path
):
    (page := tmp_path / "down.html").write_text("<h1>Zurück in Kürze</h1>", "utf-16")
    routes = [{"origin": "http://127.0.0.1:1"}, {"path": "/up"}]
    proxy = await start(error_page=page, routes=routes)
    shown = await proxy.get(accept="text/html,*/*")
    assert (shown.status, shown.text) == (502, "<h1>Zurück in Kürze</h1>")
    assert shown.headers["Content-Type"].startswith("text/html") and "unreachable" in shown.cache
    assert "could not be reached" in (await proxy.get(accept="application/json")).text
    origin.answers("its own", 503)
    assert (await proxy.get("/up", accept="text/html")).text == "its own"


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"server": {"proxy_protocol": True}}, "trusted_proxies"),
        ({"server": {"tls_cert": ["a", "b"], "tls_key": "a"}}, "a key for each"),
        ({"error_page": "nowhere.html"}, "No such file"),
        ({"error_page": "/dev/zero"}, "at most 1 MiB"),
        ({"max_rate": 10}, 'like "10/s"'),
        ({"max_client_rate": "0/s"}, 'like "10/s"'),
    ],
)
def test_mistake_is_refused(configure, settings, words):
    with pytest.raises(ConfigError, match=words):
        config_of(configure(**settings))


async def test_renewal_is_tried_again_after_a_shortage_of_descriptors(start, tmp_path, monkeypatch):
    pem, load, attempts = servers.certificate(tmp_path), certificates.load, []
    proxy = await start(server={"tls_cert": pem, "tls_key": pem})
    renewal = Renewal(proxy.app.log)

    def load_at_the_second_attempt(*files, **options):
        attempts.append(files)
        if len(attempts) == 1:
            raise OSError(errno.EMFILE, "Too many open files")
        return load(*files, **options)

    await proxy.stop()  # so that it makes no attempts of its own
    monkeypatch.setattr(certificates, "load", load_at_the_second_attempt)
    looks = [await renewal.look(proxy.app.config.server) for _ in range(3)]
    assert [context is not None for context in looks] == [False, True, False]


@pytest.mark.parametrize("has_tls", [False, True])
async def test_reload_ends_the_trust_in_a_connection_that_is_still_arriving(
    start, configure, origin, tmp_path, monkeypatch, has_tls
):
    monkeypatch.setattr(limits, "SILENT_TIME", 60)
    pem = servers.certificate(tmp_path)
    server = {"tls_cert": pem, "tls_key": pem} if has_tls else {}
    proxy = await start(server=server | {"trusted_proxies": ["127.0.0.1"]})
    wire = await proxy.connect()
    await proxy.get("/accepted-after-it", ssl=servers.trusting(pem) if has_tls else None)
    proxy.app.reload(config_of(configure(server=server)))
    if has_tls:
        await wire.writer.start_tls(servers.trusting(pem), server_hostname="127.0.0.1")
    await wire.ask(x_forwarded_for="192.0.2.1")
    assert origin.last.headers["X-Forwarded-For"] == "127.0.0.1"
