"""Properties of every parser and of the policy. `make fuzz` runs them far longer."""

import json
import posixpath
import re
import time
import zlib
from contextlib import suppress
from urllib.parse import unquote_to_bytes

import httptools
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from swrproxy.config import addresses, units
from swrproxy.config.settings import RouteSettings
from swrproxy.config.text import ConfigError, decode
from swrproxy.entries.ledger import PAGES
from swrproxy.entries.records import LEASES, RECORDS, EntryRecord
from swrproxy.front.http1.framing import Decoder
from swrproxy.front.http1.head import parse_head
from swrproxy.policy.entry import Entry, Rule
from swrproxy.policy.messages.forwarding import client_fields, fill_headers, origin_headers
from swrproxy.policy.purging.writes import changed_targets
from swrproxy.policy.reasons import Reason, RefusedError
from swrproxy.policy.requests import keys
from swrproxy.policy.requests.request import Peer
from swrproxy.policy.requests.routing import Router
from swrproxy.policy.requests.variants import variant_key
from swrproxy.policy.reuse.conditions import parse_range
from swrproxy.policy.reuse.serving import may_serve, may_serve_on_error
from swrproxy.policy.storage import documents, storing
from swrproxy.policy.storage.answers import Answer
from swrproxy.policy.syntax.dates import format_date, parse_date
from swrproxy.policy.syntax.directives import parse_directives, seconds, targeted_directives
from swrproxy.policy.syntax.fields import combine
from tests.harness.nodes import config_of, config_text, toml

NOW = 1_800_000_000.0


def made_of(*parts, most=12):
    """Bytes joined from these parts and a little noise, so that they come close to parsing."""
    parts = [part.encode("latin-1") for part in parts]
    part = st.one_of(*[st.sampled_from(parts)] * 5, st.binary(max_size=2))
    return st.lists(part, max_size=most).map(b"".join)


def router(**settings):
    config = config_of(config_text(origin="http://origin.test/base", **settings))
    return Router(config.routes, config.server.trusted_proxies)


PLAIN, OVERRIDING = router(), router(origin_cache_control="override")
GUARDED = router(routes=[{"path": "/public"}], server={"trusted_proxies": ["127.0.0.0/8"]})
CONTROLS = made_of(
    *(
        "max-age",
        "s-maxage",
        "stale-while-revalidate",
        "stale-if-error",
        "no-cache",
        "public",
        "must-revalidate",
    ),
    *(
        "=",
        "=60",
        "=0",
        ", ",
        ",",
        ";",
        '"',
        "\\",
        " ",
        "9" * 30,
        "-1",
        "?0",
        "1.5",
        "(",
        ":",
        "@",
        "%",
    ),
)


def assess(fields, asked=None, using=PLAIN, status=200):
    request = using.request_for(addresses.url("http://site.test/"), asked)
    fields = [
        (name.encode(), value if isinstance(value, bytes) else value.encode())
        for name, value in fields
    ]
    return storing.assess(request, Answer(status, b"OK", fields, combine(fields), 0, NOW, NOW))


@pytest.mark.parametrize(
    ("fields", "respected", "overridden"),
    [
        ({}, (60, 600, 3600), None),
        ({"Age": "50"}, (60, 600, 3600), None),
        ({"Cache-Control": "max-age=10", "Age": "4, 100"}, (6, 600, 3600), None),
        ({"Cache-Control": 'MAX-AGE="10", max-age=99'}, (10, 600, 3600), None),
        (
            {"Cache-Control": "max-age=10, stale-while-revalidate=5, stale-if-error=0"},
            (10, 5, 0),
            None,
        ),
        ({"Cache-Control": "max-age=10, must-revalidate, stale-if-error=9"}, (10, 0, 0), None),
        ({"Cache-Control": "max-age=10, proxy-revalidate"}, (10, 0, 0), None),
        ({"Cache-Control": "max-age=1, s-maxage=10"}, (10, 0, 0), None),
        ({"Cache-Control": "s-maxage=10, stale-while-revalidate=5"}, (10, 5, 0), None),
        ({"Cache-Control": "max-age=0, stale-while-revalidate=5"}, (0, 5, 0), None),
        ({"Cache-Control": "max-age=0", "ETag": '"1"'}, (0, 0, 0), None),
        ({"Cache-Control": "no-cache"}, Reason.NO_LIFETIME, None),
        ({"Cache-Control": "max-age=1.5"}, Reason.NO_LIFETIME, None),
        ({"Pragma": "no-cache"}, Reason.NO_LIFETIME, None),
        ({"Expires": "0"}, Reason.NO_LIFETIME, None),
        ({"Expires": "Friday, 15-Jan-27 08:00:30 GMT"}, (30, 600, 3600), None),
        (
            {"Expires": "Fri Jan 15 08:00:30 2027", "Date": "Fri, 15 Jan 2027 07:59:50 GMT"},
            (40, 600, 3600),
            None,
        ),
        (
            {"CDN-Cache-Control": "max-age=10", "Cache-Control": "no-cache", "Expires": "0"},
            (10, 600, 3600),
            None,
        ),
        ({"CDN-Cache-Control": 'max-age="10"', "Cache-Control": "max-age=5"}, (5, 600, 3600), None),
        (
            {"CDN-Cache-Control": "max-age=10, &", "Cache-Control": "private"},
            Reason.PRIVATE,
            Reason.PRIVATE,
        ),
        ({"Cache-Control": "max-age=10, must-understand, no-store"}, (10, 600, 3600), None),
    ],
)
def test_lifetimes(fields, respected, overridden):
    for using, expected in ((PLAIN, respected), (OVERRIDING, overridden or (60, 600, 3600))):
        entry = assess(fields.items(), using=using)
        if isinstance(entry, Entry):
            entry = entry.fresh_until - NOW, entry.stale_while_revalidate, entry.stale_if_error
        assert entry == expected


