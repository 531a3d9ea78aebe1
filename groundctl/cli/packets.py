"""The verbs that send single packets."""

import asyncio
import statistics
from contextlib import aclosing, suppress

import click

from agent.geometry import Constellation, Sat
from groundctl.api import lifecycle, pinging
from groundctl.api.network import PING_SIZE, PING_TIMEOUT_S, Echo
from groundctl.api.workload import DEFAULT_TIMEOUT_S
from groundctl.cli.options import ENDS, NAME, NO_DETOUR, POLICY, SEED, verb
from groundctl.cli.output import print_json, print_table, say
from groundctl.model.traces import Trace, path_length_km


def _ending(trace: Trace) -> str:
    if trace.delivered:
        return "its payload was changed"
    where = f" at {trace.path[-1]}" if trace.path else ""
    return f"{trace.outcome}{where} ({trace.reason})"


def _echo_line(number: int, size: int, echo: Echo) -> str:
    trace = echo.trace
    if echo.rtt_ms is None:
        return f"no reply from {trace.dst}: seq={number} {_ending(trace)}"
    hops = trace.path.index(trace.dst)
    return f"{size} bytes from {trace.dst}: seq={number} hops={hops} time={echo.rtt_ms:.2f} ms"


@verb(
    """
    groundctl ping 0,8 2,6
    groundctl ping 0,0 36,11 -c 100 -i 0.05 -s 1400 --policy coinflip
    """,
    ENDS,
    click.option("-c", "--count", default=4, metavar="N", help="How many to send [4]."),
    click.option("-i", "--interval", default=1.0, metavar="S", help="Between them [1]."),
    click.option("-s", "--size", default=PING_SIZE, metavar="BYTES", help="Of the payload [56]."),
    click.option("-W", "--timeout", default=PING_TIMEOUT_S, metavar="S", help="For a reply [5]."),
    POLICY,
    NO_DETOUR,
    NAME,
)
async def ping(
    src: str,
    dst: str,
    *,
    count: int,
    interval: float,
    size: int,
    timeout: float,
    no_detour: bool,
    policy: str,
    name: str | None,
    as_json: bool,
) -> int:
    """Time round trips between two satellites. Exits 1 if a reply is missing."""
    replies: list[float | None] = []
    async with lifecycle.attach(name) as network:
        echoes = pinging.series(
            lambda n: network.ping(
                src, dst, size=size, policy=policy, seed=n, timeout_s=timeout, no_detour=no_detour
            ),
            count,
            interval,
        )
        with suppress(asyncio.CancelledError):  # Ctrl-C prints the summary, as ping's does
            async with aclosing(echoes):
                async for echo in echoes:
                    replies.append(echo.rtt_ms)
                    if not as_json:
                        say(_echo_line(len(replies), size, echo))
    rtts = [rtt for rtt in replies if rtt is not None]
    if as_json:
        print_json({"sent": len(replies), "received": len(rtts), "rtt_ms": rtts})
    else:
        say(f"{len(replies)} sent, {len(rtts)} received")
        if rtts:
            figures = min(rtts), statistics.mean(rtts), max(rtts), statistics.pstdev(rtts)
            say(f"rtt min/avg/max/mdev = {'/'.join(f'{it:.2f}' for it in figures)} ms")
    return 0 if rtts and len(rtts) == len(replies) else 1


def hop_rows(shell: Constellation, path: list[Sat], time_s: float) -> list[list[object]]:
    return [
        [
            hop,
            sat,
            f"{shell.latitude_deg(sat, time_s):.1f}",
            f"{shell.longitude_deg(sat, time_s):.1f}",
            f"{path_length_km(shell, path[hop - 1 : hop + 1], time_s):,.1f}" if hop else "",
        ]
        for hop, sat in enumerate(path)
    ]


HOP_COLUMNS = [">HOP", "SAT", ">LAT", ">LON", ">KM"]


@verb(
    """
    groundctl traceroute 0,8 2,6
    groundctl traceroute "(0, 8)" "(2, 6)" --policy coinflip --seed 7 --json
    """,
    ENDS,
    POLICY,
    NO_DETOUR,
    SEED,
    click.option("-W", "--timeout", default=DEFAULT_TIMEOUT_S, metavar="S", help="To wait [10]."),
    NAME,
)
async def traceroute(
    src: str,
    dst: str,
    *,
    no_detour: bool,
    policy: str,
    seed: int,
    timeout: float,
    name: str | None,
    as_json: bool,
) -> int:
    """Send one real packet, and show each hop that it took."""
    async with lifecycle.attach(name) as network:
        trace = await network.send(
            src, dst, policy=policy, seed=seed, timeout_s=timeout, no_detour=no_detour
        )
    if as_json:
        keys = "path", "hops", "length_km", "time_s", "policy", "outcome", "reason", "stamps_ms"
        print_json({key: getattr(trace, key) for key in (*keys, "dead_links")})
    else:
        rows = hop_rows(trace.constellation, trace.path, trace.time_s)
        timed = ([*row, f"{ms:.2f}"] for row, ms in zip(rows, trace.stamps_ms, strict=True))
        print_table([*HOP_COLUMNS, ">MS"], timed)
        summary = f"{trace.hops} hops, {trace.length_km:,.1f} km at {trace.time_s:.1f} s"
        summary += f", having met dead links: {trace.dead_links}" * bool(trace.dead_links)
        say(f"{summary}, by {policy}" if trace.delivered else f"{_ending(trace)} after {summary}")
    return 0 if trace.delivered else 1


VERBS = [ping, traceroute]
