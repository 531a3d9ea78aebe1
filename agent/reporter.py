"""What a satellite tells the ground: the ends of packets, its counters and a rationed log."""

from collections import Counter
from zlib import crc32

from agent.control import CLIENT_SHIFT, RECORD, Event, Log, Reports
from agent.packet import STAMP, Fate, FrameError, Packet
from agent.port import BATCH_BYTES, SECOND_NS

LOG_BURST = 10  # lines; after that, one a second


class Reporter:
    def __init__(self) -> None:
        self.events: list[Event] = []
        self.fates: Counter[Fate] = Counter()
        self.refused: Counter[str] = Counter()
        self._open: dict[int, tuple[bytearray, bytearray]] = {}
        self._log_free_at_ns = self._unlogged = 0

    def end(self, packet: Packet, fate: Fate) -> None:
        self.fates[fate] += 1
        client = packet.id >> CLIENT_SHIFT
        if client not in self._open:
            self._open[client] = bytearray(), bytearray()
        records, traces = self._open[client]
        payload, stamps = packet.payload, len(packet.trace) // STAMP.size
        records += RECORD.pack(
            packet.id,
            packet.time_s,
            crc32(payload),
            len(payload),
            stamps,
            len(packet.dead_links),
            fate,
        )
        traces += packet.trace
        if len(records) + len(traces) >= BATCH_BYTES:
            self._close(client)

    def refuse(self, error: FrameError, now_ns: int) -> None:
        self.refused[error.flaw.value] += 1
        self.log(f"dropped a frame: {error}", now_ns)

    def log(self, text: str, now_ns: int) -> None:
        free_at_ns = max(self._log_free_at_ns, now_ns)
        if free_at_ns - now_ns >= LOG_BURST * SECOND_NS:
            self._unlogged += 1
            return
        self._log_free_at_ns = free_at_ns + SECOND_NS
        skipped = f" ({self._unlogged} earlier lines left out)" if self._unlogged else ""
        self._unlogged = 0
        self.events.append(Log(text[:1000] + skipped))

    def take(self) -> list[Event]:
        while self._open:
            self._close(next(iter(self._open)))
        events, self.events = self.events, []
        return events

    def _close(self, client: int) -> None:
        records, traces = self._open.pop(client)
        self.events.append(Reports(client, bytes(records), bytes(traces)))
