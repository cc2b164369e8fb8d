"""Clients that ask for many parts of a file at once, as those that update an old copy do."""

import email

import pytest

from tests.disk.conftest import SLICE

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
