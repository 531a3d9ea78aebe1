"""The supervisor: joins a run, runs this host's share of the agents, and relays their messages."""

import asyncio
import logging
import os
import secrets
import signal
import socket
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import msgspec

from agent.errors import WalkernetError
from agent.runtime.heap import keep_freed_memory
from agent.wire.control import Links, Reports
from groundctl.fleet.common import capacity, subprocesses
from groundctl.fleet.common.join_file import JoinInfo, ReplacedError
from groundctl.fleet.common.network_addresses import BrokerAccess
from groundctl.fleet.mqtt import messages as m
from groundctl.fleet.mqtt.bus import Bus
from groundctl.fleet.mqtt.fault_journal import FaultJournal
from groundctl.fleet.mqtt.messages import COORDINATOR
from groundctl.fleet.supervisor.fault_detector import FaultDetector
from groundctl.fleet.supervisor.gateway_link import GatewayLink
from groundctl.fleet.supervisor.ports import DEFAULT_PORTS, Reservations
from groundctl.fleet.supervisor.report_batcher import ReportBatcher
from groundctl.fleet.supervisor.shares import Shares
from groundctl.model.run_state import AgentState, LogLine

UPDATE_EVERY_S = 0.1
POLL_TIMEOUT_S = 2
MAX_LOG_LINES_PER_UPDATE = 200

log = logging.getLogger("walkernet")


@dataclass(frozen=True)
class HostSettings:
    """This host's name, address, weight and ports, from the options of `groundctl host`."""

    name: str
    address: str = "127.0.0.1"
    weight: float | None = None
    ports: range = DEFAULT_PORTS