def test_heuristic_is_a_tenth_of_the_time_since_the_last_change():
    entry = assess([("Last-Modified", format_date(int(NOW) - 1000))], using=router(ttl=0))
    assert (entry.fresh_until - NOW, entry.rule) == (100, Rule.HEURISTIC)


@given(
    CONTROLS,
    CONTROLS,
    st.sampled_from([b"private", b"No-Store"]),
    st.sampled_from([PLAIN, OVERRIDING]),
)
def test_nothing_around_private_or_no_store_hides_it(before, after, word, using):
    fields = [
        ("Cache-Control", before.replace(b'"', b"")),
        ("Cache-Control", word),
        ("Cache-Control", after),
    ]
    assert assess(fields, using=using) in (Reason.PRIVATE, Reason.NO_STORE)


@given(CONTROLS, CONTROLS, st.sampled_from([b"cookie", b"authorization"]), st.floats(0, 10**6))
def test_credential_is_served_only_what_it_could_have_filled(control, targeted, name, age):
    fields = [("Cache-Control", control), ("CDN-Cache-Control", targeted), ("ETag", '"1"')]
    anonymous, request = (
        assess(fields),
        PLAIN.request_for(addresses.url("http://site.test/"), {name: b"x"}),
    )
    if isinstance(anonymous, Entry) and not isinstance(assess(fields, {name: b"x"}), Entry):
        assert not may_serve(anonymous, request, NOW + age)
        assert not may_serve_on_error(anonymous, request, NOW + age)


@given(CONTROLS)
@example(b"a=@")  # http-sf before 1.1 raises IndexError
def test_any_directives_parse(value):
    for directives in (parse_directives(value), targeted_directives(value) or {}):
        assert all(name == name.lower() for name in directives)
        assert all(0 <= (seconds(argument) or 0) <= 2**31 for argument in directives.values())


@given(st.integers(int(NOW) - 40 * 365 * 86400, int(NOW) + 40 * 365 * 86400))
def test_three_date_formats_agree(moment):
    parts = time.gmtime(moment)
    written = (
        format_date(moment),
        time.strftime("%A, %d-%b-%y %X GMT", parts).encode(),
        time.asctime(parts).encode(),
    )
    assert {parse_date(text, NOW) for text in written} == {moment}


@given(
    st.from_regex(rb"\A[A-Z][a-z]{2}, \d\d (Feb|Dec|Foo) \d{4} \d\d:\d\d:\d\d GMT\Z") | st.binary()
)
def test_date_is_read_exactly_or_not_at_all(text):
    if (moment := parse_date(text, NOW)) is not None:
        assert format_date(int(moment))[5:22] == text[5:22]


@given(made_of("0", "1", "5", "99", "-", "-", ",", " ", "9" * 25), st.integers(0, 200))
def test_ranges_stay_inside_the_body_and_never_exceed_it(value, length):
    spans = parse_range(b"bytes=" + value, length) or []
    assert all(0 <= start < end <= length for start, end in spans)
    assert sum(end - start for start, end in spans) <= length


@given(st.integers(0, 99), st.integers(0, 99), st.integers(0, 999), st.sampled_from(["", " "]))
def test_duration_is_the_sum_of_its_terms(hours, minutes, milliseconds, gap):
    text = gap.join(map(str, (hours, "H", minutes, "min", milliseconds, "ms")))
    assert units.duration(text) == pytest.approx(hours * 3600 + minutes * 60 + milliseconds / 1000)


