"""The small process from which a host's agents are forked, so that they share its memory.

It reads JSON lines on stdin (Settings first, then orders) and writes events on stdout. It is the
only process that signals agents, and only those that it has forked and not yet reaped, whose ids
therefore cannot belong to another process. When stdin closes, for whatever reason, it kills them
and removes their socket folder. If it is killed itself, the kernel kills them.

A program of the user's own runs under a keeper (keeper.py), which the forker signals instead.
"""

import os
import select
import shutil
import signal
import sys
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeVar

import msgspec

from agent import plugins
from agent.errors import InputError
from agent.routing.policy import Policy
from agent.runtime import descendants, keeper, prefork, process, quick_fork, scheduling
from agent.runtime.forker_messages import Fork, ForkerEvent, Order, Run, describe_status
from agent.runtime.settings import Settings

_SIGNALS = signal.SIGCHLD, signal.SIGTERM, signal.SIGINT, signal.SIGHUP
OrderT = TypeVar("OrderT", Fork, Run)
_read_order = msgspec.json.Decoder(Order).decode


class Forker:
    def __init__(self, settings: Settings, policies: Sequence[Policy]) -> None:
        self._settings, self._policies = settings, policies
        self._pid = os.getpid()
        self._groups: dict[int, int] = {}  # by process id
        self._keepers: set[int] = set()
        self._prepared = prefork.prepare(settings)

    def handle(self, orders: list[Order]) -> None:
        """Little is done between the forks, as each page that is written there has to be copied."""
        # A plug-in may have started threads, or may use `random`.
        fork = os.fork if self._settings.plugins else quick_fork.fork_without_hooks
        forked = []
        for order in orders:
            if isinstance(order, Fork):
                if pid := self._fork(fork, order, self._become_agent):
                    forked.append(pid)
            elif isinstance(order, Run):
                self._fork_keeper(order)
            else:
                self._kill(order.group)
        for pid in forked:
            _send_event(ForkerEvent(self._groups[pid], pid, "forked"))

    def _kill(self, killed_group: int) -> None:
        for pid, group in self._groups.items():
            if group == killed_group:
                os.kill(pid, keeper.KILL_SIGNAL if pid in self._keepers else signal.SIGKILL)

    def _fork(
        self, fork: Callable[[], int], order: OrderT, work: Callable[[OrderT], None]
    ) -> int | None:
        """`work` runs in the child."""
        try:
            pid = fork()
        except OSError as error:
            _send_event(ForkerEvent(order.group, 0, "failed", f"fork failed: {error.strerror}"))
            return None
        if pid == 0:
            try:
                work(order)
                os._exit(0)
            except BaseException:
                traceback.print_exc()
            finally:
                os._exit(1)
        self._groups[pid] = order.group
        return pid

    def _become_agent(self, order: Fork) -> None:
        descendants.signal_on_parent_death(signal.SIGKILL)
        if os.getppid() != self._pid:
            return
        descendants.name_this_process(f"sat {order.wirings[0].sat}")
        signal.set_wakeup_fd(-1)
        quick_fork.restore_default_handlers(_SIGNALS)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        sys.stdout = sys.stderr  # which is not buffered: a plug-in's print() goes to the log
        scheduling.FOR_ZEROMQ.apply()
        self._prepared.warm_up.run()
        loop = self._prepared.loop.take()
        loop.call_soon(scheduling.FOR_AGENTS.apply)  # by then, ZeroMQ has started its threads
        process.run(self._settings, self._policies, order.wirings, loop=loop)

    def _fork_keeper(self, order: Run) -> None:
        descendants.adopt_orphans()  # in case the keeper itself is killed
        signal.pthread_sigmask(signal.SIG_BLOCK, keeper.SIGNALS)
        if pid := self._fork(os.fork, order, self._become_keeper):
            self._keepers.add(pid)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, keeper.SIGNALS)

    def _become_keeper(self, order: Run) -> None:
        keeper.keep(order, self._pid, _send_event)

    def reap(self) -> None:
        while self._groups:
            pid, status = os.waitpid(-1, os.WNOHANG | os.WUNTRACED | os.WCONTINUED)
            if not pid:
                return
            if pid in self._keepers:
                self._on_keeper_change(pid, status)
            elif pid in self._groups:
                self._on_agent_change(pid, status)

    def _on_agent_change(self, pid: int, status: int) -> None:
        if os.WIFSTOPPED(status):
            _send_event(ForkerEvent(self._groups[pid], pid, "stopped"))
        elif os.WIFCONTINUED(status):
            _send_event(ForkerEvent(self._groups[pid], pid, "continued"))
        else:
            _send_event(ForkerEvent(self._groups.pop(pid), pid, "exited", describe_status(status)))

    def _on_keeper_change(self, pid: int, status: int) -> None:
        """A keeper that ends normally has cleaned up, and has reported its program's end."""
        if os.WIFSTOPPED(status) or os.WIFCONTINUED(status):
            return
        self._keepers.remove(pid)
        group = self._groups.pop(pid)
        if status:
            descendants.kill_all(spare=self._groups)
            _send_event(ForkerEvent(group, pid, "exited", describe_status(status)))

    def kill_all(self) -> None:
        for number in (keeper.END_SIGNAL, signal.SIGCONT):
            for pid in self._keepers:
                os.kill(pid, number)
        # Stop them all first, or each exit would wake four neighbours.
        for number in (signal.SIGSTOP, signal.SIGKILL):
            for pid in self._groups.keys() - self._keepers:
                os.kill(pid, number)
        for pid in self._groups:
            os.waitpid(pid, 0)
        if self._keepers:
            descendants.kill_all()


def _send_event(event: ForkerEvent) -> None:
    os.write(1, msgspec.json.encode(event) + b"\n")


def _serve(forker: Forker) -> None:
    signal_reader, signal_writer = os.pipe2(os.O_NONBLOCK)
    signal.set_wakeup_fd(signal_writer, warn_on_full_buffer=False)
    for number in _SIGNALS:
        signal.signal(number, lambda *_: None)
    pending = b""
    while True:
        ready = select.select([0, signal_reader], [], [])[0]
        if signal_reader in ready:
            if set(os.read(signal_reader, 4096)) != {signal.SIGCHLD}:
                return
            forker.reap()
        if 0 in ready:
            if not (data := os.read(0, 65536)):
                return
            *lines, pending = (pending + data).split(b"\n")
            forker.handle([_read_order(line) for line in lines])


def main(folder: str) -> None:
    try:
        with open(0, "rb", buffering=0, closefd=False) as unbuffered:
            line = unbuffered.readline()
        if not line:
            return
        settings = msgspec.json.decode(line, type=Settings)
        try:
            _, policies = plugins.load(settings.plugins)
        except InputError as error:
            _send_event(ForkerEvent(0, 0, "refused", str(error)))
            return
        forker = Forker(settings, policies)
        try:
            with suppress(BrokenPipeError):
                _serve(forker)
        finally:
            forker.kill_all()
    finally:
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    main(sys.argv[1])
