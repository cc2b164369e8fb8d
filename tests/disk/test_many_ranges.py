"""Clients that ask for many parts of a file at once, as those that update an old copy do."""

import asyncio
import email
import subprocess

import pytest

from tests.disk.conftest import SLICE
from tests.harness import servers

IN_MEMORY, ON_DISK = 90_000, 20 * SLICE


@pytest.mark.parametrize("size", [IN_MEMORY, ON_DISK])
@pytest.mark.parametrize("count", [20, 200])
async def test_many_ranges_in_one_request_are_all_sent(with_disk, big, size, count):
    big.change(size)
    proxy, starts = await with_disk(), range(0, size // count * count, size // count)
    wanted = "bytes=" + ",".join(f"{start}-{start + 99}" for start in starts)
    for _ in ("cold", "stored"):
        answer = await proxy.fill(range=wanted)
        assert answer.status == 206
        whole = email.message_from_bytes(answer.head.partition(b"\r\n")[2] + answer.body)
        assert [(p["Content-Range"], p.get_payload(decode=True)) for p in whole.get_payload()] == [
            (f"bytes {start}-{start + 99}/{size}", big.body[start : start + 100])
            for start in starts
        ]
    assert answer.cache.startswith("hit")


@pytest.mark.parametrize("size", [IN_MEMORY, ON_DISK])
async def test_zsync_updates_an_old_file(with_disk, big, tmp_path, size):
    def run(program, *arguments):
        command = (servers.need(program), *arguments)
        options = {"cwd": tmp_path, "env": {}, "timeout": 20, "check": True}
        return asyncio.to_thread(subprocess.run, command, **options)

    big.change(size)
    proxy, old = await with_disk(), bytearray(big.body)
    for place in range(0, size, size // 30):
        old[place] ^= 1
    (tmp_path / "new").write_bytes(big.body)
    (tmp_path / "old").write_bytes(old)
    await run("zsyncmake", "-b", "512", "-u", f"http://127.0.0.1:{proxy.port}/new", "new")
    await run("zsync", "-q", "-i", "old", "-o", "updated", "new.zsync")
    assert (tmp_path / "updated").read_bytes() == big.body
