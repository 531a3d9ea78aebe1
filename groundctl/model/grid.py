"""The links of a shell as a table, and breadth-first search over them."""

from collections import deque
from functools import cached_property, lru_cache

import numpy as np

from agent.geometry import LINKS, Constellation
from groundctl.model.traces import Ints


class Grid:
    """`neighbours[link, satellite]` is the index of that link's far end."""

    def __init__(self, shell: Constellation) -> None:
        self.shell = shell
        sats = [shell.sat(index) for index in range(shell.size)]
        self.neighbours: Ints = np.array(
            [[shell.index(shell.neighbour(sat, link)) for sat in sats] for link in LINKS]
        )

    def steps(self, sats: Ints, stamps: Ints) -> tuple[Ints, Ints, Ints]:
        """For paths laid end to end, each step along a link: its path, satellite and link."""
        owners = np.repeat(np.arange(len(stamps)), stamps)
        here, there, links = sats[:-1], sats[1:], np.full(max(len(sats) - 1, 0), -1)
        for link in LINKS[::-1]:
            links[self.neighbours[link].take(here, mode="clip") == there] = link
        real = (links >= 0) & (owners[:-1] == owners[1:]) & (here < self.shell.size)
        return owners[:-1][real], here[real], links[real]

    def hops_from(self, source: int) -> Ints:
        """Breadth-first search."""
        table, hops = self.neighbours.T.tolist(), [-1] * self.shell.size
        hops[source], frontier = 0, deque([source])
        while frontier:
            sat = frontier.popleft()
            for neighbour in table[sat]:
                if hops[neighbour] < 0:
                    hops[neighbour] = hops[sat] + 1
                    frontier.append(neighbour)
        return np.array(hops)

    @cached_property
    def _hops_from_origin(self) -> Ints:
        return self.hops_from(0)

    def fewest_hops(self, src: Ints, dst: Ints) -> Ints:
        """With every link up, the grid looks the same from each satellite, so one search serves.

        Slide both ends along the same links until the source is 0,0, and look the other end up.
        """
        slots = self.shell.slots
        seams, plane = np.divmod(dst // slots - src // slots, self.shell.planes)
        slot = (dst - src + seams * self.shell.phasing) % slots
        return np.asarray(self._hops_from_origin[plane * slots + slot])


grid_of = lru_cache(maxsize=4)(Grid)
