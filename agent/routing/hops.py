"""The paper's minimum hop count, in integers: the form in angles trips on rounding."""

from typing import NamedTuple

from agent.geometry import Constellation, Sat


class Rectangle(NamedTuple):
    """H_h and H_v, signed by direction: positive towards RIGHT and SUCCESSOR."""

    inter_plane_hops: int
    intra_plane_hops: int

    @property
    def hops(self) -> int:
        return abs(self.inter_plane_hops) + abs(self.intra_plane_hops)


def four_ways(shell: Constellation, source: Sat, destination: Sat) -> list[tuple[int, int]]:
    """The signed (H_h, H_v) going north-east, south-east, north-west and south-west."""
    seams, east = divmod(destination[0] - source[0], shell.planes)
    slots_apart = destination[1] - source[1] + seams * shell.phasing
    north_going_east = slots_apart % shell.slots
    # Going west crosses the seam exactly when going east does not.
    north_going_west = (slots_apart + shell.phasing) % shell.slots
    west = east - shell.planes
    return [
        (east, north_going_east),
        (east, north_going_east - shell.slots),
        (west, north_going_west),
        (west, north_going_west - shell.slots),
    ]


def minimal_rectangles(shell: Constellation, source: Sat, destination: Sat) -> list[Rectangle]:
    """MinHopCount: every combination of directions with the fewest hops, in a fixed order."""
    ways = four_ways(shell, source, destination)
    hops = [abs(inter) + abs(intra) for inter, intra in ways]
    fewest = min(hops)
    return [Rectangle(*way) for way, count in zip(ways, hops, strict=True) if count == fewest]


def first_minimal(shell: Constellation, source: Sat, destination: Sat) -> tuple[int, int]:
    """The first of `minimal_rectangles`, at a third of the cost."""
    best, fewest = (0, 0), shell.planes + shell.slots + 1
    for way in four_ways(shell, source, destination):
        if (hops := abs(way[0]) + abs(way[1])) < fewest:
            best, fewest = way, hops
    return best


def min_hop_count(shell: Constellation, source: Sat, destination: Sat) -> int:
    return Rectangle(*first_minimal(shell, source, destination)).hops


def leads_to(shell: Constellation, sat: Sat, inter: int, intra: int, destination: int) -> bool:
    """Whether these counts are in range, and end at the satellite with this index."""
    planes, slots = shell.planes, shell.slots
    far_plane = sat[0] + inter
    far_slot = (sat[1] + intra + far_plane // planes * shell.phasing) % slots
    return (
        far_plane % planes * slots + far_slot == destination
        and -planes <= inter <= planes
        and -slots <= intra <= slots
    )
