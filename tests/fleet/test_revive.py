"""When an order to revive a satellite returns."""

import asyncio
from types import SimpleNamespace

from agent.geometry import Constellation
from agent.wire.control import Condition
from groundctl.fleet.coordinator.fault_controller import FaultController
from groundctl.fleet.coordinator.hosts import Host, Share
from groundctl.fleet.mqtt import messages as m
from groundctl.model.faults import Cause, Fault, State

SHELL = Constellation(60, 5, 10, 2)
NAMED, IN_SAME_PROCESS, ITS_NEIGHBOUR = 0, 5, 6


async def test_it_waits_for_the_links_of_the_other_agents_in_a_replaced_process():
    replaced = asyncio.Event()

    async def replace_the_process(*_):
        for state in State.DOWN, State.UP:
            controller.record(
                [Fault(1, Cause.DEAD, state, sat) for sat in (NAMED, IN_SAME_PROCESS)]
            )
        report_link(State.UNSURE)
        replaced.set()

    def report_link(state):
        controller.record([Fault(2, Cause.REPORTED, state, ITS_NEIGHBOUR, IN_SAME_PROCESS)])

    host = Host("peer", "host", None, [Share(range(SHELL.size), [], in_service=True)])
    plan = SimpleNamespace(constellation=SHELL, condition=Condition())
    bus = SimpleNamespace(ask=replace_the_process)
    controller = FaultController(plan, bus, {host.peer: host}, publish=lambda _: None)
    order = asyncio.create_task(controller.carry_out(m.Revive([NAMED])))
    await replaced.wait()
    done, _ = await asyncio.wait([order], timeout=0.2)
    assert not done
    report_link(State.UP)
    assert await order == m.Done()
