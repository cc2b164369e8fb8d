"""`origin_auth`, against a token endpoint that is built on Authlib."""

import asyncio
import base64
import json
import threading
from types import SimpleNamespace

import pytest
from authlib.integrations.flask_oauth2 import AuthorizationServer
from authlib.oauth2.rfc6749 import ClientMixin
from authlib.oauth2.rfc6749.grants import ClientCredentialsGrant
from click.testing import CliRunner
from flask import Flask
from werkzeug.serving import make_server

from swrproxy.cli.main import commands
from swrproxy.config.text import ConfigError
from tests.harness import on_stores
from tests.harness.nodes import config_of
from tests.harness.servers import free_port
from tests.harness.wire import until

SECRET = "hunter2/+:%41"


class Client(ClientMixin):
    secret, method = SECRET, "client_secret_basic"

    def get_allowed_scope(self, scope):
        return scope

    def check_client_secret(self, secret):
        return secret == self.secret

    def check_endpoint_auth_method(self, method, endpoint):
        return method == self.method

    def check_grant_type(self, grant_type):
        return grant_type == "client_credentials"


class Grant(ClientCredentialsGrant):
    TOKEN_ENDPOINT_AUTH_METHODS = ("client_secret_basic", "client_secret_post")


@pytest.fixture
def provider(origin, monkeypatch):
    """Gives tokens for an hour. The origin takes those in `valid`, and quotes any other."""
    monkeypatch.setenv("AUTHLIB_INSECURE_TRANSPORT", "1")
    provider = SimpleNamespace(client=Client(), tokens=[], valid=set(), asked=[])

    def save(token, _):
        provider.tokens.append(token)
        provider.valid.add(f"Bearer {token['access_token']}")

    app = Flask(__name__)
    app.config |= {
        "OAUTH2_TOKEN_EXPIRES_IN": {"client_credentials": 3600},
        "OAUTH2_SCOPES_SUPPORTED": ["read"],
    }
    server = AuthorizationServer(app, lambda name: provider.client if name == "swr" else None, save)
    server.register_grant(Grant)
    app.post("/token")(lambda: provider.asked.append(1) or server.create_token_response())

    @origin.script
    def api(exchange):
        given = exchange.headers.get("Authorization")
        return exchange.reply() if given in provider.valid else exchange.reply(f"No: {given}", 401)

    http = make_server("127.0.0.1", 0, app)
    threading.Thread(target=http.serve_forever, args=(0.01,)).start()
    provider.settings = {
        "token_url": f"http://127.0.0.1:{http.port}/token",
        "client_id": "swr",
        "client_secret": SECRET,
        "scope": "read",
    }
    yield provider
    http.shutdown()


@pytest.mark.parametrize(
    ("method", "tries"), [("client_secret_basic", 1), ("client_secret_post", 2)]
)
async def test_one_token_serves_all_and_is_renewed_before_its_end(
    start, origin, provider, clock, method, tries
):
    provider.client.method = method
    proxy = await start(origin_auth=provider.settings, ttl="1d")
    answers = await asyncio.gather(*(proxy.get(f"/{n}", authorization="mine") for n in range(9)))
    assert {answer.status for answer in answers} == {200}
    assert ([token["scope"] for token in provider.tokens], len(provider.asked)) == (["read"], tries)
    clock.advance(3550)
    await proxy.get("/meanwhile")
    assert origin.last.headers["Authorization"].endswith(provider.tokens[0]["access_token"])
    await until(lambda: len(provider.tokens) == 2)
    clock.advance(100)
    await proxy.get("/later")
    assert origin.last.headers["Authorization"].endswith(provider.tokens[1]["access_token"])
    assert (await proxy.get("/0")).cache.startswith("hit") and len(provider.asked) == tries + 1


async def test_revoked_token_is_renewed_once_and_each_request_repeated(start, origin, provider):
    proxy = await start(origin_auth=provider.settings)
    await proxy.get("/first")
    provider.valid.clear()
    asking = [proxy.get(f"/{n}") for n in range(5)] + [proxy.get("/form", "POST", body=b"a=1")]
    assert {answer.status for answer in await asyncio.gather(*asking)} == {200}
    assert len(provider.tokens) == 2
    assert {each.body for each in origin.requests if each.method == "POST"} == {b"a=1"}


