"""`origin_proxy`, `origin_cert` and `origin_server_name`, against tinyproxy and nginx."""

import base64
import ssl

import pytest
import trustme

from swrproxy.cli.connect import findings
from swrproxy.config.addresses import origin as parsed
from swrproxy.config.addresses import url
from swrproxy.config.conflicts import warnings
from swrproxy.config.outbound import forward_proxies
from swrproxy.config.text import ConfigError
from tests.harness import on_stores, servers
from tests.harness.nodes import config_of

PASSWORD = "open-sesame"


@pytest.fixture
def running():
    started = []
    yield lambda server: started.append(server) or server
    for server in started:
        server.stop()


@pytest.fixture
def outbound(running, tmp_path):
    def start(*lines, password=PASSWORD):
        server = running(servers.tinyproxy(tmp_path, f"BasicAuth ann {PASSWORD}", *lines))
        return f"http://ann:{password}@127.0.0.1:{server.port}"

    return start


@pytest.fixture(params=["http", "https"])
async def api(request, origins, tmp_path):
    """An origin, with the settings that lead to it."""
    pem, context = servers.certificate(tmp_path), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(pem)
    api = await origins(ssl=context if request.param == "https" else None)
    api.settings = {"origin": f"{request.param}://127.0.0.1:{api.port}", "origin_ca": pem}
    return api


async def test_requests_go_through_a_proxy_with_a_password(start, api, outbound, tmp_path):
    way = outbound(f'LogFile "{tmp_path}/log"', "LogLevel Connect")
    proxy = await start(**api.settings, origin_proxy=way)
    assert (await proxy.fill("/a?b=%2F")).text == "answer 1"
    for number in (2, 3):
        assert (await proxy.get("/form", "POST", body=b"x=1")).text == f"answer {number}"
    assert (await proxy.get("/a?b=%2F")).cache.startswith("hit")
    assert (api.targets, api.last.body) == (["/a?b=%2F", "/form", "/form"], b"x=1")
    assert not any("Proxy-Authorization" in each.headers for each in api.requests)
    log, is_secure = (tmp_path / "log").read_text(), "https" in api.settings["origin"]
    assert (log.count(": CONNECT "), log.count(": POST ")) == ((1, 0) if is_secure else (0, 2))


async def test_token_is_fetched_through_the_proxy_too(start, api, outbound, tmp_path):
    api.answers('{"access_token": "t"}')
    way = outbound(f'LogFile "{tmp_path}/log"', "LogLevel Connect")
    auth = {"token_url": f"{api.settings['origin']}/t", "client_id": "a", "client_secret": "b"}
    proxy = await start(**api.settings, origin_proxy=way, origin_auth=auth)
    assert ((await proxy.get()).status, api.targets) == (200, ["/t", "/"])
    assert (tmp_path / "log").read_text().count("Request (") == 2


async def test_clients_host_survives_a_proxy(start, origin, outbound):
    proxy = await start(origin_proxy=outbound(), preserve_host=True)
    assert (await proxy.get()).status == 200 and origin.last.headers["Host"] == "site.test"


@on_stores("sqlite")
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("password", "refused the user and password"),
        ("no password", "asks for a password"),
        ("rule", "does not allow 127.0.0.1"),
        ("down", "Connect"),
    ],
)
async def test_proxy_that_refuses_is_named_and_loses_no_copy(
    start, configure, api, outbound, clock, tmp_path, fault, words
):
    proxy = await start(**api.settings, stale_while_revalidate=0)
    await proxy.fill()
    way = {
        "password": lambda: outbound(password=PASSWORD + "-not"),
        "no password": lambda: outbound().replace(f"ann:{PASSWORD}@", ""),
        "rule": lambda: outbound("Deny 127.0.0.1"),
        "down": lambda: f"http://ann:{PASSWORD}@127.0.0.1:{servers.free_port()}",
    }[fault]()
    config = config_of(configure(**api.settings, stale_while_revalidate=0, origin_proxy=way))
    proxy.app.reload(config)
    clock.advance(61)
    for _ in range(2):
        stale = await proxy.fill()
        assert (stale.text, stale.cache.split("=")[-1]) == ("answer 1", "stale-if-error")
        clock.advance(61)
    error = await proxy.get("/other")
    assert (error.status, api.count) == (502, 1)
    await proxy.logs(words)
    _, finding = await findings(config)
    assert not finding.ok and words in finding.words and finding.words.startswith("origin_proxy")
    said = f"{proxy.events}{error.text}{finding}{config}{await proxy.explain('/')}"
    said += (await proxy.admin("/entries")).text
    await proxy.stop()
    said += proxy.access_log + (tmp_path / "cache.db").read_text("latin-1")
    assert PASSWORD not in said and base64.b64encode(b"ann:open-sesa").decode()[:16] not in said


