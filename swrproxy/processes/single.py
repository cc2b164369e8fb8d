"""A proxy with one worker, or a queue worker: one process, with no supervisor."""

import socket

from swrproxy.app.worker import App
from swrproxy.config.settings import Config
from swrproxy.config.source import Document, Source
from swrproxy.processes import health
from swrproxy.processes.runtime import Signals, announce, settle_in
from swrproxy.telemetry.log import Log


async def serve(
    source: Source, config: Config, public: socket.socket, admin: socket.socket | None, log: Log
) -> None:
    signals, app = Signals(), App(config, log, public)
    await app.serve(admin)
    async with health.answering(app.member.health, log):
        announce(log, config, public, admin)
        await _run(app, source, signals)


async def work(source: Source, config: Config, jobs: int, log: Log) -> None:
    signals, app = Signals(), App(config, log)
    await app.work(jobs)
    async with health.answering(app.member.health, log):
        log.event("working", store=config.store.url, jobs=jobs)
        await _run(app, source, signals)


async def _run(app: App, source: Source, signals: Signals) -> None:
    async def apply(_: Document, config: Config) -> None:
        app.reload(config)

    settle_in()
    await signals.reload_until_stopped(source, app.config, app.log, apply, app.counts.add)
    await app.stop()
