"""The socket on which a process tells `swrproxy health` how it is, whatever its listeners.

The image names one in SWRPROXY_HEALTH_SOCKET, since its health check cannot know the command line.
"""

import asyncio
import json
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, closing, suppress

from swrproxy.telemetry.log import Log


@asynccontextmanager
async def answering(ask: Callable[[], Awaitable[dict[str, str]]], log: Log) -> AsyncIterator[None]:
    async def answer(_: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer):
            facts = await ask()
            if not writer.is_closing():
                writer.write(json.dumps(facts).encode())

    path, server = os.environ.get("SWRPROXY_HEALTH_SOCKET"), None
    try:
        server = await asyncio.start_unix_server(answer, path, backlog=8) if path else None
    except OSError as error:
        effect = "`swrproxy health` asks the admin listener"
        log.event("health-socket-failed", "warning", path=path, cause=error.strerror, effect=effect)
    try:
        yield
    finally:
        if server and path:
            server.close()
            with suppress(OSError):
                os.unlink(path)
