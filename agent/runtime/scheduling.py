"""Tells Linux how to schedule the threads of a forked agent. None of it needs root.

Waking an agent costs as much as relaying dozens of packets, so under load its packets should
gather in one place: its own socket. ZeroMQ's threads therefore go before the agents' own, and an
agent that has woken is left to finish. All of them give way to the ground's processes.
"""

import ctypes
import os
import struct
from contextlib import suppress

_LOWEST_PRIORITY = 19  # as a nice value
_USUAL_SLICE_NS, _LONG_SLICE_NS = 0, 30_000_000

# sched_setattr(2) has no wrapper in Python, nor in most C libraries.
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274, "riscv64": 274}.get(os.uname().machine)
_IS_64_BIT = ctypes.sizeof(ctypes.c_void_p) == 8
_ATTRIBUTES = struct.Struct("IIQiIQQQ")  # size, policy, flags, nice, priority, slice, two unused
_syscall = ctypes.CDLL(None).syscall


class BatchScheduling:
    """A thread that wakes does not interrupt another. Linux before 6.12 ignores the slice."""

    def __init__(self, more_nice: int, slice_ns: int) -> None:
        self._nice = min(os.nice(0) + more_nice, _LOWEST_PRIORITY)
        self._attributes = _ATTRIBUTES.pack(
            _ATTRIBUTES.size, os.SCHED_BATCH, 0, self._nice, 0, slice_ns, 0, 0
        )

    def apply(self) -> None:
        """To the calling thread, and so to the threads that it starts from now on."""
        if _SCHED_SETATTR and _IS_64_BIT and _syscall(_SCHED_SETATTR, 0, self._attributes, 0) == 0:
            return
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, 0, self._nice)
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


FOR_ZEROMQ = BatchScheduling(10, _USUAL_SLICE_NS)
FOR_AGENTS = BatchScheduling(19, _LONG_SLICE_NS)
