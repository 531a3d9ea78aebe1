"""The verdict as one self-contained HTML page. Slow to import."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from importlib.resources import files
from pathlib import Path

import jinja2
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from groundctl.model.inputs import FileName, file_error
from groundctl.verify.comparison import side_by_side
from groundctl.verify.trace_format import Heading
from groundctl.verify.verdict import Verdict
from groundctl.verify.verifier import Verifier

_MOST_POINTS = 2000
_MOST_MARKS = 20
_SHADES = "#3d4b60", "#aab4c3"  # colours stand for policies
_FEWEST_SLICES = 6  # of time, for a plot against it


def _bars(axes: Axes, names: list[str], series: Mapping[str, list[float]]) -> None:
    height = 0.8 / len(series)
    for turn, (label, values) in enumerate(series.items()):
        places = np.arange(len(names)) + (turn + 0.5) * height - 0.4
        bars = axes.barh(places, values, height, label=label, color=_SHADES[turn])
        axes.bar_label(bars, fmt="{:,.2f}", padding=3)
    axes.set_yticks(range(len(names)), names, parse_math=False)
    axes.invert_yaxis()
    axes.margins(x=0.2)


class _Plots:
    def __init__(self, verdicts: dict[str, Verdict], verifier: Verifier) -> None:
        self._verdicts, self._surveys = verdicts, verifier.surveys

    def hops(self, axes: Axes) -> None:
        for turn, (name, verdict) in enumerate(self._verdicts.items()):
            counts = verdict.hop_histogram
            hops = np.arange(min(counts, default=0), max(counts, default=0) + 2)
            values = [counts.get(n, 0) for n in hops[:-1].tolist()]
            # Minimal policies coincide: thinner lines go on top.
            axes.stairs(values, hops - 0.5, label=name, linewidth=max(1, 4 - 1.4 * turn))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set(xlabel="hops", ylabel="packets delivered")

    def excess(self, axes: Axes) -> None:
        routes = {name: it.routes for name, it in self._verdicts.items() if it.routes}
        means = [it.mean_excess_percent for it in routes.values()]
        worst = [it.max_excess_percent for it in routes.values()]
        _bars(axes, list(routes), {"mean": means, "worst": worst})
        axes.set(xlabel="% longer than the shortest hop-minimal route")

    def latency(self, axes: Axes) -> None:
        timed = {name: it.latency_ms for name, it in self._verdicts.items() if it.latency_ms}
        _bars(
            axes, list(timed), {key: [it[key] for it in timed.values()] for key in ("p50", "p99")}
        )
        axes.set(xlabel="ms, queueing included")

    def load(self, axes: Axes) -> None:
        for name, survey in self._surveys.items():
            load = np.sort(survey.load, axis=None)[::-1]
            load = load[:: len(load) // _MOST_POINTS + 1]
            axes.plot(np.linspace(0, 100, len(load)), load, label=name)
        axes.set(xlabel="% of links, busiest first (each direction apart)", ylabel="packets")
        axes.set_ylim(bottom=0)

    def has_a_course(self) -> bool:
        return any(
            len(it.course.series()["seconds"]) >= _FEWEST_SLICES for it in self._surveys.values()
        )

    def course(self, figure: Figure, marks: Sequence[tuple[float, str]]) -> None:
        courses = {name: survey.course.series() for name, survey in self._surveys.items()}
        measures = list(next(iter(courses.values())))[1:]
        rows = figure.subplots(len(measures), sharex=True)
        for axes, measure in zip(rows, measures, strict=True):
            for name, series in courses.items():
                label = name if axes is rows[0] else None
                axes.plot(series["seconds"], series[measure], label=label, alpha=0.85)
            axes.set(ylabel=measure, ylim=(0, axes.get_ylim()[1] * 1.05))
            for at_s, _ in marks[:_MOST_MARKS]:
                axes.axvline(at_s, color="grey", linestyle=":")
        for at_s, words in marks[:_MOST_MARKS]:
            rows[0].text(at_s, 3, f" {words}", color="dimgrey", fontsize=9, parse_math=False)
        rows[-1].set(xlabel="seconds from the first packet to the sending of these")


def _alone(draw: Callable[[Axes], None]) -> Callable[[Figure], None]:
    return lambda figure: draw(figure.subplots())


def _image(draw: Callable[[Figure], None], inches: tuple[float, float] = (5.6, 3.4)) -> str:
    figure = Figure(figsize=inches, layout="constrained")
    picture = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # of empty plots, and glyphs that a font lacks
        draw(figure)
        for axes in figure.axes:
            axes.spines[["top", "right"]].set_visible(False)
        for text in figure.legend(loc="outside upper center", ncols=4, frameon=False).get_texts():
            text.set_parse_math(False)
        figure.savefig(picture, format="png", dpi=150, metadata={"Software": None})
    return base64.b64encode(picture.getvalue()).decode()


def write_report(
    path: FileName,
    verifier: Verifier,
    heading: Heading,
    title: str,
    notes: Mapping[str, str] | None = None,
    marks: Sequence[tuple[float, str]] = (),
) -> None:
    traffic = f"{heading.packets:,} packets of {heading.payload_bytes:,} bytes under each policy"
    facts = {"shell": heading.constellation, "traffic": traffic, "seed": heading.seed}
    verdict = verifier.verdict()
    verdicts = verdict.policies or dict.fromkeys(verifier.surveys, verdict)
    plots = _Plots(verdicts, verifier)
    drawings = {
        "Hops": plots.hops,
        "Route length": plots.excess,
        "Latency": plots.latency,
        "Link load": plots.load,
    }
    template = files(__package__).joinpath("report.html").read_text()
    page = jinja2.Template(template, autoescape=True, trim_blocks=True).render(
        title=title,
        facts={**facts, **(notes or {})},
        verdict=verdict,
        verdicts=verdicts,
        course=plots.has_a_course() and _image(lambda it: plots.course(it, marks), (11.4, 5.6)),
        rows=side_by_side(verdicts),
        images={caption: _image(_alone(draw)) for caption, draw in drawings.items()},
    )
    try:
        Path(path).write_text(page, encoding="utf-8", errors="replace")
    except OSError as error:
        raise file_error(path, error) from None
