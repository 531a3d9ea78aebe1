"""On a loaded machine the ground goes first, then ZeroMQ's threads, and then the agents' own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import running

APPLY_AND_SHOW = """
import os, sys
os.nice(12)
from agent.runtime import scheduling
if sys.argv[1] == "unknown":
    scheduling._SCHED_SETATTR = None
scheduling.BatchScheduling(int(sys.argv[2]), 0).apply()
print(os.nice(0), os.sched_getscheduler(0))
"""


def nice_by_thread_name(pid):
    threads = list(Path(f"/proc/{pid}/task").iterdir())
    assert {os.sched_getscheduler(int(thread.name)) for thread in threads} == {os.SCHED_BATCH}
    return {
        (thread / "comm").read_text().strip(): os.getpriority(os.PRIO_PROCESS, int(thread.name))
        for thread in threads
    }


def test_an_agent_gives_way_to_its_zeromq_thread_and_both_to_the_supervisor():
    own_nice = os.nice(0)
    with running("60:4/2/1") as ground:
        (supervisor,) = ground.processes("fleet.supervisor")
        pid = ground.json("ps")["agents"][0]["pid"]
        nice = nice_by_thread_name(pid)
        assert supervisor.nice() == own_nice
        assert nice["ZMQbg/IO/0"] == min(own_nice + 10, 19)
        assert nice["sat 0,0"] == min(own_nice + 19, 19)
        assert os.getsid(pid) != os.getsid(supervisor.pid)


@pytest.mark.parametrize("more_nice", [3, 10])
@pytest.mark.parametrize("architecture", ["this", "unknown"])
def test_the_nice_value_that_a_run_was_started_with_is_added_to(architecture, more_nice):
    command = sys.executable, "-c", APPLY_AND_SHOW, architecture, str(more_nice)
    nice, policy = map(int, subprocess.check_output(command, timeout=60).split())
    assert (nice, policy) == (min(os.nice(0) + 12 + more_nice, 19), os.SCHED_BATCH)
