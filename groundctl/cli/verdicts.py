"""The verbs that end in a verdict."""

from collections import Counter
from typing import Any

import click
from click.core import ParameterSource

from groundctl.api import lifecycle, scenarios
from groundctl.api.workload import VerifyOptions
from groundctl.cli.options import NAME, REPORT, SPEC, STARTING, VERIFYING, given, verb
from groundctl.cli.output import note, print_json, print_table, say, showing_progress
from groundctl.verify import trace_reader
from groundctl.verify.comparison import side_by_side
from groundctl.verify.verdict import Verdict

HISTOGRAM_ROWS, HISTOGRAM_WIDTH = 10, 40


def _print_counts(verdict: Verdict) -> None:
    rare = ("detoured", "unreachable", "wrong", "duplicates", "unknown", "late", "unsent")
    names = ["sent", "delivered", "hop_minimal", "dropped", "lost"]
    names += [name for name in rare if getattr(verdict, name)]
    say("   ".join(f"{name.replace('_', '-')} {getattr(verdict, name):,}" for name in names))
    if verdict.drop_reasons:
        say("dropped: " + ", ".join(f"{n:,} {why}" for why, n in verdict.drop_reasons.items()))
    rate = f", {verdict.hops / verdict.seconds:,.0f} a second" if verdict.seconds else ""
    stretch = f", stretch {verdict.stretch:.3f}" if verdict.detoured else ""
    say(f"{verdict.hops:,} hops in {verdict.seconds:.1f} s{rate}{stretch}")
    if verdict.latency_ms:
        figures = "  ".join(f"{name} {ms:,.1f}" for name, ms in verdict.latency_ms.items())
        say(f"latency, queueing included (ms): {figures}")


def _print_histogram(histogram: dict[int, int]) -> None:
    width = max(histogram) // HISTOGRAM_ROWS + 1
    bins: Counter[int] = Counter()
    for hops, count in histogram.items():
        bins[hops // width * width] += count
    scale = HISTOGRAM_WIDTH / max(bins.values())
    print_table(
        [">HOPS", ">PACKETS", ""],
        (
            (f"{low}-{low + width - 1}" if width > 1 else low, n, "#" * max(1, round(n * scale)))
            for low, n in bins.items()
        ),
    )


def show(verdict: Verdict, as_json: bool) -> int:
    if as_json:
        print_json(verdict.to_json())
        return 0 if verdict.ok else 1
    if verdict.policies:
        print_table(
            ["", *(f">{name}" for name in verdict.policies)], side_by_side(verdict.policies)
        )
    elif verdict.hop_histogram:
        _print_histogram(verdict.hop_histogram)
    _print_counts(verdict)
    for offender in verdict.offenders:
        ends = f", {offender.src} to {offender.dst}" if offender.src else ""
        say(f"packet {offender.id}{ends}: {offender.problem}")
        if offender.path:
            say("  " + " ".join(map(str, offender.path[:60])) + " ..." * (len(offender.path) > 60))
    say(verdict.summary, "bold green" if verdict.ok else "bold red")
    return 0 if verdict.ok else 1


@verb(
    """
    groundctl verify --packets 200000 --seed 7
    groundctl verify --all-pairs --traces all.jsonl.gz
    groundctl verify --pairs pairs.csv --policy coinflip --size 65535
    groundctl verify --policy discoroute --policy shortest --report policies.html
    """,
    VERIFYING,
    NAME,
)
async def verify(name: str | None, as_json: bool, **options: Any) -> int:
    """Inject packets, collect their traces, and judge them."""
    async with lifecycle.attach(name) as network:
        with showing_progress() as progress:
            verdict = await network.verify(progress=progress, **given(options, VerifyOptions))
    return show(verdict, as_json)


def _typed(options: dict[str, Any]) -> dict[str, Any]:
    """Without the defaults, which must not take the place of a scenario's values."""
    source = click.get_current_context().get_parameter_source
    return {key: it for key, it in options.items() if source(key) is not ParameterSource.DEFAULT}


@verb(
    """
    groundctl run starlink
    groundctl run 60:50/5/2 --all-pairs
    groundctl run plane-failure.toml --seed 2
    """,
    SPEC,
    STARTING,
    VERIFYING,
)
async def run(spec: str, as_json: bool, **options: Any) -> int:
    """Up, verify and down in one. SPEC may also be a scenario file, FILE.toml."""
    if scenarios.is_scenario(spec):
        experiment = scenarios.read_experiment(spec, given(_typed(options), scenarios.RunOptions))
        with showing_progress() as progress:
            verdict = await scenarios.perform(experiment, progress)
        note(f"wrote {experiment.workload.traces} and {experiment.workload.report}")
        return show(verdict, as_json)
    starting, verifying = given(options, lifecycle.StartOptions), given(options, VerifyOptions)
    with showing_progress() as progress:
        verdict = await lifecycle.run(spec, starting, verifying, progress)
    return show(verdict, as_json)


@verb("groundctl check all.jsonl.gz", click.argument("file"), REPORT)
def check(file: str, report: str | None, as_json: bool) -> int:
    """Judge a saved trace file, with nothing running."""
    return show(trace_reader.check(file, report=report), as_json)


VERBS = [verify, run, check]
