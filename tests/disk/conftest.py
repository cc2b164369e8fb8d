import random
import re

import pytest

from swrproxy import limits

SLICE = 64 * 1024


class Object:
    """A large answer, and an origin's ways of sending it."""

    def __init__(self, origin):
        self.sent, self.has_ranges, self.has_length, self.shift = 0, True, True, 0
        self.headers = {"Accept-Ranges": "bytes", "Cache-Tag": "big"}
        self.change()
        origin.script(self.answer)

    def change(self, size=20 * SLICE + 123):
        self.version = getattr(self, "version", 0) + 1
        self.body = random.Random(self.version).randbytes(size)
        self.headers["ETag"] = f'"{self.version}"'

    def as_a_report(self, has_length=True):
        self.has_ranges, self.has_length, self.headers = False, has_length, {"Cache-Tag": "big"}

    async def answer(self, exchange):
        asked, body, etag = exchange.headers, self.body, self.headers.get("ETag", "none")
        wanted = re.fullmatch(r"bytes=(\d+)-(\d*)", asked.get("Range", ""))
        if asked.get("If-None-Match") == etag:
            return exchange.reply(status=304, headers=self.headers)
        if wanted and self.has_ranges and asked.get("If-Range", etag) == etag:
            start, end = int(wanted[1]) + self.shift, min(int(wanted[2] or 2**40) + 1, len(body))
            self.sent += end - start
            said = f"bytes {start}-{end - 1}/{len(body)}"
            return exchange.reply(body[start:end], 206, self.headers, content_range=said)
        self.sent += len(body)
        if self.has_length:
            return exchange.reply(body, headers=self.headers)
        exchange.head(headers=self.headers, transfer_encoding="chunked")
        for start in (*range(0, len(body), 50_000), len(body)):
            await exchange.chunk(body[start : start + 50_000])


@pytest.fixture
def big(origin):
    return Object(origin)


@pytest.fixture
def with_disk(start, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "SLICE", SLICE)

    def with_disk(folder="disk", store=None, **settings):
        kept = {"disk": tmp_path / folder, "disk_size": "32MiB"} | (store or {})
        return start(store=kept, **{"max_object_size": "100KB"} | settings)

    return with_disk


@pytest.fixture
def slices(tmp_path):
    def slices(folder="disk"):
        found = (tmp_path / folder).glob("*/slices/*/*-*[0-9]")
        return sorted(found, key=lambda path: int(path.name.partition("-")[2]))

    return slices
