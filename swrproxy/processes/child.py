"""A worker under a supervisor. Its arguments are descriptors: the channel, then the listeners."""

import asyncio
import os
import socket
import sys
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import msgspec

from swrproxy.app.worker import App
from swrproxy.config.build import build
from swrproxy.config.settings import Config, StoreSettings
from swrproxy.config.source import Document
from swrproxy.config.text import ConfigError
from swrproxy.processes import runtime
from swrproxy.processes.channel import Channel, Methods, SupervisorStore
from swrproxy.telemetry.log import Log

_ASK_TIME = 5.0


class _Child:
    def __init__(self, channel: Channel, listeners: list[socket.socket], log: Log) -> None:
        self._channel, self._listeners, self._log = channel, listeners, log
        self._signals = runtime.Signals()
        self._app: App | None = None
        self._methods: Methods = {
            "start": self._start,
            "reload": self._reload,
            "share_sessions": self._share_sessions,
        }

    async def run(self) -> None:
        serving = asyncio.create_task(self._channel.serve(self._methods))
        serving.add_done_callback(lambda _: self._signals.stop.set())  # the supervisor has gone
        await self._signals.stop.wait()
        if self._app:
            await self._app.stop()
        serving.cancel()

    async def _start(
        self, store_fields: dict[str, Any], tls_files: dict[str, str], latest: dict[str, Any]
    ) -> bool:
        """A worker that begins after a reload has the node's store and TLS, as the others do."""
        latest["overrides"] |= tls_files
        if not (config := await self._build(latest)):
            self._signals.stop.set()
            return False
        store = msgspec.convert(store_fields, StoreSettings)
        config = replace(
            config, store=store, listener_tls=config.listener_tls if tls_files else None
        )
        self._log.set_style(config.server.access_log)
        public, *admin = self._listeners
        app = App(
            config,
            self._log,
            public,
            node_store=SupervisorStore(self._channel),
            node_rates=partial(self._channel.call, "spend"),
        )
        self._methods |= app.member.questions
        await app.serve(admin[0] if admin else None, team=self)
        self._app = app
        runtime.settle_in()
        return True

    async def _reload(self, document: dict[str, Any]) -> bool:
        if self._app and (config := await self._build(document)):
            self._app.reload(config)
        return True

    async def _share_sessions(self, ticket_keys: bytes) -> None:
        if self._app and self._app.listener:
            self._app.listener.share_sessions(ticket_keys)

    async def _build(self, document: dict[str, Any]) -> Config | None:
        try:
            return await asyncio.to_thread(build, Document(**document))
        except ConfigError as error:
            self._log.event("worker-config-failed", "error", cause=error)
            return None

    async def ask_all(self, question: str, *arguments: object) -> list[Any]:
        with suppress(TimeoutError, ConnectionError):
            async with asyncio.timeout(_ASK_TIME):
                return list(await self._channel.call("ask_all", question, *arguments))
        return [await self._methods[question](*arguments), None]


async def _main(descriptors: list[int], log: Log) -> None:
    log.context["worker"] = os.getpid()
    end, *listeners = (socket.socket(fileno=descriptor) for descriptor in descriptors)
    await _Child(await Channel.open(end), listeners, log).run()


if __name__ == "__main__":
    runtime.run(partial(_main, list(map(int, sys.argv[1:]))), "text")
