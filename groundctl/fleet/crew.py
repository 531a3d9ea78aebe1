"""A host's agents, as their supervisor sees them: forked, watched and spoken to."""

import asyncio
import itertools
import shutil
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import msgspec
import zmq

from agent import control
from agent.config import Settings
from agent.forker import Fork, News
from agent.links import DONTWAIT, DRAIN_LIMIT, POLLIN, Watched, is_ready, open_socket
from agent.packet import WIRE_VERSION, FrameError, encode
from groundctl.fleet import children
from groundctl.fleet.messages import AgentInfo, AgentState, Launch
from groundctl.fleet.ticket import Ticket
from groundctl.fleet.wiring import AddressBook, make_socket_folder

STOP_PATIENCE_S = 20


class Listener(Protocol):
    def on_reports(self, reports: control.Reports) -> None: ...
    def on_log(self, index: int | None, text: str) -> None: ...
    def on_state(self, index: int, before: AgentState, after: AgentState) -> None: ...
    def on_failure(self, reason: str) -> None: ...


@dataclass(slots=True)
class Member:
    state: AgentState = AgentState.STARTING
    pid: int | None = None
    route: bytes | None = None  # its process's name on the ROUTER socket
    status: control.Status | None = None


class _Switchboard(Watched):
    """The ROUTER socket to which every process of agents connects."""

    def __init__(self, address: str, on_message: Callable[[bytes, bytes], None]) -> None:
        self._context = zmq.Context()
        socket = open_socket(self._context, zmq.ROUTER)
        socket.backlog = 4096
        socket.bind(address)
        super().__init__(asyncio.get_running_loop(), socket)
        self._on_message, self._looking = on_message, False

    def on_edge(self) -> None:
        self._looking = False
        for _ in range(DRAIN_LIMIT):
            if not is_ready(self.socket, POLLIN):
                return
            route, *parts = self.socket.recv_multipart(DONTWAIT)
            self._on_message(route, parts[-1])
        self._look_soon()

    def send(self, route: bytes, data: bytes) -> None:
        self.socket.send_multipart((route, data), DONTWAIT)
        self._look_soon()

    def _look_soon(self) -> None:
        if not self._looking:
            self._looking = True
            self.loop.call_soon(self.look_again)

    def close(self) -> None:
        super().close()
        self._context.term()


class Crew:
    def __init__(self, launch: Launch, ticket: Ticket, listener: Listener) -> None:
        self._launch, self._ticket, self._listener = launch, ticket, listener
        self._run = launch.constants.run
        shell, share = launch.constants.constellation, range(launch.first, launch.stop)
        self.members = {index: Member() for index in share}
        self._book = AddressBook(shell, make_socket_folder(), share, launch.doors)
        self._switchboard = _Switchboard(self._book.supervisor, self._on_message)
        self._forker: asyncio.subprocess.Process | None = None
        self._watchers: list[asyncio.Task[None]] = []
        self._tokens = itertools.count(1)
        self._polls: dict[int, tuple[set[int], asyncio.Event]] = {}

    async def start(self) -> None:
        command = children.module_command("agent.forker", str(self._book.folder))
        keys, plugins = self._ticket.keys, self._ticket.plugins
        settings = Settings(self._launch.constants, self._book.supervisor, keys, plugins)
        # In a group of their own, agents do not hear a Ctrl-C that is meant for the supervisor.
        self._forker = forker = await children.spawn(command, settings, process_group=0)
        self._watchers = [
            asyncio.create_task(watch(forker)) for watch in (self._read_news, self._read_output)
        ]
        for index in self.members:
            children.tell(forker, Fork(index, [self._book.wiring(index)]))

    async def stop(self) -> None:
        self._switchboard.close()
        for watcher in self._watchers:
            watcher.cancel()
        if self._forker:
            await children.release(self._forker, STOP_PATIENCE_S)
        shutil.rmtree(self._book.folder, ignore_errors=True)

    def deliver(self, index: int, message: bytes) -> bool:
        """Pass on an encoded command. Return False if the agent is in no state to take it."""
        member = self.members.get(index)
        if not (member and member.route and member.state is AgentState.UP):
            return False
        self._switchboard.send(member.route, message)
        return True

    def command(self, index: int, command: control.Command) -> bool:
        return self.deliver(index, encode(control.ToAgent(WIRE_VERSION, self._run, index, command)))

    async def poll(self, indices: Iterable[int], timeout_s: float) -> set[int]:
        """Refresh these agents' counters, and return those that did not answer in time."""
        token = next(self._tokens)
        waiting = {index for index in indices if self.command(index, control.Query(token))}
        _, answered = self._polls[token] = waiting, asyncio.Event()
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(timeout_s if waiting else 0):
                    await answered.wait()
        finally:
            del self._polls[token]
        return waiting

    def rows(self) -> list[AgentInfo]:
        rows = []
        for index, member in self.members.items():
            head = self._book.shell.sat(index), member.pid, self._launch.name, member.state
            if status := member.status:
                counts = status.delivered, status.dropped, status.refused, status.forwarded
                rows.append(AgentInfo(*head, sum(status.forwarded), *counts))
            else:
                rows.append(AgentInfo(*head))
        return rows

    def _set_state(self, index: int, state: AgentState) -> None:
        member = self.members[index]
        before, member.state = member.state, state
        if state is not AgentState.UP:
            for token in self._polls:
                self._answered(token, index)
        if before is not state:
            self._listener.on_state(index, before, state)

    def _answered(self, token: int, index: int) -> None:
        if token in self._polls:
            waiting, answered = self._polls[token]
            waiting.discard(index)
            if not waiting:
                answered.set()

    def _on_message(self, route: bytes, data: bytes) -> None:
        try:
            message = control.read_event(data, self._run)
        except FrameError as error:
            self._listener.on_log(None, f"dropped a message from an agent: {error}")
            return
        if not (member := self.members.get(index := message.sat)):
            return
        match message.body:
            case control.Reports() as reports:
                self._listener.on_reports(reports)
            case control.Hello():
                member.route = route
            case control.Links(_, states):
                if member.state is AgentState.STARTING and set(states) == {control.LinkState.UP}:
                    self._set_state(index, AgentState.UP)
            case control.Status() as status:
                member.status = status
                self._answered(status.token, index)
            case control.Log(text):
                self._listener.on_log(index, text)

    def _on_news(self, news: News) -> None:
        if news.what == "refused":
            self._listener.on_failure(news.detail)
            return
        index, member = news.group, self.members[news.group]
        match news.what:
            case "forked":
                member.pid = news.pid
            case "failed" | "exited":
                self._listener.on_log(index, f"process {news.pid} ended: {news.detail}")
                self._set_state(index, AgentState.DEAD)
            case "stopped" if member.state is AgentState.UP:
                self._listener.on_log(index, f"process {news.pid} was stopped by a signal")
                self._set_state(index, AgentState.UNREACHABLE)
            case "continued" if member.state is AgentState.UNREACHABLE:
                self._set_state(index, AgentState.UP)

    async def _read_news(self, forker: asyncio.subprocess.Process) -> None:
        decode = msgspec.json.Decoder(News).decode
        async for line in children.lines(forker.stdout):
            self._on_news(decode(line))
        self._listener.on_failure("the process that forks its agents has ended")

    async def _read_output(self, forker: asyncio.subprocess.Process) -> None:
        async for line in children.lines(forker.stderr):
            self._listener.on_log(None, line)