class Supervisor:
    def __init__(self, join_info: JoinInfo, broker: BrokerAccess, settings: HostSettings) -> None:
        self._join_info, self._settings, self.name = join_info, settings, settings.name
        self.joined = False
        self.on_launch: Callable[[m.Launch], None] = lambda _: None
        self.on_spare: Callable[[str], None] = lambda _: None
        self.is_needed = False  # a spare is not, until the ground begins to give it a share
        self._reservations = Reservations(settings.address, settings.ports)
        peer = f"host-{secrets.token_hex(6)}"
        self._bus = Bus(broker, join_info.run, peer, self._on_message, self._on_request)
        self._bus.on_crash, self._bus.on_give_up = self.on_crash, self._on_give_up
        self._journal = FaultJournal()
        self._obeyed: dict[int, int] = {}
        self._crashed = self._replaced = False
        self._report_batcher = ReportBatcher(self._bus)
        self._launch: m.Launch | None = None
        self._gateway_link: GatewayLink | None = None
        self._shares = Shares(join_info, self)
        self._taking_over: set[int] = set()  # those whose first agent here is still starting
        self._fault_detector: FaultDetector | None = None
        self._agents_up = 0
        self._started = False
        self._lines: deque[LogLine] = deque(maxlen=MAX_LOG_LINES_PER_UPDATE)
        self._has_updates = asyncio.Event()
        self._heard_ground_at = time.monotonic()
        self._ended: asyncio.Future[str | None] = asyncio.get_running_loop().create_future()

    async def serve(self) -> None:
        """Return after `down` or `leave`; raise if anything else ends it."""
        capacity.raise_soft_limits()
        async with self._bus:
            try:
                self._bus.spawn(self._keep_sending_updates())
                self._bus.spawn(self._register_and_watch_ground())
                failure = await self._ended
                self._send_updates()
                self._bus.send(
                    COORDINATOR, m.Leaving(failure or "it was told to stop", self._crashed)
                )
            finally:
                await self._stop_agents()
            self._bus.send(COORDINATOR, m.AgentsStopped())
            await self._bus.drain(COORDINATOR, timeout_s=1)
        if failure:
            raise ReplacedError(failure) if self._replaced else WalkernetError(failure)

    def leave(self, failure: str | None = None) -> None:
        if not self._ended.done():
            self._ended.set_result(failure)

    on_failure = leave

    def on_crash(self, reason: str) -> None:
        if not self._ended.done():
            self._crashed = True
            self.leave(reason)

    def on_obeyed(self, index: int, version: int) -> None:
        if not self._obeyed:
            asyncio.get_running_loop().call_soon(self._send_obeyed)
        self._obeyed[index] = version

    def _send_obeyed(self) -> None:
        obeyed, self._obeyed = self._obeyed, {}
        self._bus.send(COORDINATOR, m.Obeyed(obeyed))

    def _on_give_up(self, peer: str) -> None:
        """Send the fault log again. Lost Obeyed messages need nothing: Configure is repeated."""
        if peer == COORDINATOR and self._launch:
            log.warning("gave up on the ground's answer; sending the fault log again")
            self._bus.send(COORDINATOR, self._journal.replay())
            self.on_log(None, "the ground was out of reach: some lines may be missing")

    def on_reports(self, reports: Reports) -> None:
        self._report_batcher.add(reports)

    def on_log(self, index: int | None, text: str) -> None:
        launch = self._launch
        sat = launch.constants.constellation.sat(index) if launch and index is not None else None
        self._lines.append(LogLine(time.time(), self.name, sat, text[:2000]))
        self._has_updates.set()

    def on_links(self, index: int, links: Links) -> None:
        if self._fault_detector:
            self._fault_detector.see_links(index, links.at_ns, links.states)
            self._has_updates.set()

    def on_state(self, index: int, before: AgentState, after: AgentState) -> None:
        is_first_start = before is AgentState.STARTING and (
            not self._started or (index in self._taking_over and after is AgentState.UP)
        )
        self._taking_over.discard(index)
        if self._fault_detector and not is_first_start:
            self._fault_detector.see_state(index, before, after)
        if after is AgentState.UP:
            self._shares.on_up(index)
            self._agents_up += 1
        if before is AgentState.UP:
            self._agents_up -= 1
        self._has_updates.set()
        if after is AgentState.DEAD and not self._started:
            last_lines = " / ".join(line.text for line in list(self._lines)[-2:])
            self.leave(f"an agent died while starting: {last_lines}")

    async def _stop_agents(self) -> None:
        await self._shares.stop()
        if link := self._gateway_link:
            self._gateway_link, self._report_batcher.to_gateway = None, lambda reports: None
            link.close()
        self._reservations.close()

    async def _keep_sending_updates(self) -> None:
        while await self._has_updates.wait():
            self._has_updates.clear()
            self._send_updates()
            await asyncio.sleep(UPDATE_EVERY_S)

    def _send_updates(self) -> None:
        if self._lines:
            self._bus.send(COORDINATOR, m.LogLines(list(self._lines)))
            self._lines.clear()
        if self._fault_detector and (faults := self._fault_detector.take()):
            self._bus.send(COORDINATOR, self._journal.add(faults))
        if self._shares and not self._started:
            if self._agents_up == len(self._shares):
                self._started = True
                self._bus.send(COORDINATOR, m.Agents(self._shares.rows()))
            self._bus.send(COORDINATOR, m.Progress(self._agents_up))

    async def _register_and_watch_ground(self) -> None:
        settings, limit_s = self._settings, self._join_info.ground_timeout_s
        registration = m.Register(
            settings.name, os.getpid(), capacity.measure(), settings.address, settings.weight
        )
        try:
            response = await self._bus.ask(COORDINATOR, registration, m.Done, limit_s)
        except WalkernetError as error:
            self.leave(str(error))
            return
        self.joined, self._heard_ground_at = True, time.monotonic()
        if response.warning:
            self.on_spare(response.warning)
        while (left_s := self._heard_ground_at + limit_s - time.monotonic()) > 0:
            await asyncio.sleep(left_s)
        self.leave(f"nothing came from the ground for {limit_s:g} s, so the agents were stopped")

    def _on_message(self, peer: str, body: m.AnyBody) -> None:
        match body:
            case m.Injections(messages) if self._shares:
                for index, message in messages:
                    self._inject(index, message)
            case m.Configure(conditions, version):
                self._shares.configure(conditions, version)
            case m.Stop(failure):
                self.leave(failure)
            case m.Dismiss(reason) if not self._ended.done():
                self._replaced = True
                self.leave(reason)
            case m.Watch(most):
                self._report_batcher.sampler.lease(peer, most)
            case m.Ping(sent_ns):
                self._heard_ground_at = time.monotonic()
                self._bus.send_once(peer, m.Pong(sent_ns, time.monotonic_ns(), time.time_ns()))

    def _inject(self, index: int, message: bytes) -> None:
        if not self._shares.deliver(index, message) and self._launch:
            self._report_batcher.report_dead_source(message, self._launch.constants)

    def _open_gateway_link(self, over_tcp: bool) -> str:
        if self._gateway_link is None:
            keep_freed_memory()
            tcp_address = self._reservations.reserve_for_gateway() if over_tcp else None
            self._gateway_link = GatewayLink(tcp_address, self._join_info.keys, self._inject)
            self._report_batcher.to_gateway = self._gateway_link.send
        return self._gateway_link.address

    async def _on_request(self, _peer: str, body: m.AnyBody) -> m.AnyBody:
        match body:
            case m.Reserve(ends, avoid):
                self.is_needed = True
                return m.Endpoints(self._reservations.reserve(ends, set(avoid)))
            case m.Rewire(endpoints):
                await self._shares.rewire(endpoints)
            case m.Launch() if body.resume:
                await self._take_over(body)
            case m.Launch() if not self._launch:
                await self._start_agents(body)
            case m.AskAgents() if self._shares:
                await self._shares.poll_all(POLL_TIMEOUT_S)
                return m.Agents(self._shares.rows())
            case m.Kill(sats) if self._shares:
                await self._shares.kill(sats)
            case m.Revive(sats) if self._shares:
                await self._shares.revive(sats)
            case m.OpenGatewayLink(over_tcp) if not self._ended.done():
                return m.Address(self._open_gateway_link(over_tcp))
            case m.AskFaults():
                pass
            case m.Stop(failure):
                await self._stop_agents()
                self.leave(failure)
            case _:
                raise WalkernetError(f"host {self.name} cannot do {type(body).__name__} now")
        self._send_updates()
        return m.Done()

    async def _start_agents(self, launch: m.Launch) -> None:
        self._launch, self.name, self.is_needed = launch, launch.name, True
        self._fault_detector = self._fault_detector or FaultDetector(launch.constants.constellation)
        if await self._shares.start(launch):
            self.on_launch(launch)

    async def _take_over(self, launch: m.Launch) -> None:
        """Start a share in a run that is under way. An agent that dies is only a dead satellite."""
        share, self._started = range(launch.first, launch.stop), True
        if launch.first not in self._shares:
            self._taking_over.update(share)
        await self._start_agents(launch)
        late = await self._shares.wait_until_started(share)
        for index in self._taking_over.intersection(late):
            self.on_state(index, AgentState.DEAD, AgentState.STARTING)  # as if it were revived
        self._taking_over.difference_update(share)
        self._bus.send(COORDINATOR, m.Agents(self._shares.rows()))


