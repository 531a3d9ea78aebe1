"""Starting a constellation, attaching to one, and stopping it."""

import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from time import monotonic
from typing import TypedDict, Unpack

from agent.errors import InputError, WalkernetError
from agent.geometry import Clock
from agent.routing import BUILT_IN
from groundctl.api.network import Network
from groundctl.api.workload import VerifyOptions, prepare, require_known
from groundctl.fleet import capacity, registry
from groundctl.fleet.access import parse_broker
from groundctl.fleet.launcher import OnProgress, launched
from groundctl.fleet.plan import Plan
from groundctl.fleet.session import Session
from groundctl.model.inputs import FileName, read_text
from groundctl.model.presets import Spec, to_constellation
from groundctl.verify.verdict import Verdict


class StartOptions(TypedDict, total=False):
    """As the flags of `groundctl up`."""

    name: str
    time_s: float
    speed: float
    broker: str
    broker_ca: FileName


@dataclass(frozen=True)
class Started:
    name: str
    constellation: str
    satellites: int
    seconds: float


@dataclass(frozen=True)
class Stopped:
    name: str
    unreachable_hosts: list[str]


def shortage(spec: Spec) -> str | None:
    """What this machine lacks for the shell, if anything."""
    return capacity.shortage(capacity.measure(), to_constellation(spec).size)


def _plan(spec: Spec, options: StartOptions, foreground: bool) -> Plan:
    require_known(options, StartOptions)
    shell = to_constellation(spec)
    name = options.get(
        "name", f"run-{secrets.token_hex(3)}" if foreground else registry.DEFAULT_NAME
    )
    clock = Clock(options.get("time_s", 0.0), options.get("speed", 1.0))
    if "broker_ca" in options and "broker" not in options:
        raise InputError("--broker-ca goes with --broker")
    authority = read_text(options["broker_ca"], 1 << 20) if "broker_ca" in options else None
    broker = parse_broker(options["broker"], authority) if "broker" in options else None
    registry.require_free(name)
    if short := shortage(shell):
        raise WalkernetError(f"{shell} does not fit here: {short}")
    return Plan(name, shell, clock, foreground, broker)


@asynccontextmanager
async def attach(name: str | None = None) -> AsyncIterator[Network]:
    """Use a constellation that is running: the named one, or else the only one."""
    async with Session(registry.find(name)) as session:
        yield Network(session)


@asynccontextmanager
async def start(
    spec: Spec, *, progress: OnProgress | None = None, **options: Unpack[StartOptions]
) -> AsyncIterator[Network]:
    """Run a constellation for the length of an `async with`. It never outlives this process."""
    plan = _plan(spec, options, foreground=True)
    async with launched(plan, progress), attach(plan.name) as network:
        yield network


async def up(
    spec: Spec, *, progress: OnProgress | None = None, **options: Unpack[StartOptions]
) -> Started:
    """Start a constellation in the background, where it stays until `down`."""
    began = monotonic()
    plan = _plan(spec, options, foreground=False)
    async with launched(plan, progress):
        shell = plan.constellation
        return Started(plan.name, str(shell), shell.size, round(monotonic() - began, 3))


async def down(name: str | None = None) -> Stopped:
    """Stop a constellation, and return once all of it that can be reached has gone."""
    record = await registry.stop(registry.find(name))
    return Stopped(record.name, record.unreached_hosts)


async def run(
    spec: Spec, starting: StartOptions, verifying: VerifyOptions, progress: OnProgress | None
) -> Verdict:
    """Up, verify, down, with every option checked before anything starts."""
    plan = _plan(spec, starting, foreground=True)
    workload = prepare(plan.constellation, [policy.name for policy in BUILT_IN], verifying)
    async with launched(plan, progress), attach(plan.name) as network:
        return await network._verify(workload, progress)
