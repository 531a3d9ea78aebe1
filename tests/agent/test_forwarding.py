"""The router's edge cases, each as docs/wire.md or docs/policies.md states it."""

import sys
from itertools import permutations

import pytest

from agent.core.constants import Constants
from agent.core.satellite import Satellite
from agent.geometry import Clock, Constellation
from agent.routing import BUILT_IN
from agent.routing.coinflip import CoinFlipRoute
from agent.routing.detour import detour
from agent.routing.discoroute import DisCoRoute
from agent.routing.guard import Guarded
from agent.routing.hops import first_minimal
from agent.routing.policy import Here, Policy, PolicyError
from agent.routing.shortest import Shortest, crossings_km
from agent.routing.steering import plan_route, steer
from agent.topology import LEFT, LINKS, PREDECESSOR, RIGHT, SUCCESSOR, Sat, leads_to, link_id
from agent.wire.control import RECORD, Condition, Configure, Inject, Injection, LinkState, Reports
from agent.wire.encoding import encode
from agent.wire.frame import Frame
from agent.wire.packet import STAMP, Fate, Header, Kind, Packet, hop_limit
from groundctl.model.traces import path_length_km
from tests.agent.shells import STARLINK, every_sat, fewest_hops_then_km, walk

ORIGIN = Sat(0, 0)
HERE = Here(STARLINK, ORIGIN, 0.0)


def packet_to(plane, slot, **changes):
    destination = Sat(plane, slot)
    counts = first_minimal(STARLINK, ORIGIN, destination)
    trace = STAMP.pack(1, 0)
    packet = Packet(
        STARLINK.index(destination), *counts, 0, (), 0, Kind.DATA, 1, 1, 0.0, trace, b""
    )
    for name, value in changes.items():
        setattr(packet, name, value)
    return packet


def test_the_coin_is_the_one_that_the_wire_format_gives():
    for seed in range(0, 2**32, 2**24 + 7):
        memo = (seed + 0x9E3779B9) % 2**32
        mixed = (memo ^ (memo >> 16)) * 0x85EBCA6B % 2**32
        mixed = (mixed ^ (mixed >> 13)) * 0xC2B2AE35 % 2**32
        header = Header(23, 1, 1, seed, ())
        link = CoinFlipRoute().next_link(HERE, header)
        assert (link, header.memo) == (RIGHT if mixed >= 2**31 else SUCCESSOR, memo)


def test_discoroute_clears_the_seed_from_the_memo_on_a_straight_line():
    header = Header(3, 0, 0, 12345, ())
    plan_route(DisCoRoute(), HERE, header)
    assert header.memo == 0


def test_shortest_counts_both_kinds_of_link_when_rectangles_tie():
    shell = Constellation(53, 3, 3, 2)  # here the fewest inter-plane km are not the fewest km
    for src, dst in permutations(every_sat(shell), 2):
        length_km = path_length_km(shell, walk(Shortest(), shell, src, dst), 0.0)
        assert length_km == pytest.approx(fewest_hops_then_km(shell, src, dst, 0.0)[1])


def test_shortest_crosses_at_once_where_only_rounding_favours_a_later_row():
    shell, ties = Constellation(53, 12, 12, 0), 0
    for sat in every_sat(shell):
        for intra in range(1, 7):
            least_km, now_km = crossings_km(shell, shell.phase(sat, 0.0), 1, intra)
            if 0 < now_km - least_km < 1e-10:
                ties += 1
                header = Header(0, 1, intra, 0, ())
                assert Shortest().next_link(Here(shell, sat, 0.0), header) is RIGHT
    assert ties


@pytest.mark.parametrize(
    ("plane", "slot", "link"),
    [(3, 1, RIGHT), (1, 3, SUCCESSOR), (2, 2, RIGHT), (69, 4, LEFT), (1, 19, PREDECESSOR)],
)
def test_a_detour_shortens_the_longer_side_first_whatever_the_old_counts(plane, slot, link):
    packet = packet_to(plane, slot, dead_links=(1000,), inter_plane_hops=0, intra_plane_hops=0)
    assert detour(HERE, packet) is link


def test_a_detour_sees_from_afar_that_the_destination_is_walled_in():
    walled_in = tuple(link_id(STARLINK, Sat(2, 1), link) for link in LINKS)
    assert detour(HERE, packet_to(2, 1, dead_links=walled_in)) is Fate.UNREACHABLE


# Counts that end at the right satellite, but only after more than a whole turn.
OVERLONG = [(1, 1 + STARLINK.slots), (1 + STARLINK.planes, 1 - STARLINK.phasing % STARLINK.slots)]


@pytest.mark.parametrize("counts", OVERLONG)
def test_counts_of_more_than_a_turn_lead_nowhere(counts):
    assert leads_to(STARLINK, ORIGIN, 1, 1, 23)
    assert not leads_to(STARLINK, ORIGIN, *counts, 23)


def guarded(choose):
    class Mine(Policy):
        name = "mine"

        def next_link(self, here, header):
            return choose(header)

    return Guarded(Mine())


def changing(**changes):
    def choose(header):
        for name, value in changes.items():
            setattr(header, name, value)
        return RIGHT

    return choose


@pytest.mark.parametrize(
    ("choose", "fate"),
    [
        (lambda header: True, Fate.NO_LINK),
        (lambda header: sys.exit(), Fate.POLICY_ERROR),
        (changing(destination=5), Fate.POLICY_ERROR),
    ],
)
def test_a_policy_that_misbehaves_fails_only_its_packet(choose, fate):
    with pytest.raises(PolicyError) as caught:
        steer(guarded(choose), HERE, packet_to(1, 1))
    assert caught.value.fate is fate


