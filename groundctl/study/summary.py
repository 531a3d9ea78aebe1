"""A study's results as tables of text, for the terminal and for the report alike."""

from collections.abc import Mapping
from math import isnan
from typing import NamedTuple

from groundctl.study import paper
from groundctl.study.results import Excess, Study


class Table(NamedTuple):
    """A column whose name starts with > is set to the right."""

    columns: list[str]
    rows: list[list[str]]


def number(value: float, decimals: int = 0) -> str:
    return "-" if isnan(value) else f"{value:z,.{decimals}f}"


def scope(study: Study) -> str:
    pairs = "all {:,} ordered pairs" if study.all_pairs else "{:,} random pairs"
    return f"{study.constellation} at {study.time_s:.10g} s, {pairs.format(study.pairs)}"


def headline(study: Study) -> Table:
    results = paper.results(study)
    rows = [[it.what, number(it.value, it.decimals)] for it in results]
    if not any(it.printed for it in results):
        return Table(["figure", ">here"], rows)
    for row, it in zip(rows, results, strict=True):
        row += [it.printed, "agrees" if it.agrees else "differs"] if it.printed else ["", ""]
    return Table(["figure", ">here", ">paper", "verdict"], rows)


def lengths(excess: Mapping[str, Excess]) -> Table:
    columns = "pairs", "mean %", "worst %", "optimal %", "not minimal", "failed"
    rows = [
        [
            name,
            number(it.pairs),
            number(it.mean, 3),
            number(it.max, 3),
            number(it.optimal_percent, 1),
            number(it.not_minimal),
            number(it.failed),
        ]
        for name, it in excess.items()
    ]
    return Table(["algorithm", *(f">{it}" for it in columns)], rows)


def caveats(study: Study) -> list[str]:
    """Every pair that a mean leaves out."""
    lines = []
    for name, it in study.excess_percent.items():
        if it.failed:
            reasons = ", ".join(f"{reason} {n:,}" for reason, n in it.failure_reasons.items())
            lines.append(
                f"{name} failed on {it.failed:,} of {it.pairs:,} pairs ({reasons}), which its "
                f"lengths leave out. The first was {it.first_failure}"
            )
    if study.coincident_pairs:
        lines.append(
            f"{study.coincident_pairs:,} pairs are in one place, where orbits meet: "
            "percentages of length leave them out."
        )
    return lines
