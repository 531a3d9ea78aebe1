"""A real agent's core: its router, link models and link protocol, joined together.

It does no I/O. Frames, commands and the time go in; frames and events come out. A packet goes
from the router to its link's model, if the link is shaped, and then to the link protocol.
"""

from collections.abc import Sequence

from agent.core.constants import Constants
from agent.core.limits import NEVER, SECOND_NS
from agent.core.link_model import LinkModel
from agent.core.link_protocol import MAX_BUSY_NS, LinkEnd
from agent.core.queue_view import PerLink
from agent.core.reporter import Reporter
from agent.core.star_router import new_router
from agent.routing import BUILT_IN
from agent.routing.policy import Policy
from agent.topology import LINKS, Link, Sat
from agent.wire.control import (
    PERFECT,
    Command,
    Conditions,
    Configure,
    Event,
    Inject,
    Links,
    LinkState,
    Query,
    Status,
)
from agent.wire.encoding import FrameError
from agent.wire.frame import Frame, read_frame
from agent.wire.packet import MAX_LATE_NS, Fate, Packet

_USABLE = (LinkState.UP, LinkState.STARTING)
_OVERLOAD_LAG_NS = SECOND_NS // 10  # a timer or a piece of work that is this late shows overload
_OVERDUE_NS = SECOND_NS // 2
_BUSY_PER_LAG = 20  # the machine then counts as busy for this many times the lag
# Sending these at once frees their memory for the next packets, while it is still in the cache.
_FULL_FRAME_PACKETS = 48


