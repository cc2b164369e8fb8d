"""What every long-running swrproxy process sets up for itself."""

import asyncio
import gc
import logging
import os
import resource
import signal
import socket
import sys
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import Any

from swrproxy.app.worker import needs_restart
from swrproxy.config.addresses import Address
from swrproxy.config.build import build
from swrproxy.config.settings import Config
from swrproxy.config.source import Document, Source
from swrproxy.config.text import ConfigError
from swrproxy.front.lanes.ready import lane_in_use
from swrproxy.front.listener import BACKLOG
from swrproxy.telemetry.log import Log


class StartError(Exception):
    pass


def run(main: Callable[[Log], Coroutine[Any, Any, None]], log_style: str) -> None:
    """Run on uvloop where there is one, with all logging going through one Log."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 65536)), hard))
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    log = Log(log_style)
    logging.getLogger().addHandler(log)
    logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
    logging.captureWarnings(True)
    sys.unraisablehook = _report_unraisable
    try:
        with asyncio.Runner(loop_factory=_loop_factory()) as runner:
            runner.run(main(log))
    finally:
        logging.getLogger().removeHandler(log)
        log.close()


def _is_our_fault(record: logging.LogRecord) -> bool:
    """aiohttp logs a malformed request with its bytes, which may hold a credential."""
    error = record.exc_info[1] if record.exc_info else None
    return type(error).__module__ != "aiohttp.http_exceptions"


def _report_unraisable(facts: "sys.UnraisableHookArgs") -> None:
    """The ssl module ends a handshake whose server name is not ASCII, and reports that here."""
    is_about_a_name = isinstance(facts.object, bytes) or "servername" in (facts.err_msg or "")
    if not (is_about_a_name and isinstance(facts.exc_value, UnicodeDecodeError)):
        sys.__unraisablehook__(facts)


def _loop_factory() -> Callable[[], asyncio.AbstractEventLoop]:
    try:
        import uvloop
    except ImportError:
        return asyncio.new_event_loop
    return uvloop.new_event_loop


def settle_in() -> None:
    """Put what exists by now, the memory tier's tables above all, out of the collector's sight."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(10_000)


def bind(address: Address) -> socket.socket:
    try:
        family, _, _, _, place = socket.getaddrinfo(
            address.host, address.port, type=socket.SOCK_STREAM
        )[0]
        is_dual = address.host == "::"
        bound = socket.create_server(place, family=family, backlog=BACKLOG, dualstack_ipv6=is_dual)
    except (OSError, ValueError) as error:
        number = getattr(error, "errno", None) or 0
        cause = os.strerror(number) if number > 0 else getattr(error, "strerror", None) or error
        raise StartError(f"cannot listen on {address}: {cause}") from None
    # Connections inherit this. uvloop would set it on each; asyncio does not, on this socket.
    bound.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return bound


def announce(log: Log, config: Config, public: socket.socket, admin: socket.socket | None) -> None:
    def place(bound: socket.socket) -> Address:
        return Address(*bound.getsockname()[:2])

    log.event(
        "listening",
        url=f"{'https' if config.listener_tls else 'http'}://{place(public)}",
        admin=f"http://{place(admin)}" if admin else "off",
        store=config.store.url,
        routes=len(config.routes),
        workers=config.server.workers,
        lane=lane_in_use(),
    )


class Signals:
    """Notes SIGTERM, SIGINT and SIGHUP from the moment it is made."""

    def __init__(self) -> None:
        self.stop, self._hung_up = asyncio.Event(), asyncio.Event()
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGHUP, self._hung_up.set)
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self.stop.set)

    async def reload_until_stopped(
        self,
        source: Source,
        running: Config,
        log: Log,
        apply: Callable[[Document, Config], Awaitable[None]],
        count: Callable[[str, str], None],
    ) -> None:
        async def reload_on_hangup() -> None:
            while await self._hung_up.wait():
                self._hung_up.clear()
                try:
                    document = await asyncio.to_thread(source.read)
                    config = await asyncio.to_thread(build, document)
                except ConfigError as error:
                    count("reloads_total", "failed")
                    for problem in error.args:
                        log.event(
                            "reload-failed", "error", cause=problem, effect="the old settings stay"
                        )
                    continue
                await apply(document, config)
                count("reloads_total", "succeeded")
                if fixed := needs_restart(running, config):
                    log.event("restart-needed", "warning", settings=",".join(fixed))
                log.event("reloaded", routes=len(config.routes))

        reloading = asyncio.create_task(reload_on_hangup())
        await self.stop.wait()
        reloading.cancel()
        log.event("stopping")
