"""An origin did not give a usable answer."""

from swrproxy.policy.bodies import CutError
from swrproxy.policy.reasons import Reason

_STATUSES = {
    Reason.ORIGIN_TIMEOUT: 504,
    Reason.NOT_STORED: 504,
    Reason.OVERLOADED: 503,
    Reason.ORIGIN_RATE: 503,
}


class OriginError(CutError):
    """`cause` goes to logs and the store, so it holds nothing of the request or the answer."""

    def __init__(self, reason: Reason, cause: str = "") -> None:
        super().__init__(cause or reason.words)
        self.reason, self.cause = reason, cause
        self.status = _STATUSES.get(reason, 502)


class NoAnswerError(OriginError):
    """The connection ended before the first byte of an answer."""

    def __init__(self) -> None:
        super().__init__(Reason.ORIGIN_BROKEN, "the origin closed the connection without an answer")


class UploadCutError(OriginError):
    """The fault is the client's."""

    def __init__(self) -> None:
        super().__init__(Reason.ORIGIN_BROKEN, "the client's upload was cut short")


def broken(cause: str) -> OriginError:
    return OriginError(Reason.ORIGIN_BROKEN, cause)
