"""The coordinator's fault log, and the faults that users order."""

import asyncio
import logging
from collections.abc import Callable, Iterable
from contextlib import suppress
from time import monotonic, monotonic_ns

from msgspec import structs

from agent.control import Condition, Conditions
from agent.errors import InputError, WalkernetError
from groundctl.fleet import messages as m
from groundctl.fleet.bus import Bus
from groundctl.fleet.hosts import Host
from groundctl.fleet.placement import neighbours_of
from groundctl.fleet.plan import Plan
from groundctl.model.faults import Cause, Fault, Standing, State

ORDER_S = 60.0
SETTLE_S = 15.0  # for neighbours to notice a death or a return
MOST_LOGGED = 20  # lines for one change

Pair = tuple[int, int]

log = logging.getLogger("walkernet")


class FaultDesk:
    def __init__(
        self,
        plan: Plan,
        bus: Bus,
        hosts: dict[str, Host],
        publish: Callable[[m.AnyBody], None],
    ) -> None:
        self._shell, self._bus, self._hosts, self._publish = plan.constellation, bus, hosts, publish
        self.standing = Standing()
        self._named: set[Pair] = set()
        self._drawn: set[Pair] = set()
        self._usual = plan.condition
        self._shaped: dict[Pair, Condition] = {}
        self._one_order_at_a_time = asyncio.Lock()
        if self._usual.shapes:
            self.standing.update(self._shaping_news(range(self._shell.size), State.UNSURE))

    def record(self, faults: list[Fault]) -> None:
        if faults:
            self.standing.update(faults)
            self._publish(m.Faults(faults))
        for fault in [it for it in faults if it.cause is Cause.REPORTED][:MOST_LOGGED]:
            near, far = self._shell.sat(fault.near), self._shell.sat(fault.far or 0)
            state = "up" if fault.state is State.UP else "down"
            log.info("satellite %s finds its link to %s %s", near, far, state)

    def record_host(self, host: Host) -> None:
        state = State.UP if host.reachable else State.UNSURE
        at_ns = monotonic_ns() if host.reachable else int(host.heard_at * 1e9)
        self.record([Fault(at_ns, Cause.HOST_LOST, state, index) for index in host.satellites])

    def shapes(self) -> m.Shapes:
        return m.Shapes([(*pair, it) for pair, it in self._shaped.items() if it != self._usual])

    def is_shunned(self, index: int) -> bool:
        """Whether every neighbour that could tell finds it silent, as when a policy hangs."""
        if not self.standing:
            return False
        witnesses = [
            far for far in neighbours_of(self._shell, index) if far != index and self._runs(far)
        ]
        return bool(witnesses) and all(
            self.standing.has(Cause.REPORTED, it, index) for it in witnesses
        )

    async def obey(self, order: m.Cut | m.Mend | m.Shape | m.Kill | m.Revive) -> None:
        """Return once it is in force."""
        async with self._one_order_at_a_time:
            match order:
                case m.Cut(links, drawn=True):
                    await self._set_cuts(self._named, self._pairs(links))
                case m.Cut(links):
                    await self._set_cuts(self._named | self._pairs(links), self._drawn)
                case m.Mend(links):
                    mended = self._named | self._drawn if links is None else self._pairs(links)
                    await self._set_cuts(self._named - mended, self._drawn - mended)
                    if links is None:
                        await self._set_shapes(dict.fromkeys(self._shaped, self._usual))
                        self._shaped.clear()
                case m.Shape(link):
                    (pair,), given = self._pairs([link]), structs.asdict(order)
                    changes = {k: it for k, it in given.items() if k != "link" and it is not None}
                    before = self._shaped.get(pair, self._usual)
                    await self._set_shapes({pair: structs.replace(before, **changes)})
                case m.Kill(sats):
                    await self._kill(sats)
                case m.Revive(sats):
                    await self._revive(sats)

    def _pairs(self, links: list[Pair]) -> set[Pair]:
        for near, far in links:
            if near >= self._shell.size or far not in neighbours_of(self._shell, near):
                raise InputError(f"no link joins satellites {near} and {far}")
        return {(min(link), max(link)) for link in links}

    def _by_host(self, sats: Iterable[int]) -> list[tuple[Host, list[int]]]:
        ordered = sorted(set(sats))
        shares = [(it, [n for n in ordered if n in it.satellites]) for it in self._hosts.values()]
        return [(host, share) for host, share in shares if share]

    def _conditions(self, index: int) -> Conditions:
        pairs = [(min(index, far), max(index, far)) for far in neighbours_of(self._shell, index)]
        one, two, three, four = (
            structs.replace(
                self._shaped.get(it, self._usual), cut=it in self._named or it in self._drawn
            )
            for it in pairs
        )
        return one, two, three, four

    def _shaping_news(self, sats: Iterable[int], state: State) -> list[Fault]:
        """The satellites that now may drop packets by order (UNSURE), or no longer may (UP)."""
        news, now_ns = [], monotonic_ns()
        for index in sats:
            conditions = self._conditions(index)
            for cause, drops in (
                (Cause.LOSSY, any(it.loss for it in conditions)),
                (Cause.RATE_LIMITED, any(it.rate_bps for it in conditions)),
            ):
                if drops == (state is State.UNSURE) != self.standing.has(cause, index):
                    news.append(Fault(now_ns, cause, state, index))
        return news

    async def _set_shapes(self, conditions: dict[Pair, Condition]) -> None:
        self._shaped |= conditions
        sats = {index for pair in conditions for index in pair}
        self.record(self._shaping_news(sats, State.UNSURE))
        await self._configure(sats)
        self.record(self._shaping_news(sats, State.UP))

    async def _set_cuts(self, named: set[Pair], drawn: set[Pair]) -> None:
        after = named | drawn
        # A change that could not be confirmed is tried again with the next.
        unsure = {(it.near, it.far or 0) for it in self.standing if _is_unconfirmed(it)}
        changed = sorted(after ^ (self._named | self._drawn) | unsure)
        self._named, self._drawn, now_ns = named, drawn, monotonic_ns()
        self.record([Fault(now_ns, Cause.CUT, State.UNSURE, *pair) for pair in changed])
        await self._configure(index for pair in changed for index in pair)
        now_ns, states = monotonic_ns(), {True: State.DOWN, False: State.UP}
        self.record([Fault(now_ns, Cause.CUT, states[it in after], *it) for it in changed])
        log.info("links changed by order: %d; now cut: %d", len(changed), len(after))

    async def _configure(self, sats: Iterable[int]) -> None:
        orders = []
        for host, share in self._by_host(sats):
            order = m.Configure({index: self._conditions(index) for index in share})
            if host.reachable:
                orders.append((host, order))
            elif not host.left:
                self._bus.spawn(self._order_later(host, order))
        await self._order(orders)

    async def _order_later(self, host: Host, order: m.Configure) -> None:
        """The letter waits in the stream, and is the first thing that a returning host reads."""
        with suppress(WalkernetError):
            await self._order([(host, order)])

    async def _order(self, orders: Iterable[tuple[Host, m.AnyBody]]) -> None:
        async def order(host: Host, body: m.AnyBody) -> None:
            try:
                await self._bus.ask(host.peer, body, m.Done, ORDER_S)
            except WalkernetError as error:
                raise WalkernetError(f"host {host.name}: {error}") from None

        await asyncio.gather(*(order(host, body) for host, body in orders))

    def _reachable(self, sats: list[int]) -> list[tuple[Host, list[int]]]:
        shares = self._by_host(sats)
        for host, share in shares:
            if not host.reachable:
                where = f"{self._shell.sat(share[0])} is on {host.name}, which is lost"
                raise WalkernetError(f"{where}: if it is gone for good, start the run anew")
        return shares

    async def _kill(self, sats: list[int]) -> None:
        await self._order((host, m.Kill(share)) for host, share in self._reachable(sats))
        await self._settle(sats, lambda near, far: self.standing.has(Cause.REPORTED, far, near))

    async def _revive(self, sats: list[int]) -> None:
        def works(near: int, far: int) -> bool:
            ways = (near, far), (far, near)
            return not any(self.standing.has(Cause.REPORTED, *way) for way in ways)

        await self._order((host, m.Revive(share)) for host, share in self._reachable(sats))
        await self._settle(sats, works)

    async def _settle(self, sats: list[int], is_settled: Callable[[int, int], bool]) -> None:
        """Wait until this holds for each link from these satellites to a living one."""
        links = [(near, far) for near in sats for far in neighbours_of(self._shell, near)]
        deadline = monotonic() + SETTLE_S
        while links := [
            it
            for it in links
            if self._runs(it[1]) and not (is_settled(*it) or self.is_shunned(it[1]))
        ]:
            if monotonic() > deadline:
                near, far = map(self._shell.sat, links[0])
                raise WalkernetError(f"done, but after {SETTLE_S:g} s {far} has not noticed {near}")
            await asyncio.sleep(0.01)

    def _runs(self, index: int) -> bool:
        causes = Cause.DEAD, Cause.FROZEN, Cause.HOST_LOST
        return not any(self.standing.has(cause, index) for cause in causes)


def _is_unconfirmed(fault: Fault) -> bool:
    return fault.cause is Cause.CUT and fault.state is State.UNSURE
