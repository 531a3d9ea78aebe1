"""Connects each satellite's core to its sockets and timers, on an asyncio loop."""

import asyncio
import os
import traceback
from collections.abc import Iterable, Sequence
from functools import partial
from time import monotonic_ns
from typing import Any

import uvloop
import zmq
from msgspec import structs

from agent.core.limits import NEVER
from agent.core.reporter import as_text
from agent.core.satellite import Satellite
from agent.routing.policy import Policy
from agent.runtime.curve import CurveAuthenticator, is_tcp, prepare_tcp
from agent.runtime.heap import HeapTrimmer
from agent.runtime.io_thread import IoThreadWatch
from agent.runtime.policy_timer import PolicyTimer
from agent.runtime.settings import Settings
from agent.runtime.sockets import (
    Loop,
    NeighbourSocket,
    PlainContext,
    ReceivingSocket,
    Socket,
    open_socket,
)
from agent.topology import LINKS, Link, far_ends_of
from agent.wire.control import (
    NO_ADDRESS,
    Configure,
    Event,
    Halt,
    Halted,
    Hello,
    Log,
    Rewire,
    Start,
    ToAgent,
    Wiring,
    encode_event,
    read_command,
)
from agent.wire.encoding import Flaw, FrameError, encode
from agent.wire.frame import Frame

SOCKETS_PER_AGENT = 5


def _is_inproc(address: str) -> bool:
    return address.startswith("inproc://")


class Agent:
    """One satellite: its core, one socket on which it listens, and one to each neighbour."""

    def __init__(self, process: "Process", wiring: Wiring) -> None:
        self._process, self.wiring = process, wiring
        self.core = Satellite(process.settings.constants, wiring.sat, process.policies)
        self.core.shares_clock = tuple(not is_tcp(address) for address in wiring.neighbours)
        self.core.obey(Configure(wiring.conditions), monotonic_ns())
        if wiring.rejoining:
            self.core.rejoin(monotonic_ns())
        self._loop = process.loop
        self._timer: asyncio.TimerHandle | None = None
        self._timer_ns = NEVER
        socket = open_socket(process.context, zmq.PULL)
        self._bind(socket, wiring.listen)
        self._listener = ReceivingSocket(self._loop, socket, self._on_frame, self.flush)
        links = [link for link in LINKS if wiring.neighbours[link] != NO_ADDRESS]
        self.neighbour_sockets = {link: self._open_neighbour_socket(link) for link in links}

    def _bind(self, socket: Socket, addresses: Iterable[str]) -> None:
        for address in sorted(addresses, key=is_tcp):
            if is_tcp(address):
                self._process.start_authenticator()
                prepare_tcp(socket, address, self._process.settings.keys, listening=True)
            socket.bind(address)

    def rewire(self, order: Rewire) -> None:
        """Links whose addresses stay the same are not disturbed."""
        old, listener = self.wiring, self._listener
        self.wiring = structs.replace(old, listen=order.listen, neighbours=order.neighbours)
        for address in set(old.listen) - set(order.listen):
            listener.socket.unbind(address)  # this also closes the connections that it accepted
        self._bind(listener.socket, set(order.listen) - set(old.listen))
        self._loop.call_soon(listener.look_again)
        self.core.shares_clock = tuple(not is_tcp(address) for address in order.neighbours)
        for link in self.neighbour_sockets:
            if order.neighbours[link] != old.neighbours[link]:
                self.neighbour_sockets[link].close()
                self._on_connection(link, False)
                self.neighbour_sockets[link] = self._open_neighbour_socket(link)

    def _open_neighbour_socket(self, link: Link) -> NeighbourSocket:
        socket = open_socket(self._process.context, zmq.PUSH)
        address = self.wiring.neighbours[link]
        if is_tcp(address):
            prepare_tcp(socket, address, self._process.settings.keys, listening=False)
        neighbour_socket = NeighbourSocket(self._loop, socket, partial(self._on_connection, link))
        if not _is_inproc(address):
            neighbour_socket.connect(address)
        return neighbour_socket

    def _on_frame(self, data: bytes) -> None:
        now_ns = monotonic_ns()
        self.core.receive(data, now_ns)
        self._send(self.core.take_full_frames(now_ns))
        self._process.heap.count(len(data))

    def _on_connection(self, link: Link, connected: bool) -> None:
        self.core.set_connected(link, connected, monotonic_ns())
        self._wake_by(0)

    def _on_timer(self) -> None:
        self._timer, self._timer_ns = None, NEVER
        self._listener.drain()  # an acknowledgement may be waiting, so read before timing out
        if self.core.has_overdue_probe():
            now_ns = monotonic_ns()
            self.core.note_lag(self._process.io_thread.stalled_ns(now_ns), now_ns)
        self.flush()

    def _wake_by(self, deadline_ns: int) -> None:
        """Wake by the deadline. An earlier timer is left alone: that is cheaper than moving it."""
        if deadline_ns < self._timer_ns:
            if self._timer:
                self._timer.cancel()
            self._timer_ns = deadline_ns
            # The loop rounds to milliseconds, and would spin through the last half of one.
            delay_s = max((deadline_ns - monotonic_ns()) * 1e-9, 0.001 if deadline_ns else 0)
            self._timer = self._loop.call_later(delay_s, self._on_timer)

    def flush(self) -> None:
        core = self.core
        frames, events = core.flush(monotonic_ns())
        for event in events:
            self._process.send_event(core.index, event)
        self._send(frames)
        self._wake_by(core.deadline_ns)

    def _send(self, frames: list[Frame]) -> None:
        for frame in frames:
            socket = self.neighbour_sockets[frame.link]
            if not socket.send(encode(frame)):
                self.core.take_back(frame)
                self._wake_by(0)

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        # Closing frees the name only later, and a new agent may want it at once.
        for address in filter(_is_inproc, self.wiring.listen):
            self._listener.socket.unbind(address)
        for socket in (self._listener, *self.neighbour_sockets.values()):
            socket.close()


