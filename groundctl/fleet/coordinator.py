"""The one owner of a run's state. It starts the hosts, watches them, and answers commands."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from msgspec import structs

from agent.errors import WalkernetError
from agent.routing import BUILT_IN
from agent.satellite import Constants
from groundctl.fleet import capacity
from groundctl.fleet import messages as m
from groundctl.fleet.access import BrokerAccess
from groundctl.fleet.bus import Bus
from groundctl.fleet.hosts import Host
from groundctl.fleet.plan import Plan, Step

PULSE_S = 1.0
UNREACHABLE_AFTER_S = 6.0
STALL_S = 60.0  # a start that brings up no agent for this long has failed
ASK_S = 5.0
STOP_S = 25.0
LOG_LINES = 20_000

log = logging.getLogger("walkernet")


class Coordinator(logging.Handler):
    def __init__(self, plan: Plan, run: int, broker: BrokerAccess) -> None:
        super().__init__()
        self.plan = plan
        self.bus = Bus(broker, run, m.COORDINATOR, self._on_letter, self._on_question)
        self.constants = Constants(run, plan.constellation, plan.clock)
        self.hosts: dict[str, Host] = {}
        self._clients: set[str] = set()
        self._log: deque[m.LogLine] = deque(maxlen=LOG_LINES)
        self._changed = asyncio.Event()
        self._failure: str | None = None

    def emit(self, record: logging.LogRecord) -> None:
        self._log.append(m.LogLine(record.created, "coordinator", None, self.format(record)))

    def fail_start(self, reason: str) -> None:
        self._failure = self._failure or reason
        self._changed.set()

    async def start(self, progress: Callable[[Step], None]) -> None:
        """Return when every link has carried a hello."""
        self.bus.spawn(self._pulse())
        if not await self._until(lambda: bool(self.hosts), STALL_S):
            raise WalkernetError(f"the supervisor did not register in {STALL_S:g} s")
        hosts, size = list(self.hosts.values()), self.plan.constellation.size
        hosts[0].satellites = range(size)
        for host in hosts:
            if short := capacity.shortage(host.registration.resources, len(host.satellites)):
                raise WalkernetError(f"on {host.name}, {short}")
        clock = replace(self.plan.clock, epoch_ns=time.monotonic_ns())
        self.constants = replace(self.constants, clock=clock)
        await asyncio.gather(*map(self._launch, hosts))
        while (up := self._agents_up()) < size:
            progress(Step("agents", up, size))
            if not await self._until(lambda: self._agents_up() != up, STALL_S):
                raise WalkernetError(f"only {up} of {size} agents came up")
        progress(Step("agents", size, size))
        log.info("%s is up: %d satellites", self.plan.constellation, size)

    async def stop(self, failure: str | None) -> list[str]:
        """Stop every host, and return the names of those that could not be reached."""

        async def stop_host(host: Host) -> None:
            asking = asyncio.create_task(self._ask(host, m.Stop(failure), m.Done, STOP_S))
            while not (asking.done() or host.left) and self._is_heard(host):
                await asyncio.wait([asking], timeout=0.1)
            await asyncio.wait([asking], timeout=1 if not host.left else 0)
            host.left |= asking.done() and asking.result() is not None
            asking.cancel()

        await asyncio.gather(*(stop_host(host) for host in self.hosts.values() if not host.left))
        return [host.name for host in self.hosts.values() if not host.left]

    def _agents_up(self) -> int:
        return sum(host.up for host in self.hosts.values())

    async def _until(self, condition: Callable[[], bool], timeout_s: float) -> bool:
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                while not (self._failure or condition()):
                    self._changed.clear()
                    await self._changed.wait()
        if self._failure:
            raise WalkernetError(self._failure)
        return condition()

    async def _launch(self, host: Host) -> None:
        clock = self.constants.clock
        its_clock = replace(clock, epoch_ns=clock.epoch_ns + host.offsets_ns[0])
        constants = replace(self.constants, clock=its_clock)
        launch = m.Launch(host.name, constants, host.satellites.start, host.satellites.stop)
        await self.bus.ask(host.peer, launch, m.Done, STALL_S)

    async def _ask(
        self, host: Host, body: m.AnyBody, answer_type: type[m.T], timeout_s: float
    ) -> m.T | None:
        with suppress(WalkernetError):
            return await self.bus.ask(host.peer, body, answer_type, timeout_s)
        return None

    def _is_heard(self, host: Host) -> bool:
        return time.monotonic() - host.heard_at < UNREACHABLE_AFTER_S

    async def _pulse(self) -> None:
        while True:
            # While we have no broker, or have only just found it again, silence is not the host's.
            since = self.bus.connected_since
            listening = since is not None and time.monotonic() - since > UNREACHABLE_AFTER_S
            for host in self.hosts.values():
                if not host.left:
                    self.bus.send_once(host.peer, m.Ping(time.monotonic_ns()))
                    if listening and not self._is_heard(host):
                        self._set_reachable(host, False, "it has stopped answering")
            await asyncio.sleep(PULSE_S)

    def _set_reachable(self, host: Host, reachable: bool, why: str) -> None:
        if host.reachable == reachable:
            return
        host.reachable = reachable
        log.warning("host %s is %s: %s", host.name, "back" if reachable else "lost", why)
        if not reachable:
            self.fail_start(f"host {host.name}: {why}")
        self._tell_clients(self._info())

    def _tell_clients(self, body: m.AnyBody) -> None:
        self._clients = set(filter(self.bus.knows, self._clients))
        for client in self._clients:
            self.bus.send(client, body)

    def _info(self) -> m.RunInfo:
        hosts = sorted((host.info() for host in self.hosts.values()), key=lambda host: host.first)
        return m.RunInfo(self.constants, [policy.name for policy in BUILT_IN], hosts)

    def _on_letter(self, peer: str, body: m.AnyBody) -> None:
        if isinstance(body, m.Register):
            self.hosts[peer] = Host(peer, body.name, body)
            log.info("host %s has joined", body.name)
        elif isinstance(body, m.Detach):
            self._clients.discard(peer)
            self.bus.forget(peer)
        elif (host := self.hosts.get(peer)) and not host.left:
            self._hear(host, body)
        self._changed.set()

    def _hear(self, host: Host, body: m.AnyBody) -> None:
        host.heard_at = time.monotonic()
        match body:
            case m.Pong():
                host.read_clock(body)
                self._set_reachable(host, True, "it answers again")
            case m.Progress(up):
                host.up = up
            case m.Agents(rows):
                host.rows = rows
            case m.LogLines(lines):
                offset_s = host.offsets_ns[1] / 1e9
                self._log.extend(structs.replace(it, time=it.time - offset_s) for it in lines)
            case m.Leaving(reason):
                host.left = True
                self._set_reachable(host, False, reason)

    async def _on_question(self, peer: str, body: m.AnyBody) -> m.AnyBody:
        match body:
            case m.Attach():
                self._clients.add(peer)
                return self._info()
            case m.AskAgents():
                hosts = sorted(self.hosts.values(), key=lambda host: host.satellites.start)
                shares = await asyncio.gather(*map(self._rows, hosts))
                return m.Agents([row for share in shares for row in share])
            case m.AskLog(sat):
                return m.LogLines([line for line in self._log if sat in (None, line.sat)])
        raise WalkernetError(f"the coordinator cannot do {type(body).__name__}")

    async def _rows(self, host: Host) -> list[m.AgentInfo]:
        if host.reachable and (answer := await self._ask(host, m.AskAgents(), m.Agents, ASK_S)):
            host.rows = answer.rows
            return host.rows
        state = m.AgentState.DEAD if host.left else m.AgentState.UNREACHABLE
        return [structs.replace(row, state=state) for row in host.rows]
