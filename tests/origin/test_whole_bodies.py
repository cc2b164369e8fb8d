"""A whole answer arrives whole, and a cut one never looks whole: on every way from an origin.

Each test runs all its cases at once, and names those that went wrong.
"""

import asyncio
import itertools
import random
import socket
import socketserver
import ssl
import struct
import threading
import time
from contextlib import suppress

import pytest

from tests.harness import long_after_first, servers
from tests.harness.nodes import Process
from tests.harness.wire import CutError, Wire, request_bytes, until

BODY = random.Random(1).randbytes(6_000_000)  # more than the kernel's buffers take
_CHUNKS = (BODY[at : at + 50_000] for at in range(0, len(BODY), 50_000))
IN_CHUNKS = b"".join(b"%x\r\n%b\r\n" % (len(chunk), chunk) for chunk in (*_CHUNKS, b""))
FRAMINGS = ("length", "chunked", "close")
WEBSOCKET = {"upgrade": "websocket", "connection": "Upgrade"}
SWITCH = b"HTTP/1.1 101 Switching\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\r\n"
on_every_way = pytest.mark.parametrize(
    "way", ["plain", *long_after_first("tls1.3", "tls1.2", "unix")]
)


@pytest.fixture
def pem(tmp_path):
    return servers.certificate(tmp_path)


class Blunt(socketserver.BaseRequestHandler):
    """Answers /USE/FRAMING/ENDING/…, and ends as C servers do: at once, with no wait for us."""

    def handle(self):
        line = self.request
        with suppress(OSError):
            if self.server.tls:
                line = self.server.tls.wrap_socket(line, server_side=True)
            with line, line.makefile("rb") as file:
                while head := b"".join(iter(lambda: file.readline().rstrip(), b"")):
                    if not self.answer(line, file, *head.split()[1].decode().split("/")[1:4]):
                        break

    def answer(self, line, file, use, framing, ending):
        if use in ("upload", "upwards"):
            line.sendall(SWITCH if use == "upwards" else b"")
            time.sleep(0.3)
            self.server.received.append(file.read(len(BODY) + (use == "upwards")))
            return False
        field, framed = {
            "length": (b"Content-Length: %d" % len(BODY), BODY),
            "chunked": (b"Transfer-Encoding: chunked", IN_CHUNKS),
            "close": (b"Connection: close", BODY),
        }[framing]
        head = SWITCH if use == "tunnel" else b"HTTP/1.1 200 OK\r\n%b\r\n\r\n" % field
        line.sendall(head + (framed[:-1000] if ending in ("reset", "dropped") else framed))
        if ending == "reset":
            line.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        elif ending == "closed" and self.server.tls:
            line.setblocking(False)
            with suppress(ssl.SSLWantReadError):
                while True:
                    with suppress(ssl.SSLWantWriteError):
                        line.unwrap()
                        break
                    time.sleep(0.01)
        return ending == "kept"


@pytest.fixture
def blunt(way, pem, tmp_path_factory):
    if way == "unix":
        path = tmp_path_factory.mktemp("s") / "s"
        server, url = socketserver.ThreadingUnixStreamServer(str(path), Blunt), f"unix://{path}"
    else:
        server = socketserver.ThreadingTCPServer(("127.0.0.1", 0), Blunt)
        url = f"http{'s' * (way != 'plain')}://127.0.0.1:{server.server_address[1]}"
    server.socket.listen(128)
    server.url, server.tls, server.received, server.daemon_threads = url, None, [], True
    if way.startswith("tls"):
        server.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        server.tls.load_cert_chain(pem)
        server.tls.maximum_version = getattr(ssl.TLSVersion, f"TLSv1_{way[-1]}")
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


def start_nginx(way, pem, folder, files):
    """A filter takes a file's length away, and so nginx marks its end in the other two ways."""
    listen, url = "listen 127.0.0.1:PORT;", None
    if way == "unix":
        listen, url = f"{listen} listen unix:{folder}/s;", f"unix://{folder}/s"
    elif way != "plain":
        listen = f"listen 127.0.0.1:PORT ssl; ssl_protocols TLSv{way[3:]};"
        listen += f"ssl_certificate {pem}; ssl_certificate_key {pem};"
    unsized = "addition_types *; add_after_body /nothing;"
    framings = {
        "length": "",
        "chunked": unsized,
        "close": unsized + "chunked_transfer_encoding off;",
    }
    endings = {"kept": "", "closed": "keepalive_timeout 0;"}
    places = "".join(
        f"location ~ ^/[a-z]+/{framing}/{ending}/[a-z]+/(.*) {{ alias {files}/$1; {one} {two} }}"
        for (framing, one), (ending, two) in itertools.product(framings.items(), endings.items())
    )
    server = servers.nginx(
        folder, f"server {{ {listen} {places} location / {{ return 200 ''; }} }}"
    )
    server.url = url or server.url.replace("http", "https" if way != "plain" else "http")
    return server


@pytest.fixture
def nginx(way, pem, tmp_path_factory):
    folder = tmp_path_factory.mktemp("n")
    (folder / "body").write_bytes(BODY)
    server = start_nginx(way, pem, folder, folder)
    server.files = folder
    yield server
    server.stop()


