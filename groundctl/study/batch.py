"""The algorithms that stay within a rectangle, for many pairs at once. They give lengths only.

A satellite's phase is a whole number of ticks of 2 pi / PQ: a hop to the right adds F, and a hop
to the successor adds P. Latitudes and link lengths depend on the phase alone, so they are tables.
"""

from itertools import product
from math import sin

import numpy as np

from agent.geometry import Constellation
from agent.routing.coinflip import COIN_STEP, heads
from agent.routing.discoroute import TOLERANCE, is_ascending
from groundctl.model.traces import Floats, Ints

_COIN_STEP = np.uint32(COIN_STEP)


class Ticks:
    """A shell at one instant, as tables by tick."""

    def __init__(self, shell: Constellation, time_s: float) -> None:
        self.shell = shell
        origin = shell.phase(shell.sat(0), time_s)
        phases = origin + np.arange(shell.size) * (2 * np.pi / shell.size)
        self._right_km = np.array([shell.inter_plane_km(phase) for phase in phases.tolist()])
        self.ascending = np.array([is_ascending(phase) for phase in phases.tolist()])
        self._latitudes = np.arcsin(sin(shell.inclination) * np.sin(phases))

    def of(self, sats: Ints) -> Ints:
        plane, slot = np.divmod(sats, self.shell.slots)
        return np.asarray((plane * self.shell.phasing + slot * self.shell.planes) % self.shell.size)

    def latitude(self, ticks: Ints) -> Floats:
        return self._latitudes[ticks % self.shell.size]

    def crossing_km(self, ticks: Ints, east: Ints | int) -> Floats:
        """The right link where `east` is 1, and the left link where it is -1."""
        left_ends: Ints = ticks - (east < 0) * self.shell.phasing
        return self._right_km[left_ends % self.shell.size]


class Batch:
    """Pairs of satellites. Arrays by way follow the order of `four_ways`."""

    def __init__(self, ticks: Ticks, src: Ints, dst: Ints) -> None:
        self._ticks, self._shell, self._start = ticks, ticks.shell, ticks.of(src)
        planes, slots, phasing = self._shell.planes, self._shell.slots, self._shell.phasing
        seams, east = np.divmod(dst // slots - src // slots, planes)
        north_east = (dst - src + seams * phasing) % slots
        north_west = (north_east + phasing) % slots
        self._inter = np.stack([east, east, east - planes, east - planes])
        self._intra = np.stack([north_east, north_east - slots, north_west, north_west - slots])
        self._hops = abs(self._inter) + abs(self._intra)
        self.fewest_hops: Ints = self._hops.min(axis=0)
        self.minimal = self._hops == self.fewest_hops
        self.first = self.minimal.argmax(axis=0), np.arange(len(src))

    def chen_hop_count(self) -> Ints:
        goes_east = 2 * self._inter[0] <= self._shell.planes
        return np.asarray(np.where(goes_east, self._hops[:2], self._hops[2:]).min(axis=0))

    def dag_km(self, sign: int) -> Floats:
        """By way and pair, DAGshort (sign 1) or DAGlong (-1); NaN where the way is not minimal."""
        shell, km = self._shell, np.full(self._hops.shape, np.nan)
        for way, (east, north) in enumerate(product((1, -1), repeat=2)):
            if not (wanted := self.minimal[way]).any():
                continue
            columns, rows = abs(self._inter[way, wanted]), abs(self._intra[way, wanted])
            # One table for each source's phase serves all of its destinations.
            starts, source = np.unique(self._start[wanted], return_inverse=True)
            ticks = starts[:, None] + np.arange(rows.max() + 1) * north * shell.planes
            table = np.zeros((columns.max() + 1, *ticks.shape))
            for column in range(columns.max()):
                crossing = self._ticks.crossing_km(ticks + column * east * shell.phasing, east)
                table[column + 1] = np.minimum.accumulate(table[column] + sign * crossing, axis=1)
            km[way, wanted] = sign * table[columns, source, rows] + rows * shell.intra_plane_km
        return km

    def coinflip_km(self, coins: Ints) -> Floats:
        shell, inter, intra = self._shell, self._inter[self.first], self._intra[self.first]
        east, north, columns, rows = np.sign(inter), np.sign(intra), abs(inter), abs(intra)
        km, at, state = rows * shell.intra_plane_km, self._start, coins.astype(np.uint32)
        while columns.any():
            # Once an axis is used up the coin is never looked at again, so it may run on.
            state = state + _COIN_STEP
            across = (columns > 0) & ((rows == 0) | (heads(state) == 1))  # type: ignore[arg-type]
            km = km + across * self._ticks.crossing_km(at, east)
            at = at + np.where(across, east * shell.phasing, north * shell.planes)
            columns, rows = columns - across, rows - ~across
        return np.asarray(km)

    def discoroute_km(self) -> Floats:
        shell, inter, intra = self._shell, self._inter[self.first], self._intra[self.first]
        east, north, columns, rows = np.sign(inter), np.sign(intra), abs(inter), abs(intra)
        across, along = east * shell.phasing, north * shell.planes
        end = self._start + columns * across + rows * along
        same = self._ticks.ascending[self._start] == self._ticks.ascending[end % shell.size]
        step, steps = np.where(same, across, along), np.where(same, columns, rows)
        latitude, source, target, leg = self._ticks.latitude, self._start, end, np.zeros_like(end)
        for taken in range(steps.max(initial=0)):
            here, ahead = latitude(source), latitude(source + step)
            less = abs(here + ahead) < abs(latitude(target) + latitude(target - step)) - TOLERANCE
            from_source = less != same
            if shell.phasing == 0:
                last_tie = ~same & (taken == steps - 1)
                from_source = np.where(last_tie, abs(ahead) > abs(here) + TOLERANCE, from_source)
            leg += from_source & (taken < steps)
            source, target = source + from_source * step, target - ~from_source * step
        km = rows * shell.intra_plane_km
        for column in range(columns.max(initial=0)):
            row = np.where(same, rows * (column >= leg), leg)
            at = self._start + column * across + row * along
            km = km + (column < columns) * self._ticks.crossing_km(at, east)
        return np.asarray(km)
