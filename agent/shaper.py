"""Makes a link behave like one: loss, a rate with a queue, and delay. No I/O.

The sender holds each packet until it is due at the far end. Timers and processes always add a
little, so a packet carries how late it is running, and the next link holds it that much less.
"""

import heapq
from collections import deque
from itertools import count

from agent.control import CLIENT_SHIFT, Condition
from agent.geometry import LIGHT_KM_S
from agent.packet import MOST_LATE_NS, Fate, Packet
from agent.port import NEVER, PACKET_OVERHEAD_BYTES, QUEUE_BYTES, SECOND_NS
from agent.routing.coinflip import mix

QUEUE_PACKETS = 100  # waiting for a link that has a rate
HEADER_BYTES = 32  # sent with each payload. The trace is our instrument, and weighs nothing


def _memory_bytes(packet: Packet) -> int:
    return PACKET_OVERHEAD_BYTES + len(packet.trace) + len(packet.payload)


class Shaper:
    def __init__(self, number: int, condition: Condition) -> None:
        """`number` tells this direction of this link from all others."""
        self._number, self.condition = number, condition
        self._held: list[tuple[int, int, Packet]] = []
        self._held_bytes = 0
        self._order = count()
        self._sent_by_ns: deque[int] = deque()  # when each queued packet's last bit will have left

    @property
    def deadline_ns(self) -> int:
        return self._held[0][0] if self._held else NEVER

    def admit(self, packet: Packet, now_ns: int, light_km: float) -> Fate | None:
        """Hold the packet, or return why it is dropped."""
        condition, queue = self.condition, self._sent_by_ns
        if self._held_bytes + _memory_bytes(packet) > QUEUE_BYTES:
            return Fate.QUEUE_FULL
        while queue and queue[0] <= now_ns:
            queue.popleft()
        due_ns, turn_ns = now_ns, -NEVER
        if condition.rate_bps:
            if len(queue) >= QUEUE_PACKETS:
                return Fate.RATE_LIMIT
            turn_ns = queue[-1] if queue else turn_ns
            bits = 8 * (HEADER_BYTES + len(packet.payload))
            due_ns = max(turn_ns, now_ns) + round(bits / condition.rate_bps * SECOND_NS)
            queue.append(due_ns)
        if condition.loss and self._draw(packet) < condition.loss:
            return Fate.LINK_LOSS
        due_ns += round((condition.delay_s + light_km / LIGHT_KM_S) * SECOND_NS) - packet.late_ns
        # Being late does not let it jump the queue.
        heapq.heappush(self._held, (max(due_ns, turn_ns), next(self._order), packet))
        self._held_bytes += _memory_bytes(packet)
        return None

    def _draw(self, packet: Packet) -> float:
        """From the packet and the place alone, so that a run repeats however it is scheduled."""
        state = packet.luck
        for part in (packet.id % (1 << CLIENT_SHIFT), self._number, len(packet.trace)):
            state = mix(state + 1) ^ part & 0xFFFF_FFFF
        return mix(state) / (1 << 32)

    def release(self, now_ns: int) -> list[Packet]:
        """The packets that are due."""
        due = []
        while self._held and self._held[0][0] <= now_ns:
            due_ns, _, packet = heapq.heappop(self._held)
            packet.late_ns = min(now_ns - due_ns, MOST_LATE_NS)
            self._held_bytes -= _memory_bytes(packet)
            due.append(packet)
        return due

    def take_all(self) -> list[Packet]:
        packets = [packet for *_, packet in sorted(self._held)]
        self._held, self._held_bytes = [], 0
        return packets
