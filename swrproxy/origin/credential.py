"""`origin_auth`: the proxy's own credential, as one worker holds it.

The token stays in this object and in the heads of requests. It is renewed by one task at a time,
and one that may still work is never given up because its renewal failed.
"""

import asyncio
import math
from collections.abc import Callable
from pathlib import Path

from swrproxy import limits
from swrproxy.config.settings import RouteSettings
from swrproxy.config.tokens import read_token
from swrproxy.origin.errors import OriginError
from swrproxy.origin.exchange import Exchanges
from swrproxy.origin.oauth import TokenEndpoint
from swrproxy.policy.reasons import Reason
from swrproxy.tasks import Clock, Tasks

_FILE_TIME = 1.0  # between two readings
_EARLY = 60.0  # or a fifth of its lifetime: how long before its end a token is renewed
_RETRY_TIME = 2.0  # after a token endpoint has failed
_DOUBT_TIME = 10.0  # after a new token has not helped, a 401 is no reason to ask for another


class Credential:
    def __init__(
        self,
        settings: RouteSettings,
        exchanges: Exchanges,
        warn: Callable[[str], None],
        tasks: Tasks,
        clock: Clock,
    ) -> None:
        """`warn` is told why a renewal failed."""
        auth = settings.origin_auth
        self._source = auth.file or TokenEndpoint(settings, exchanges)
        self._prefix = "" if auth.header else "Bearer "
        self._warn, self._tasks, self._clock = warn, tasks, clock
        self._value, self._trouble = b"", ""
        self._tried_at = self._renew_at = self._expires_at = self._doubt_until = -math.inf
        self._renewal: asyncio.Task[None] | None = None

    async def current(self) -> bytes:
        """The header's value. Raises OriginError."""
        now = self._clock()
        if not self._tried_at <= now < self._renew_at:  # the clock may go back
            renewal = self._renew()
            if now >= self._expires_at or isinstance(self._source, Path):
                await asyncio.shield(renewal)
        if self._trouble and now >= self._expires_at:
            raise OriginError(Reason.ORIGIN_AUTH, self._trouble)
        return self._value

    async def other_than(self, refused: bytes) -> bytes | None:
        """A newer value, if one can be had. Raises OriginError."""
        if self._value == refused:
            if self._renewal or not 0 < self._doubt_until - self._clock() <= _DOUBT_TIME:
                await asyncio.shield(self._renew())
                if self._value == refused:
                    self.doubt(_RETRY_TIME if self._trouble else _DOUBT_TIME)
            if self._trouble:
                raise OriginError(Reason.ORIGIN_AUTH, self._trouble)
        return None if self._value == refused else self._value

    def doubt(self, seconds: float = _DOUBT_TIME) -> None:
        """Renewing it has not helped. A file costs nothing to read, so that is always tried."""
        if not isinstance(self._source, Path):
            self._doubt_until = self._clock() + seconds

    def _renew(self) -> asyncio.Task[None]:
        self._renewal = self._renewal or self._tasks.spawn(self._fetch())
        return self._renewal

    async def _fetch(self) -> None:
        source, began = self._source, self._clock()
        try:
            if isinstance(source, Path):
                token, lifetime, kept = await _read(source), math.inf, _FILE_TIME
            else:
                token, lifetime = await source.token()
                kept = lifetime - min(_EARLY, lifetime / 5)
        except ValueError as error:
            self._trouble = f"origin_auth: {error}"
            self._renew_at = self._clock() + (
                _FILE_TIME if isinstance(source, Path) else _RETRY_TIME
            )
            self._warn(self._trouble)
        else:
            self._value, self._trouble = (self._prefix + token).encode(), ""
            self._renew_at, self._expires_at = began + kept, began + lifetime
        finally:
            self._tried_at, self._renewal = began, None


async def _read(path: Path) -> str:
    try:
        async with asyncio.timeout(limits.TOKEN_TIME):
            return await asyncio.to_thread(read_token, path)
    except (ValueError, TimeoutError) as error:
        raise ValueError(f"cannot use {path}: {str(error) or 'it does not answer'}") from None
