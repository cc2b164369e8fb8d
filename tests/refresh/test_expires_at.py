"""Data that changes by the clock: `expires_at`, and the origin's own `Expires`."""

import re
from datetime import datetime
from email.utils import formatdate, parsedate_to_datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from swrproxy.config.conflicts import warnings
from swrproxy.config.schedule import Schedule
from swrproxy.config.text import ConfigError
from swrproxy.front.lanes.ready import IS_BUILT
from tests.harness import on_stores
from tests.harness.nodes import config_of
from tests.harness.wire import request_bytes
from tests.refresh.test_keep_fresh import tick

NIGHTLY = {"ttl": "9d", "expires_at": "02:30", "time_zone": "Europe/Berlin"}
WARM = [{"warm": ["http://site.test/"]}]
on_both_lanes = pytest.mark.parametrize("lane", ["python", *["compiled"] * IS_BUILT])


def at(text):
    return datetime.fromisoformat(text).timestamp()


MOMENT = at("2027-01-16 02:30+01:00")


async def repeated(proxy, target="/"):
    """The third of three answers on a connection, which the compiled lane gives if it may."""
    wire = await proxy.connect()
    for _ in range(3):
        wire.send(request_bytes(target))
        answer = await wire.response()
    return answer


@on_both_lanes
@pytest.mark.parametrize(
    ("line", "moments"),
    [
        ("02:30", ["03-27 02:30+01:00", "03-28 03:00+02:00", "03-29 02:30+02:00"]),
        ("02:30", ["10-30 02:30+02:00", "10-31 02:30+02:00", "11-01 02:30+01:00"]),
        ("0 * * * *", ["03-28 01:00+01:00", "03-28 03:00+02:00", "03-28 04:00+02:00"]),
        ("@hourly", ["10-31 02:00+02:00", "10-31 02:00+01:00", "10-31 03:00+01:00"]),
        (["6:00", "0 18 * * 1-5"], ["01-15 18:00+01:00", "01-16 06:00+01:00", "01-17 06:00+01:00"]),
    ],
)
async def test_each_moment_ends_a_copy_once_over_summer_time(start, clock, lane, line, moments):
    moments = [at(f"2027-{moment}") for moment in moments]
    clock.now = moments[0] - 600
    proxy = await start(**NIGHTLY | {"expires_at": line}, stale_while_revalidate=0, lane=lane)
    await proxy.fill()
    for number, moment in enumerate(moments, 1):
        clock.now = moment - 1
        answer = await repeated(proxy)
        assert (answer.text, answer.cache) == (f"answer {number}", "hit; ttl=1")
        clock.now = moment
        assert (await proxy.fill()).text == f"answer {number + 1}"
    assert bool(await proxy.metric("lane_hits_total")) == (lane == "compiled")


@given(
    st.sampled_from(["30 2 * * *", "0 0 * * *", "15 * * * *", "*/20 1-3 * * *"]),
    st.sampled_from(
        [
            ("Europe/Berlin", "2027-03-28 01:00Z"),
            ("Europe/Berlin", "2027-10-31 01:00Z"),
            ("America/Santiago", "2027-04-04 03:00Z"),
            ("America/Santiago", "2027-09-05 04:00Z"),
            ("Australia/Lord_Howe", "2027-04-03 15:00Z"),
        ]
    ),
    st.floats(-9000, 9000),
    st.floats(0, 0.999),
)
def test_all_times_before_a_moment_agree_on_it(line, change, offset, part):
    schedule, time = Schedule((line,), change[0]), at(change[1]) + offset
    moment = schedule.next_after(time)
    assert time < moment <= time + 25 * 3600
    assert schedule.next_after(min(time + part * (moment - time), moment - 0.001)) == moment


@on_both_lanes
async def test_a_fetch_that_spans_the_moment_gives_a_stale_copy(start, origin, clock, lane):
    clock.now = MOMENT - 10
    proxy = await start(**NIGHTLY, lane=lane)
    origin.hold()
    first = proxy.begin()
    await origin.has(1)
    clock.advance(30)
    origin.release()
    assert (await first).text == "answer 1"
    assert (await proxy.fill()).cache == "hit; ttl=-20"
    assert (await repeated(proxy)).text == "answer 2"


