"""Reads the certificates again when their files change, so that a renewal needs no signal."""

import asyncio
import errno
import os
import ssl

from swrproxy.config import certificates
from swrproxy.config.settings import ServerSettings
from swrproxy.telemetry.log import Log

POLL_TIME = 1.0
_SHORTAGES = (errno.EMFILE, errno.ENFILE, errno.ENOMEM)


class Renewal:
    def __init__(self, log: Log) -> None:
        self._log = log
        self._seen: object = None  # a worker may have begun with what the files had earlier

    async def look(self, settings: ServerSettings) -> ssl.SSLContext | None:
        """A new context, if the files have changed and can be used."""
        pairs = list(zip(settings.tls_cert, settings.tls_key, strict=True))
        state = await asyncio.to_thread(lambda: [_state(path) for pair in pairs for path in pair])
        if not pairs or state == self._seen:
            return None
        before, self._seen, loaded = self._seen, state, []
        try:
            for certificate, key in pairs:
                files = str(certificate), str(key)
                loaded.append(
                    await asyncio.to_thread(certificates.load, *files, http2=settings.http2)
                )
            context = await asyncio.to_thread(certificates.choosing, loaded)
        except OSError as error:
            if error.errno in _SHORTAGES:  # the files may be sound: try them again
                self._seen = before
                return None
            why, effect = certificates.cause(error), "the old certificates stay"
            self._log.event(
                "certificate-unusable", "error", file=certificate, cause=why, effect=effect
            )
            return None
        if before is not None:
            self._log.event("certificates-renewed", count=len(loaded))
        return context


def _state(path: os.PathLike[str]) -> tuple[int, ...]:
    try:
        facts = os.stat(path)
    except OSError:
        return ()
    return facts.st_ino, facts.st_size, facts.st_ctime_ns
