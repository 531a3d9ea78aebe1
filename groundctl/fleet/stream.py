"""Exactly-once, in-order delivery over a broker that drops quietly. No I/O.

Go-back-N. After a timeout only the oldest letter is repeated, until the peer answers, so a peer
that has gone costs little.
"""

import secrets
from collections import deque
from dataclasses import dataclass
from typing import Generic, TypeVar

WINDOW = 32  # letters; well under the 1,000 that Mosquitto queues
FIRST_RETRY_S, LONGEST_RETRY_S = 1.0, 2.0

ItemT = TypeVar("ItemT")


class Sender(Generic[ItemT]):
    def __init__(self) -> None:
        self.stream = secrets.randbits(62) + 1
        self.floor = 1  # the number of unacknowledged[0]
        self.unacknowledged: deque[ItemT] = deque()
        self.waiting_since = self._retry_at = 0.0
        self._in_flight = 0
        self._window = WINDOW

    def add(self, item: ItemT, now: float) -> None:
        if not self.unacknowledged:
            self.waiting_since, self._retry_at = now, now + FIRST_RETRY_S
        self.unacknowledged.append(item)

    def acknowledge(self, floor: int, now: float) -> None:
        count = floor - self.floor
        if 0 < count <= len(self.unacknowledged):
            for _ in range(count):
                self.unacknowledged.popleft()
            self.floor, self._window = floor, WINDOW
            self._in_flight = max(0, self._in_flight - count)
            self.waiting_since, self._retry_at = now, now + FIRST_RETRY_S

    def due(self, now: float) -> list[tuple[int, ItemT]]:
        """What to publish now, each with its number."""
        if self._in_flight and now >= self._retry_at:
            self._in_flight, self._window, self._retry_at = 0, 1, now + LONGEST_RETRY_S
        places = range(self._in_flight, min(self._window, len(self.unacknowledged)))
        self._in_flight += len(places)
        return [(self.floor + place, self.unacknowledged[place]) for place in places]


@dataclass
class Receiver:
    stream: int = 0
    expected: int = 0

    def accept(self, stream: int, number: int, floor: int) -> bool:
        """Whether this letter is the next one. Either way, acknowledge up to `expected`."""
        if stream != self.stream:
            self.stream, self.expected = stream, floor
        if number != self.expected:
            return False
        self.expected += 1
        return True
