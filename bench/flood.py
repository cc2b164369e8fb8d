"""Ordinary requests beside a flood of connections that ask for nothing, or never read."""

import asyncio
import resource
from argparse import Namespace
from contextlib import suppress

from bench.rig import Rig, Server, table, verdict
from bench.scenarios import percentiles, steady
from tests.harness.nodes import limited
from tests.harness.wire import Wire, request_bytes

IDLE, READERS = 10_000, 100
_HEAD = b"GET /small/1 HTTP/1.1\r\nHost: site.test\r\nX-Drip: "
_UPLOAD = b"POST /pass/1 HTTP/1.1\r\nHost: site.test\r\nContent-Length: 16000\r\n\r\n"
_STARTS = (b"", _HEAD, _HEAD + b"x" * 60_000, _UPLOAD + b"x" * 15_000)


async def flood(rig: Rig, _: Namespace) -> None:
    """10,000 idle or dripping connections and 100 readers that never read, within 1 GiB."""
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    cap = limited(resource.RLIMIT_DATA, 2**30)
    plain = await _beside_flood(rig.swrproxy(launcher=("-c", f"{cap}; import swrproxy.__main__")))

    # TLS buffers are mostly reserved and never touched, so RLIMIT_DATA would count far too much.
    secure = await _beside_flood(rig.swrproxy(tls=True))

    headings = ("connections held", "ordinary requests, all served", "p50, ms", "p99", "longest")
    table(("listener", *headings, "peak resident"), ("plain", *plain), ("TLS", *secure))


async def _beside_flood(server: Server) -> tuple:
    wires = []
    for number in range(IDLE + READERS):
        never_shakes_hands = number < IDLE and number % 8 == 0
        wire = await Wire.open(server.port, ssl=None if never_shakes_hands else server.tls)
        wire.send(_STARTS[number % 4] if number < IDLE else request_bytes(f"/huge/{number}"))
        wire.writer.transport.pause_reading()
        wires.append(wire)

    async def drip() -> None:
        for _ in range(6):
            for number, wire in enumerate(wires[:IDLE]):
                if number % 4 and not wire.writer.is_closing():
                    with suppress(OSError):
                        wire.send(b"x")
                await asyncio.sleep(0.01 if number % 100 == 0 else 0)

    targets = [f"/{kind}/{number}" for number in range(200) for kind in ("small", "large", "pass")]
    await asyncio.sleep(5)  # the origin, on this core, makes 2 GB for the readers
    held = (await server.stats())["connections"]
    answers, _ = await asyncio.gather(steady(server, targets, 100, 8), drip())
    peak = server.status("VmHWM") / 1024
    for wire in wires:
        wire.close()
    return (
        f"{held:,}",
        len(answers),
        *percentiles(answers),
        f"{peak:.0f} MiB, {verdict(peak < 1024)}",
    )
