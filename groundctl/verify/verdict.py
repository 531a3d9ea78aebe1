"""The verdict, and the running totals from which it is made."""

from collections import Counter
from dataclasses import dataclass, field, fields
from typing import Any

import msgspec
import numpy as np

from agent.geometry import Sat
from groundctl.model.traces import Ints
from groundctl.verify.survey import Routes

MAX_OFFENDERS = 10
_BINS_PER_E = 100  # latencies are kept to 1%, in constant memory
_PERCENTILES = {"p50": 0.5, "p90": 0.9, "p99": 0.99, "max": 1.0}


@dataclass(frozen=True)
class Offender:
    id: int
    problem: str
    src: Sat | None = None
    dst: Sat | None = None
    path: list[Sat] = field(default_factory=list)


@dataclass(frozen=True)
class Verdict:
    """Counts over all the packets sent. docs/cli.md explains each."""

    ok: bool
    sent: int
    delivered: int
    dropped: int
    lost: int
    hop_minimal: int
    hops: int
    seconds: float
    detoured: int
    unreachable: int
    stretch: float | None
    unsent: int
    wrong: int
    duplicates: int
    unknown: int
    late: int
    drop_reasons: dict[str, int]
    hop_histogram: dict[int, int]
    latency_ms: dict[str, float]
    offenders: list[Offender]
    routes: Routes | None
    policies: dict[str, "Verdict"]

    @property
    def summary(self) -> str:
        if not self.ok:
            return "FAILED" if self.sent else "FAILED: nothing was sent"
        which = "every packet" + " that had a path" * bool(self.unreachable)
        if self.dropped > self.unreachable:
            which += (
                f", but for {self.dropped - self.unreachable:,} that your loss or rate dropped,"
            )
        but = ", unless it met a dead link" * (self.hop_minimal < self.delivered)
        return f"OK: {which} was delivered, intact, by a route with the fewest hops{but}"

    def to_json(self) -> dict[str, Any]:
        """What `--json` prints."""
        document: dict[str, Any] = msgspec.to_builtins(self, str_keys=True)
        return document


def count_values(counter: Counter[int], values: Ints) -> None:
    distinct, counts = np.unique(values, return_counts=True)
    counter.update(dict(zip(distinct.tolist(), counts.tolist(), strict=True)))


@dataclass
class Tally:
    """Every field adds up, so the total over policies is the sum of their tallies."""

    delivered: int = 0
    lost: int = 0
    hop_minimal: int = 0
    seconds: float = 0.0
    detoured: int = 0
    unreachable: int = 0
    fewest_possible: int = 0
    unsent: int = 0
    wrong: int = 0
    failures: int = 0
    strays: Counter[str] = field(default_factory=Counter)
    drop_reasons: Counter[str] = field(default_factory=Counter)
    hop_histogram: Counter[int] = field(default_factory=Counter)
    latency_bins: Counter[int] = field(default_factory=Counter)
    offenders: list[Offender] = field(default_factory=list)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(getattr(self, it.name) + getattr(other, it.name) for it in fields(self)))

    def add_latencies(self, nanoseconds: Ints) -> None:
        bins = np.rint(np.log1p(nanoseconds.clip(min=0) // 1000) * _BINS_PER_E)
        count_values(self.latency_bins, bins.astype(np.int64))

    def _latency_ms(self) -> dict[str, float]:
        if not self.latency_bins:
            return {}
        bins, counts = np.array(sorted(self.latency_bins.items())).T
        places = np.searchsorted(counts.cumsum(), np.array([*_PERCENTILES.values()]) * counts.sum())
        values = (np.expm1(bins[places] / _BINS_PER_E) / 1000).round(3)
        return dict(zip(_PERCENTILES, values.tolist(), strict=True))

    def verdict(self, routes: Routes | None, policies: dict[str, Verdict]) -> Verdict:
        dropped = self.drop_reasons.total()
        sent = self.delivered + dropped + self.lost
        hops = sum(length * count for length, count in self.hop_histogram.items())
        stretch = round(hops / self.fewest_possible, 6) if self.fewest_possible else 1.0
        return Verdict(
            ok=sent > 0 and not (self.failures or self.unsent),
            sent=sent,
            delivered=self.delivered,
            dropped=dropped,
            lost=self.lost,
            hop_minimal=self.hop_minimal,
            hops=hops,
            seconds=round(self.seconds, 3),
            detoured=self.detoured,
            unreachable=self.unreachable,
            stretch=stretch if self.delivered else None,
            unsent=self.unsent,
            wrong=self.wrong,
            duplicates=self.strays["duplicate"],
            unknown=self.strays["unknown"],
            late=self.strays["late"],
            drop_reasons=dict(sorted(self.drop_reasons.items())),
            hop_histogram=dict(sorted(self.hop_histogram.items())),
            latency_ms=self._latency_ms(),
            offenders=self.offenders[:MAX_OFFENDERS],
            routes=routes,
            policies=policies,
        )
