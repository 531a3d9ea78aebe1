"""Keeps the run's fault log, and carries out users' orders: cut, mend, shape, kill and revive."""

import asyncio
import logging
from collections.abc import Callable, Iterable
from contextlib import suppress
from time import monotonic, monotonic_ns

from msgspec import structs

from agent.errors import WalkernetError
from agent.topology import neighbours_of
from agent.wire.control import Condition
from groundctl.fleet.common.plan import Plan
from groundctl.fleet.coordinator.hosts import Host, Share
from groundctl.fleet.mqtt import messages as m
from groundctl.fleet.mqtt.bus import Bus
from groundctl.fleet.mqtt.fault_journal import FaultJournal
from groundctl.model.faults import Cause, Fault, State
from groundctl.model.link_orders import LinkOrders

ORDER_TIMEOUT_S = 60.0
CONFIRM_TIMEOUT_S = 45.0  # on a fully loaded machine an agent may wait many seconds for its turn
GRACE_S = 0.3  # for an agent that was frozen and runs again, though we have not yet heard so
NOTICE_TIMEOUT_S = 15.0  # for neighbours to notice a death or a return
RECONNECT_TIMEOUT_S = 10.0  # for the links of a share that has moved
MAX_LOG_LINES = 20  # lines for one change

log = logging.getLogger("walkernet")


