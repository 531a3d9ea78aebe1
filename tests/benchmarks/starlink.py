"""The whole Starlink shell, one process a satellite, against the bare relay."""

import time
from pathlib import Path

from tests.benchmarks.scoreboard import agent_pss_mib, relay_baseline
from tests.support import running

IDLE_SECONDS = 10


def idle_percent_of_a_core(ground):
    threads = [
        path
        for it in ground.processes()
        for path in Path(f"/proc/{it.pid}/task").glob("*/schedstat")
    ]

    def cpu_ns():
        return sum(int(path.read_text().split()[0]) for path in threads)

    before, began = cpu_ns(), time.monotonic_ns()
    time.sleep(IDLE_SECONDS)
    elapsed_ns = time.monotonic_ns() - began
    return 100 * (cpu_ns() - before) / elapsed_ns


def one_host(board):
    relay = relay_baseline()
    with running("starlink") as ground:
        board.note("up, seconds", ground.started["seconds"], relay["start_s"], at_most=2)
        board.note("idle CPU, % of one core", idle_percent_of_a_core(ground), at_most=2)
        board.note("idle agent, MiB of PSS", agent_pss_mib(ground), at_most=4)
        verdict = ground.json("verify", "--packets", 200_000, status=None)
        rate = board.note_verdict("200,000 packets", verdict)
        board.note("200,000 packets: hops a second", rate, relay["hops_per_second"], at_least=2)
