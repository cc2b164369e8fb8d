"""Hits over HTTP/2, and over HTTP/1.1 with the edge's other features on."""

import re
import subprocess
from argparse import Namespace
from dataclasses import replace

from bench.rig import BROWSER, LOAD_CORE, Rig, Run, Server, median, paths, table
from bench.throughput import Case, compare, measure
from tests.harness.servers import free_port

HAPROXY = """defaults
 mode tcp
 timeout client 60s
 timeout server 60s
 timeout connect 9s
listen front
 bind 127.0.0.1:{port}
 server proxy 127.0.0.1:{behind} {option}
"""


def h2load(rig: Rig, server: Server, seconds: int) -> Run:
    urls = rig.folder / "urls"
    urls.write_text("".join(f"https://127.0.0.1:{server.port}{path}\n" for path in paths("small")))
    sent = {":authority": "site.test"} | {n: v for n, v in BROWSER.items() if n != "Connection"}
    command = ["h2load", "-c64", "-m10", f"-D{seconds}", "-i", urls]
    cpu = server.cpu_seconds()
    command += [f"-H{name}: {value}" for name, value in sent.items()]
    # On a slow machine h2load can miss its own end, and then goes on for ever.
    output = subprocess.check_output(command, text=True, timeout=seconds + 20)
    done = int(re.search(r"(\d+) succeeded, 0 failed, 0 errored", output)[1])
    assert "protocol: h2" in output and "0 3xx, 0 4xx, 0 5xx" in output, output
    assert int(re.search(r"\((\d+)\) data", output)[1]) >= 1024 * done, output
    return Run(done / seconds, 0, (server.cpu_seconds() - cpu) / done * 1e6)


async def http2(rig: Rig, options: Namespace) -> None:
    servers = {
        "swrproxy": rig.swrproxy_with_tls(http2=True),
        "nginx": rig.nginx(tls=True, listen="http2"),
    }
    cases = {name: Case(server, "small") for name, server in servers.items()}
    for case in cases.values():
        await case.check()
    before = await rig.origin_count()
    for _ in range(options.rounds):
        for case in cases.values():
            case.runs.append(h2load(rig, case.server, options.seconds))
    assert await rig.origin_count() == before
    runs = {name: median(case.runs) for name, case in cases.items()}
    rows = ((name, f"{run.rate:,.0f}", f"{run.cpu:.1f}") for name, run in runs.items())
    table(("server", "requests/s", "CPU, µs a request"), *rows)
    compare(cases, ("swrproxy", "nginx", 0.6))


def behind_haproxy(rig: Rig, server: Server, option: str) -> Server:
    port, config = free_port(), rig.folder / f"haproxy{server.port}"
    config.write_text(HAPROXY.format(port=port, behind=server.port, option=option))
    rig.start(port, "haproxy", "-f", config, core=LOAD_CORE)
    return replace(server, port=port)


async def edge(rig: Rig, options: Namespace) -> None:
    plain = rig.swrproxy()
    told = rig.swrproxy(server={"proxy_protocol": True, "trusted_proxies": ["127.0.0.1"]})
    cases = {
        "plain": Case(plain, "small"),
        "rates": Case(rig.swrproxy(max_rate="5000/s", max_client_rate="5000/s"), "small"),
        "behind HAProxy": Case(behind_haproxy(rig, plain, ""), "small"),
        "proxy_protocol": Case(behind_haproxy(rig, told, "send-proxy-v2"), "small"),
    }
    await measure(rig, cases, options)
    compare(cases, ("rates", "plain", 0.9), ("proxy_protocol", "behind HAProxy", 0.9))
