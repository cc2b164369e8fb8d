"""The breaker of one origin server.

While it is open, stale copies are served at once, background work waits, and other servers of the
route are tried first. A client with nothing to fall back on is still sent to the origin, so the
breaker can never be the cause of an error.
"""

import random

from swrproxy import limits
from swrproxy.telemetry.log import Log

_FAILURES = 5
_FAILING_TIME = 1.0
_LONGEST_PAUSE = 15.0
_DOUBT_TIME = 10.0


class Health:
    def __init__(self, name: str, log: Log) -> None:
        self.name = name
        self.is_down = False
        self.in_flight = 0
        self._log = log
        self._failed: set[object] = set()  # since the last success
        self._failing_since = self._retry_at = self._pause = 0.0
        self._allowance = limits.BACKGROUND_REFRESHES
        self._doubt, self._doubted_at = 0, 0.0

    def one_fewer(self) -> None:
        self.in_flight -= 1

    def load(self, now: float) -> int:
        """How busy it counts as. A server that fails at once never has a request in flight."""
        return self.in_flight + (self._doubt if now - self._doubted_at < _DOUBT_TIME else 0)

    def answered(self, is_sound: bool, now: float) -> None:
        """Each failure in a row doubles what is added to its load."""
        self._doubt = 0 if is_sound else min(2 * self._doubt or 1, limits.ORIGIN_REQUESTS)
        self._doubted_at = now

    def allowance(self, now: float) -> int:
        """How many requests that nobody waits for may be in flight."""
        return int(now >= self._retry_at) if self.is_down else self._allowance

    def claim_trial(self, now: float) -> bool:
        """Whether a request may prefer this server. One that is down gets one now and then."""
        if self.is_down and now >= self._retry_at:
            self._retry_at = now + self._pause
            return True
        return not self.is_down

    def succeeded(self) -> None:
        if self.is_down:
            self.is_down = False
            self._log.event("origin-up", origin=self.name)
        self._failed.clear()
        self._allowance = min(self._allowance + 1, limits.BACKGROUND_REFRESHES)

    def failed(self, target: bytes | None, cause: str, now: float) -> None:
        """`target` is None if the failure had nothing to do with what was asked for."""
        if not self.is_down:
            if not self._failed:
                self._failing_since = now
            if len(self._failed) < _FAILURES:
                self._failed.add(target or object())  # one bad URL counts once, however often
            is_brief = target is not None and now - self._failing_since < _FAILING_TIME
            if len(self._failed) < _FAILURES or is_brief:
                return
            self.is_down, self._allowance, self._pause, self._retry_at = True, 1, 0.5, now
            self._log.event("origin-down", "error", origin=self.name, cause=cause)
        if now >= self._retry_at:
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)
            self._retry_at = now + self._pause * random.uniform(0.75, 1)
