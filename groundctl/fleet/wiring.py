"""The addresses of a host's sockets."""

import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

from agent.config import Wiring
from agent.geometry import LINKS, Constellation

_LONGEST_FOLDER = 90  # an ipc:// path has 107 bytes at most


def make_socket_folder() -> Path:
    """A new folder that only this user can enter."""
    base = tempfile.gettempdir()
    if len(os.fsencode(base)) + len("/walkernet-12345678") > _LONGEST_FOLDER:
        base = "/tmp"
    return Path(tempfile.mkdtemp(prefix="walkernet-", dir=base))


@dataclass(frozen=True)
class AddressBook:
    shell: Constellation
    folder: Path

    @property
    def supervisor(self) -> str:
        return f"ipc://{self.folder}/supervisor"

    def _local(self, index: int) -> str:
        return f"ipc://{self.folder}/{index}"

    def wiring(self, index: int) -> Wiring:
        sat = self.shell.sat(index)
        neighbours = (self.shell.index(self.shell.neighbour(sat, link)) for link in LINKS)
        one, two, three, four = map(self._local, neighbours)
        return Wiring(sat, (self._local(index),), (one, two, three, four))
