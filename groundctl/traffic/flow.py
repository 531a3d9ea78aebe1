"""One stream of packets under one policy: injected within a window, and all accounted for."""

import asyncio
import logging
import random
from collections.abc import AsyncGenerator
from contextlib import suppress
from dataclasses import dataclass
from itertools import repeat
from time import monotonic, monotonic_ns
from zlib import crc32

import numpy as np

from agent.control import Injection
from agent.packet import Fate, Kind
from groundctl.fleet import capacity
from groundctl.model.access import NONE_IN_VIEW
from groundctl.model.patterns import Pattern
from groundctl.model.randomness import draw, packet_seeds
from groundctl.model.traces import Ints, Stray, StrayKind, Traces, digest
from groundctl.traffic import reports
from groundctl.traffic.exchange import Exchange, Mailbox
from groundctl.traffic.ledger import ENTRY, Ledger
from groundctl.traffic.reports import Arrivals

# Agents are cheapest when each wake-up finds many packets waiting.
WINDOW_PER_SATELLITE = 640
SMALLEST_WINDOW, LARGEST_WINDOW = 10_000, 1_000_000
WINDOW_BYTES = 64 << 20  # of payload
IN_FLIGHT_BYTES = 3000  # what a small packet costs the agents, with their heaps' slack
LARGEST_CHUNK = 50_000
PAYLOAD_POOL_BYTES = 1 << 16
PACE_S = 0.005  # at a set rate, packets go in bunches no closer than this
BROKER_PATIENCE_S = 60
HOPELESS_AFTER = 2  # windows lost in a row with no word at all
LAPSES_NAMED = 10  # places

log = logging.getLogger("walkernet")


@dataclass(frozen=True)
class Sending:
    """How to send. `payload` is either the very bytes, or the size of random ones."""

    policy: str
    payload: bytes | int
    timeout_s: float
    seed: int = 0
    window: int | None = None
    kind: Kind = Kind.DATA
    no_detour: bool = False
    rate: float | None = None  # packets a second

    @property
    def size(self) -> int:
        return self.payload if isinstance(self.payload, int) else len(self.payload)


