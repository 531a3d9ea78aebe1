"""Virtual time: its speed beside ns-3, its start-up, and how well it matches real processes."""

import asyncio
import os
import signal
import statistics
import subprocess
import sys
import time
from unittest.mock import patch

import groundctl
from groundctl.model.faults import Cause, State
from groundctl.virtual.virtual_backend import USUAL_NOTICE_S
from tests.benchmarks.light_time import SHARE, SLACK_MS
from tests.benchmarks.ns3_grid import Experiment, run_ns3, why_missing
from tests.benchmarks.scoreboard import turn_with_median_ratio
from tests.support import BIN, SMALL, new_ground

STARLINK = Experiment(
    "starlink", 100_000_000, queue=100, size=32, packets=10_000, packets_per_s=20_000
)
TURNS = 7
LARGEST_SHELL = "60:32000/200/40"
STARLINK_ORBIT_S = 5740
KILLS, IDLE_S = 20, 0.2

# A child's peak memory starts from its parent's, so the command needs a small parent.
PEAK_KIB = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


async def verify_and_time(speed):
    """The verdict and its CPU seconds. A first run makes the routers and links: it is start-up."""
    async with STARLINK.start(speed=speed) as network:
        await network.verify(**STARLINK.traffic | {"packets": 2000, "seed": 1})
        began_s = time.process_time()
        verdict = await network.verify(**STARLINK.traffic)
        return verdict, time.process_time() - began_s


async def against_ns3(board):
    if reason := why_missing():
        print(f"  {reason}")
        board.missed.append("the comparison with ns-3")
        return
    description = await STARLINK.for_ns3()
    ns3, frozen, moving = [], [], []
    faulty = hops_apart = 0
    for _ in range(TURNS):
        cpu_s, endings = run_ns3(description)
        ns3_hops = sum(ending.hops for ending in endings)
        ns3.append(ns3_hops / cpu_s)
        for speed, rates in ((0, frozen), (1, moving)):
            verdict, cpu_s = await verify_and_time(speed)
            rates.append(verdict.hops / cpu_s)
            faulty += STARLINK.packets - verdict.hop_minimal
            hops_apart += abs(verdict.hops - ns3_hops)
    board.note("Starlink: lost, dropped or not minimal", faulty, at_most=0)
    board.note("Starlink: difference from ns-3's count of hops", hops_apart, at_most=0)
    for what, rates in (("standing still", frozen), ("moving", moving)):
        label = f"Starlink {what}: hops per CPU second, against ns-3"
        board.note(label, *turn_with_median_ratio(rates, ns3), at_least=2)


def largest_shell(board):
    """Routers are made on first use, so memory is also measured once most have had a packet."""
    for what, links in (("32,000", []), ("32,000 with a link rate", ["--link-rate", "100Mbit"])):
        seconds, mib = run_largest_shell("--packets", "1", *links)
        board.note(f"{what}: start, one packet and exit, seconds", seconds, at_most=5)
        board.note(f"{what}: peak MiB", mib, at_most=1024)
        _, mib = run_largest_shell("--packets", "2000", *links)
        board.note(f"{what}: peak MiB with 2,000 packets", mib, at_most=1024)


def run_largest_shell(*flags):
    command = BIN / "groundctl", "run", LARGEST_SHELL, "--virtual", "--rate", "1000", *flags
    began_s = time.monotonic()
    done = subprocess.run(
        [sys.executable, "-c", PEAK_KIB, *command], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return time.monotonic() - began_s, int(done.stdout) / 1024


async def whole_orbit(board):
    began_s = time.monotonic()
    async with groundctl.start("starlink", virtual=True) as network:
        verdict = await network.verify(
            stations=groundctl.cities(), skip_uncovered=True, rate=10, packets=10 * STARLINK_ORBIT_S
        )
    what = "an orbit between cities"
    board.note(f"{what}: {verdict.sent:,} packets, wall seconds", time.monotonic() - began_s)
    board.note(f"{what}: unsent, with no satellite in view", verdict.unsent)
    faulty = verdict.sent - verdict.hop_minimal
    board.note(f"{what}: lost, dropped or not minimal", faulty, at_most=0)


async def light_load_latencies_ms(virtual):
    options = {"time_s": 0, "speed": 0, "light_time": True, "link_rate": "10Mbit"}
    async with groundctl.start(SMALL, virtual=virtual, **options) as network:
        traces = network.traces(packets=300, rate=50, size=1000, arrivals="poisson")
        return {trace.id: trace.stamps_ms[-1] async for trace in traces if trace.delivered}


async def against_real_latencies(board):
    virtual, real = await light_load_latencies_ms(True), await light_load_latencies_ms(False)
    board.note("light load: delivered in only one run", len(virtual.keys() ^ real), at_most=0)
    both = [(virtual[number], real[number]) for number in virtual.keys() & real]
    errors_ms = [abs(real_ms - virtual_ms) for virtual_ms, real_ms in both]
    used = [
        abs(real_ms - virtual_ms) / (SHARE * virtual_ms + SLACK_MS) for virtual_ms, real_ms in both
    ]
    board.note("light load: virtual latency, median ms", statistics.median(virtual.values()))
    board.note("light load: difference from real, median ms", statistics.median(errors_ms))
    board.note("light load: packets of 300 beyond 3% + 2 ms", sum(share > 1 for share in used))
    board.note("light load: worst difference over 3% + 2 ms", max(used), at_most=1)


async def notice_delays_ms(network, sat):
    """From SIGKILL to the time at which each of the four neighbours saw its link go down."""
    (pid,) = [agent.pid for agent in await network.agents() if agent.sat == sat]
    index, noticed_ns = network.constellation.index(sat), {}
    await asyncio.sleep(IDLE_S)
    with network._backend.watching_faults() as faults:
        killed_ns = time.monotonic_ns()
        os.kill(pid, signal.SIGKILL)
        async with asyncio.timeout(30):
            while len(noticed_ns) < 4:
                await asyncio.sleep(0.05)
                for fault in faults:
                    is_report = fault.cause is Cause.REPORTED and fault.state is not State.UP
                    if is_report and fault.far == index:
                        noticed_ns.setdefault(fault.near, fault.at_ns)
    await network.revive(sat)
    return [(at_ns - killed_ns) / 1e6 for at_ns in noticed_ns.values()]


async def noticing_a_kill(board):
    async with groundctl.start(SMALL, agents_per_process=1) as network:
        sats = [network.constellation.sat(2 * number) for number in range(KILLS)]
        kills = [await notice_delays_ms(network, sat) for sat in sats]
    every_ms = [delay_ms for kill in kills for delay_ms in kill]
    what = "a real kill is noticed"
    board.note(f"{what}: by the first neighbour, median ms", statistics.median(map(min, kills)))
    board.note(f"{what}: by the last neighbour, median ms", statistics.median(map(max, kills)))
    label = f"{what}: median ms, against virtual time's default"
    board.note(label, statistics.median(every_ms), USUAL_NOTICE_S * 1000)


def speed_and_accuracy(board):
    with new_ground() as ground, patch.dict("os.environ", ground.variables):
        asyncio.run(against_ns3(board))
        largest_shell(board)
        asyncio.run(whole_orbit(board))
        asyncio.run(against_real_latencies(board))
        asyncio.run(noticing_a_kill(board))
        ground.assert_nothing_left()