@on_both_lanes
@pytest.mark.parametrize(
    ("said", "settings"),
    [
        ({"cache_control": "public, max-age=86400, s-maxage=99999"}, {}),
        ({"cache_control": "max-age=86400", "cdn_cache_control": "max-age=86400", "age": "7"}, {}),
        ({"expires": formatdate(MOMENT + 9999, usegmt=True)}, {}),
        ({"last_modified": formatdate(0, usegmt=True)}, {}),
        ({"status": 301, "location": "/there"}, {}),
        ({}, {"client_ttl": "1d"}),
        ({}, {"response_headers": {"Cache-Control": "max-age=86400"}}),
    ],
)
async def test_browsers_are_not_told_to_keep_it_longer(start, origin, clock, lane, said, settings):
    origin.answers(**said, etag='"1"')
    clock.now = MOMENT - 100.5
    proxy = await start(**NIGHTLY, **settings, lane=lane)
    answers = [(await proxy.fill(), 100.5)]
    clock.advance(40.9)
    answers.append((await repeated(proxy), 59.6))
    if "status" not in said:
        answers.append((await proxy.get(headers={"If-None-Match": '"1"'}), 59.6))
    for answer, left in answers:
        limits = re.findall(rb"(?:max-age|s-maxage)=(\d+)", answer.head)
        assert limits
        assert all(left - 3 < int(each) - int(answer.headers["Age"]) <= left for each in limits)
        if expires := answer.headers.get("Expires"):
            assert parsedate_to_datetime(expires).timestamp() == MOMENT


async def test_a_shorter_lifetime_stays_as_it_is(start, origin, clock):
    origin.answers(cache_control="max-age=10")
    clock.now = MOMENT - 100
    proxy = await start(**NIGHTLY)
    await proxy.fill()
    answer = await proxy.get()
    assert (answer.cache, answer.headers.getall("Cache-Control")) == ("hit; ttl=10", ["max-age=10"])


@on_stores("sqlite")
async def test_it_holds_for_copies_from_before_it_was_set(start, configure, clock):
    clock.now = MOMENT - 100
    running = await start(ttl="9d")
    await running.fill()
    assert (await (await start(**NIGHTLY)).get()).cache == "hit; ttl=100"
    running.app.reload(config_of(configure(**NIGHTLY)))
    clock.now = MOMENT
    assert (await running.get()).cache.startswith("hit; ttl=-")


async def renew(proxy):
    await proxy.app.warmer.keep_warm()
    if proxy.app.keep_fresh:
        await tick(proxy)
    await proxy.settle()


@pytest.mark.parametrize("ttl", [9000, 98])
@pytest.mark.parametrize(
    "way", [{"routes": WARM}, {"refresh_ahead": True}, {"keep_fresh": "1/s"}], ids=str
)
async def test_it_is_renewed_after_the_moment_and_not_just_before(start, origin, clock, way, ttl):
    clock.now = MOMENT - 100
    proxy = await start(**NIGHTLY | {"ttl": ttl}, **way)
    await proxy.fill()
    await proxy.fill()
    for left in (10, 3, 1, 0.1):
        clock.now = MOMENT - left
        await renew(proxy)
    assert origin.count == 1
    clock.now = MOMENT
    await renew(proxy)
    assert (await proxy.get()).cache == f"hit; ttl={ttl}"


async def test_warm_fetches_again_at_once_if_its_fetch_spanned_the_moment(start, origin, clock):
    clock.now = MOMENT - 10
    origin.hold()
    proxy = await start(**NIGHTLY, routes=WARM)
    await origin.has(1)
    clock.advance(30)
    origin.release()
    await proxy.settle()
    await renew(proxy)
    assert origin.count == 2


@pytest.mark.parametrize("way", [{"routes": WARM}, {"refresh_ahead": True}], ids=str)
async def test_the_origins_expires_is_waited_for_too(start, origin, clock, way):
    def next_import():
        return formatdate(MOMENT + 86400 * (clock() >= MOMENT), usegmt=True)

    origin.script(lambda exchange: exchange.reply(expires=next_import()))
    clock.now = MOMENT - 3600
    proxy = await start(**way)
    await proxy.fill()
    await proxy.fill()
    clock.now = MOMENT - 0.1
    await renew(proxy)
    assert origin.count == 1
    clock.now = MOMENT
    await renew(proxy)
    assert (await proxy.get()).cache == "hit; ttl=86400"


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"expires_at": "2am"}, 'neither a time nor a cron line.*like "02:00"'),
        ({"expires_at": "0 0 2 * * *"}, "five fields"),
        ({"expires_at": "25:00"}, "has a bad hour"),
        ({"expires_at": ["02:00", "61 * * * *"]}, "has a bad minute"),
        ({"expires_at": "0 0 30 2 *"}, "has a bad day-of-month"),
        ({"expires_at": 2}, "must be text"),
        ({"time_zone": "Berlin"}, "did you mean 'Europe/Berlin'"),
        ({"time_zone": "america/new york"}, "did you mean 'America/New_York'"),
        ({"time_zone": "+02:00"}, 'write one like "Europe/Berlin"'),
        ({"time_zone": "Europe"}, "not the name of a time zone"),
        ({"time_zone": "../zone"}, "not the name of a time zone"),
    ],
)
def test_mistakes_are_refused_with_the_way_out(configure, settings, words):
    with pytest.raises(ConfigError, match=words):
        config_of(configure(**settings))


def test_a_zone_by_itself_is_warned_of(configure):
    assert "without expires_at" in "".join(warnings(config_of(configure(time_zone="Asia/Tokyo"))))
    assert not list(warnings(config_of(configure(**NIGHTLY))))
