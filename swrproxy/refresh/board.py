"""The per-key semaphore: which flight, if any, a key has in this process."""

from swrproxy.refresh.flight import Flight, flight_key


class Board:
    def __init__(self) -> None:
        self._flights: dict[bytes, Flight] = {}

    def __len__(self) -> int:
        return len(self._flights)

    def get(self, name: bytes) -> Flight | None:
        return self._flights.get(name)

    def list_also(self, flight: Flight, key: bytes) -> None:
        """Let requests for this key find the flight, unless another has the key."""
        name = flight_key(key, flight.request)
        if not flight.is_solo and name not in self._flights:
            self._flights[name] = flight
            flight.listed_as.append(name)

    def unlist(self, flight: Flight) -> None:
        while flight.listed_as:
            del self._flights[flight.listed_as.pop()]
