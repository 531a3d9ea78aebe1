"""The way round dead links: the fewest hops on the ideal grid, less the links in the header.

This is the idea of failure-carrying packets (Lakshminarayanan et al., SIGCOMM 2007). While the
header's links stay the same, each hop is one nearer on that grid, so a packet cannot loop.

The search spreads from the destination over computed neighbours, with one bit a satellite in a
Python integer. A whole level takes a few operations, and it sees at once when the destination is
walled in. Nothing of it is kept.
"""

from collections.abc import Iterable

from agent.geometry import LEFT, LINKS, PREDECESSOR, RIGHT, SUCCESSOR, Constellation, Link, Sat
from agent.packet import MAX_DEAD_LINKS, Fate, Packet
from agent.routing.policy import Here, aim


def link_id(shell: Constellation, sat: Sat, link: Link) -> int:
    """2 * index + axis, of the end that calls it its successor (0) or its right link (1)."""
    owner = shell.neighbour(sat, link) if link & 1 else sat
    return 2 * shell.index(owner) + (link >> 1)


def _nearer(shell: Constellation, index: int, destination: int, dead: Iterable[int]) -> int:
    """The satellites that are one hop nearer to the destination than this one; none if no path."""
    slots, size = shell.slots, shell.size
    turn, top, last_plane = shell.phasing % slots, slots - 1, size - slots
    everyone, ring, me = (1 << size) - 1, (1 << slots) - 1, 1 << index
    has_link = [everyone, everyone]
    for link in dead:
        has_link[link & 1] &= ~(1 << (link >> 1))
    has_successor, has_right = has_link
    wrapping = everyone // ring << top & has_successor
    stepping = has_successor ^ wrapping
    frontier = 1 << destination
    unseen = everyone ^ frontier
    while frontier:
        ahead = (frontier & stepping) << 1 | (frontier & wrapping) >> top
        behind = frontier >> 1 & stepping | frontier << top & wrapping
        rightward, first = frontier & has_right, frontier & ring
        last = rightward >> last_plane
        right = rightward << slots | (last << turn | last >> slots - turn) & ring
        left = frontier >> slots | ((first >> turn | first << slots - turn) & ring) << last_plane
        reached = (ahead | behind | right | left & has_right) & unseen
        if reached & me:
            return frontier
        frontier, unseen = reached, unseen ^ reached
    return 0


def _preference(packet: Packet) -> tuple[Link, ...]:
    """Shorten the rectangle's longer side first: that leaves most ways round the next dead link."""
    inter, intra = packet.inter_plane_hops, packet.intra_plane_hops
    across, along = RIGHT if inter > 0 else LEFT, SUCCESSOR if intra > 0 else PREDECESSOR
    first, second = (across, along) if abs(inter) >= abs(intra) else (along, across)
    return first, second, LINKS[second ^ 1], LINKS[first ^ 1]


def note_dead(here: Here, packet: Packet, link: Link) -> bool:
    """Add a link to the header. Return False if it has no room."""
    if len(packet.dead_links) == MAX_DEAD_LINKS:
        return False
    packet.dead_links += (link_id(here.constellation, here.sat, link),)
    return True


def detour(here: Here, packet: Packet) -> Link | Fate:
    """The next link, with the header's counts set for its far end; or else why there is none."""
    shell, sat = here.constellation, here.sat
    aim(shell, sat, packet)
    while nearer := _nearer(shell, shell.index(sat), packet.destination, packet.dead_links):
        for link in _preference(packet):
            far = shell.neighbour(sat, link)
            if (
                nearer >> shell.index(far) & 1
                and link_id(shell, sat, link) not in packet.dead_links
            ):
                if here.link_up[link]:
                    aim(shell, far, packet)
                    return link
                if not note_dead(here, packet, link):
                    return Fate.DEAD_LINK_LIMIT
    return Fate.UNREACHABLE
