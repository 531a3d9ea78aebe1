"""Whether a host can hold its agents: memory, processes and open files."""

import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from groundctl.fleet.messages import Resources

MIB = 1 << 20
PROCESS_BYTES = 5 * MIB  # an agent under load, with what the kernel keeps for it
GROUND_BYTES = 400 * MIB
PROCESS_TASKS = 3  # its own thread, and ZeroMQ's two
GROUND_TASKS = 32
GROUND_FILES = 64
_UNLIMITED = 1 << 60


def raise_soft_limits() -> None:
    """1,024 open files is a common soft limit, and needs no privilege to lift."""
    for limit in (resource.RLIMIT_NOFILE, resource.RLIMIT_NPROC):
        hard = resource.getrlimit(limit)[1]
        with suppress(ValueError, OSError):
            resource.setrlimit(limit, (hard, hard))


def _hard_limit(limit: int) -> int:
    hard = resource.getrlimit(limit)[1]
    return _UNLIMITED if hard == resource.RLIM_INFINITY else hard


def _number(path: Path) -> int:
    try:
        return int(path.read_text())
    except (OSError, ValueError):
        return _UNLIMITED


def _control_groups(controller: str) -> Iterator[Path]:
    """This process's groups and their parents, under either version of cgroups."""
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers in ("", controller):
                for group in (Path(name), *Path(name).parents):
                    yield Path("/sys/fs/cgroup", controllers, group.relative_to("/"))


def _spare_memory() -> Iterator[int]:
    yield psutil.virtual_memory().available
    for group in _control_groups("memory"):
        limit = min(_number(group / "memory.max"), _number(group / "memory.limit_in_bytes"))
        with suppress(OSError):
            usage = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
            limit -= int(usage.get("anon") or usage.get("total_rss") or 0)
        yield limit


def _spare_tasks() -> Iterator[int]:
    everyones = int(Path("/proc/loadavg").read_text().split()[3].split("/")[1])
    for name in ("threads-max", "pid_max"):
        yield _number(Path("/proc/sys/kernel", name)) - everyones
    for group in _control_groups("pids"):
        if (limit := _number(group / "pids.max")) != _UNLIMITED:
            yield limit - _number(group / "pids.current")
    if uid := os.getuid():  # the kernel does not hold root to this limit
        found = (process.info for process in psutil.process_iter(["uids", "num_threads"]))
        mine = sum(it["num_threads"] or 0 for it in found if it["uids"] and it["uids"].real == uid)
        yield _hard_limit(resource.RLIMIT_NPROC) - mine


def measure() -> Resources:
    return Resources(
        cores=len(os.sched_getaffinity(0)),
        memory_bytes=max(0, min(_spare_memory())),
        tasks=max(0, min(_spare_tasks())),
        files=_hard_limit(resource.RLIMIT_NOFILE),
    )


class _Need(NamedTuple):
    what: str
    each: float
    fixed: float
    available: float


def shortage(resources: Resources, satellites: int) -> str | None:
    """What is short and what would fit, or None if this many satellites do."""
    needs = [
        _Need(
            "MiB of memory", PROCESS_BYTES / MIB, GROUND_BYTES / MIB, resources.memory_bytes / MIB
        ),
        _Need("processes and threads (ulimit -Hu)", PROCESS_TASKS, GROUND_TASKS, resources.tasks),
        _Need("open files (ulimit -Hn)", 1, GROUND_FILES, resources.files),
    ]
    short = [
        f"{need.fixed + need.each * satellites:,.0f} {need.what} but {need.available:,.0f} are left"
        for need in needs
        if need.fixed + need.each * satellites > need.available
    ]
    if not short:
        return None
    most = max(0, int(min((need.available - need.fixed) / need.each for need in needs)))
    return f"{satellites:,} satellites need {', and '.join(short)}; {most:,} satellites would fit"