class Process:
    """The agents of one process, and their one socket to the supervisor."""

    def __init__(
        self, loop: Loop, settings: Settings, policies: Sequence[Policy], wirings: Sequence[Wiring]
    ) -> None:
        self.loop, self.settings, self.heap = loop, settings, HeapTrimmer(loop)
        self.io_thread = IoThreadWatch()
        self._policy_timer = PolicyTimer(settings.policy_marks, self._on_hang)
        self.policies = self._policy_timer.timed(policies, settings.constants.constellation)
        self.context = PlainContext()
        self.context.set(zmq.MAX_SOCKETS, 2 * SOCKETS_PER_AGENT * settings.agents_per_process + 100)
        self.agents: dict[int, Agent] = {}
        self._needs_flush: set[Agent] = set()
        self._authenticator: CurveAuthenticator | None = None
        socket = open_socket(self.context, zmq.DEALER)
        socket.connect(settings.supervisor)
        self._control = ReceivingSocket(loop, socket, self._on_command, self._on_commands_done)
        for wiring in wirings:
            self._start(wiring)

    def _start(self, wiring: Wiring) -> None:
        agent = Agent(self, wiring)
        self.agents[agent.core.index] = agent
        self.send_event(agent.core.index, Hello(os.getpid()))
        # ZeroMQ never reconnects inproc://, so connect both ends when the second one starts.
        shell = self.settings.constants.constellation
        for link, far_index in far_ends_of(shell, agent.core.index).items():
            address, far = wiring.neighbours[link], self.agents.get(far_index)
            if far and _is_inproc(address):
                agent.neighbour_sockets[link].connect(address)
                if far is not agent:
                    far.neighbour_sockets[link.opposite].connect(
                        far.wiring.neighbours[link.opposite]
                    )
        agent.flush()

    def start_authenticator(self) -> None:
        if self.settings.keys and not self._authenticator:
            self._authenticator = CurveAuthenticator(self.loop, self.context, self.settings.keys)

    def send_event(self, index: int, event: Event) -> None:
        run = self.settings.constants.run
        self._control.send(encode_event(run, index, event))

    def _on_hang(self, index: int, text: str) -> None:
        self.send_event(index, Log(as_text(text)))

    def _on_command(self, data: bytes) -> None:
        self.heap.count(len(data))
        try:
            self._obey(read_command(data, self.settings.constants.run))
        except FrameError as error:
            if agent := next(iter(self.agents.values()), None):
                agent.core.reporter.refuse(error, monotonic_ns())
                self._needs_flush.add(agent)

    def _obey(self, message: ToAgent) -> None:
        index, agent = message.sat, self.agents.get(message.sat)
        match message.body:
            case Start(wiring):
                if agent or self.settings.agents_per_process == 1:
                    raise FrameError(Flaw.MALFORMED, f"no room to start satellite {index}")
                self._policy_timer.forget()
                self._start(wiring)
            case _ if not agent:
                if self.settings.agents_per_process == 1:  # otherwise it has just been halted
                    raise FrameError(Flaw.MALFORMED, f"a command for satellite {index}")
            case Halt():
                self._needs_flush.discard(agent)
                self.agents.pop(index).close()
                self.send_event(index, Halted())
            case Rewire() as order:
                agent.rewire(order)
            case command:
                agent.core.obey(command, monotonic_ns())
                self._needs_flush.add(agent)

    def _on_commands_done(self) -> None:
        while self._needs_flush:
            self._needs_flush.pop().flush()

    def close(self) -> None:
        for agent in self.agents.values():
            agent.close()
        self._control.close()
        if self._authenticator:
            self._authenticator.close()
        self.context.term()


def _crash(_loop: Loop, context: dict[str, Any]) -> None:
    """Exit on any unexpected exception. Neighbours can route round a dead agent."""
    traceback.print_exception(context.get("exception") or RuntimeError(context["message"]))
    os._exit(70)


def run(
    settings: Settings,
    policies: Sequence[Policy],
    wirings: Sequence[Wiring],
    stop_on: Sequence[int] = (),
    loop: Loop | None = None,
) -> None:
    """Run until one of these signals comes."""
    loop = loop or uvloop.new_event_loop()
    loop.set_exception_handler(_crash)
    for number in stop_on:
        loop.add_signal_handler(number, loop.stop)
    process = Process(loop, settings, policies, wirings)
    loop.run_forever()
    process.close()
    loop.close()