@pytest.mark.parametrize("answer", [b"", b"SSH-2.0-x\r\n\r\n", b"HTTP/1.1 200 OK\r\n\r\nmore"])
async def test_what_is_no_proxy_is_said_to_be_none(start, origins, answer):
    other = await origins()
    other.script(lambda e: (e.writer.write(answer), e.hang_up()))
    proxy = await start(origin_proxy=other.url, preserve_host=True)
    assert (await proxy.get()).status == 502
    await proxy.logs("did not answer CONNECT as an HTTP proxy does")


@pytest.mark.parametrize(
    ("server", "proxy"),
    [
        ("http://api.example", "plain:3128"),
        ("https://api.example", "secure:3128"),
        ("https://corp.example", None),
        ("https://a.corp.example", None),
        ("https://notcorp.example", "secure:3128"),
        ("http://10.1.2.3", None),
        ("http://[::1]:9", None),
        ("http://one.example:81", None),
        ("http://one.example", "plain:3128"),
        ("unix:///run/app.sock", None),
    ],
)
def test_environment_chooses_the_proxy(monkeypatch, server, proxy):
    monkeypatch.setattr(
        "os.environ",
        {
            "HTTP_PROXY": "plain:3128",
            "HTTPS_PROXY": "http://loses:1",
            "https_proxy": "http://secure:3128/",
            "NO_PROXY": ".corp.example, 10.0.0.0/8,::1,one.example:81",
        },
    )
    chosen = forward_proxies("env").to(parsed(server))
    assert (chosen and chosen.url.authority) == proxy


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"origin_proxy": f"socks5://a:{PASSWORD}@b:1"}, "must be an http:// proxy"),
        ({"origin_proxy": f"http://a:{PASSWORD}"}, "must be an http:// proxy"),
        ({"origin_cert": "absent.pem"}, "origin_cert: cannot use absent.pem: No such file"),
        ({"origin_cert": __file__}, "not PEM"),
        ({"origin_key": "a.pem"}, "without origin_cert"),
        ({"origin_server_name": "https://b.test"}, "is not a host name"),
    ],
)
def test_mistakes_are_named(configure, settings, words):
    with pytest.raises(ConfigError, match=words) as raised:
        config_of(configure(**{"origin": "https://a.test"} | settings))
    assert PASSWORD not in str(raised.value)


def test_server_name_without_tls_is_warned_of(configure):
    (warning,) = warnings(config_of(configure(origin_server_name="b.test")))
    assert "origin_server_name: has no effect" in warning


@pytest.fixture
def strict(running, tmp_path):
    """An nginx that knows one name and one authority for clients, and the settings for it."""
    authority = trustme.CA()
    server, client = authority.issue_cert("api.test"), authority.issue_cert("a", common_name="ann")
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    server.private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")
    client.cert_chain_pems[0].write_to_path(tmp_path / "client.pem")
    client.private_key_pem.write_to_path(tmp_path / "client.key")
    nginx = servers.nginx(
        tmp_path,
        f"""server {{ listen 127.0.0.1:PORT ssl default_server; ssl_reject_handshake on; }}
        server {{ listen 127.0.0.1:PORT ssl; server_name api.test;
            ssl_certificate {tmp_path}/server.pem; ssl_certificate_key {tmp_path}/server.pem;
            ssl_client_certificate {tmp_path}/ca.pem; ssl_verify_client on;
            location / {{ return 200 "$ssl_server_name $ssl_client_s_dn"; }} }}""",
    )
    return {
        "origin": f"https://127.0.0.1:{running(nginx).port}",
        "origin_ca": tmp_path / "ca.pem",
        "origin_cert": tmp_path / "client.pem",
        "origin_key": tmp_path / "client.key",
        "origin_server_name": "api.test",
        "origin_headers": {"Host": "api.test"},
    }


async def test_nginx_gets_the_certificate_and_name_of_each_route(start, strict, outbound):
    def less(*names):
        return {key: value for key, value in strict.items() if key not in names}

    proxy = await start(
        routes=[
            strict,
            {"path": "/through", "origin_proxy": outbound()} | strict,
            {"path": "/stranger"} | less("origin_cert", "origin_key"),
            {"path": "/nameless"} | less("origin_server_name"),
        ]
    )
    for target in ("/", "/through"):
        assert (await proxy.get(target)).text.startswith("api.test CN=ann")
    # Neither may take the idle connection of the first route.
    assert "No required SSL certificate" in (await proxy.get("/stranger")).text
    assert (await proxy.get("/nameless")).status == 502
    await proxy.logs("UNRECOGNIZED_NAME")


async def test_endpoint_gets_only_its_own_headers_and_no_signed_in_connection(start, origin):
    proxy = await start(origin_headers={"X-Api-Key": "k"})
    for headers in ({}, {}, {b"authorization": b"NTLM abc"}, {}):
        response = await proxy.app.origins.exchanges.ask_endpoint(
            proxy.app.config.routes[0], url(f"{origin.url}/me?a"), headers, timeout=5
        )
        assert await response.peek(100) == b"answer %d" % origin.count
        response.close()
    assert (origin.last.target, list(origin.last.headers)) == ("/me?a", ["Host"])
    first, second, signed_in, last = (each.writer for each in origin.requests)
    assert first is second is last is not signed_in
