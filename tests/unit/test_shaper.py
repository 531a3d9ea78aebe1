"""Shaped links, in fake time."""

import pytest

from agent import InputError
from agent.control import Condition
from agent.geometry import LIGHT_KM_S
from agent.packet import Fate, Kind, Packet
from agent.port import NEVER
from agent.shaper import QUEUE_PACKETS, Shaper
from groundctl.model.quantities import to_delay_s, to_loss, to_rate_bps

MS = 1_000_000


def packet(number=0, payload=b"", **more):
    return Packet(1, 0, 1, 0, (), 0, Kind.DATA, number, 0, 0.0, b"", payload, **more)


def test_lateness_is_made_up_on_the_next_link_and_does_not_add_up():
    travelling, now_ns = packet(), 0
    for hop in range(50):
        shaper = Shaper(hop, Condition(delay_s=0.001))
        shaper.admit(travelling, now_ns, light_km=LIGHT_KM_S * 0.004)
        assert shaper.release(shaper.deadline_ns - 1) == []
        now_ns = shaper.deadline_ns + MS  # every timer is late
        assert shaper.release(now_ns) == [travelling]
    assert now_ns == 50 * 5 * MS + MS


def test_a_rate_spaces_packets_out_and_bounds_the_queue():
    shaper = Shaper(0, Condition(rate_bps=8_000_000))
    fates = [shaper.admit(packet(n, bytes(968)), 0, 0) for n in range(QUEUE_PACKETS + 3)]
    assert fates == [None] * QUEUE_PACKETS + [Fate.RATE_LIMIT] * 3
    assert [it.id for it in shaper.release(3 * MS)] == [0, 1, 2]
    assert shaper.admit(packet(999, bytes(968), late_ns=900 * MS), 3 * MS, 0) is None
    assert [it.id for it in shaper.release(100 * MS)][-2:] == [99, 999]
    assert shaper.deadline_ns == NEVER


def test_loss_has_its_share_repeats_by_seed_and_is_independent_between_links():
    def lost(link, luck):
        shaper = Shaper(link, Condition(loss=0.1))
        return {n for n in range(20_000) if shaper.admit(packet(n, luck=luck), 0, 0)}

    first = lost(0, 5)
    assert 1850 < len(first) < 2150
    assert lost(0, 5) == first
    for other in (lost(1, 5), lost(0, 6)):
        assert 140 < len(first & other) < 260


def test_quantities_as_people_write_them():
    rates = "10Mbit", "10 Mbps", "10000k", "1e7", 10_000_000, "0.01Gbit/s"
    assert set(map(to_rate_bps, rates)) == {10_000_000}
    assert (to_loss("2%"), to_loss(0.02), to_delay_s("20ms"), to_delay_s(1e-05)) == (0.02,) * 3 + (
        1e-5,
    )


@pytest.mark.parametrize(
    ("read", "given"),
    [
        *((to_rate_bps, it) for it in ("10MB", "fast", -1, "0.1", "1e99", "")),
        *((to_loss, it) for it in (5, "101%", float("nan"))),
        *((to_delay_s, it) for it in (50, "1h", True)),
    ],
)
def test_a_bad_quantity_is_refused(read, given):
    with pytest.raises(InputError):
        read(given)
