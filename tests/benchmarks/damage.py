"""Starlink with links down, with and without detours; and how soon agents notice a death."""

import asyncio
import time
from unittest.mock import patch

import psutil
from matplotlib.figure import Figure

import groundctl
from tests.support import ROOT, running

# Percent of links down, and the stretch of a separate implementation of the same idea.
REFERENCE_STRETCH = {1: 1.007, 5: 1.030, 10: 1.064, 20: 1.185, 30: 1.446}
SEEDS, PACKETS = (1, 2, 3), 5000
PLOT = ROOT / "build/delivery.png"


def delivered_percent(verdicts):
    connected = sum(it.sent - it.unreachable for it in verdicts)
    return 100 * sum(it.delivered for it in verdicts) / connected


def plot(rows):
    percents, detouring, published, stretch = zip(*rows, strict=True)
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(percents, detouring, "o-", label="with detours")
    left.plot(percents, published, "s--", label="--no-detour")
    left.set(ylabel="% of connected pairs delivered", ylim=(0, 105))
    left.legend(frameon=False)
    right.plot(percents, stretch, "o-")
    right.set(ylabel="stretch, with detours")
    for axes in (left, right):
        axes.set(xlabel="% of Starlink's links down", xticks=percents)
        axes.spines[["top", "right"]].set_visible(False)
    PLOT.parent.mkdir(exist_ok=True)
    figure.savefig(PLOT, dpi=110)


async def delivery(board, network):
    rows = []
    for percent, reference in REFERENCE_STRETCH.items():
        detouring, published = [], []
        for seed in SEEDS:
            await network.cut_random(percent / 100, seed)
            detouring.append(await network.verify(packets=PACKETS, seed=seed))
            published.append(await network.verify(packets=PACKETS, seed=seed, no_detour=True))
        stretch = sum(it.hops for it in detouring) / sum(it.hops / it.stretch for it in detouring)
        rows.append((percent, delivered_percent(detouring), delivered_percent(published), stretch))
        down = f"{percent}% down"
        board.note(f"{down}: verdicts that failed", sum(not it.ok for it in detouring), at_most=0)
        board.note(f"{down}: % of connected pairs delivered", rows[-1][1], at_least=100)
        board.note(f"{down}: the same with --no-detour", rows[-1][2])
        board.note(
            f"{down}: stretch, in thousandths", 1000 * stretch, 1000 * reference, at_most=1.05
        )
        board.note(f"{down}: most hops", max(max(it.hop_histogram) for it in detouring))
    await network.reset_links()
    plot(rows)


async def seconds_to_notice(network, plane, harm):
    """From the harm, and one packet sent into it, until the sender's report reaches the ground."""
    victim = psutil.Process((await network.agents())[plane * 22 + 1].pid)
    began = time.monotonic()
    harm(victim)
    await network.send((plane, 0), (plane, 2), timeout_s=0.05)
    while not any(f"{plane},0 finds" in line.text for line in await network.logs()):
        assert time.monotonic() < began + 30
        await asyncio.sleep(0.02)
    return time.monotonic() - began


async def measure(board):
    async with groundctl.attach() as network:
        await delivery(board, network)
        await asyncio.sleep(10)  # the last acknowledgements
        for what, harm, planes, most_s in (
            ("killed", psutil.Process.kill, (10, 20, 30), 1),
            ("frozen", psutil.Process.suspend, (40, 50, 60), 5),
        ):
            seconds = max([await seconds_to_notice(network, plane, harm) for plane in planes])
            board.note(f"seconds to notice a {what} neighbour, worst of 3", seconds, at_most=most_s)


def links_down(board):
    with running("starlink") as ground, patch.dict("os.environ", ground.variables):
        asyncio.run(measure(board))