class Flow:
    def __init__(self, exchange: Exchange, pattern: Pattern, sending: Sending) -> None:
        self._exchange, self._pattern, self._sending = exchange, pattern, sending
        self._session = exchange.session
        self._ledger = Ledger()
        self._unserved = 0  # packets that were not sent, as a place had no satellite in view
        self._lapsed: set[int] = set()
        payload, self._size = sending.payload, sending.size
        self._choices = min(pattern.packets, PAYLOAD_POOL_BYTES) if isinstance(payload, int) else 1
        if isinstance(payload, int):
            payload = random.Random(sending.seed).randbytes(self._size + self._choices)
        self._pool = payload
        usual = min(max(WINDOW_PER_SATELLITE * pattern.breadth, SMALLEST_WINDOW), LARGEST_WINDOW)
        if pattern.packets > SMALLEST_WINDOW and len(self._session.info.hosts) == 1:
            usual = min(usual, max(capacity.spare_memory() // IN_FLIGHT_BYTES, SMALLEST_WINDOW))
        self._window = min(sending.window or usual, WINDOW_BYTES // max(self._size, 1))

    @property
    def sent(self) -> int:
        return self._ledger.entered

    @property
    def _taken(self) -> int:
        """How many of the pattern's packets have had their turn."""
        return self.sent + self._unserved

    async def run(self) -> AsyncGenerator[Traces | Stray, None]:
        """Yield packets as they end, numbered from 0, until none is left in flight."""
        self._session.require_open()
        ledger, silent_windows, began = self._ledger, 0, monotonic()
        with self._exchange.mailbox(self._pattern.packets) as mailbox:
            while ledger.in_flight or self._taken < self._pattern.packets:
                unserved = self._unserved
                if rate := self._sending.rate:
                    await self._keep_pace(mailbox, rate, began)
                else:
                    self._top_up(mailbox)
                if self._unserved > unserved and not ledger.in_flight:
                    await asyncio.sleep(0)  # no word can come, but a signal may
                    continue
                if await self._await_word(mailbox):
                    silent_windows = 0
                    for ended in self._settle(mailbox.take(), mailbox.ids.start):
                        yield ended
                    continue
                yield self._write_off()
                silent_windows += 1
                if silent_windows == HOPELESS_AFTER or self._session.has_ended():
                    break
        if why := self._session.why_not_running():
            log.warning("%s", why)
        if self._unserved:
            log.warning("%d packets were not sent, for want of a satellite in view", self._unserved)

    def _top_up(self, mailbox: Mailbox) -> None:
        """Inject in large chunks: a trickle would wake every source for a packet or two."""
        unsent = self._pattern.packets - self._taken
        room = self._window - self._ledger.in_flight
        chunk = min(unsent, LARGEST_CHUNK, max(1, self._window // 8))
        while 0 < chunk <= room:
            self._inject(self._taken + np.arange(chunk), mailbox.ids.start)
            unsent, room = unsent - chunk, room - chunk
            chunk = min(chunk, unsent)

    async def _keep_pace(self, mailbox: Mailbox, rate: float, began: float) -> None:
        """Inject what falls due, until a report comes or nothing more can be sent."""
        ledger, session = self._ledger, self._session
        while room := min(self._window - ledger.in_flight, self._pattern.packets - self._taken):
            due = min(int((monotonic() - began) * rate) + 1 - self._taken, room, LARGEST_CHUNK)
            if due > 0:
                self._inject(self._taken + np.arange(due), mailbox.ids.start)
            if room < 0 or (session.bus.connected_since is None and session.has_ended()):
                return
            await asyncio.sleep(min(max(began + self._taken / rate - monotonic(), PACE_S), 0.25))
            if mailbox.waiting:
                return

    def _served(self, positions: Ints) -> tuple[Ints, Ints, Ints]:
        """Those of the packets that can be sent now, with their first and last satellites."""
        src, dst = self._pattern.pairs(positions)
        if not (access := self._pattern.access):
            return positions, src, dst
        time_s = self._session.info.constants.clock.time_s(monotonic_ns())
        sats = access.choose(src, dst, time_s, self._session.faults)
        blind = sats == NONE_IN_VIEW
        news = sorted(set(np.array([src, dst])[blind].tolist()) - self._lapsed)
        for end in news[: LAPSES_NAMED - len(self._lapsed)]:
            self._lapsed.add(end)
            log.warning("%s", access.lapse(end, time_s))
        served = ~blind.any(axis=0)
        self._unserved += len(served) - int(served.sum())
        return positions[served], sats[0, served], sats[1, served]

    def _inject(self, positions: Ints, first_id: int) -> None:
        sending, size, pool = self._sending, self._size, self._pool
        positions, src, dst = self._served(positions)
        if not len(positions):
            return
        ids = self.sent + np.arange(len(positions))
        order = np.argsort(src, kind="stable")
        starts = draw(sending.seed, 3, positions[order], self._choices).tolist()
        payloads = [pool[start : start + size] for start in starts]
        entries = np.empty(len(positions), ENTRY)
        entries["id"], entries["src"], entries["dst"] = ids, src, dst
        entries["digest"][order] = digest(size, np.fromiter(map(crc32, payloads), np.int64))
        entries["sent_ns"] = monotonic_ns()
        self._ledger.enter(entries)
        packets = map(
            Injection,
            (ids[order] + first_id).tolist(),
            dst[order].tolist(),
            repeat(self._session.info.policies.index(sending.policy)),
            repeat(sending.kind),
            packet_seeds(sending.seed, positions[order]).tolist(),
            payloads,
            repeat(sending.no_detour or self._session.info.no_detour),
        )
        self._exchange.uplink(src[order], list(packets), size)

    async def _await_word(self, mailbox: Mailbox) -> bool:
        """False after the timeout with no report. Time without a broker is not the packets'."""
        began, timeout_s = monotonic(), self._sending.timeout_s
        while not mailbox.waiting:
            connected_since = self._session.bus.connected_since
            if connected_since is None and self._session.has_ended():
                return False
            deadline = began + timeout_s + BROKER_PATIENCE_S
            if connected_since is not None:
                deadline = min(deadline, max(began, connected_since) + timeout_s)
            if (left_s := deadline - monotonic()) <= 0:
                return False
            with suppress(TimeoutError):
                async with asyncio.timeout(min(left_s, 0.5)):
                    await mailbox.filled.wait()
        return True

    def _settle(self, arrivals: Arrivals, first_id: int) -> list[Traces | Stray]:
        ids = arrivals.records["id"] - first_id
        known, entries = self._ledger.settle(ids)
        policy = self._sending.policy
        strays = [Stray(self._ledger.explain(n), n, policy) for n in ids[~known].tolist()]
        if late := sum(stray.kind is StrayKind.LATE for stray in strays):
            log.warning("%d traces came late, after their packets were counted as lost", late)
        if not len(entries):
            return [*strays]
        arrivals = arrivals.select(known)
        if (arrivals.records["fate"] == Fate.QUEUE_FULL).any():
            # Half of what is out there now, so that one overflow's many reports count once or so.
            self._window = max(1, min(self._window, max(self._ledger.in_flight // 2, 1000)))
        stamp_ns = self._exchange.ground_time_ns(arrivals.stamps)
        return [reports.reported(policy, entries, arrivals, stamp_ns, monotonic_ns()), *strays]

    def _write_off(self) -> Traces:
        clock = self._session.info.constants.clock
        return reports.lost(self._sending.policy, self._ledger.write_off(), clock, monotonic_ns())
