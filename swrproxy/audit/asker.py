"""Asks one origin, as a proxy would: GET only, one request at a time, within bounds."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

from swrproxy import limits
from swrproxy.audit.likeness import Sample
from swrproxy.config.addresses import Url
from swrproxy.config.settings import Config
from swrproxy.origin.errors import OriginError
from swrproxy.origin.exchange import Exchanges, Question
from swrproxy.policy.requests.proxies import VIA
from swrproxy.policy.requests.request import Request, Route
from swrproxy.policy.syntax.fields import Headers

ADDRESS = b"x-forwarded-for"
_PLANNED_ANSWERS = 100  # that there should be time for
_PLANNED_SHARE = 2 / 3  # of the most time. The rest is for a page that needs more trials than most.


class NoAnswerError(Exception):
    """This request got nothing that can be compared."""


class StopError(Exception):
    """No more is to be asked."""


class Asker:
    def __init__(self, plain: Config, rate: float, seconds: float | None) -> None:
        """`plain` has one route, to the origin. With no `seconds`, a slow origin is given more."""
        self.origin = plain.routes[0].origin[0]
        self.site: Url = self.origin  # as visitors know it
        self.address = b"127.0.0.1"  # the client's, unless a request has X-Forwarded-For
        self.count = 0
        self.on_request: Callable[[], None] = lambda: None
        self._route = Route(replace(plain.routes[0], preserve_host=True))
        self._tls = plain.origin_tls
        self._pause, self._next = 1 / rate, time.monotonic()
        self._start, self._most = self._next, seconds or limits.AUDIT_SLOW_TIME
        self._planned = min(seconds or limits.AUDIT_TIME, self._most * _PLANNED_SHARE)
        self._slow = (seconds or limits.AUDIT_TIME) / _PLANNED_ANSWERS

    @cached_property
    def _exchanges(self) -> Exchanges:
        exchanges = Exchanges(VIA, time.time)
        exchanges.tls = self._tls
        return exchanges

    @property
    def seconds_left(self) -> float:
        """For beginning on further pages."""
        return self._start + self._planned - time.monotonic()

    def is_slow(self, sample: Sample) -> bool:
        """Whether there is time for only the main trials on its page."""
        return sample.seconds > self._slow

    async def get(self, target: str, headers: Headers) -> Sample:
        """Raises NoAnswerError or StopError."""
        await asyncio.sleep(self._next - time.monotonic())
        self._next = time.monotonic() + self._pause
        self.count += 1
        self.on_request()
        began, patience = time.monotonic(), self._route.settings.origin_timeout
        left = self._start + self._most - began
        try:
            async with asyncio.timeout(min(left, patience)):
                sample = await self._get(target.encode(), headers)
        except TimeoutError:
            if left <= patience:
                raise StopError(f"its {self._most:g} s are over; --time gives more") from None
            raise NoAnswerError(f"no whole answer in {patience:g} s, the origin_timeout") from None
        except OriginError as error:
            raise NoAnswerError(str(error)) from None
        finally:
            took = time.monotonic() - began
            wanted = max(self._planned, _PLANNED_ANSWERS * took)
            self._planned = min(wanted, self._most * _PLANNED_SHARE)
        sample.seconds = took
        if sample.answer.status == 429:
            raise StopError("the origin answered 429; lower --rate")
        return sample

    async def _get(self, target: bytes, headers: Headers) -> Sample:
        scheme, host = self.site.scheme.encode(), self.site.authority.encode()
        client = headers.get(ADDRESS, self.address)
        request = Request(b"GET", target, {}, scheme, host, client, self._route, target, b"")
        sent = headers | {b"accept-encoding": b"identity"}
        question = Question(b"GET", target, sent, is_safe=True)
        response = await self._exchanges.ask(request, question, self.origin)
        try:
            if response.is_endless:
                raise NoAnswerError("the answer is a stream with no end")
            response.unpack_gzip()
            if (body := await response.peek(limits.AUDIT_BODY)) is None:
                raise NoAnswerError(f"the answer is over {limits.AUDIT_BODY // limits.MIB} MiB")
            return Sample(response.answer, body)
        finally:
            response.close()

    async def close(self) -> None:
        await self._exchanges.close()
