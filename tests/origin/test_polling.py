"""`poll`: an origin that answers 202 itself."""

import pytest

from swrproxy.origin import polling

ACCEPTED = {"status": 202, "retry_after": 0}


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(polling, "_SHORTEST_PAUSE", 0.001)


def in_turn(origin, *answers):
    """The last one is repeated."""
    before = origin.count
    origin.script(lambda e: e.reply(**answers[min(e.number - before, len(answers)) - 1]))


def asked(origin):
    return [f"{each.method} {each.target}" for each in origin.requests]


async def test_post_is_sent_once_and_all_its_clients_get_the_result(start, origin):
    proxy = await start(
        origin=f"{origin.url}/v1",
        routes=[{"path": "/api", "strip_prefix": True}],
        poll=True,
        post="cache",
    )
    in_turn(
        origin,
        ACCEPTED | {"location": "jobs/7"},
        ACCEPTED,
        {"status": 503, "retry_after": 0, "location": "/elsewhere"},
        {"status": 303, "location": f"{origin.url}/v1/results/7"},
        {"body": "42"},
    )
    options = {"method": "POST", "body": b"{}", "content_type": "application/json"}
    answers = await proxy.burst(5, "/api/report", **options)
    assert {(each.status, each.text) for each in answers} == {(200, "42")}
    assert asked(origin) == ["POST /v1/report", *["GET /v1/jobs/7"] * 3, "GET /v1/results/7"]
    assert not origin.last.body and "Content-Type" not in origin.last.headers
    await proxy.settle()
    assert (await proxy.get("/api/report", **options)).cache.startswith("hit")


@pytest.mark.parametrize(
    ("location", "target"),
    [
        ({}, "/a?b"),
        ({"location": "http://other.invalid/jobs/1"}, "/a?b"),
        ({"location": "http://[bad"}, "/a?b"),
        ({"location": "https://site.test/jobs/1"}, "/jobs/1"),
    ],
)
async def test_only_the_origin_is_asked_again(start, origin, location, target):
    proxy = await start(poll=True)
    in_turn(origin, ACCEPTED | location, {})
    assert (await proxy.get("/a?b")).text == "answer 2"
    assert origin.targets == ["/a?b", target]


async def test_202_with_nowhere_to_ask_and_foreign_result_go_to_the_client(start, origin):
    proxy = await start(poll=True)
    in_turn(origin, ACCEPTED, ACCEPTED, {"status": 303, "location": "http://other.invalid/r"})
    assert (await proxy.get("/", "POST", body=b"a")).status == 202
    assert (await proxy.get()).headers["Location"] == "http://other.invalid/r"
    assert asked(origin) == ["POST /", "GET /", "GET /"]


async def test_post_goes_to_no_second_server_and_its_job_is_polled_where_it_runs(
    start, origin, origins
):
    spare = await origins()
    proxy = await start(origin=[origin.url, spare.url], poll=True, post="cache")
    origin.answers(status=503)
    assert ((await proxy.get("/", "POST", body=b"a")).status, spare.count) == (503, 0)
    in_turn(spare, ACCEPTED | {"location": "/job"}, {})
    assert ((await proxy.get()).status, spare.targets) == (200, ["/", "/job"])


@pytest.mark.parametrize(
    ("answers", "status"),
    [
        ([ACCEPTED], 504),
        ([ACCEPTED | {"retry_after": 9999}], 504),
        ([ACCEPTED, {"status": 429, "retry_after": 9999}], 429),
        ([ACCEPTED, {"status": 303, "location": "/again"}], 502),
        ([ACCEPTED, {"status": 500}], 500),
    ],
)
async def test_job_with_no_result_is_a_failure_that_keeps_the_copy(
    start, origin, clock, answers, status
):
    proxy = await start(
        poll=True,
        stale_while_revalidate=0,
        origin_timeout="10s" if answers != [ACCEPTED] else "400ms",
    )
    await proxy.fill()
    clock.advance(61)
    in_turn(origin, *answers)
    assert (await proxy.fill()).text == "answer 1"
    in_turn(origin, *answers)
    assert (await proxy.get("/new")).status == status


async def test_validators_of_the_old_result_are_not_sent_to_a_new_job(start, origin, clock):
    proxy = await start(poll=True, stale_while_revalidate=0)
    for job in ("/jobs/1", "/jobs/2"):
        in_turn(origin, ACCEPTED | {"location": job}, {"body": job, "etag": '"1"'})
        assert (await proxy.fill()).text == job and "If-None-Match" not in origin.last.headers
        clock.advance(61)


@pytest.mark.parametrize("limit", [{"cache_control": "private"}, {"vary": "X-Tenant-Name"}])
async def test_result_is_no_more_public_than_its_202(start, origin, limit):
    proxy = await start(poll=True, harmless_headers=["X-Tenant-Name"])
    for name in ("ann", "bob"):
        in_turn(origin, ACCEPTED | {"location": "/job"} | limit, {"body": name})
        assert (await proxy.fill(x_tenant_name=name)).text == name


async def test_polls_count_for_the_quota_and_hold_no_slot_between_them(start, origin):
    proxy = await start(poll=True, max_rate="5/d", max_concurrency=1)
    origin.script(lambda e: e.reply(status=202, retry_after=60) if e.number == 1 else e.reply())
    proxy.begin("/slow")
    await origin.has(1)
    assert (await proxy.get("/quick")).status == 200
    in_turn(origin, ACCEPTED)
    assert (await proxy.get("/endless")).cache.endswith("origin-rate") and origin.count == 5