@pytest.fixture
def in_front_of(start, pem):
    routes = [{}, {"path": "/pass", "cache": False}]
    return lambda server: start(
        origin=server.url, origin_ca=pem, routes=routes, store={"memory": "1GiB"}
    )


async def fetch(proxy, target):
    """What came of it: "whole", "cut" or "wrong"; and whether it was a hit."""
    wire = await Wire.open(proxy.port)
    try:
        wire.send(request_bytes(target, **(WEBSOCKET if "tunnel" in target else {})))
        message = await wire.head()
        await asyncio.sleep(0.4 if "late" in target else 0)
        size, is_right = 0, True
        async for piece in wire.pieces(message):
            size, is_right = size + len(piece), is_right and BODY.startswith(piece, size)
    except (CutError, ConnectionError, asyncio.IncompleteReadError):
        return "cut", False
    finally:
        wire.close()
    state = "whole" if is_right and size == len(BODY) else "wrong"
    return "cut" if message.status == 502 else state, message.cache.startswith("hit")


async def faults(proxy, cases):
    async def fault(use, framing, ending, reader):
        target, is_whole = f"/{use}/{framing}/{ending}/{reader}/body", ending in ("kept", "closed")
        wanted = "whole" if is_whole else "cut"
        came = [await fetch(proxy, target)]
        if use == "fill":
            await proxy.settle()
            came.append(await fetch(proxy, target))
        return came != [(wanted, False), (wanted, is_whole)][: len(came)] and (target, came)

    found = await asyncio.gather(
        *(fault(*c, reader) for c in cases for reader in ("quick", "late"))
    )
    return list(filter(None, found))


@on_every_way
async def test_bodies_from_a_scripted_origin(in_front_of, blunt, way):
    endings = ("kept", "closed", "reset", "dropped")
    cases = {*itertools.product(("fill", "pass"), FRAMINGS, endings), ("tunnel", "close", "closed")}
    # Without TLS, nothing tells a dropped connection from a closed one; and Unix has no reset.
    unseen = {"plain": ["dropped"], "unix": ["dropped", "reset"]}.get(way, [])
    cases -= {(use, "close", ending) for use in ("fill", "pass") for ending in ("kept", *unseen)}
    assert await faults(await in_front_of(blunt), sorted(cases)) == []


@on_every_way
async def test_bodies_from_nginx(in_front_of, nginx):
    cases = itertools.product(("fill", "pass"), FRAMINGS, ("kept", "closed"))
    assert await faults(await in_front_of(nginx), cases) == []


@pytest.mark.parametrize("way", ["tls1.3"])
async def test_explain_says_that_a_body_without_close_notify_may_be_cut(in_front_of, blunt):
    proxy = await in_front_of(blunt)
    await fetch(proxy, target := "/fill/close/dropped/quick")
    await proxy.settle()
    assert "close_notify" in (await proxy.explain(target))["last_outcome"]["fault"]


@pytest.mark.long
@pytest.mark.parametrize("way", ["tls1.3"])
async def test_serve_gives_a_thousand_files_from_an_nginx_that_closes(nodes, nginx, pem):
    chance = random.Random(2)
    sizes = [int(2 ** chance.uniform(0, 21)) for _ in range(1000)]
    for number, size in enumerate(sizes):
        (nginx.files / str(number)).write_bytes(BODY[number : number + size])
    flags = ("--origin", nginx.url, "--listen", "127.0.0.1:0", "--admin-listen", "off")
    proxy = await nodes(Process).start(None, "serve", *flags, env={"SSL_CERT_FILE": str(pem)})
    numbers, wrong = iter(range(len(sizes))), []

    async def client():
        for number in numbers:
            answer = await proxy.get(f"/fill/{FRAMINGS[number % 3]}/closed/quick/{number}")
            if answer.body != BODY[number : number + sizes[number]]:
                wrong.append(number)

    await asyncio.gather(*(client() for _ in range(8)))
    assert wrong == []


@pytest.mark.parametrize("way", ["plain", "tls1.3"])
@pytest.mark.parametrize("has_tls", [False, True])
@pytest.mark.parametrize("use", ["upload", "upwards"])
async def test_client_that_closes_after_its_last_byte_loses_none(start, blunt, pem, has_tls, use):
    """The origin is slow to read, so the proxy has stopped reading when the client's end comes."""
    server = {"tls_cert": pem, "tls_key": pem} if has_tls else {}
    proxy = await start(origin=blunt.url, origin_ca=pem, server=server)
    trusting = ssl.create_default_context(cafile=pem) if has_tls else None

    def send():
        line = socket.create_connection(("127.0.0.1", proxy.port), 30)
        line = trusting.wrap_socket(line, server_hostname="127.0.0.1") if trusting else line
        with line, line.makefile("rb") as file:
            if use == "upload":
                line.sendall(request_bytes("/upload/-/-", "PUT", body=BODY))
            else:
                line.sendall(request_bytes("/upwards/-/-", **WEBSOCKET))
                while file.readline().strip():
                    pass
                line.sendall(BODY)
            socket.socket.shutdown(line, socket.SHUT_WR)
            with suppress(OSError):
                file.read()

    await asyncio.to_thread(send)
    await until(lambda: blunt.received, 20)
    assert blunt.received[0] == BODY
