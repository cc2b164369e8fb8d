"""Compressed hits beside nginx's, and other hits while a large body is being compressed."""

import asyncio
import signal
import time
from argparse import Namespace

from bench.rig import Rig, paths, table, verdict, visit
from bench.throughput import Case, compare, measure
from tests.harness.wire import Wire, ask, until

# Runs the proxy with a timer that should fire every millisecond. Its longest delay goes to a file.
WATCHED = """
import asyncio, pathlib, signal, time
from swrproxy.processes import runtime
def watch(last, longest):
    now = time.monotonic()
    if now - last > longest:
        pathlib.Path({path!r}).write_text(str(longest := now - last))
    asyncio.get_running_loop().call_later(0.001, watch, time.monotonic(), longest)
def settle_in(usual=runtime.settle_in):
    usual()
    loop = asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGUSR1, lambda: watch(time.monotonic(), 0))
runtime.settle_in = settle_in
import swrproxy.__main__
"""


async def compression(rig: Rig, options: Namespace) -> None:
    ours, nginx, cases = rig.swrproxy(compress=True), rig.nginx("gzip on;"), {}
    for name, server, coding in (
        ("swrproxy", ours, "br"),
        ("swrproxy", ours, "gzip"),
        ("nginx", nginx, "gzip"),
    ):
        case = cases[f"{name}, {coding}"] = Case(
            server, "json", 100, sent={"Accept-Encoding": coding}
        )
        await case.check()
        await asyncio.sleep(1.5)
        answers = [
            await ask(server.port, path, headers=case.headers) for path in paths("json", 100)
        ]
        assert {answer.headers["Content-Encoding"] for answer in answers} == {coding}
        case.size = min(len(answer.body) for answer in answers)
    await measure(rig, cases, options)
    compare(cases, *((name, "nginx, gzip", 5) for name in list(cases)[:2]))
    table(("100 KiB of JSON", "bytes"), *((name, f"{case.size:,}") for name, case in cases.items()))
    table(
        ("30 MB in", "took, s", "other hits meanwhile", "longest pause of the loop, ms (50)"),
        *[await _beside_large(rig, coding) for coding in ("br", "gzip")],
    )


async def _beside_large(rig: Rig, coding: str) -> tuple:
    pauses = rig.folder / f"pause-{coding}"
    server = rig.swrproxy(compress=True, launcher=("-c", WATCHED.format(path=str(pauses))))
    await visit(server, ["/report/1", "/image/1"], headers={}, wires=1)
    server.process.send_signal(signal.SIGUSR1)
    await until(pauses.exists)
    wire, began, hits = await Wire.open(server.port), time.monotonic(), 0
    while (
        "Content-Encoding"
        not in (await wire.ask("/report/1", "HEAD", accept_encoding=coding)).headers
    ):
        assert "hit" in (await wire.ask("/image/1")).cache and time.monotonic() < began + 60
        hits += 1
    took, pause = time.monotonic() - began, 1000 * float(pauses.read_text())
    wire.close()
    return coding, f"{took:.1f}", f"{hits:,}", f"{pause:.0f}, {verdict(pause <= 50)}"
