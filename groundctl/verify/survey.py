"""How long the routes were, and how they loaded the links. This measures; it does not judge."""

from dataclasses import dataclass, field

import numpy as np

from agent.geometry import LEFT, RIGHT, Constellation, Sat
from agent.packet import Fate
from groundctl.model.grid import Grid
from groundctl.model.traces import Floats, Ints, Traces
from groundctl.verify.course import Course

_ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class Routes:
    """Over the delivered packets. The excess is over the shortest hop-minimal route at ingress."""

    mean_km: float
    mean_excess_km: float
    mean_excess_percent: float
    max_excess_percent: float
    busiest_link: tuple[Sat, Sat]
    busiest_link_packets: int


def _phases(shell: Constellation, sats: Ints, time_s: Floats) -> Floats:
    plane, slot = np.divmod(sats, shell.slots)
    at_epoch = plane * shell.phase_offset + slot * shell.phase_difference
    return np.asarray(at_epoch + shell.mean_motion_rad_s * time_s % (2 * np.pi))


def _crossing_km(shell: Constellation, angle: Floats) -> Floats:
    mean, swing = shell.inter_plane_terms
    return np.asarray(np.sqrt(mean + swing * np.cos(angle)))


def _rectangles_km(shell: Constellation, phase: Floats, inter: Ints, intra: Ints) -> Floats:
    """DAGshort on many rectangles at once, a plane at a time. The widest must come first."""
    columns, last_row = np.abs(inter), np.abs(intra)
    rows = np.arange(last_row.max() + 1)
    angles = 2 * (phase[:, None] + np.sign(intra)[:, None] * rows * shell.phase_difference)
    plane_step = np.sign(inter)[:, None] * shell.phase_offset
    best = np.zeros(angles.shape)
    for column in range(columns[0]):
        wide = slice(np.count_nonzero(columns > column))
        best[wide] += _crossing_km(shell, angles[wide] + (2 * column + 1) * plane_step[wide])
        best[wide] = np.minimum.accumulate(best[wide], axis=1)
    return np.asarray(best[np.arange(len(best)), last_row] + last_row * shell.intra_plane_km)


def best_km(grid: Grid, src: Ints, dst: Ints, time_s: Floats) -> Floats:
    """The length of the shortest route with as few hops as the search finds on the whole grid."""
    shell, fewest = grid.shell, grid.fewest_hops(src, dst)
    phase, best = _phases(shell, src, time_s), np.full(len(src), np.inf)
    east = (dst // shell.slots - src // shell.slots) % shell.planes
    for inter in (east, east - shell.planes):
        seams = (src // shell.slots + inter) // shell.planes
        north = (dst - src - seams * shell.phasing) % shell.slots
        for intra in (north, north - shell.slots):
            minimal = np.flatnonzero(np.abs(inter) + np.abs(intra) == fewest)
            minimal = minimal[np.argsort(-np.abs(inter[minimal]))]
            for start in range(0, len(minimal), _ROWS_AT_ONCE):
                some = minimal[start : start + _ROWS_AT_ONCE]
                km = _rectangles_km(shell, phase[some], inter[some], intra[some])
                best[some] = np.minimum(best[some], km)
    return best


@dataclass
class Survey:
    """`load[link, satellite]` counts the packets that left a satellite by a link."""

    grid: Grid
    packets: int = 0
    km: float = 0.0
    excess_km: float = 0.0
    excess_percent: float = 0.0
    max_excess_percent: float = 0.0
    course: Course = field(default_factory=Course)
    load: Ints = field(init=False)

    def __post_init__(self) -> None:
        self.load = np.zeros(self.grid.neighbours.shape, np.int64)

    def add(self, traces: Traces) -> None:
        self.course.add(traces)
        shell = self.grid.shell
        owners, places, links = self.grid.steps(traces.sats, traces.stamps)
        here = traces.sats[places]
        self.load += np.bincount(links * shell.size + here, minlength=self.load.size).reshape(4, -1)
        angle = 2 * _phases(shell, here, traces.time_s[owners])
        angle += np.where(links == LEFT, -shell.phase_offset, shell.phase_offset)
        step_km = np.where(links >= RIGHT, _crossing_km(shell, angle), shell.intra_plane_km)
        delivered = traces.fate == Fate.DELIVERED
        km = np.bincount(owners, step_km, len(traces))[delivered]
        ends = traces.src[delivered], traces.dst[delivered], traces.time_s[delivered]
        best = best_km(self.grid, *ends)
        percent = 100 * (km - best) / np.maximum(best, 1e-3)
        self.packets += len(km)
        self.km += float(km.sum())
        self.excess_km += float((km - best).sum())
        self.excess_percent += float(percent.sum())
        self.max_excess_percent = max(self.max_excess_percent, float(percent.max(initial=0)))

    def routes(self) -> Routes | None:
        if not self.packets:
            return None
        link, index = divmod(int(self.load.argmax()), self.grid.shell.size)
        near, far = map(self.grid.shell.sat, (index, int(self.grid.neighbours[link, index])))
        means = (it / self.packets for it in (self.km, self.excess_km, self.excess_percent))
        km, excess_km, percent, most = (
            round(it, 4) + 0.0 for it in (*means, self.max_excess_percent)
        )
        return Routes(km, excess_km, percent, most, (near, far), int(self.load.max()))