@given(
    made_of("1", "0", ".", "e9", "s", "h", "MiB", " ", "-", "9" * 20) | st.floats() | st.integers()
)
def test_amount_is_in_range_or_refused(value):
    for parse in (units.duration, units.size):
        with suppress(ValueError):
            assert (
                0 <= parse(value.decode("latin-1") if isinstance(value, bytes) else value) <= 2**50
            )


_TEXT = made_of(
    "http://",
    "redis://",
    "a",
    ".",
    ":",
    "80",
    "/",
    "[",
    "]",
    "::1",
    "*",
    "%",
    "@",
    "${",
    "}",
    "\xe9",
    ",",
    "?",
)
_VALUES = st.recursive(
    _TEXT.map(lambda value: value.decode("latin-1")) | st.integers() | st.booleans(),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(["headers", "404", "a"]), inner)
    ),
    max_leaves=3,
)
_SETTINGS = [f"route.{name}" for name in RouteSettings.__slots__]
_SETTINGS += [
    "server.listen",
    "server.trusted_proxies",
    "server.tls_cert",
    "store.url",
    "region.a",
    "admin.listen",
]


@given(st.sampled_from(_SETTINGS), _VALUES)
def test_any_setting_loads_or_gets_a_message(name, value):
    section, key = name.split(".")
    route = {"origin": "http://a"} | ({key: value} if section == "route" else {})
    other = "" if section == "route" else f"{name} = {toml(value)}"
    try:
        Router(config_of(f"route = [{toml(route)}]\n{other}").routes)
    except ConfigError as error:
        assert all(line.startswith("test.toml: ") and "\n" not in line for line in error.args)


@given(made_of("\xff\xfe", "\xef\xbb\xbf", "\0", "a", "\r", "\n", "\xe9", "\xd8"))
def test_any_file_decodes_or_names_a_line(data):
    try:
        assert "\r" not in decode(data, "file")
    except ConfigError as error:
        assert str(error).startswith("file: line ")


_RECORD = EntryRecord(assess([("Vary", "A"), ("Cache-Tag", "t")]), "digest", 5)


@given(st.data())
def test_damaged_record_is_missing_never_different(data):
    stored = RECORDS.dump("key", _RECORD)
    at = data.draw(st.integers(0, len(stored) - 1))
    damaged = (
        stored[:at] + data.draw(st.binary(max_size=3)) + stored[at + data.draw(st.integers(0, 3)) :]
    )
    assert RECORDS.load("key", damaged) == (_RECORD if damaged == stored else None)
    assert RECORDS.load("other key", stored) is None
    for codec in (RECORDS, LEASES, PAGES):  # even with a checksum that fits
        checksum = zlib.crc32(b"key" + damaged[5:]).to_bytes(4)
        record = codec.load("key", b"\x01" + checksum + damaged[5:])
        assert record is None or codec.dump("key", record)


@given(
    made_of(
        "\r\n",
        "\r\n",
        "\n",
        "A",
        ": ",
        ":",
        " ",
        "\t",
        "5",
        "Content-Length: ",
        "Transfer-Encoding: chunked",
        "Host: b",
    )
)
def test_head_that_is_accepted_is_read_the_same_by_llhttp(middle):
    data = b"POST / HTTP/1.1\r\nHost: a\r\n" + middle + b"\r\n\r\n"
    data, seen = data[: data.index(b"\r\n\r\n") + 4], []
    try:
        head = parse_head(data, b"")
    except RefusedError:
        return
    callbacks = type(
        "Callbacks", (), {"on_header": lambda _, name, value: seen.append(name.lower())}
    )
    with suppress(httptools.HttpParserError):
        httptools.HttpRequestParser(callbacks()).feed_data(data)
        assert set(seen) == set(head.headers)
    assert head.headers[b"host"] == b"a"


@given(
    made_of("0", "1", "2", "\r\n", "\r\n", "\n", "x", ";", " ", "A: b", "1\r\nx\r\n", "0\r\n\r\n"),
    st.integers(0, 30),
)
def test_chunked_body_ends_where_llhttp_says_however_it_is_split(data, cut):
    decoder, ends, content = Decoder(None), [], []
    try:
        fed = [decoder.feed(data[:cut]), decoder.feed(data[cut:])]
    except RefusedError:
        return
    size = len(data) - sum(len(rest) for _, rest in fed)
    callbacks = {
        "on_message_complete": lambda _: ends.append(at + 1),
        "on_body": lambda _, piece: content.append(piece),
    }
    parser = httptools.HttpRequestParser(type("Callbacks", (), callbacks)())
    parser.feed_data(b"POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n")
    with suppress(httptools.HttpParserError):
        for at in range(size):
            parser.feed_data(data[at : at + 1])
        assert ends == ([size] if decoder.is_done else [])
        assert b"".join(content) == b"".join(piece for piece, _ in fed)


