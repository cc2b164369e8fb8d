"""The tutorial's commands run as they are written, and print what it shows."""

import asyncio
import os
import re
import shlex
import signal
import subprocess
from pathlib import Path

from tests.harness.forks import COMMAND, popen
from tests.harness.nodes import Process, run
from tests.harness.servers import free_port, need

PAGE = Path(__file__).parents[1] / "docs/tutorial.md"
# What differs from one reader to the next, and what may be printed in its place.
VARYING = {
    r"\.\.\.\n": r"(?:.*\n)*?",
    r"\d\d:\d\d:\d\d": r"\d\d:\d\d:\d\d",
    r"3\.\d+ s:": r"(?:[3-9]|\d\d)\.\d+ s:",  # it waited for the origin
    r"0\.\d+ s:": r"[01]\.\d+ s:",
    r"ttl=-\d\d": r"ttl=-?\d+",  # after the restart, which takes as long as the reader does
    r"ttl=-\d": r"ttl=-\d+",
    r"ttl=\d": r"ttl=\d",
}


def pattern_of(shown):
    pieces = re.split(f"({'|'.join(VARYING)})", shown)
    return "".join(
        next((new for old, new in VARYING.items() if re.fullmatch(old, piece)), re.escape(piece))
        for piece in pieces
    )


async def test_tutorial_prints_what_it_shows(nodes, tmp_path):
    """Only its ports are changed. It takes real time, since the reader sleeps and waits."""
    need("curl")
    origin_at, proxy_at, admin_at = (f"127.0.0.1:{free_port()}" for _ in range(3))
    text = PAGE.read_text("utf-8").partition("## Start a slow origin")[2]
    text = text.replace("127.0.0.1:9000", origin_at).replace("127.0.0.1:8080", proxy_at)
    environment = os.environ | {
        "SWRPROXY_LISTEN": proxy_at,
        "SWRPROXY_ADMIN_LISTEN": admin_at,
        "SWRPROXY_ADMIN": admin_at,
    }
    options = {"env": environment, "cwd": tmp_path}
    functions, printed, compared, origin, proxy = "", "", 0, None, None

    async def type_in(line):
        nonlocal functions, origin, proxy
        program, *words = shlex.split(line)
        if program.endswith("()"):
            functions += line + "\n"
        elif program != "swrproxy":
            script = ("sh", "-ec", functions + line)
            return await asyncio.to_thread(subprocess.check_output, script, text=True, **options)
        elif words[0] == "demo":
            origin = popen((*COMMAND, *words), stdout=subprocess.PIPE, text=True, **options)
            return await asyncio.to_thread(origin.stdout.readline)
        elif words[0] == "serve":
            if proxy:
                proxy.signal(signal.SIGINT)
                assert await proxy.exit_code() == 0
            proxy = await nodes(Process).start(None, *words, **options)
        else:
            done = await run(*words, **options)
            assert done.returncode == 0, done.stderr
            return done.stdout
        return ""

    try:
        for kind, block in re.findall(r"(?s)```(\w+)\n(.*?)```", text):
            if kind == "toml":
                (tmp_path / re.search(r"Save this as `(.*?)`", text)[1]).write_text(block)
            elif kind == "sh":
                printed = "".join([await type_in(line) for line in block.splitlines()])
            else:
                assert re.fullmatch(pattern_of(block), printed), f"{block}is not\n{printed}"
                compared += 1
    finally:
        if origin:
            origin.terminate()
            origin.communicate()
    assert compared == text.count("```text") > 5
