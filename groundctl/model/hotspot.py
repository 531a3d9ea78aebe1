"""Traffic of which a share goes to one satellite."""

import numpy as np

from groundctl.model.patterns import Uniform
from groundctl.model.randomness import draw
from groundctl.model.traces import Ints

_PARTS = 1 << 30


class Hotspot(Uniform):
    def __init__(self, satellites: int, packets: int, seed: int, spot: int, share: float) -> None:
        super().__init__(satellites, packets, seed)
        self._spot, self._share = spot, share

    def pairs(self, positions: Ints) -> tuple[Ints, Ints]:
        src, dst = super().pairs(positions)
        drawn = draw(self._seed, 9, positions, _PARTS) < self._share * _PARTS
        # The spot does not send to itself: there the two ends change places.
        return np.where(drawn & (src == self._spot), dst, src), np.where(drawn, self._spot, dst)
