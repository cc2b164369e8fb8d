import codecs
from pathlib import Path

import pytest

from swrproxy.cli.warm import read_list
from swrproxy.config.build import build
from swrproxy.config.source import Source
from swrproxy.config.text import ConfigError
from tests.harness.nodes import config_of

ROUTE = '[[route]]\norigin = "http://127.0.0.1:9000"\n'
CLEAN = f'# Café\n{ROUTE}path = "/café"\nhost = "bücher.test"\nttl = "2m"\n'


def problems(text):
    with pytest.raises(ConfigError) as raised:
        config_of(text)
    return raised.value.args


def test_example_loads():
    config = build(Source(Path(__file__).parents[2] / "config.example.toml").read())
    assert [(route.name, route.ttl) for route in config.routes][:3] == [
        ("site", 60),
        ("reports", 900),
        ("feeds", 15),
    ]


def test_defaults():
    config = config_of(ROUTE)
    (route,) = config.routes
    assert (route.name, route.ttl, route.stale_while_revalidate, route.stale_if_error) == (
        "/",
        60,
        600,
        3600,
    )
    assert (str(config.server.listen), str(config.admin.listen)) == (
        "127.0.0.1:8080",
        "127.0.0.1:8081",
    )
    assert (str(config.store.url), config.store.memory) == ("memory://", 256 * 2**20)


def test_route_wins_over_region_which_wins_over_defaults():
    text = "[defaults]\nttl = 1\nstale_if_error = 1\naccept_after = 1\n"
    text += "[region.r]\nttl = 2\nstale_if_error = 2\n"
    (route,) = config_of(f'{text}{ROUTE}region = "r"\nttl = 3').routes
    assert (route.ttl, route.stale_if_error, route.accept_after) == (3, 2, 1)


def test_strings_read_the_environment(monkeypatch):
    monkeypatch.setenv("KEY", "s3cret")
    monkeypatch.setenv("EMPTY", "")
    headers = 'origin_headers = { A = "k=${KEY}", B = "${EMPTY:-b}", C = "$${KEY}" }'
    config = config_of(f'{ROUTE}{headers}\nmax_concurrency = "${{NOT_SET_ANYWHERE:-3}}"')
    assert config.routes[0].origin_headers == {"a": "k=s3cret", "b": "b", "c": "${KEY}"}
    assert config.routes[0].max_concurrency == 3
    assert "s3cret" not in repr(config)


def test_all_mistakes_are_reported_together_with_their_place():
    text = f'[sever]\n[store]\nttl = 1\n{ROUTE}name = "api"\ntll = 1\non_miss = "later"\n'
    text += '[[route]]\npath = "/x"'
    assert problems(text) == (
        "test.toml: top level: sever: unknown key; did you mean 'server'?",
        "test.toml: [store]: ttl: unknown key; it belongs in a [[route]] or [defaults]",
        "test.toml: route 'api': tll: unknown key; did you mean 'ttl'?",
        "test.toml: route 'api': on_miss: must be one of 'wait', 'accept', not 'later'",
        "test.toml: route '/x': origin: is required, like \"http://127.0.0.1:9000\"",
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "add a [[route]]"),
        ('[route]\norigin = "http://a"', "two brackets"),
        ('[[route]]\norigin = "localhost:9000"', "is not a URL"),
        ('[[route]]\norigin = "http://me:secret@a"', "cannot hold a user or password"),
        ("[[route]]\norigin = []", "must not be empty"),
        (ROUTE + "ttl = 15s", "text needs quotes"),
        (ROUTE + "ttl = \u201c15s\u201d", "straight quotes"),
        (ROUTE + "ttl = -1", "not a duration"),
        (ROUTE + "ttl = nan", "not a duration"),
        (ROUTE + "ttl = true", "not a duration"),
        (ROUTE + 'ttl = "1,5s"', "not a duration"),
        (ROUTE + 'ttl = "${NOT_SET_ANYWHERE}"', "NOT_SET_ANYWHERE is not set"),
        (ROUTE + 'max_object_size = "5M"', "not a size"),
        (ROUTE + "origin_timeout = 0", "at least 1ms"),
        (ROUTE + 'path = "/cafe\u0301"', "an accent apart from its letter"),
        (ROUTE + 'path = "/api/*"', "plain path prefix"),
        (ROUTE + 'host = "a.test:80"', "no scheme, port or path"),
        (ROUTE + 'region = "nowhere"', "no [region.nowhere]"),
        (ROUTE + "key = { header = [] }", "key: header: unknown key; did you mean 'headers'?"),
        (ROUTE + 'origin_headers = { A = "x\\r\\nB: y" }', "control"),
        (ROUTE + 'origin_ca = "missing.pem"', "No such file"),
        (ROUTE + "status_ttl = { 206 = 1 }", "not a status that can be stored"),
        (ROUTE + 'path = "/a"\nwarm = ["http://x/b"]', "not under this route"),
        (ROUTE + 'cookies = "strip"\nkey.cookies = ["a"]', "cannot be in the key"),
        (ROUTE + 'bypass.paths = ["admin/*"]', "could never match"),
        (ROUTE + 'bypass.paths = ["/a?preview=1"]', "could never match"),
        (ROUTE + 'bypass.query = ["preview=true&p=1"]', "could never match"),
        (ROUTE + 'ignore_cookies = ["_ga, _gid"]', "could never match"),
        (ROUTE + 'bypass.cookies = ["^login_"]', "could never match"),
        (ROUTE + 'suffix = [".css|.js"]', "could never match"),
        (ROUTE + 'purge_on_write = ["pages"]', "no route has the name 'pages'"),
        (ROUTE + 'response_headers = { Content-Length = "1" }', "how to read the body"),
        (ROUTE + "response_headers = { Content-Encoding = false }", "how to read the body"),
        (ROUTE + 'harmless_headers = ["Cookie"]', "always a credential"),
        (ROUTE + "accept_status = 200", "must be one of"),
        (ROUTE + 'preset = "drupal"', "must be one of 'site'"),
        (ROUTE + ROUTE, "same host and path"),
        ('[defaults]\npath = "/x"\n' + ROUTE, "only be set in a [[route]]"),
        ('[store]\nmax_size = "1GiB"\n' + ROUTE, "only to a sqlite"),
        ('[store]\nurl = "sqlite://cache.db"\n' + ROUTE, "absolute path"),
        ('[store]\nurl = "redis+sentinel://a,b"\n' + ROUTE, "name the service"),
        ('[[route]]\norigin = "unix://app.sock"', "absolute path"),
        ('[store]\nurl = "mongo://a"\n' + ROUTE, "must start with"),
        ('[server]\ntls_cert = "a.pem"\n' + ROUTE, "set together"),
        ('[server]\nlisten = "8081"\n' + ROUTE, "same address"),
        ('[admin]\ntoken = ""\n' + ROUTE, "must not be empty"),
    ],
)
def test_mistake_gets_one_line_that_names_it(text, words):
    (problem,) = problems(text)
    assert words in problem