class Satellite:
    """After any of the methods that take input, call `flush`, and again at `deadline_ns`."""

    def __init__(
        self, constants: Constants, sat: Sat, policies: Sequence[Policy] = BUILT_IN
    ) -> None:
        self.constants = constants
        self.reporter = Reporter()
        self._router = new_router(constants, sat, policies, self.reporter)
        self.index = self._router.index
        self.link_ends = [LinkEnd(link, constants.run) for link in LINKS]
        self._links = [link for link in LINKS if constants.constellation.has_link(sat, link)]
        for end in self.link_ends:
            if end.link not in self._links:
                end.state = LinkState.UP  # it is no fault, and the router never chooses it
        self.shares_clock: tuple[bool, ...] = (False,) * 4  # with each neighbour
        self._states = [end.state for end in self.link_ends]
        self._conditions = PERFECT
        self._models: dict[Link, LinkModel] = {}  # only of the shaped links
        # Where a newly routed packet waits, by link: for the link's model, or else for its end.
        self._routed: list[list[Packet]] = [end.outgoing for end in self.link_ends]
        self._release_ns = NEVER  # when the first packet that a model holds is due
        self._has_announced_links = False
        self._busy_until_ns = 0
        here = self._router.here
        here.queued, here.wait_s = PerLink(self._queued), PerLink(self._wait_s)
        here.busy = PerLink(self._busy)
        self._woke_ns = NEVER  # the first input since the last flush

    @property
    def deadline_ns(self) -> int:
        return self._earliest_deadline_ns()

    def _earliest_deadline_ns(self) -> int:
        earliest_ns = self._release_ns
        for end in self.link_ends:
            if end.deadline_ns < earliest_ns:
                earliest_ns = end.deadline_ns
        return earliest_ns

    def receive(self, data: bytes, now_ns: int) -> None:
        """Take one message from a neighbour, whatever it holds."""
        try:
            frame = read_frame(data, self.constants.run)
        except FrameError as error:
            self.reporter.refuse(error, now_ns)
            return
        end = self.link_ends[frame.link ^ 1]  # as `opposite`, which is slower
        end.hear(frame, now_ns)
        self._set_time(now_ns)
        if end.state is not self._states[end.link]:
            self._review_links()
        if 0 < frame.left_ns < now_ns:
            on_the_way_ns = now_ns - frame.left_ns
            for packet in frame.packets:
                late_ns = packet.late_ns + on_the_way_ns
                packet.late_ns = late_ns if late_ns < MAX_LATE_NS else MAX_LATE_NS
        router, routed = self._router, self._routed
        for packet in frame.packets:
            link = router.relay(packet)
            if link is not None:
                routed[link].append(packet)

    def obey(self, command: Command, now_ns: int) -> None:
        self._set_time(now_ns)
        match command:
            case Inject(injections):
                for packet, link in map(self._router.admit, injections):
                    if link is not None:
                        self._routed[link].append(packet)
            case Query(token):
                self.reporter.events.append(self._status(token))
            case Configure(conditions):
                self._configure(conditions)

    def rejoin(self, now_ns: int) -> None:
        """In a run that is under way, no packet waits for a neighbour that has not answered."""
        self._set_time(now_ns)
        for link in self._links:
            self.link_ends[link].state = LinkState.GONE
        self._review_links()

    def set_connected(self, link: Link, connected: bool, now_ns: int) -> None:
        self._set_time(now_ns)
        self.link_ends[link].set_connected(connected)
        self._review_links()

    def take_back(self, frame: Frame) -> None:
        """A frame could not be sent, as its connection has closed: its packets are still ours."""
        self.link_ends[frame.link].forwarded -= len(frame.packets)
        self._divert(frame.packets, frame.link)

    def has_overdue_probe(self) -> bool:
        """Whether a link is well on its way to being taken for silent."""
        waits_ns = [end.waited_ns for end in self.link_ends if end.state in _USABLE]
        return max(waits_ns, default=0) >= _OVERDUE_NS

    def note_lag(self, lag_ns: int, now_ns: int) -> None:
        """On an overloaded machine neighbours are slow too, and must not be taken for dead."""
        if lag_ns > _OVERLOAD_LAG_NS:
            busy_ns = min(_BUSY_PER_LAG * lag_ns, MAX_BUSY_NS)
            self._busy_until_ns = max(self._busy_until_ns, now_ns + busy_ns)

    def flush(self, now_ns: int) -> tuple[list[Frame], list[Event]]:
        """Everything that is ready to go: to neighbours, and to the supervisor."""
        deadline_ns = self._earliest_deadline_ns()
        self.note_lag(now_ns - min(deadline_ns, self._woke_ns), now_ns)
        if now_ns >= deadline_ns:
            self._tick(now_ns)
        self._woke_ns = NEVER
        frames: list[Frame] = []
        if self._models:
            self._admit_to_models()
            self._release_from_models(now_ns)
        for end in self.link_ends:
            self._transmit(end, frames, now_ns)
        if self._models:
            self._after_sending(frames, now_ns)
        return frames, self.reporter.take()

    def take_full_frames(self, now_ns: int) -> list[Frame]:
        """What is worth sending before the next `flush`, while more input is waiting."""
        frames: list[Frame] = []
        for end in self.link_ends:
            if len(end.outgoing) >= _FULL_FRAME_PACKETS:
                self._transmit(end, frames, now_ns)
        return frames

    def _transmit(self, end: LinkEnd, frames: list[Frame], now_ns: int) -> None:
        if end.outgoing:
            for packet in end.enqueue():
                self.reporter.end(packet, Fate.QUEUE_FULL)
        if end.backlog or end.ack_due or end.probe_due:
            end.transmit(frames, now_ns, max(0, self._busy_until_ns - now_ns) // 1_000_000)

    def _set_time(self, now_ns: int) -> None:
        if self._models:
            self._admit_to_models()
        if now_ns < self._woke_ns:
            self._woke_ns = now_ns
        self._router.set_time(now_ns)

    def _queued(self, link: Link) -> int:
        """A packet that was only just routed counts if the link has a rate, and so must wait."""
        waiting = sum(len(batch) for _, batch in self.link_ends[link].backlog)
        if model := self._models.get(link):
            waiting += model.queued(self._router.now_ns)
            if model.condition.rate_bps:
                waiting += len(self._routed[link])
        return waiting

    def _busy(self, link: Link) -> float:
        if self._queued(link):
            return 1.0
        model = self._models.get(link)
        return model.busy(self._router.now_ns) if model else 0.0

    def _wait_s(self, link: Link) -> float:
        model = self._models.get(link)
        return model.wait_s(self._router.now_ns, self._routed[link]) if model else 0.0

    def _configure(self, conditions: Conditions) -> None:
        self._conditions = conditions
        for link, condition in zip(LINKS, conditions, strict=True):
            if link in self._models:
                self._models[link].condition = condition
            elif condition.shapes or self.constants.light_time:
                number = 4 * self.index + link
                self._models[link] = LinkModel(number, condition, self.constants.link_queue)
                self._routed[link] = []
        self._close_dead_links()

    def _admit_to_models(self) -> None:
        """Hand the newly routed packets to their links' models, as of when they were routed."""
        here, now_ns = self._router.here, self._router.now_ns
        for link, model in self._models.items():
            if packets := self._routed[link]:
                light_km = 0.0
                if self.constants.light_time:
                    light_km = here.constellation.link_km(here.sat, link, here.time_s)
                for packet in packets:
                    if fate := model.admit(packet, now_ns, light_km):
                        self.reporter.end(packet, fate)
                packets.clear()

    def _release_from_models(self, now_ns: int) -> None:
        for link, model in self._models.items():
            # While the neighbour lags, packets wait in the model, which counts how late they get.
            end = self.link_ends[link]
            if not end.backlog:
                end.outgoing += model.release(now_ns)

    def _after_sending(self, frames: list[Frame], now_ns: int) -> None:
        for frame in frames:
            if frame.link in self._models and self.shares_clock[frame.link]:
                frame.left_ns = now_ns
        self._release_ns = min(
            NEVER if self.link_ends[link].backlog else model.deadline_ns
            for link, model in self._models.items()
        )

    def _divert(self, packets: list[Packet], dead: Link) -> None:
        for packet in packets:
            link = self._router.divert(packet, dead)
            if link is not None:
                self._routed[link].append(packet)

    def _tick(self, now_ns: int) -> None:
        self._set_time(now_ns)
        for end in self.link_ends:
            if now_ns >= end.deadline_ns:
                end.tick(now_ns, busy=now_ns < self._busy_until_ns)
        self._review_links()

    def _review_links(self) -> None:
        """Tell the ground of any change, and clear the queues of links that died."""
        states = [end.state for end in self.link_ends]
        if states == self._states:
            return
        self._states = states
        # At the start, say nothing until all the links are up, or one has failed.
        if LinkState.STARTING not in states or not set(states) <= set(_USABLE):
            self._has_announced_links = True
        if self._has_announced_links:
            successor, predecessor, right, left = states
            event = Links(self._router.now_ns, (successor, predecessor, right, left))
            self.reporter.events.append(event)
        self._close_dead_links()

    def _close_dead_links(self) -> None:
        links = zip(self.link_ends, self._conditions, strict=True)
        link_up = tuple(end.state in _USABLE and not condition.cut for end, condition in links)
        self._router.here.link_up = link_up
        for link in LINKS:
            if not link_up[link]:
                self._divert(self._take_waiting(link), link)

    def _take_waiting(self, link: Link) -> list[Packet]:
        """All the packets that wait for this link, oldest first."""
        packets = self.link_ends[link].take_all()
        if link in self._models:
            packets += self._models[link].take_all(self._router.now_ns) + self._routed[link]
            self._routed[link].clear()
        return packets

    def _status(self, token: int) -> Status:
        fates = self.reporter.fates
        successor, predecessor, right, left = (end.forwarded for end in self.link_ends)
        return Status(
            token,
            forwarded=(successor, predecessor, right, left),
            delivered=fates[Fate.DELIVERED],
            dropped={
                fate.name.lower(): count
                for fate, count in fates.items()
                if fate is not Fate.DELIVERED
            },
            refused=dict(self.reporter.refused),
        )
