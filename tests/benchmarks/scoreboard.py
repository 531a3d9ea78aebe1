"""Figures, each beside its target and, where there is one, its baseline from the same run."""

import json
import statistics
import subprocess
import sys
import threading
from contextlib import suppress

import psutil

from tests.benchmarks import bare_relay

MIB = 1 << 20


class Scoreboard:
    def __init__(self):
        self.missed = []

    def note(self, what, value, baseline=None, *, at_least=None, at_most=None):
        """With a baseline, the target is for the ratio to it."""
        judged, text = value, f"{value:,.{0 if value >= 1000 or type(value) is int else 2}f}"
        if baseline is not None:
            judged = value / baseline
            text += f" = {judged:.2f} x {baseline:,.{0 if baseline >= 1000 else 2}f}"
        met = (at_least is None or judged >= at_least) and (at_most is None or judged <= at_most)
        target = f">= {at_least}" if at_least is not None else f"<= {at_most}"
        verdict = "" if at_least is at_most is None else f"{target:9} {'met' if met else 'MISSED'}"
        print(f"  {what:64} {text:30}{verdict}".rstrip(), flush=True)
        if not met:
            self.missed.append(what)

    def note_verdict(self, what, verdict):
        """Return its hops a second."""
        faulty = verdict["sent"] + verdict["unsent"] - verdict["hop_minimal"]
        self.note(f"{what}: lost, dropped or not minimal", faulty, at_most=0)
        return verdict["hops"] / verdict["seconds"]


def turn_with_median_ratio(values, baselines):
    """Only figures of the same turn are compared."""
    turns = sorted(zip(values, baselines, strict=True), key=lambda turn: turn[0] / turn[1])
    return turns[len(turns) // 2]


def relay_baseline(loaded):
    command = sys.executable, bare_relay.__file__, "72", "22", "loaded" if loaded else "idle"
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def agent_pss_mib(ground):
    agents = ground.json("ps")["agents"]
    pids = sorted({agent["pid"] for agent in agents})
    sample = pids[:: max(1, len(pids) // 200)]
    each = statistics.mean(psutil.Process(pid).memory_full_info().pss for pid in sample)
    return each * len(pids) / len(agents) / MIB


class Peak:
    """The most that `read` gives during a `with`."""

    def __init__(self, read, every_s=1.0):
        self._read, self._every_s, self.most = read, every_s, 0
        self._over, self._thread = threading.Event(), threading.Thread(target=self._watch)

    def _watch(self):
        while not self._over.wait(self._every_s):
            with suppress(psutil.NoSuchProcess):
                self.most = max(self.most, self._read())

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._over.set()
        self._thread.join()
