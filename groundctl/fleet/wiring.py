"""The addresses of a host's sockets."""

import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

from agent.config import Wiring
from agent.geometry import Constellation
from groundctl.fleet.placement import neighbours_of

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
    share: range
    doors: dict[int, str]  # the tcp:// endpoints on both sides of this host's boundaries

    @property
    def supervisor(self) -> str:
        return f"ipc://{self.folder}/supervisor"

    def _endpoint(self, index: int) -> str:
        return f"ipc://{self.folder}/{index}" if index in self.share else self.doors[index]

    def wiring(self, index: int) -> Wiring:
        one, two, three, four = map(self._endpoint, neighbours_of(self.shell, index))
        door = [self.doors[index]] if index in self.doors else []
        return Wiring(
            self.shell.sat(index), (self._endpoint(index), *door), (one, two, three, four)
        )