@given(made_of("/", "/", "..", ".", "%2e", "%2F", "%5c", "\\", ";", "public", "admin", "%25", "?"))
def test_no_reading_of_a_routed_path_leaves_its_route(rest):
    target = b"/public" + rest
    with suppress(RefusedError):
        GUARDED.resolve(b"GET", target, {b"host": b"a"}, Peer(b"::1", b"http"))
        path = target.partition(b"?")[0]
        for reading in (path, unquote_to_bytes(path), unquote_to_bytes(path).replace(b"\\", b"/")):
            assert (posixpath.normpath(reading) + b"/").startswith(b"/public/")


@given(
    st.sampled_from([b"forwarded", b"x-forwarded-for", b"x-forwarded-host", b"x-forwarded-proto"]),
    made_of(
        "for=",
        "host=",
        "proto=",
        "https",
        '"',
        ";",
        ",",
        "[",
        "]",
        "::1",
        "192.0.2.1",
        ":80",
        "%",
        "a",
    ),
)
def test_what_a_trusted_proxy_says_is_passed_on_well_formed(name, value):
    with suppress(RefusedError):
        request = GUARDED.resolve(
            b"GET", b"/public", {b"host": b"a", name: value}, Peer(b"127.0.0.1", b"http", True)
        )
        sent = origin_headers(request, request.headers, request.route.settings.origin[0], b"via")
        assert set(sent[b"x-forwarded-for"]) <= set(b"0123456789abcdef.:, ")
        assert sent[b"forwarded"].count(b";") == 2


@given(
    made_of(
        "http://",
        "origin.test",
        "site.test",
        "/",
        "//",
        "/base",
        "\\",
        "?",
        "#",
        "[",
        ":",
        "@",
        "..",
    )
)
def test_rewritten_location_stays_on_the_site(location):
    request = PLAIN.resolve(b"POST", b"/a", {b"host": b"site.test"}, Peer(b"::1", b"http"))
    location = re.sub(rb"[\0-\x1f\x7f]", b" ", location).strip()  # as a mended head has it
    fields = client_fields(request, [(b"Location", location)], NOW)
    rewritten = fields[0][1]
    assert b"\n" not in rewritten
    if location.isalnum() or (
        location.isascii() and location.decode().isprintable() and rewritten != location.strip()
    ):
        assert rewritten == location or (rewritten + b"/").startswith(
            (b"http://site.test/", b"http://site.test?", b"http://site.test#", b"/")
        )
        assert not rewritten.startswith((b"//", b"/\\"))
    assert all(target.startswith(b"/") for target in changed_targets(request, 200, combine(fields)))


@given(
    st.dictionaries(
        st.sampled_from(["gzip", "br", "*", "zstd"]),
        st.sampled_from(["", ";q=0", "; q=0.0", ";q=0.5"]),
    )
)
def test_normalised_encodings_were_all_accepted(weights):
    value = ", ".join(coding.upper() + weight for coding, weight in weights.items()).encode()
    accepted = [
        name for name in ("br", "gzip") if weights.get(name, weights.get("*")) in ("", ";q=0.5")
    ]
    assert keys.accepted_encodings(value).decode() == (", ".join(accepted) or "identity")


@given(made_of("{", "}", "[", "]", '"a"', ":", ",", "1", "null", " "))
def test_json_check_agrees_with_the_standard_library(body):
    try:
        json.loads(body.decode())
    except ValueError:
        assert not documents.is_valid("json", body, {}, 1000)
    else:
        assert documents.is_valid("json", body, {}, 1000)


@given(
    made_of(
        "<urlset>",
        "</urlset>",
        "<url><loc>",
        "</loc></url>",
        "a",
        "&x;",
        "\x1f\x8b",
        '<?xml version="1.0" encoding="',
        'big5"?>',
        'hex"?>',
    )
)
def test_sitemap_is_read_or_refused(body):
    with suppress(ValueError):
        pages, _ = documents.read_sitemap(body)
        assert len(pages) <= body.count(b"</loc>") and all(pages)


def test_unclosed_quote_costs_no_more_than_its_length():
    """A quadratic search would take hours over this."""
    assert b"private" in parse_directives(b'"' + b'\\"' * 1_000_000 + b", private")


@given(st.lists(st.text("aZ-,; \t=.0q", max_size=12).map(str.encode), min_size=1, max_size=3))
def test_languages_that_share_a_variant_are_sent_alike(members):
    spellings = [b",".join(members), b" , ".join(members).swapcase()]
    url = addresses.url("http://site.test/")
    requests = [PLAIN.request_for(url, {b"accept-language": value}) for value in spellings]
    assert len({variant_key(request, (b"accept-language",)) for request in requests}) == 1
    assert fill_headers(requests[0], {}) == fill_headers(requests[1], {})