async def test_origin_that_refuses_every_token_does_not_get_one_for_each_request(
    start, origin, provider, clock
):
    proxy = await start(origin_auth=provider.settings)
    origin.answers(status=401)
    assert {(await proxy.get(f"/{n}")).status for n in range(5)} == {502}
    assert (len(provider.tokens), origin.count) == (2, 6)
    assert await proxy.metric('origin_failures_total{reason="origin-auth"') == 5
    own = await proxy.get("/own", x_user_token="ann")
    assert own.status == 401  # it may be about that client


@on_stores("sqlite")
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("secret", "refused client_id or client_secret: invalid_client (status 401)"),
        ("scope", "refused the scope"),
        ("endpoint", "did not answer"),
        ("origin", "the origin answers the token with 401"),
        ("file", "token.txt: No such file or directory"),
    ],
)
async def test_fault_is_named_and_loses_no_copy_and_no_secret(
    start, configure, origin, provider, clock, tmp_path, fault, words
):
    (file := tmp_path / "token.txt").write_text("from-the-file")
    provider.valid.add("Bearer from-the-file")
    auth = {"file": file} if fault == "file" else provider.settings
    proxy = await start(origin_auth=auth, stale_while_revalidate=0)
    await proxy.fill()
    auth = auth | {
        "secret": {"client_secret": SECRET + "x"},
        "scope": {"scope": "write"},
        "endpoint": {"token_url": f"http://127.0.0.1:{free_port()}/token"},
    }.get(fault, {})
    (path := tmp_path / "a.toml").write_text(configure(origin_auth=auth, stale_while_revalidate=0))
    proxy.app.reload(config_of(path.read_text()))
    origin.script(lambda e: e.reply(f"No: {e.headers.get('Authorization')}", 401))
    file.unlink()

    for _ in range(2):
        clock.advance(61)
        stale = await proxy.fill()
        assert (stale.text, stale.cache.split("=")[-1]) == ("answer 1", "stale-if-error")
    error, trace = await proxy.fill("/other"), await proxy.get("/", "TRACE")
    assert (error.status, error.cache.split("=")[-1]) == (502, "origin-auth")
    await proxy.logs(words)
    check = await asyncio.to_thread(CliRunner().invoke, commands, ["check", "--connect", str(path)])
    assert words in check.output + str(check.exception) and check.exit_code

    pages = [await proxy.admin(name) for name in ("/entries", "/stats", "/top", "/metrics")]
    said = [page.head + page.body for page in (*pages, stale, error, trace)]
    said += [json.dumps(await proxy.explain(target)).encode() for target in ("/", "/other")]
    await proxy.stop()
    said += [each.read_bytes() for each in (*tmp_path.glob("cache.db*"), *proxy.folder.iterdir())]
    everything = b"".join(said) + f"{check.output}{check.exception}{proxy.app.config}".encode()
    assert b"answer 1" in (tmp_path / "cache.db").read_bytes() and pages[0].status == 200
    basic = base64.b64encode(b"swr:hunter2 ").decode()[:12]
    for secret in (
        "hunter2",
        basic,
        "from-the-file",
        *(t["access_token"] for t in provider.tokens),
    ):
        assert secret.encode() not in everything


@pytest.mark.parametrize(
    ("header", "sent"), [(None, "Bearer {}"), ("X-Api-Key", "{}"), ("Authorization", "{}")]
)
async def test_file_is_followed_and_a_new_token_keeps_the_copies(
    start, origin, clock, tmp_path, header, sent
):
    (file := tmp_path / "token.txt").write_text("one\r\n", "utf-16")
    proxy = await start(origin_auth={"file": file} | ({"header": header} if header else {}))
    name, seen = header or "Authorization", []
    for step in (lambda: file.write_text("two\n"), lambda: file.write_text(""), file.unlink, int):
        await proxy.fill(f"/{len(seen)}", headers={name: "the client's"})
        seen += origin.last.headers.getall(name)
        step()
        clock.advance(2)
    assert seen == [sent.format(token) for token in ("one", "two", "two", "two")]
    assert (await proxy.get("/0")).cache.startswith("hit")
    await proxy.logs("token.txt: it is empty")

    file.write_text("three")
    await proxy.get("/before")
    file.write_text("four")
    origin.script(lambda e: e.reply(status=200 if "four" in e.headers[name] else 401))
    assert (await proxy.get("/after")).status == 200


