"""Who waited and how old the copies were, in /stats and its command."""

import pytest

from swrproxy.entries.ghosts import WaitCause
from swrproxy.front.lanes.ready import IS_BUILT
from swrproxy.insight.waits import CAUSES


def test_every_cause_has_its_words():
    assert set(CAUSES) == set(WaitCause)


@pytest.mark.parametrize("lane", ["python", *["compiled"] * IS_BUILT])
async def test_mean_age_is_over_fresh_and_stale_hits_in_each_lane(start, origin, clock, lane):
    proxy = await start(lane=lane)
    await proxy.fill()
    assert (await proxy.stats())["total"]["mean_age"] is None
    wire, ages = await proxy.connect(), []
    origin.hold()
    for step in (10, 20, 80):
        clock.advance(step)
        ages += [int((await wire.ask()).headers["age"]) for _ in range(3)]
        await proxy.app.take_counts()
    origin.release()
    total = (await proxy.stats())["total"]
    assert total["mean_age"] == pytest.approx(sum(ages) / 9, abs=1) and max(ages) >= 110
    assert (total["waited"], total["wait_ratio"]) == (1, 0.1)
    assert bool(await proxy.metric("lane_hits_total")) == (lane == "compiled")


async def test_stats_command_says_who_waited(proxy, clock):
    await proxy.fill()
    clock.advance(30)
    await proxy.burst(3)
    printed = (await proxy.command("stats")).stdout
    assert "Waited: 25.0% (1 first)" in printed and "Mean age of the copies served: 30" in printed
