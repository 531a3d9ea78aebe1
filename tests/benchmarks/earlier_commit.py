"""Starlink at an earlier commit and in this folder, in turns: `make bench AGAINST=COMMIT`."""

import os
import subprocess
import tempfile
from collections import defaultdict
from contextlib import contextmanager
from typing import NamedTuple

from agent import compiled
from tests.benchmarks import idle_hop
from tests.benchmarks.scoreboard import agent_pss_mib, turn_with_median_ratio
from tests.support import BIN, ROOT, new_ground

FIRST_RELEASE = "64c89f2"
TURNS = 3
MORE_STARTS = 6  # one start can take twice as long as the next

UP, IDLE_HOP, MEMORY = "up, seconds", "idle hop, microseconds", "idle agent, MiB of PSS"
SAMPLE, ALL_PAIRS = "200,000 packets, hops a second", "all pairs, hops a second"
TARGETS_AGAINST_FIRST_RELEASE = {
    UP: {"at_most": 0.8},
    IDLE_HOP: {"at_most": 1},
    MEMORY: {"at_most": 1},
    SAMPLE: {"at_least": 1.3},
    ALL_PAIRS: {"at_least": 1.5},
}


class Version(NamedTuple):
    name: str
    programs: os.PathLike
    is_compiled: bool = True  # if it has compiled code


def find_commit(name):
    command = "git", "rev-parse", "--verify", "--quiet", "--end-of-options", f"{name}^{{commit}}"
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout.strip()


def install(commit):
    """Set it up by its own Makefile, with the libraries that it pinned."""
    folder = ROOT / "build/commits" / commit[:12]
    if not (folder / "Makefile").exists():
        folder.mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    subprocess.run(["make", "--silent", "setup"], cwd=folder, check=True)
    programs = folder / ".venv/bin"
    bytecode = programs / "python", "-m", "compileall", "-q", "agent", "groundctl"
    subprocess.run(bytecode, cwd=folder, check=True)
    return programs


@contextmanager
def starlink_of(version):
    with new_ground() as ground:
        ground.program = version.programs / "groundctl"
        if not version.is_compiled:
            ground.env[compiled.SWITCH] = "0"
        ground.started = ground.json("up", "starlink")
        yield ground
        ground.run("down")
        ground.assert_nothing_left()


def measure_turn(board, version, with_all_pairs):
    def hops_per_second(what, *arguments):
        verdict = ground.json("verify", *arguments, status=None, timeout_s=3000)
        if verdict["hop_minimal"] != verdict["sent"]:
            print(verdict, ground.run("logs").stdout, sep="\n")
        return board.note_verdict(f"{version.name}, {what}", verdict)

    with starlink_of(version) as ground, tempfile.TemporaryDirectory() as folder:
        figures = {UP: ground.started["seconds"], MEMORY: agent_pss_mib(ground)}
        figures[IDLE_HOP] = idle_hop.measure(ground)
        figures[SAMPLE] = hops_per_second("200,000 packets", "--packets", 200_000)
        if with_all_pairs:
            traces = "--traces", f"{folder}/traces.jsonl"
            figures[ALL_PAIRS] = hops_per_second("all pairs", "--all-pairs", *traces)
    for what, value in figures.items():
        board.note(f"{version.name}: {what}", value)
    return figures


def side_by_side(board):
    name = os.environ.get("AGAINST") or FIRST_RELEASE
    commit = find_commit(name)
    if not commit:
        print(f"  this folder's git history has no commit {name!r}")
        board.missed.append("the comparison with an earlier commit")
        return
    earlier, present = Version(commit[:7], install(commit)), Version("now", BIN)
    versions = [present, earlier]
    if compiled.is_in_use():
        versions.append(Version("now, not compiled", BIN, is_compiled=False))
    figures = defaultdict(list)
    for turn in range(TURNS):
        # A machine's speed drifts, so every other turn is in the opposite order.
        for version in reversed(versions) if turn % 2 else versions:
            with_all_pairs = turn == TURNS - 1 and version.is_compiled
            for what, value in measure_turn(board, version, with_all_pairs).items():
                figures[version, what].append(value)
    for turn in range(MORE_STARTS):
        for version in (present, earlier) if turn % 2 else (earlier, present):
            with starlink_of(version) as ground:
                figures[version, UP].append(ground.started["seconds"])
            board.note(f"{version.name}: {UP}", figures[version, UP][-1])
    for (version, what), values in figures.items():
        if version is not earlier:
            has_target = version is present and commit.startswith(FIRST_RELEASE)
            baselines = figures[earlier, what][: len(values)]  # the source has no further starts
            board.note(
                f"{version.name} against {earlier.name}: {what}",
                *turn_with_median_ratio(values, baselines),
                **(TARGETS_AGAINST_FIRST_RELEASE[what] if has_target else {}),
            )
