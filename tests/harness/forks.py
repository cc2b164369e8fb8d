"""Starts `swrproxy` as a fork of a process that has already imported it.

Importing takes several times as long as most tests. A fork is a process like any other: a child of
the test's, with its own arguments, environment, folder and standard streams. A command with
anything before `-m swrproxy`, such as a `launcher`'s prelude, is started in the usual way.
"""

import atexit
import ctypes
import gc
import importlib
import json
import os
import runpy
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from functools import cache

COMMAND = (sys.executable, "-m", "swrproxy")
_IMPORTED = ("cli.main", "processes.single", "processes.supervisor", "disk.large")
_IMPORTED += ("stores.memcached", "stores.redis", "stores.sqlite")
_OPTIONS = {"stdin", "stdout", "stderr", "env", "cwd", "text"}
_SET_CHILD_SUBREAPER = 36
_starting = threading.Lock()


def popen(command, **options):
    may_fork = sys.platform == "linux" and command[:3] == COMMAND and set(options) <= _OPTIONS
    return (_Fork if may_fork else subprocess.Popen)(command, **options)


class _Fork(subprocess.Popen):
    def _execute_child(self, command, _, __, ___, ____, cwd, environment, *rest):
        pipes = rest[3:9]  # both ends for each standard stream, or -1
        streams = [own if end == -1 else end for own, end in enumerate((pipes[0], *pipes[3::2]))]
        environment = {k: str(v) for k, v in (environment or os.environ).items()}
        job = [[*map(str, command[3:])], environment, str(cwd or os.getcwd())]
        prctl = ctypes.CDLL(None).prctl
        with _starting:
            server = _server(
                *sorted(it for it in environment.items() if it[0].startswith("PYTHON"))
            )
            prctl(_SET_CHILD_SUBREAPER, 1)  # so that the fork, once orphaned, is ours to wait for
            try:
                socket.send_fds(server, [json.dumps(job).encode()], streams)
                self.pid = int(server.recv(32))
                server.recv(32)
            finally:
                prctl(_SET_CHILD_SUBREAPER, 0)
        self._child_created = True
        self._close_pipe_fds(*pipes)


@cache
def _server(*python_settings):
    """One for each release and each set of options for Python. It ends with its socket."""
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    environment = {k: v for k, v in os.environ.items() if not k.startswith("PYTHON")}
    with theirs:
        process = subprocess.Popen(
            (sys.executable, "-P", __file__),
            stdin=theirs,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=environment | dict(python_settings),
        )
    atexit.register(lambda: (ours.close(), process.wait()))
    return ours


def _serve():
    if not os.environ.get("PYTHONSAFEPATH"):
        sys.path.insert(0, os.getcwd())  # as -m does
    gc.disable()
    for name in _IMPORTED:
        with suppress(Exception):  # an earlier release lacks it, or the fork will say what is wrong
            importlib.import_module(f"swrproxy.{name}")
    gc.freeze()
    gc.enable()
    with socket.socket(fileno=os.dup(0)) as tests:
        while True:
            job, streams, *_ = socket.recv_fds(tests, 2**20, 3)
            if not job:
                os._exit(0)
            if not (parent := os.fork()):
                if not (pid := os.fork()):
                    break
                tests.send(b"%d" % pid)
                os._exit(0)
            os.waitpid(parent, 0)
            for stream in streams:
                os.close(stream)
            tests.send(b"orphaned")
    for own, stream in enumerate(streams):
        os.dup2(stream, own)
        os.close(stream)
    sys.argv[1:], environment, folder = json.loads(job)
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)
    runpy.run_module("swrproxy", run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    _serve()
