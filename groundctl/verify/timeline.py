"""The fault log as spans of time: when a fault may have been in force, and when it surely was."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from groundctl.model.faults import SHAPING, Cause, Fault, State
from groundctl.model.grid import Grid
from groundctl.model.traces import Ints, Mask, Traces

FOREVER = 1 << 62
CLOCK_DOUBT_NS = 20_000_000  # hosts' clocks are corrected, but not perfectly
_SATELLITE = -1


class Spans(NamedTuple):
    begin_ns: Ints
    end_ns: Ints
    near: Ints
    far: Ints


class Damage(NamedTuple):
    links: Mask  # [link, satellite]
    satellites: Mask


def _spans(faults: list[Fault], states: set[State]) -> Spans:
    """The times for which each fault was in one of these states."""
    rows: list[list[int]] = []
    current: dict[object, list[int]] = {}
    for fault in faults:
        if fault.state not in states:
            if row := current.pop(fault.key, None):
                row[1] = fault.at_ns
        elif fault.key not in current:
            far = _SATELLITE if fault.far is None else fault.far
            rows.append(current.setdefault(fault.key, [fault.at_ns, FOREVER, fault.near, far]))
    return Spans(*np.array(rows, np.int64).reshape(-1, 4).T)


class Timeline:
    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._faults: list[Fault] = []
        self._shaping: dict[Cause, list[Fault]] = {cause: [] for cause in SHAPING}

    def add(self, fault: Fault) -> None:
        if fault.cause in SHAPING:
            self._shaping[fault.cause].append(fault)
            return
        self._faults.append(fault)
        vars(self).pop("_possible", None)
        vars(self).pop("_certain", None)

    @cached_property
    def _possible(self) -> Spans:
        return _spans(self._faults, {State.UNSURE, State.DOWN})

    @cached_property
    def _certain(self) -> Spans:
        return _spans(self._faults, {State.DOWN})

    def _damage(self, spans: Spans, chosen: Mask) -> Damage:
        neighbours, near, far = self._grid.neighbours, spans.near[chosen], spans.far[chosen]
        satellites = np.zeros(neighbours.shape[1], bool)
        satellites[near[far == _SATELLITE]] = True
        links = satellites | satellites[neighbours]
        for link, far_ends in enumerate(neighbours):
            named = far_ends[near] == far
            links[link, near[named]] = links[link ^ 1, far[named]] = True
        return Damage(links, satellites)

    def crossed_a_dead_link(self, traces: Traces) -> Mask:
        """Which packets took a link that was surely down all the while that they took it."""
        spans, guilty = self._certain, np.zeros(len(traces), bool)
        if not (len(spans.near) and len(traces.sats)):
            return guilty
        owners, places, links = self._grid.steps(traces.sats, traces.stamps)
        left_ns, came_ns = traces.stamp_ns[places], traces.stamp_ns[places + 1]
        begins, ends = spans.begin_ns, spans.end_ns
        overlaps = (begins <= traces.stamp_ns.max()) & (ends >= traces.stamp_ns.min())
        for begin, end in set(zip(begins[overlaps].tolist(), ends[overlaps].tolist(), strict=True)):
            dead = self._damage(spans, (begins == begin) & (ends == end)).links
            steps = dead[links, traces.sats[places]] & (left_ns >= begin) & (came_ns <= end)
            guilty[owners[steps]] = True
        return guilty

    def damage_in_flight(self, traces: Traces) -> Iterator[tuple[Mask, Damage]]:
        """Groups of packets, each with all that may have been down at some time in its flights."""
        for group, chosen in _overlapping(self._possible, traces):
            yield group, self._damage(self._possible, chosen)

    def shaped_in_flight(self, cause: Cause, traces: Traces, sats: Ints) -> Mask:
        """For which packets the user had given this cause to that packet's entry of `sats`."""
        spans = _spans(self._shaping[cause], {State.UNSURE, State.DOWN})
        shaped = np.zeros(len(traces), bool)
        for group, chosen in _overlapping(spans, traces):
            shaped[group] = np.isin(sats[group], spans.near[chosen])
        return shaped


def _overlapping(spans: Spans, traces: Traces) -> Iterator[tuple[Mask, Mask]]:
    """Groups of packets whose flights overlap the same spans, each with those spans."""
    from_ns, until_ns = traces.sent_ns - CLOCK_DOUBT_NS, traces.ended_ns + CLOCK_DOUBT_NS
    begun = np.searchsorted(np.sort(spans.begin_ns), until_ns, side="right")
    over = np.searchsorted(np.sort(spans.end_ns), from_ns)
    groups = begun * (len(spans.near) + 1) + over
    for group, k in zip(*np.unique(groups, return_index=True), strict=True):
        chosen = (spans.begin_ns <= until_ns[k]) & (spans.end_ns >= from_ns[k])
        if chosen.any():
            yield groups == group, chosen
