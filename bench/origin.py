"""The origin of every measurement: `/KIND/N`, `/count` for what it has been asked, and
`/check`, which lets everybody in.

A body repeats its own path, so any client can check it.
"""

import asyncio
import json
import random
import sys
from collections import Counter
from functools import cache

import uvloop

HOUR = "Cache-Control: max-age=3600\r\n"
JSON = "Content-Type: application/json\r\n"
# Size, headers and delay. A delay that is a pair is for the first request and for later ones.
KINDS = {
    "small": (1024, HOUR, 0),
    "large": (102400, HOUR, 0),
    "image": (1024, HOUR + "Content-Type: image/png\r\n", 0),
    "json": (102400, HOUR + JSON, 0),
    "report": (30_000_000, HOUR + JSON, 0),
    "tiny": (100, HOUR, 0),
    "medium": (10240, HOUR, 0),
    "huge": (20_000_000, HOUR, 0),
    "vary": (1024, HOUR + "Vary: Accept-Encoding\r\n", 0),
    "stale": (1024, "Cache-Control: max-age=1, stale-while-revalidate=3600\r\n", (0, 3600)),
    "pass": (1024, "Cache-Control: no-store\r\n", 0),
    "felt": (1024, "Cache-Control: max-age=5, stale-while-revalidate=600\r\n", 2),
    "ahead": (1024, "", 3),
    "mass": (1024, "", (0, 0.01)),
    "churn": (1024, "Cache-Control: max-age=1, stale-while-revalidate=3600\r\n", 0),
}


@cache
def records(size: int) -> bytes:
    """Like an API's JSON, so that it is as hard to compress."""
    chance, rows = random.Random(1), []
    words = [f"{chance.getrandbits(24):x}" for _ in range(500)]
    for number in range(size // 70):
        name, price = " ".join(chance.choices(words, k=3)), chance.randrange(10**5) / 100
        rows.append({"id": number, "name": name, "price": price, "in_stock": price > 200})
    return json.dumps(rows).encode()


def body(path: str) -> bytes:
    size, headers, _ = KINDS[path.split("/")[1]]
    if JSON in headers:
        return (path.encode() + records(size))[:size]
    return (path.encode() * (size // len(path) + 1))[:size]


class Origin(asyncio.Protocol):
    counts: Counter[str] = Counter()  # noqa: RUF012
    seen: set[str] = set()  # noqa: RUF012

    def connection_made(self, transport) -> None:
        self.transport, self.buffer = transport, b""

    def data_received(self, data: bytes) -> None:
        *heads, self.buffer = (self.buffer + data).split(b"\r\n\r\n")
        for head in heads:
            path = head.split(b" ", 2)[1].decode()
            if path == "/count":
                self.send("", json.dumps(self.counts).encode())
                continue
            if path == "/check":
                self.send("X-Tenant: a\r\n", b"")
                continue
            _, headers, delay = KINDS[path.split("/")[1]]
            if isinstance(delay, tuple):
                delay = delay[path in self.seen]
                self.seen.add(path)
            self.counts.update(("requests", "in flight"))
            self.counts["most"] = max(self.counts["most"], self.counts["in flight"])
            if delay:
                asyncio.get_running_loop().call_later(delay, self.answer, path, headers)
            else:
                self.answer(path, headers)

    def answer(self, path: str, headers: str) -> None:
        self.counts["in flight"] -= 1
        kind = "" if "Content-Type" in headers else "Content-Type: text/html\r\n"
        self.send(headers + kind + 'ETag: "v1"\r\n', body(path))

    def send(self, headers: str, content: bytes) -> None:
        if not self.transport.is_closing():
            head = f"HTTP/1.1 200 OK\r\n{headers}Content-Length: {len(content)}\r\n\r\n"
            self.transport.write(head.encode() + content)


async def main(port: int) -> None:
    await asyncio.get_running_loop().create_server(Origin, "127.0.0.1", port, backlog=4096)
    await asyncio.Event().wait()


if __name__ == "__main__":
    uvloop.run(main(int(sys.argv[1])))
