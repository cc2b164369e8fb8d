"""`make conformance`: the public http-cache-tests suite, against a real process.

It fails unless the tests that fail are exactly those that docs/conformance.md lists.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from tests.harness.nodes import COMMAND
from tests.harness.servers import free_port, wait_for_port

HERE = Path(__file__).parent
DOCUMENT = HERE.parents[1] / "docs" / "conformance.md"


def run_suite(suite):
    origin_port, proxy_port = free_port(), free_port()
    with ExitStack() as stack:

        def start(port, *command, **options):
            process = stack.enter_context(
                subprocess.Popen(command, stdout=subprocess.DEVNULL, **options)
            )
            stack.callback(process.terminate)
            wait_for_port(port, process)

        settings = {
            "npm_config_protocol": "http",
            "npm_config_port": str(origin_port),
            "npm_config_pidfile": stack.enter_context(tempfile.TemporaryDirectory()) + "/pid",
        }
        start(
            origin_port,
            "node",
            "-r",
            HERE / "loopback.cjs",
            "server/server.mjs",
            cwd=suite,
            env=os.environ | settings,
        )
        flags = f"--origin http://127.0.0.1:{origin_port} --listen {proxy_port} --admin-listen off"
        times = "--ttl 0 --stale-while-revalidate 0"
        start(
            proxy_port, *COMMAND, "serve", *flags.split(), *times.split(), stderr=subprocess.DEVNULL
        )
        client = ("node", HERE / "client.mjs", suite, f"http://127.0.0.1:{proxy_port}")
        return {
            test["id"]: test for test in json.loads(subprocess.check_output(client, timeout=300))
        }


def main():
    tests = run_suite(Path(sys.argv[1]).absolute())

    def passes(name):
        return tests[name]["result"] is True and all(map(passes, tests[name]["needs"]))

    failing, document = set(), DOCUMENT.read_text()
    for kind in ("required", "optimal"):
        counted = [
            n for n, test in tests.items() if test["kind"] == kind and test["group"] != "age-parse"
        ]
        failing.update(failed := [name for name in counted if not passes(name)])
        print(f"{kind}: {len(counted) - len(failed)} of {len(counted)} pass")
    listed = set(re.findall(r"`([^`]+)`", " ".join(re.findall(r"(?m)^\| (`.*?) \|", document))))
    for name in sorted(failing - listed):
        print(f"REGRESSION {name}: {tests[name]['result']}")
    for name in sorted(listed - failing):
        print(f"{name} does not fail: take it out of {DOCUMENT.name}")
    return failing != listed


sys.exit(main())
