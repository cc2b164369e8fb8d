"""Real memcached and Redis servers, started on free loopback ports."""

import os
import random
import shutil
import signal
import socket
import ssl
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import pytest
import trustme


def need(program):
    """The program's path. Without it a test is skipped, but in CI it fails."""
    path = shutil.which(program, path=os.environ.get("PATH", "") + ":/usr/sbin")
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is not installed")
    return path


_ports = random.Random()


def free_port():
    """A port outside the range that connections draw theirs from, so it can be bound again."""
    while True:
        with (
            suppress(OSError),
            socket.create_server(("127.0.0.1", _ports.randrange(10000, 32000))) as probe,
        ):
            return probe.getsockname()[1]


def wait_for_port(port, process):
    deadline = time.monotonic() + 30
    while process.poll() is None and time.monotonic() < deadline:
        with suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
            return
        time.sleep(0.01)
    raise RuntimeError(f"{process.args[0]} did not start")


def freeze(process):
    """Returns once it has stopped, which a busy machine may take a while to see to."""
    process.send_signal(signal.SIGSTOP)
    os.waitpid(process.pid, os.WUNTRACED)


class Server:
    def __init__(self, command, port, url, **options):
        self._options = {"stdout": subprocess.DEVNULL} | options
        self.command, self.port, self.url = [str(part) for part in command], port, url
        self.start()

    def start(self):
        self.process = subprocess.Popen(self.command, **self._options)
        wait_for_port(self.port, self.process)

    def stop(self):
        if self.process.poll() is None:
            with suppress(OSError):  # workers would outlive it, and nginx would replace them
                self.process.send_signal(signal.SIGSTOP)
                pid = self.process.pid
                for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
                    os.kill(int(child), signal.SIGKILL)
        self.process.kill()
        self.process.wait()

    def freeze(self):
        freeze(self.process)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def say(self, command, end=b"END\r\n"):
        with socket.create_connection(("127.0.0.1", self.port), 5) as connection:
            connection.sendall(command.encode() + b"\r\n")
            answer = b""
            while not answer.endswith(end):
                piece = connection.recv(65536)
                assert piece, answer
                answer += piece
        return answer.decode()


def memcached(*options):
    port = free_port()
    user = ("-u", "root") if os.geteuid() == 0 else ()
    command = (
        need("memcached"),
        "-l",
        "127.0.0.1",
        "-p",
        port,
        "-t",
        1,
        "-m",
        256,
        *user,
        *options,
    )
    return Server(command, port, f"memcached://127.0.0.1:{port}")


def redis(folder, *options):
    port = free_port()
    command = (
        need("redis-server"),
        "--bind",
        "127.0.0.1",
        "--port",
        port,
        "--dir",
        folder,
        "--save",
        "",
    )
    options = [str(option).replace("PORT", str(port)) for option in options]
    return Server((*command, *options), port, f"redis://127.0.0.1:{port}")


def certificate(folder, name="127.0.0.1"):
    """One file with a key, its certificate and that one's authority."""
    authority, path = trustme.CA(), folder / f"{name}.pem"
    authority.issue_cert(name).private_key_and_cert_chain_pem.write_to_path(path)
    authority.cert_pem.write_to_path(path, append=True)
    return path


def trusting(pem):
    return ssl.create_default_context(cafile=pem)


def nginx(folder, servers):
    """`servers` is what stands in the http block. PORT in it is the port that it must listen on."""
    port, user = free_port(), "user root;" if os.geteuid() == 0 else ""
    kinds = ("proxy", "client_body", "fastcgi", "uwsgi", "scgi")
    places = "".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)
    (config := folder / f"nginx{port}.conf").write_text(
        f"daemon off; {user} pid {folder}/nginx{port}.pid; error_log stderr crit; events {{}}"
        f"http {{ access_log off; {places} {servers.replace('PORT', str(port))} }}"
    )
    return Server((need("nginx"), "-e", "stderr", "-c", config), port, f"http://127.0.0.1:{port}")


