"""What makes a trace right, asked of a whole batch at once."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from agent.packet import Fate
from groundctl.model.grid import Grid
from groundctl.model.traces import LOST, Ints, Mask, Traces, reason_of


class Problem(IntEnum):
    """A packet is charged with the first of these that applies."""

    NONE = 0
    LOST = 1
    WRONG_START = 2
    JUMP = 3
    DROPPED = 4
    WRONG_END = 5
    NOT_MINIMAL = 6
    PAYLOAD = 7


_WORDS = {
    Problem.LOST: "lost: no word came",
    Problem.WRONG_START: "its path does not start at its source",
    Problem.JUMP: "its path takes a link that does not exist",
    Problem.DROPPED: "dropped: {reason}",
    Problem.WRONG_END: "its path does not end at its destination",
    Problem.NOT_MINIMAL: "took {hops} hops where {fewest} would do",
    Problem.PAYLOAD: "its payload was changed",
}


@dataclass(frozen=True)
class Findings:
    problem: Ints
    fewest_hops: Ints
    hop_minimal: Mask

    def describe(self, traces: Traces, k: int) -> str:
        return _WORDS[Problem(self.problem[k])].format(
            reason=reason_of(traces.fate[k]), hops=traces.stamps[k] - 1, fewest=self.fewest_hops[k]
        )


def _strays_from(neighbours: Ints, traces: Traces) -> Mask:
    """Which packets take a step that is not in this table of links."""
    here, there, offsets = traces.sats[:-1], traces.sats[1:], traces.offsets
    linked = np.zeros(len(here), bool)
    for far_ends in neighbours:
        linked |= far_ends.take(here, mode="clip") == there
    # The step from one packet's last satellite to the next one's first is nobody's.
    steps = np.flatnonzero(~linked)
    owners = np.searchsorted(offsets, steps, side="right") - 1
    strays = np.zeros(len(traces), bool)
    strays[owners[steps + 1 < offsets[owners + 1]]] = True
    return strays


def examine(grid: Grid, traces: Traces) -> Findings:
    offsets, has_path = traces.offsets, traces.stamps > 0
    sats = np.append(traces.sats, -1)
    first = np.where(has_path, sats[offsets[:-1]], -1)
    last = np.where(has_path, sats[offsets[1:] - 1], -1)
    delivered = traces.fate == Fate.DELIVERED
    fewest = grid.fewest_hops(traces.src, traces.dst)
    charges = {
        Problem.LOST: traces.fate == LOST,
        Problem.WRONG_START: (first != traces.src) & (has_path | delivered),
        Problem.JUMP: _strays_from(grid.neighbours, traces),
        Problem.DROPPED: ~delivered,
        Problem.WRONG_END: delivered & (last != traces.dst),
        Problem.NOT_MINIMAL: delivered & (traces.stamps - 1 != fewest),
        Problem.PAYLOAD: delivered & (traces.digest_sent != traces.digest_received),
    }
    problem = np.select(list(charges.values()), [int(charge) for charge in charges])
    sound_path = (problem == Problem.NONE) | (problem == Problem.PAYLOAD)
    return Findings(problem, fewest, delivered & sound_path & (traces.stamps - 1 == fewest))