@contextmanager
def on_stop_request(
    stop: Callable[[], object], parent_pipe: asyncio.StreamReader | None
) -> Iterator[None]:
    """Call `stop` on a signal, or when the parent pipe closes."""
    loop = asyncio.get_running_loop()
    for signal_number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        is_nohup = (
            signal_number == signal.SIGHUP and signal.getsignal(signal_number) == signal.SIG_IGN
        )
        if not is_nohup:
            loop.add_signal_handler(signal_number, stop)

    def on_pipe_closed(future: asyncio.Future[bytes]) -> None:
        if not future.cancelled():
            stop()

    pipe_closed = asyncio.ensure_future(parent_pipe.read() if parent_pipe else loop.create_future())
    pipe_closed.add_done_callback(on_pipe_closed)
    try:
        yield
    finally:
        pipe_closed.cancel()


async def _main() -> None:
    """The supervisor of a run that has only the ground's own host."""
    parent_pipe = await subprocesses.open_parent_pipe()
    with suppress(msgspec.DecodeError):  # the coordinator died before it had written the line
        join_info = msgspec.json.decode(await parent_pipe.readline(), type=JoinInfo)
        supervisor = Supervisor(join_info, join_info.brokers[0], HostSettings(socket.gethostname()))
        with on_stop_request(supervisor.leave, parent_pipe):
            await supervisor.serve()


def main() -> None:
    try:
        asyncio.run(_main())
    except WalkernetError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