SAVED_AS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-le"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: text.replace("\n", "  \n\n").encode(),
}


@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
def test_file_reads_the_same_however_it_was_saved(tmp_path, save):
    (path := tmp_path / "c.toml").write_bytes(save(CLEAN))
    assert build(Source(path).read()).routes == config_of(CLEAN).routes
    urls = read_list(save("# Café\nhttp://bücher.test/café\n/a b\n"), "urls")
    assert urls == ["http://xn--bcher-kva.test/caf%C3%A9", "/a b"]


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        *(
            ('"2m"', ttl)
            for ttl in ('"120 S"', '"2 minutes"', '" 1m 60s "', "120", '"120"', '"2 Min"')
        ),
        (':9000"', ':9000/"'),
        ('"http:', '" HTTP:'),
        ('"/café"', '"/caf%C3%A9/"'),
        ("bücher.test", "XN--BCHER-KVA.test."),
    ],
)
def test_value_reads_the_same_however_it_was_typed(clean, typed):
    assert config_of(CLEAN.replace(clean, typed)).routes == config_of(CLEAN).routes


def test_code_page_is_never_guessed(tmp_path):
    (path := tmp_path / "c.toml").write_bytes(("\n" + CLEAN).encode("cp1252"))
    with pytest.raises(ConfigError, match=r"c\.toml: line 5: byte 0xE9 .* save the file as UTF-8"):
        Source(path).read()


def test_code_page_in_a_comment_does_no_harm(tmp_path):
    (path := tmp_path / "c.toml").write_bytes(f'# Café\n{ROUTE}name = "#" # é'.encode("cp1252"))
    assert build(Source(path).read()).routes[0].name == "#"
    assert read_list("# Café\n/a\n".encode("cp1252"), "urls") == ["/a"]
    path.write_bytes(f'# é\n{ROUTE}name = "# é"'.encode("cp1252"))
    with pytest.raises(ConfigError, match="line 4: byte 0xE9"):
        Source(path).read()


def test_example_is_reachable_in_the_image(monkeypatch):
    monkeypatch.setenv("SWRPROXY_DEFAULT_LISTEN", "0.0.0.0:8080")
    config = build(Source(Path(__file__).parents[2] / "config.example.toml").read())
    assert str(config.server.listen) == "0.0.0.0:8080"


def test_list_names_the_line_that_is_not_a_url():
    with pytest.raises(ConfigError, match=r"urls: line 3: 'example\.test/a' is not a URL"):
        read_list(b"/a\n\nexample.test/a\n", "urls")
