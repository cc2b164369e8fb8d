"""What eviction by cost saves, in a simulation over the real classes, beside release 0.3.0."""

import json
import os
import random
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from bench.replay import Requests
from bench.rig import Rig, table, verdict
from tests.harness import released

COUNT, URLS, CAPACITY = 20_000, 10_000, 8 * 2**20
COSTS = {0.005: 80, 0.1: 17, 2.0: 3}  # seconds, and the share of URLs that take so long


def loads() -> Iterator[tuple[str, bool, Requests]]:
    """Each one's name, whether it is even, and its requests. A fetch's time varies by 30%."""
    chance = random.Random(1)
    zipf = chance.choices(range(URLS), [rank**-0.9 for rank in range(1, URLS + 1)], k=COUNT)
    sizes = [1000 + int(min(chance.lognormvariate(9, 1.2), 500_000)) for _ in range(URLS)]
    costs = chance.choices(list(COSTS), list(COSTS.values()), k=URLS)
    moving = [key + number * 4 // COUNT * URLS for number, key in enumerate(zipf)]
    crawled = [chance.choice((key, URLS + number)) for number, key in enumerate(zipf)]

    def mixed(keys: list[int]) -> Requests:
        return [(k, sizes[k % URLS], costs[k % URLS] * chance.lognormvariate(0, 0.3)) for k in keys]

    def even(keys: list[int]) -> Requests:
        return [(key, 16_000, 0.05 * chance.lognormvariate(0, 0.3)) for key in keys]

    yield "mixed", False, mixed(zipf)
    yield "mixed; all pages change three times", False, mixed(moving)
    yield "even", True, even(zipf)
    yield "even; all pages change three times", True, even(moving)
    yield "even; half is a crawl", True, even(crawled)


def replay(requests: Requests, environment: dict[str, str]) -> dict[str, list[int]]:
    with tempfile.TemporaryDirectory() as home:
        command = (sys.executable, "-P", Path(__file__).with_name("replay.py"), str(CAPACITY), home)
        asked, environment = json.dumps(requests).encode(), os.environ | environment
        environment["PYTHONHASHSEED"] = "0"
        return json.loads(subprocess.check_output(command, input=asked, env=environment))


async def costs(_: Rig, __: Namespace) -> None:
    """The cache holds a twentieth of the URLs, whose popularity follows Zipf's law."""
    rows = []
    for name, is_even, requests in loads():
        old, new = replay(requests, released.install("0.3.0")), replay(requests, {})
        for place in new:
            both = old[place], new[place]
            hits = [100 * sum(each) / COUNT for each in both]
            waits = [
                sum(cost for (*_, cost), hit in zip(requests, each, strict=True) if not hit)
                for each in both
            ]
            is_met = hits[1] >= hits[0] - 1 if is_even else waits[1] < waits[0]
            figures = (*(f"{each:.1f}%" for each in hits), *(f"{each:,.0f}" for each in waits))
            rows.append((name, place, *figures, f"{1 - waits[1] / waits[0]:.0%}", verdict(is_met)))
    headings = ("hits in 0.3.0", "now", "seconds waited in 0.3.0", "now", "saved", "target")
    table(("load", "in", *headings), *rows)