@pytest.mark.parametrize(
    ("own", "target", "headers", "status"),
    [
        ("X-Api-Key", "/", {}, 200),
        ("X-Api-Key", "/", {"cookie": "theme=dark"}, 200),
        ("Authorization", "/?zipcode=1", {"authorization": "dropped"}, 200),
        ("X-Colour", "/", {}, 401),
        ("X-Api-Key", "/", {"authorization": "revoked"}, 401),
        ("X-Api-Key", "/?token=revoked", {}, 401),
    ],
)
async def test_401_leaves_the_copy_only_if_it_is_about_origin_headers(
    start, origin, clock, own, target, headers, status
):
    proxy = await start(
        origin_headers={own: "k"}, key={"headers": ["Authorization"]}, stale_while_revalidate=0
    )
    origin.answers(cache_control="max-age=60")
    await proxy.fill(target, **headers)
    origin.answers(status=401)
    for _ in range(2):
        clock.advance(61)
        assert (await proxy.fill(target, **headers)).status == status
    assert (await proxy.get("/no-copy")).status == 401


async def test_trace_cannot_show_a_credential_in_origin_headers(start, origin):
    proxy = await start(origin_headers={"X-Api-Key": "k", "X-Colour": "red"})
    await proxy.get("/", "TRACE")
    assert [name in origin.last.headers for name in ("X-Api-Key", "X-Colour")] == [False, True]


async def test_host_that_a_redirect_names_gets_no_token(start, origin, origins, tmp_path):
    (file := tmp_path / "token.txt").write_text("t")
    other = await origins()
    origin.answers(status=302, location=other.url)
    proxy = await start(origin_auth={"file": file}, follow_redirects=["127.0.0.1"])
    assert (await proxy.get()).status == 200 and "Authorization" not in other.last.headers


@pytest.mark.parametrize(
    ("body", "status"),
    [
        ('{"access_token": "t", "expires_in": "60"}', 200),
        ('{"access_token": "t", "expires_in": null}', 200),
        ('{"access_token": "t\\r\\nX-Evil: 1"}', 502),
        ('{"error": "hunter2"}', 502),
        ("<html>hunter2", 502),
        pytest.param('{"a":' + "[" * 60_000, 502, id="deep"),
        pytest.param(" " * 70_000 + '{"access_token": "t"}', 502, id="large"),
    ],
)
async def test_odd_answers_of_a_token_endpoint(start, origins, body, status):
    endpoint = await origins()
    endpoint.answers(body)
    auth = {"token_url": endpoint.url, "client_id": "a", "client_secret": "b", "audience": "c"}
    proxy = await start(origin_auth=auth)
    assert [(await proxy.get(target)).status for target in ("/a", "/b")] == [status] * 2
    assert (endpoint.count, endpoint.last.body) == (1, b"grant_type=client_credentials&audience=c")
    await proxy.stop()
    assert "hunter2" not in proxy.events


@pytest.mark.parametrize(
    ("auth", "words"),
    [
        ({"file": "absent.txt"}, "cannot use absent.txt: No such file"),
        ({"file": __file__}, "must be one line"),
        ({"file": "."}, "not a plain file"),
        ({"file": "a", "scope": "b"}, "not both"),
        ({"header": "X-Key"}, "needs a file, or all of"),
        ({"token_url": "http://a", "client_id": "b", "client_secret": 12345}, "text in quotes"),
        ({"file": "a", "header": "X-Mine"}, "and so does origin_headers"),
    ],
)
def test_mistakes_are_named(configure, auth, words):
    with pytest.raises(ConfigError, match=words) as raised:
        config_of(configure(origin_auth=auth, origin_headers={"X-Mine": "a"}))
    assert "12345" not in str(raised.value)


@pytest.mark.parametrize("status", [401, 403])
async def test_refused_key_loses_no_copy(start, origin, clock, tmp_path, status):
    (key := tmp_path / "key").write_text("old")
    proxy = await start(origin_auth={"file": key, "header": "X-Api-Key"})
    await proxy.fill()
    origin.answers(status=status)
    for _ in range(2):
        clock.advance(700)
        assert (await proxy.fill()).text == "answer 1"


async def test_retries_with_a_refused_key_do_not_spend_the_quota(start, origin, clock, tmp_path):
    (key := tmp_path / "key").write_text("old")
    proxy = await start(origin_auth={"file": key})
    origin.answers(status=401)
    answers = [await proxy.fill() for _ in range(5)]
    assert ({a.status for a in answers}, origin.count) == ({502}, 1)
    assert answers[-1].headers["Retry-After"] == "1"
    origin.answers()
    clock.advance(1)
    assert (await proxy.get()).status == 200