def haproxy(folder, backend, bind=""):
    """`backend` is the lines of its one proxy. `bind` is the options of that one's listener."""
    port = free_port()
    (config := folder / f"haproxy{port}.cfg").write_text(
        f"global\n nbthread 1\n maxconn 400\nlisten front\n bind 127.0.0.1:{port} {bind}\n"
        f" timeout client 60s\n timeout server 60s\n timeout connect 9s\n {backend}\n"
    )
    return Server((need("haproxy"), "-db", "-q", "-f", config), port, f"http://127.0.0.1:{port}")


def tinyproxy(folder, *lines):
    port = free_port()
    (config := folder / f"tinyproxy{port}.conf").write_text(
        "\n".join((f"Port {port}", "Listen 127.0.0.1", "Timeout 60", "MaxClients 20", *lines, ""))
    )
    return Server((need("tinyproxy"), "-d", "-c", config), port, f"http://127.0.0.1:{port}")


class Cluster:
    def __init__(self, folder):
        self.nodes, buses = [], [free_port() for _ in range(3)]
        for number, bus in enumerate(buses):
            options = ("--cluster-enabled", "yes", "--cluster-config-file", "PORT.conf")
            self.nodes.append(node := redis(folder, *options, "--cluster-port", bus))
            node.say(
                f"CLUSTER ADDSLOTSRANGE {number * 5462} {min(number * 5462 + 5461, 16383)}", b"\r\n"
            )
            node.say(f"CLUSTER SET-CONFIG-EPOCH {number + 1}", b"\r\n")
            node.say(f"CLUSTER MEET 127.0.0.1 {self.nodes[0].port} {buses[0]}", b"\r\n")
        for node in self.nodes:
            _wait_until(lambda n=node: "cluster_state:ok" in n.say("CLUSTER INFO", b"\r\n\r\n"))
        self.url = "redis://" + ",".join(f"127.0.0.1:{node.port}" for node in self.nodes)

    def stop(self):
        for node in self.nodes:
            node.stop()


class Sentinels:
    """A primary, a replica and three sentinels. `stop` and `freeze` are done to the primary."""

    def __init__(self, folder, *options):
        quick = ("--repl-diskless-sync-delay", 0, "--dbfilename", "PORT.rdb", *options)
        self.primary = redis(folder, *quick)
        self.replica = redis(folder, *quick, "--replicaof", "127.0.0.1", self.primary.port)
        self.sentinels = []
        _wait_until(lambda: "master_link_status:up" in self.replica.say("INFO", b"\r\n\r\n"))
        for _ in range(3):
            (config := folder / f"sentinel{(port := free_port())}.conf").write_text(
                f"bind 127.0.0.1\nport {port}\ndir {folder}\n"
                f"sentinel monitor cache 127.0.0.1 {self.primary.port} 2\n"
                "sentinel down-after-milliseconds cache 1500\n"
                "sentinel failover-timeout cache 3000\n"
            )
            self.sentinels.append(Server((need("redis-server"), config, "--sentinel"), port, ""))
        for sentinel in self.sentinels:
            _wait_until(
                lambda s=sentinel: "slaves=1,sentinels=3" in s.say("INFO sentinel", b"\r\n\r\n")
            )
        listed = ",".join(f"127.0.0.1:{sentinel.port}" for sentinel in self.sentinels)
        self.url = f"redis+sentinel://{listed}/cache"

    @property
    def has_promoted(self):
        with suppress(ConnectionError, AssertionError):  # a promotion ends every connection
            return "role:master" in self.replica.say("INFO replication", b"\r\n\r\n")
        return False

    def stop(self):
        self.primary.stop()

    def start(self):
        """The old primary comes back, as the new one's replica."""
        _wait_until(lambda: self.has_promoted)
        self.primary, self.replica = self.replica, self.primary
        self.replica.command += ["--replicaof", "127.0.0.1", str(self.primary.port)]
        self.replica.command[self.replica.command.index("--replicaof") : -3] = []
        self.replica.start()

    def freeze(self):
        self.primary.freeze()

    def thaw(self):
        self.primary.thaw()
        if self.has_promoted:
            self.primary, self.replica = self.replica, self.primary

    def close(self):
        for server in (*self.sentinels, self.primary, self.replica):
            server.stop()


def _wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)
