"""Which of a client connection's requests go to the origin on a connection of its own."""

from swrproxy.origin.pool import Tie
from swrproxy.policy.requests.credentials import signs_in_connection
from swrproxy.policy.requests.request import Request

_MOST = 8


class Ties:
    def __init__(self) -> None:
        self._ties: dict[object, Tie] = {}

    def of(self, request: Request) -> Tie | None:
        """A load balancer may send several people's requests on one connection; they stay apart."""
        name = request.route.settings.origin, request.chain
        if name not in self._ties and signs_in_connection(request.headers):
            if len(self._ties) >= _MOST:
                self._ties.pop(next(iter(self._ties))).end()
            self._ties[name] = Tie()
        return self._ties.get(name)

    def end(self) -> None:
        while self._ties:
            self._ties.popitem()[1].end()
