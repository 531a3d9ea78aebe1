"""The paper's four shells, packed. Each gets the same packets a satellite."""

import psutil

from tests.benchmarks.scoreboard import MIB, Peak
from tests.support import running

SHELLS = "60:500/25/5", "60:2000/50/10", "60:8000/100/20", "60:32000/200/40"
PROCESSES = 20
PACKETS_A_SATELLITE = 100_000 / 32_000


def cpu_seconds(ground):
    return sum(sum(process.cpu_times()[:2]) for process in ground.processes())


def measure(board, spec):
    size = int(spec.split(":")[1].split("/")[0])
    available = psutil.virtual_memory().available
    with (
        Peak(lambda: available - psutil.virtual_memory().available) as memory,
        running(spec, "--agents-per-process", size // PROCESSES) as ground,
    ):
        before_s = cpu_seconds(ground)
        packets = round(size * PACKETS_A_SATELLITE)
        verdict = ground.json("verify", "--packets", packets, status=None, timeout_s=3000)
        hop_us = (cpu_seconds(ground) - before_s) / verdict["hops"] * 1e6
        pids = {agent["pid"] for agent in ground.json("ps")["agents"]}
        pss = sum(psutil.Process(pid).memory_full_info().pss for pid in pids)
    board.note_verdict(f"{size:,}: {packets:,} packets in {verdict['seconds']:.0f} s", verdict)
    board.note(f"{size:,}: the machine's memory taken, GiB", memory.most / 1024 / MIB, at_most=12)
    return size, ground.started["seconds"], pss / size / 1024, hop_us


def four_shells(board):
    """Start time may grow as the shell does. Memory an agent and cost a hop are for equal jobs."""
    first_size, first_s, first_kib, first_us = first = measure(board, SHELLS[0])
    for size, start_s, kib, hop_us in (first, *(measure(board, spec) for spec in SHELLS[1:])):
        board.note(f"{size:,}: up, seconds", start_s, first_s, at_most=size // first_size)
        board.note(f"{size:,}: KiB of PSS an agent, after traffic", kib, first_kib, at_most=1)
        board.note(f"{size:,}: CPU microseconds a hop", hop_us, first_us, at_most=1)