def test_a_policy_s_memo_and_fields_travel_on():
    packet = packet_to(1, 1)
    steer(guarded(changing(memo=9, fields=(-1, 2))), HERE, packet)
    assert (packet.memo, packet.fields) == (9, (-1, 2))


def test_a_step_out_of_the_rectangle_gets_the_neighbour_s_minimal_counts():
    shell = Constellation(60, 2, 10, 0)  # the way back is as short to the right as to the left
    header = Header(3, 0, 3, 0, ())
    steer(guarded(lambda header: RIGHT), Here(shell, ORIGIN, 0.0), header)
    counts = header.inter_plane_hops, header.intra_plane_hops
    assert counts == first_minimal(shell, Sat(1, 0), Sat(0, 3)) == (1, 3)


def satellite(*cut):
    core = Satellite(Constants(7, STARLINK, Clock()), ORIGIN)
    core.obey(cutting(*cut), 0)
    return core


def cutting(*cut):
    return Configure(tuple(Condition(link in cut) for link in LINKS))


def receive(core, packet):
    core.receive(encode(Frame(1, 7, RIGHT, False, 1, 0, 0, [packet])), 0)
    return core


def fates(core):
    _, events = core.flush(0)
    records = b"".join(event.records for event in events if isinstance(event, Reports))
    return [record[-1] for record in RECORD.iter_unpack(records)]


def queued(core):
    """The one packet that waits, and its link."""
    (found,) = [(port.link, packet) for port in core.link_ends for packet in port.take_all()]
    return found


@pytest.mark.parametrize(("destination", "policy"), [(STARLINK.size, 0), (1, len(BUILT_IN))])
def test_an_injection_just_out_of_range_is_a_bad_header(destination, policy):
    core = satellite()
    core.obey(Inject([Injection(1, destination, policy, Kind.DATA, 0, b"")]), 0)
    assert fates(core) == [Fate.BAD_HEADER]


@pytest.mark.parametrize(
    "changes",
    [
        {"trace": b"short"},
        {"policy": len(BUILT_IN)},
        {"source": STARLINK.size},
        {"dead_links": (2 * STARLINK.size,)},
        *({"inter_plane_hops": inter, "intra_plane_hops": intra} for inter, intra in OVERLONG),
    ],
)
def test_a_packet_just_out_of_range_is_a_bad_header(changes):
    assert fates(receive(satellite(), packet_to(1, 1))) == []
    assert fates(receive(satellite(), packet_to(1, 1, **changes))) == [Fate.BAD_HEADER]


def test_a_packet_is_dropped_once_it_has_made_the_most_hops_allowed():
    def fates_after(hops):
        return fates(receive(satellite(), packet_to(1, 1, trace=STAMP.pack(1, 0) * hops)))

    assert fates_after(hop_limit(STARLINK) - 1) == []
    assert fates_after(hop_limit(STARLINK)) == [Fate.HOP_LIMIT]


def test_an_echo_reply_starts_with_empty_fields():
    _, reply = queued(receive(satellite(), packet_to(0, 0, kind=Kind.ECHO_REQUEST, fields=(4,))))
    assert (reply.kind, reply.destination, reply.fields) == (Kind.ECHO_REPLY, 1, ())


def test_a_packet_that_carries_dead_links_is_not_given_back_to_its_policy():
    dead = tuple(link_id(STARLINK, Sat(1, 0), link) for link in LINKS)
    assert queued(receive(satellite(), packet_to(2, 0)))[0] is RIGHT
    assert queued(receive(satellite(), packet_to(2, 0, dead_links=dead)))[0] is not RIGHT


def test_a_packet_that_may_not_detour_ends_at_the_dead_link():
    assert fates(receive(satellite(RIGHT), packet_to(2, 0))) == []
    assert fates(receive(satellite(RIGHT), packet_to(2, 0, no_detour=True))) == [Fate.LINK_DOWN]


def test_packets_that_wait_for_a_link_go_another_way_when_it_is_cut():
    core = receive(satellite(), packet_to(2, 0))
    core.flush(0)
    core.obey(cutting(RIGHT), 0)
    link, packet = queued(core)
    assert link is not RIGHT
    assert packet.dead_links == (link_id(STARLINK, ORIGIN, RIGHT),)


def test_a_frame_that_could_not_be_sent_does_not_count_as_forwarded():
    core = satellite()
    core.link_ends[RIGHT].forwarded = 5
    core.take_back(Frame(1, 7, RIGHT, False, 1, 0, 0, [packet_to(2, 0)]))
    assert core.link_ends[RIGHT].forwarded == 4
    assert queued(core)[0] is not RIGHT


def test_only_a_link_with_many_packets_sends_before_the_flush_and_the_order_is_kept():
    core = satellite()
    for end in core.link_ends:
        end.state = LinkState.UP
    receive(core, packet_to(0, 2, id=1000))
    early = []
    for number in range(100):
        early += receive(core, packet_to(2, 0, id=number)).take_full_frames(0)
    assert [(frame.link, len(frame.packets)) for frame in early] == [(RIGHT, 48)] * 2
    sent = {RIGHT: [], SUCCESSOR: []}
    for frame in early + core.flush(0)[0]:
        sent[frame.link] += [packet.id for packet in frame.packets]
    assert sent == {RIGHT: list(range(100)), SUCCESSOR: [1000]}
