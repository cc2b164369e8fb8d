"""One request and its answer, as the handler sees them in any protocol."""

import asyncio
from abc import ABC, abstractmethod

from swrproxy.front.upload import Upload
from swrproxy.origin.pool import Tie
from swrproxy.policy.messages.replies import Reply
from swrproxy.policy.reasons import RefusedError
from swrproxy.policy.requests.request import Peer
from swrproxy.policy.syntax.fields import Headers


class Exchange(ABC):
    method: bytes
    target: bytes
    headers: Headers
    peer: Peer
    upload: Upload | None
    tie: Tie | None = None  # set once its connection has begun to sign in
    sent = 0  # bytes of the answer's body

    @property
    @abstractmethod
    def is_lost(self) -> bool:
        """Nothing more can be sent to its client."""

    @property
    @abstractmethod
    def was_refused(self) -> bool:
        """Its client has had an error in place of the answer, and that is on record."""

    @abstractmethod
    def inform(self, interim: Reply) -> None:
        """Send a 1xx answer, if the client can take one now."""

    @abstractmethod
    def cancel_if_lost(self, task: asyncio.Task[object] | None) -> None: ...

    @abstractmethod
    async def send(self, reply: Reply) -> None:
        """Raises ConnectionError or CutError."""

    @abstractmethod
    def refuse(self, refusal: RefusedError) -> None:
        """Send this error; or, if the answer has begun, cut that."""

    @abstractmethod
    def cut(self) -> None:
        """End the answer so that the client sees an error."""

    @abstractmethod
    def finish(self) -> None:
        """The handler is done with it, however that went."""
