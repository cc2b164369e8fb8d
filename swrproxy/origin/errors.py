"""An origin did not give a usable answer."""

from ssl import SSLError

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

    def __init__(self, reason: Reason, cause: str = "", retry_after: float = 0) -> None:
        super().__init__(cause or reason.words)
        self.reason, self.cause, self.retry_after = reason, cause, retry_after
        self.status = _STATUSES.get(reason, 502)


class NoAnswerError(OriginError):
    """The connection ended before the first byte of an answer."""

    def __init__(self, error: BaseException | None = None) -> None:
        # In TLS 1.3, a client certificate is refused only after the handshake.
        alert = f": {error.reason}" if isinstance(error, SSLError) else ""
        cause = f"the origin closed the connection without an answer{alert}"
        super().__init__(Reason.ORIGIN_BROKEN, cause)


class UploadCutError(OriginError):
    """The fault is the client's."""

    def __init__(self) -> None:
        super().__init__(Reason.ORIGIN_BROKEN, "the client's upload was cut short")


def broken(cause: str) -> OriginError:
    return OriginError(Reason.ORIGIN_BROKEN, cause)
