"""One request to one origin server."""

import asyncio
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from ssl import SSLContext
from typing import Protocol

import aiohttp
from yarl import URL

from swrproxy import limits
from swrproxy.config.addresses import Url
from swrproxy.origin import internals
from swrproxy.origin.response import OriginError
from swrproxy.policy import forwarding
from swrproxy.policy.fields import Headers
from swrproxy.policy.reasons import Reason
from swrproxy.policy.request import Request


class Upload(Protocol):
    """A request body that is still arriving."""

    async def read(self) -> bytes: ...


async def _pieces(upload: Upload, progress: Callable[[], None]) -> AsyncIterator[bytes]:
    while piece := await upload.read():
        progress()
        yield piece


class Client:
    def __init__(self, via: bytes) -> None:
        self.via = via
        self.tls: dict[Path | None, SSLContext] = {}  # by `origin_ca`
        self._session = internals.session(
            connector=aiohttp.TCPConnector(
                limit=0,
                ttl_dns_cache=int(limits.DNS_TIME),
                keepalive_timeout=limits.ORIGIN_IDLE_TIME,
            ),
            timeout=aiohttp.ClientTimeout(total=None, connect=limits.ORIGIN_CONNECT_TIME),
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            read_bufsize=64 * limits.KIB,
            max_line_size=limits.REQUEST_LINE,
            max_field_size=limits.REQUEST_HEAD,
            max_headers=2 * limits.HEADER_COUNT,
        )

    async def send(
        self,
        request: Request,
        origin: Url,
        method: bytes,
        target: bytes,
        headers: Headers,
        body: bytes | Upload | None,
    ) -> internals.Response:
        """Returns once the answer's head has come. Raises OriginError."""
        settings, waiting = request.route.settings, True
        path = forwarding.origin_target(request, target, origin).decode("utf-8", "surrogateescape")
        url = URL.build(scheme=origin.scheme, authority=origin.authority, path=path, encoded=True)

        def progress() -> None:
            # While a body flows, the wait for the answer has not begun.
            if waiting and not deadline.expired():
                deadline.reschedule(asyncio.get_running_loop().time() + settings.origin_timeout)

        try:
            async with asyncio.timeout(settings.origin_timeout) as deadline:
                response = await self._session.request(
                    method.decode(),
                    url,
                    headers=_as_text(forwarding.origin_headers(request, headers, origin, self.via)),
                    data=body
                    if body is None or isinstance(body, bytes)
                    else _pieces(body, progress),
                    allow_redirects=False,
                    ssl=self.tls[settings.origin_ca] if origin.scheme == "https" else True,
                )
        except (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError) as error:
            cause = getattr(error, "certificate_error", None) or error.__cause__ or error
            raise OriginError(Reason.ORIGIN_UNREACHABLE, str(cause) or "no answer") from None
        except TimeoutError:
            raise OriginError(Reason.ORIGIN_TIMEOUT) from None
        except (aiohttp.ClientError, OSError) as error:
            # Its words would hold the URL, and so perhaps a secret.
            raise OriginError(Reason.ORIGIN_BROKEN, type(error).__name__) from None
        finally:
            waiting = False
        assert isinstance(response, internals.Response)
        if response.status < 200 and not (response.status == 101 and b"upgrade" in headers):
            response.close()
            raise OriginError(Reason.ORIGIN_BROKEN, f"status {response.status}")
        return response

    async def close(self) -> None:
        await self._session.close()


def _as_text(headers: Headers) -> list[tuple[str, str]]:
    """No name or value holds a line feed, so all of them can be converted in one step."""
    names = b"\n".join(headers).title().decode()
    values = b"\n".join(headers.values()).decode("utf-8", "surrogateescape")
    return list(zip(names.split("\n"), values.split("\n"), strict=True))
