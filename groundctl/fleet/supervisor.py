"""The host supervisor: joins a run, keeps its share of the agents, and relays for them."""

import asyncio
import os
import secrets
import signal
import socket
import sys
import time
from collections import deque
from contextlib import suppress

import msgspec

from agent.control import Reports
from agent.errors import WalkernetError
from groundctl.fleet import capacity, children
from groundctl.fleet import messages as m
from groundctl.fleet.access import Ticket
from groundctl.fleet.bus import Bus
from groundctl.fleet.crew import Crew
from groundctl.fleet.downlink import Gatherer
from groundctl.fleet.messages import COORDINATOR, AgentState

REPORT_EVERY_S = 0.1
POLL_TIMEOUT_S = 2
MAX_LINES_A_REPORT = 200


class Supervisor:
    def __init__(self, ticket: Ticket, name: str) -> None:
        self._ticket, self.name = ticket, name
        peer = f"host-{secrets.token_hex(6)}"
        self._bus = Bus(ticket.broker, ticket.run, peer, self._on_letter, self._on_question)
        self._gatherer = Gatherer(self._bus)
        self._launch: m.Launch | None = None
        self._crew: Crew | None = None
        self._crew_lock = asyncio.Lock()
        self._up = 0
        self._started = False
        self._lines: deque[m.LogLine] = deque(maxlen=MAX_LINES_A_REPORT)
        self._news = asyncio.Event()
        self._heard_ground_at = time.monotonic()
        self._ended: asyncio.Future[str | None] = asyncio.get_running_loop().create_future()

    async def serve(self) -> None:
        """Return after `down` or `leave`; raise if anything else ends it."""
        capacity.raise_soft_limits()
        async with self._bus:
            try:
                self._bus.spawn(self._report())
                self._bus.spawn(self._watch_ground())
                self._bus.send(COORDINATOR, m.Register(self.name, os.getpid(), capacity.measure()))
                failure = await self._ended
                self._send_news()
                self._bus.send(COORDINATOR, m.Leaving(failure or "it was told to stop"))
            finally:
                await self._stop_crew()
            await self._bus.drain(COORDINATOR, timeout_s=1)
        if failure:
            raise WalkernetError(failure)

    def leave(self, failure: str | None = None) -> None:
        if not self._ended.done():
            self._ended.set_result(failure)

    on_failure = leave

    def on_reports(self, reports: Reports) -> None:
        self._gatherer.add(reports)

    def on_log(self, index: int | None, text: str) -> None:
        launch = self._launch
        sat = launch.constants.constellation.sat(index) if launch and index is not None else None
        self._lines.append(m.LogLine(time.time(), self.name, sat, text[:2000]))
        self._news.set()

    def on_state(self, index: int, before: AgentState, after: AgentState) -> None:
        self._up += (after is AgentState.UP) - (before is AgentState.UP)
        self._news.set()
        if after is AgentState.DEAD and not self._started:
            last_words = " / ".join(line.text for line in list(self._lines)[-2:])
            self.leave(f"an agent died while starting: {last_words}")

    async def _stop_crew(self) -> None:
        async with self._crew_lock:
            crew, self._crew = self._crew, None
            if crew:
                await crew.stop()

    async def _report(self) -> None:
        while await self._news.wait():
            self._news.clear()
            self._send_news()
            await asyncio.sleep(REPORT_EVERY_S)

    def _send_news(self) -> None:
        if self._lines:
            self._bus.send(COORDINATOR, m.LogLines(list(self._lines)))
            self._lines.clear()
        if self._crew and not self._started:
            if self._up == len(self._crew.members):
                self._started = True
                self._bus.send(COORDINATOR, m.Agents(self._crew.rows()))
            self._bus.send(COORDINATOR, m.Progress(self._up))

    async def _watch_ground(self) -> None:
        limit_s = self._ticket.ground_timeout_s
        while (left_s := self._heard_ground_at + limit_s - time.monotonic()) > 0:
            await asyncio.sleep(left_s)
        self.leave(f"nothing came from the ground for {limit_s:g} s, so the agents were stopped")

    def _on_letter(self, peer: str, body: m.AnyBody) -> None:
        match body:
            case m.Uplink(messages) if self._crew and self._launch:
                for index, message in messages:
                    if not self._crew.deliver(index, message):
                        self._gatherer.turn_away(message, self._launch.constants)
            case m.Ping(sent_ns):
                self._heard_ground_at = time.monotonic()
                self._bus.send_once(peer, m.Pong(sent_ns, time.monotonic_ns(), time.time_ns()))

    async def _on_question(self, _peer: str, body: m.AnyBody) -> m.AnyBody:
        match body:
            case m.Launch() if not self._launch:
                await self._start_crew(body)
            case m.AskAgents() if crew := self._crew:
                await crew.poll(crew.members, POLL_TIMEOUT_S)
                return m.Agents(crew.rows())
            case m.Stop(failure):
                await self._stop_crew()
                self.leave(failure)
            case _:
                raise WalkernetError(f"host {self.name} cannot do {type(body).__name__} now")
        return m.Done()

    async def _start_crew(self, launch: m.Launch) -> None:
        self._launch, self.name = launch, launch.name
        async with self._crew_lock:
            try:
                self._crew = Crew(launch, self)
            except OSError as error:
                raise WalkernetError(f"cannot make a folder for sockets: {error}") from None
            await self._crew.start()


async def supervise(
    ticket: Ticket, name: str | None = None, lifeline: asyncio.StreamReader | None = None
) -> None:
    """Be one host's supervisor until `down`, a signal, or the end of the lifeline."""
    supervisor = Supervisor(ticket, name or socket.gethostname())
    loop = asyncio.get_running_loop()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        loop.add_signal_handler(number, supervisor.leave)
    if lifeline:
        cut = asyncio.create_task(lifeline.read())
        cut.add_done_callback(lambda _: supervisor.leave())
    await supervisor.serve()


async def _main() -> None:
    lifeline = await children.own_lifeline()
    with suppress(msgspec.DecodeError):  # the coordinator died before it had written the line
        ticket = msgspec.json.decode(await lifeline.readline(), type=Ticket)
        await supervise(ticket, lifeline=lifeline)


if __name__ == "__main__":
    try:
        asyncio.run(_main())
    except WalkernetError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
