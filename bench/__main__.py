"""`make bench`. Prints the tables of docs/performance.md."""

import argparse
import os
import shutil
from pathlib import Path

import uvloop

from bench import (
    auth,
    compression,
    costs,
    edge,
    flood,
    large,
    memory,
    scenarios,
    throughput,
    traces,
)
from bench.rig import Rig

PARTS = {
    part.__name__: part
    for part in (
        *(
            throughput.hits,
            throughput.kinds,
            throughput.upkeep,
            throughput.clients,
            auth.auth,
            compression.compression,
            throughput.stores,
            throughput.passes,
            throughput.release,
        ),
        *(memory.entries, memory.leak, memory.summaries, memory.overflow, memory.eviction),
        *(scenarios.felt, scenarios.ahead, scenarios.expiry, scenarios.churn, scenarios.purges),
        *(edge.http2, edge.edge, large.disk, large.gib, flood.flood, costs.costs, traces.traces),
    )
}

parser = argparse.ArgumentParser(prog="bench")
parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
parser.add_argument("--rounds", type=int, default=11)
parser.add_argument("--seconds", type=int, default=2, help="of load in each round")
parser.add_argument("--chart", type=Path, help="where `hits` writes its SVG")
parser.add_argument("--speed", type=int, default=300, help="at which `traces` replays its logs")
parser.add_argument(
    "--trace",
    nargs=2,
    action="append",
    metavar=("FILE", "BUDGET"),
    help="another log for `traces`, and its spare refreshes in an hour",
)
options = parser.parse_args()
if unknown := set(options.parts) - set(PARTS):
    parser.error(f"there is no part {unknown.pop()}")
for program in (
    "wrk",
    "h2load",
    "haproxy",
    "nginx",
    "varnishd",
    "memcached",
    "redis-server",
    "taskset",
    "faketime",
):
    if not shutil.which(program, path=os.environ["PATH"] + ":/usr/sbin"):
        parser.error(f"{program} is not installed")

for name in options.parts or PARTS:
    print(f"\n## {name}", flush=True)
    with Rig() as rig:
        uvloop.run(PARTS[name](rig, options))
