"""Hits over HTTP/2, and over HTTP/1.1 with the edge's other features on."""

import re
import subprocess
from argparse import Namespace
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import product

from bench.browsers import CHROME, browse, speaking_http2
from bench.origin import KINDS, body
from bench.rig import BROWSER, LOAD_CORE, Rig, Run, Server, paths
from bench.throughput import Case, compare, measure
from tests.harness.http2 import Client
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


@dataclass
class Http2Case(Case):
    streams: int = 1  # under way on each connection
    is_from_browsers: bool = False

    async def check(self) -> list[str]:
        client, said = await Client.open(self.server.port, ssl=speaking_http2(self.server)), []
        with closing(client):
            for path in paths(self.kind):
                answer = await client.ask(path, headers=CHROME.items())
                assert (answer.status, answer.body) == (200, body(path)), answer.head
                said.append(answer.headers.get("Cache-Status", ""))
        return said

    def load(self, number: int, seconds: int) -> Run:
        load = browse if self.is_from_browsers else h2load
        return load(self.server, self.kind, seconds, self.streams)


def h2load(server: Server, kind: str, seconds: int, streams: int) -> Run:
    site = f"http{'s' * bool(server.tls)}://127.0.0.1:{server.port}"
    sent = {":authority": "site.test"} | {n: v for n, v in BROWSER.items() if n != "Connection"}
    done = 50_000 * seconds  # given a time in place of a number, h2load can miss its end
    command = ["h2load", "-c64", f"-m{streams}", f"-n{done}", "-B", site]
    command += [*(f"-H{name}: {value}" for name, value in sent.items()), *paths(kind)]
    cpu = server.cpu_seconds()
    output = subprocess.check_output(command, text=True)
    assert f" {done} succeeded, 0 failed, 0 errored" in output, output
    assert "protocol: h2" in output and "0 3xx, 0 4xx, 0 5xx" in output, output
    assert int(re.search(r"\((\d+)\) data", output)[1]) >= KINDS[kind][0] * done, output
    rate = float(re.search(r"([\d.]+) req/s", output)[1])
    return Run(rate, 0, (server.cpu_seconds() - cpu) / done * 1e6)


async def http2(rig: Rig, options: Namespace) -> None:
    secure, cases = rig.nginx(tls=True, listen="http2"), {}
    works = {
        "plain": (rig.swrproxy(server={"http2": True}), rig.nginx(listen="http2")),
        "TLS": (rig.swrproxy(tls=True, server={"http2": True}), secure),
        "browsers": (rig.swrproxy(tls=True, server={"http2": True}, preset="site"), secure),
    }
    for (work, servers), streams in product(works.items(), (1, 10)):
        is_from_browsers = work == "browsers"
        kind = "image" if is_from_browsers else "small"  # the preset would compress a page
        for name, server in zip(("swrproxy", "nginx"), servers, strict=True):
            case = Http2Case(server, kind, streams=streams, is_from_browsers=is_from_browsers)
            cases[f"{name}, {work}, {streams} at a time"] = case
    await measure(rig, cases, options)
    ours = [name for name in cases if name.startswith("swrproxy")]
    compare(cases, *((name, name.replace("swrproxy", "nginx"), 1.0) for name in ours))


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
