"""Slices that nothing leads to are removed, and a disk that others have filled is used again."""

import asyncio
import socket
from contextlib import suppress
from pathlib import Path

import pytest

from swrproxy import limits
from tests.disk.test_refreshes import cut_near_the_end
from tests.harness import servers
from tests.harness.nodes import COMMAND
from tests.harness.wire import CutError, request_bytes, until


@pytest.fixture
def only_left(slices, clock):
    """Waits, while seconds go by on the clock, until there are just these slices."""

    def is_so(kept):
        clock.advance(0.1)
        return set(slices()) == set(kept)

    return lambda kept: until(lambda: is_so(kept), 15)


async def test_purge_of_everything_frees_the_disk_after_a_restart_too(
    with_disk, big, slices, only_left
):
    proxy = await with_disk(ttl="1d")
    await proxy.fill("/before-the-restart")
    await proxy.stop()
    proxy = await with_disk(ttl="1d")
    await proxy.fill("/purged")
    purged = set(slices())
    await proxy.purge(all=True)
    await proxy.fill("/new")
    await only_left(set(slices()) - purged)
    assert (await proxy.get("/new")).cache.startswith("hit")


async def test_replaced_and_unfinished_copies_are_removed(
    with_disk, big, origin, slices, only_left
):
    big.as_a_report()
    proxy = await with_disk(ttl="1d")
    await proxy.fill()
    origin.script(cut_near_the_end(big))
    with suppress(CutError, ConnectionError):
        await proxy.get("/cut")
    await proxy.settle()
    useless = set(slices())
    origin.script(big.answer)
    await proxy.purge(tag="big")
    await proxy.fill()
    await only_left(set(slices()) - useless)
    assert (await proxy.get()).cache.startswith("hit")


async def test_expired_copy_stays_only_while_a_304_could_renew_it(
    with_disk, big, clock, slices, only_left
):
    proxy = await with_disk()
    await proxy.fill("/forgotten")
    await proxy.stop()
    forgotten, proxy = set(slices()), await with_disk()
    await proxy.fill()
    clock.advance(86400)
    await only_left(set(slices()) - forgotten)
    answer = await proxy.get()
    assert "fwd-status=304" in answer.cache and answer.body == big.body
    assert big.sent == 2 * len(big.body)


@pytest.mark.parametrize("is_first", [False, True])
async def test_download_outlives_the_purge_of_its_copy(
    with_disk, big, slices, only_left, monkeypatch, is_first
):
    monkeypatch.setattr(limits, "SLICE", 2**20)
    big.change(15_000_000)
    big.as_a_report()
    proxy, body = await with_disk(ttl="1d"), big.body
    if not is_first:
        await proxy.fill()
    slow = await proxy.connect()
    slow.writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
    slow.send(request_bytes())
    head = await slow.head()
    await proxy.settle()
    in_use = slices()
    big.change(200_000)
    await proxy.fill("/unread")
    await proxy.purge(all=True)
    await only_left(in_use)
    assert await slow.rest(head) == body
    await only_left([])


async def test_disk_that_something_else_has_filled_is_used_again(launch, big, tmp_path):
    """The proxy has a small file system of its own, which no other process has mounted."""
    (disk := tmp_path / "disk").mkdir()
    mount = ("sh", "-c", 'mount -t tmpfs -o size=64m tmpfs "$0" && exec "$@"', disk)
    popen = {"launcher": (servers.need("unshare"), "--map-root-user", "--mount", *mount, *COMMAND)}
    proxy = await launch(store={"disk": disk}, max_object_size="1MB", popen=popen)

    async def is_stored(target):
        return (await proxy.explain(target)).get("on_disk") == len(big.body)

    def fill_up():
        other = Path(f"/proc/{proxy.process.pid}/root{disk}/other")
        with suppress(OSError), other.open("wb", buffering=0) as file:
            while True:
                file.write(bytes(2**20))

    big.change(30_000_000)
    await proxy.get("/old")
    await until(lambda: is_stored("/old"))
    await asyncio.to_thread(fill_up)
    big.change(6_000_000)
    assert (await proxy.get("/new")).body == big.body
    await until(lambda: is_stored("/new"), 15)