class FaultController:
    def __init__(
        self,
        plan: Plan,
        bus: Bus,
        hosts: dict[str, Host],
        publish: Callable[[m.AnyBody], object],
    ) -> None:
        self._shell, self._bus, self._hosts, self._publish = plan.constellation, bus, hosts, publish
        self.journal = FaultJournal()
        self.standing = self.journal.standing
        self._links = LinkOrders(plan.constellation, plan.condition)
        self._usual_conditions = (plan.condition,) * 4
        self._killed: set[int] = set()  # by an order, and not revived since
        self._revived: set[int] = set()  # since the last order to revive
        self._obeyed_while_lost: dict[int, int] = {}  # each satellite's latest version
        self._confirmed = asyncio.Event()
        self._one_order_at_a_time = asyncio.Lock()
        self.journal.add(self._links.start(monotonic_ns()))

    def record(self, faults: list[Fault]) -> None:
        if faults:
            self._publish(self.journal.add(faults))
        self._revived.update(
            fault.near for fault in faults if fault.cause is Cause.DEAD and fault.state is State.UP
        )
        reported = [
            fault
            for fault in faults
            if fault.cause is Cause.REPORTED and self._has_news_of_links(fault.near)
        ]
        for fault in reported[:MAX_LOG_LINES]:
            near, far = self._shell.sat(fault.near), self._shell.sat(fault.far or 0)
            state = "up" if fault.state is State.UP else "down"
            log.info("satellite %s finds its link to %s %s", near, far, state)

    def _has_news_of_links(self, index: int) -> bool:
        """A satellite that dies or starts has its reports reset, which is no news of its links."""
        return not any(self.standing.has(cause, index) for cause in (Cause.HOST_LOST, Cause.DEAD))

    def record_lost(self, host: Host) -> None:
        at_ns = int(host.heard_at * 1e9)
        sats = [index for index in host.satellites if not self.standing.has(Cause.HOST_LOST, index)]
        self.record([Fault(at_ns, Cause.HOST_LOST, State.UNSURE, index) for index in sats])

    def record_back(self, share: Share) -> None:
        now_ns = monotonic_ns()
        self.record([Fault(now_ns, Cause.HOST_LOST, State.UP, index) for index in share.satellites])
        held = self._obeyed_while_lost
        self.record_obeyed({index: held.pop(index) for index in share.satellites if index in held})

    def is_back(self, share: Share) -> bool:
        """Whether the share is in service, and the fault log says so too."""
        return share.in_service and not self.standing.has(Cause.HOST_LOST, share.satellites.start)

    def hand_over(self, share: Share) -> m.Resume:
        """End the faults that the share's old agents had, and return the orders for its new ones.

        A satellite that was killed by an order stays dead. One that had crashed starts again.
        """
        sats, now_ns = share.satellites, monotonic_ns()
        killed = {
            index
            for index in self._killed
            if index in sats and self.standing.has(Cause.DEAD, index)
        }
        self._killed = self._killed.difference(sats) | killed
        self.record(
            [
                structs.replace(fault, at_ns=now_ns, state=State.UP)
                for fault in self.standing
                if fault.near in sats
                and fault.cause in (Cause.REPORTED, Cause.FROZEN, Cause.DEAD)
                and not (fault.cause is Cause.DEAD and fault.near in killed)
            ]
        )
        self._links.restart(sats)
        self.record_obeyed(dict.fromkeys(sats, self._links.version))  # they start with the orders
        conditions = {index: self._links.conditions(index) for index in sats}
        unusual = {
            index: links for index, links in conditions.items() if links != self._usual_conditions
        }
        return m.Resume(unusual, sorted(killed))

    async def wait_for_links(self, moved: list[tuple[Host, Share]]) -> None:
        """Wait until the links of shares that have moved work, or log one that does not."""
        deadline = monotonic() + RECONNECT_TIMEOUT_S
        while True:
            sats = {index for host, share in moved if host.reachable for index in share.satellites}
            running = {index for index in sats if not self.standing.has(Cause.DEAD, index)}
            down = [
                (fault.near, fault.far)
                for fault in self.standing
                if fault.cause is Cause.REPORTED
                and fault.far is not None
                and (fault.near in running or fault.far in running)
                and all(end in running or self._answers(end) for end in (fault.near, fault.far))
            ]
            if not down:
                return
            if monotonic() > deadline:
                near, far = map(self._shell.sat, down[0])
                advice = "is a firewall closing the links between hosts?"
                log.warning("%s has not reconnected to %s; %s", near, far, advice)
                return
            await asyncio.sleep(0.05)

    def _answers(self, index: int) -> bool:
        return self._is_running(index) and not self.is_silent_to_neighbours(index)

    def record_obeyed(self, versions: dict[int, int]) -> None:
        """What a lost satellite has obeyed counts only once it is back.

        Commands drop its packets until then, so an order must not yet seem to be in force.
        """
        held, in_force = self._obeyed_while_lost, {}
        for index, version in versions.items():
            if self.standing.has(Cause.HOST_LOST, index):
                held[index] = max(version, held.get(index, 0))
            else:
                in_force[index] = version
        self.record(self._links.confirm(in_force, monotonic_ns()))
        self._confirmed.set()

    def record_stopped(self, host: Host) -> None:
        self.record(self._links.retire(host.satellites, monotonic_ns()))

    def repeat_orders(self, host: Host) -> None:
        """Call whenever the host is heard from: an order, or its confirmation, may be lost."""
        if not self._bus.is_waiting_for(host.peer):
            self._configure(host, self._links.unconfirmed())

    def shaped_links(self) -> list[tuple[int, int, Condition]]:
        return [(*pair, condition) for pair, condition in self._links.shaped().items()]

    def is_silent_to_neighbours(self, index: int) -> bool:
        """Whether all running neighbours report the satellite silent, as when its policy hangs."""
        if not self.standing:
            return False
        running_neighbours = [
            far
            for far in neighbours_of(self._shell, index)
            if far != index and self._is_running(far)
        ]
        return bool(running_neighbours) and all(
            self.standing.has(Cause.REPORTED, far, index) for far in running_neighbours
        )

    async def carry_out(self, order: m.Cut | m.Mend | m.Shape | m.Kill | m.Revive) -> m.Done:
        """Return once the order is in force, or with a warning if an agent is unavailable."""
        if isinstance(order, m.Cut | m.Mend | m.Shape):
            return await self._wait_for_confirmation(self._change_links(order))
        async with self._one_order_at_a_time:
            if isinstance(order, m.Kill):
                await self._kill(order.sats)
            else:
                await self._revive(order.sats)
        return m.Done()

    def _by_host(self, sats: Iterable[int]) -> list[tuple[Host, list[int]]]:
        ordered = sorted(set(sats))
        groups = []
        for host in self._hosts.values():
            host_sats = [index for index in ordered if host.runs(index)]
            if host_sats:
                groups.append((host, host_sats))
        return groups

    def _change_links(self, order: m.Cut | m.Mend | m.Shape) -> set[int]:
        """Pass the order on to the hosts, and return the satellites that it concerns."""
        links, now_ns, version = self._links, monotonic_ns(), self._links.version
        if isinstance(order, m.Shape):
            given = structs.asdict(order)
            named = set(given.pop("link"))
            changes = {field: value for field, value in given.items() if value is not None}
            self.record(links.shape(order.link, changes, now_ns))
        elif order.links is None:
            self.record(links.reset(now_ns))
            named = links.unconfirmed()
        else:
            named = {index for link in order.links for index in link}
            if isinstance(order, m.Cut):
                self.record(links.cut(order.links, now_ns, order.drawn))
            else:
                self.record(links.mend(order.links, now_ns))
        changed = links.unconfirmed(since_version=version)
        log.info(
            "the order to %s links goes to %d satellites",
            type(order).__name__.lower(),
            len(changed),
        )
        for host in self._hosts.values():
            if host.reachable:
                self._configure(host, changed)
        return named | changed

    def _configure(self, host: Host, sats: set[int]) -> None:
        share = [index for index in sats if host.runs(index)]
        if share:
            conditions = {index: self._links.conditions(index) for index in share}
            self._bus.send(host.peer, m.Configure(conditions, self._links.version))

    async def _wait_for_confirmation(self, sats: set[int]) -> m.Done:
        began = monotonic()
        while waiting := sorted(sats & self._links.unconfirmed()):
            waited_s = monotonic() - began
            # A satellite that is known to be away is not waited for. Any other may just be slow.
            slow = next((index for index in waiting if not self._why_unavailable(index)), None)
            if slow is None and waited_s > GRACE_S:
                who = f"satellite {self._shell.sat(waiting[0])} {self._why_unavailable(waiting[0])}"
                if len(waiting) > 1:
                    who += f" ({len(waiting):,} satellites have not applied it)"
                warning = (
                    f"the order is not yet in force: {who}. It will apply the order when it is back"
                )
                log.warning("%s", warning)
                return m.Done(warning)
            if slow is not None and waited_s > CONFIRM_TIMEOUT_S:
                sat = self._shell.sat(slow)
                outlook = "It will apply the order when it answers again"
                raise WalkernetError(f"satellite {sat} does not answer. {outlook}")
            self._confirmed.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(0.05):
                    await self._confirmed.wait()
        return m.Done()

    def _why_unavailable(self, index: int) -> str | None:
        shares = (share for host in self._hosts.values() for share in host.shares)
        if any(index in share.satellites and not share.in_service for share in shares):
            return "is on a host that is out of reach"
        if self.standing.has(Cause.FROZEN, index):
            return "is frozen"
        if self.is_silent_to_neighbours(index):
            return "does not answer its neighbours"
        return None

    async def _send_orders(self, orders: Iterable[tuple[Host, m.AnyBody]]) -> None:
        async def order(host: Host, body: m.AnyBody) -> None:
            try:
                await self._bus.ask(host.peer, body, m.Done, ORDER_TIMEOUT_S)
            except WalkernetError as error:
                raise WalkernetError(f"host {host.name}: {error}") from None

        await asyncio.gather(*(order(host, body) for host, body in orders))

    def _by_reachable_host(self, sats: list[int]) -> list[tuple[Host, list[int]]]:
        groups = self._by_host(sats)
        for host, indices in groups:
            away = (share.satellites for share in host.shares if not share.in_service)
            for index in (index for satellites in away for index in indices if index in satellites):
                where = f"{self._shell.sat(index)} is on {host.name}"
                if host.reachable:
                    raise WalkernetError(f"{where}, which is not ready: try again in a moment")
                advice = "if it is gone for good, start another host or run `groundctl reassign`"
                raise WalkernetError(f"{where}, which is lost: {advice}")
        return groups

    async def _kill(self, sats: list[int]) -> None:
        groups = self._by_reachable_host(sats)
        self._killed.update(sats)
        await self._send_orders((host, m.Kill(indices)) for host, indices in groups)
        await self._wait_for_neighbours(
            sats, lambda near, far: self.standing.has(Cause.REPORTED, far, near)
        )

    async def _revive(self, sats: list[int]) -> None:
        def works(near: int, far: int) -> bool:
            return not (
                self.standing.has(Cause.REPORTED, near, far)
                or self.standing.has(Cause.REPORTED, far, near)
            )

        groups = self._by_reachable_host(sats)
        self._killed.difference_update(sats)
        self._revived.clear()
        await self._send_orders((host, m.Revive(indices)) for host, indices in groups)
        # A frozen process is replaced with all its agents, also those that were not named.
        others = filter(self._is_running, self._revived.difference(sats))
        await self._wait_for_neighbours([*sats, *others], works)

    async def _wait_for_neighbours(
        self, sats: list[int], has_noticed: Callable[[int, int], bool]
    ) -> None:
        """Wait until `has_noticed(near, far)` is true for each running neighbour `far`."""
        links = [(near, far) for near in sats for far in neighbours_of(self._shell, near)]
        deadline = monotonic() + NOTICE_TIMEOUT_S
        while True:
            links = [
                (near, far)
                for near, far in links
                if self._is_running(far)
                and not (has_noticed(near, far) or self.is_silent_to_neighbours(far))
            ]
            if not links:
                return
            if monotonic() > deadline:
                near, far = map(self._shell.sat, links[0])
                raise WalkernetError(
                    f"done, but after {NOTICE_TIMEOUT_S:g} s {far} has not noticed {near}"
                )
            await asyncio.sleep(0.01)

    def _is_running(self, index: int) -> bool:
        causes = Cause.DEAD, Cause.FROZEN, Cause.HOST_LOST
        return not any(self.standing.has(cause, index) for cause in causes)
