"""The one verifier, for live runs, saved files and simulations alike."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from agent.geometry import Constellation
from agent.packet import Fate
from groundctl.model.faults import Fault
from groundctl.model.grid import grid_of
from groundctl.model.traces import LOST, Stray, StrayKind, Traces, reason_of
from groundctl.verify.rules import APPEALABLE, Findings, Problem, examine
from groundctl.verify.survey import Survey
from groundctl.verify.timeline import Timeline
from groundctl.verify.verdict import MAX_OFFENDERS, Offender, Tally, Verdict, count_values

# A trace can outrun the news of a fault. So every packet waits a little to be judged, and one that
# seems wrong waits longer. These bound the two queues, in stamps.
RECENT_STAMPS, SUSPECT_STAMPS = 400_000, 2_000_000
_STAMPS_A_ROW = 6  # what a packet's own columns cost in memory


@dataclass(frozen=True)
class Finish:
    """A policy's packets have all ended. `missing` were sent, but the evidence has no trace."""

    policy: str
    seconds: float
    sent: int
    unsent: int = 0
    missing: int = 0


Evidence = Traces | Stray | Finish | Fault


class _WaitingRoom:
    def __init__(self, most_stamps: int, judge: Callable[[Traces], None]) -> None:
        self._most_stamps, self._judge = most_stamps, judge
        self._batches: deque[Traces] = deque()
        self._stamps = 0

    def add(self, traces: Traces) -> None:
        self._batches.append(traces)
        self._stamps += _weight(traces)
        if self._stamps > self._most_stamps:
            self.empty(down_to=self._most_stamps // 2)

    def empty(self, down_to: int = 0) -> None:
        oldest = []
        while self._stamps > down_to:
            oldest.append(self._batches.popleft())
            self._stamps -= _weight(oldest[-1])
        for _, batches in groupby(oldest, lambda batch: batch.policy):
            self._judge(Traces.joined(list(batches)))


class Verifier:
    def __init__(self, shell: Constellation, policies: Sequence[str], survey: bool = False) -> None:
        """Routes are measured too if `survey` asks for it, or there are policies to compare."""
        self._grid = grid_of(shell)
        self._tallies = {policy: Tally() for policy in policies}
        self._timeline = Timeline(self._grid)
        self._recent = _WaitingRoom(RECENT_STAMPS, self._judge)
        self._suspects = _WaitingRoom(SUSPECT_STAMPS, self._judge_again)
        surveyed = policies if survey or len(policies) > 1 else ()
        self.surveys = {policy: Survey(self._grid) for policy in surveyed}

    def add(self, evidence: Evidence) -> None:
        if isinstance(evidence, Fault):
            self._timeline.add(evidence)
            return
        tally = self._tallies[evidence.policy]
        match evidence:
            case Traces() if len(evidence):
                self._recent.add(evidence)
            case Stray(kind, packet_id):
                tally.strays[kind.value] += 1
                if kind is not StrayKind.LATE:
                    twice = kind is StrayKind.DUPLICATE
                    problem = "it was reported twice" if twice else "no such packet was sent"
                    _blame(tally, Offender(packet_id, problem))
            case Finish():
                tally.seconds, tally.unsent = evidence.seconds, evidence.unsent
                tally.lost += evidence.missing
                tally.failures += evidence.missing

    def verdict(self) -> Verdict:
        self._recent.empty()
        self._suspects.empty()
        routes = {policy: survey.routes() for policy, survey in self.surveys.items()}
        each = {policy: it.verdict(routes.get(policy), {}) for policy, it in self._tallies.items()}
        if len(each) == 1:
            return next(iter(each.values()))
        return sum(self._tallies.values(), Tally()).verdict(None, each)

    def _judge(self, traces: Traces) -> None:
        if survey := self.surveys.get(traces.policy):
            survey.add(traces)
        findings = examine(self._grid, self._timeline, traces, excusing=False)
        if (suspect := np.isin(findings.problem, APPEALABLE)).any():
            self._suspects.add(traces.select(suspect))
            traces, findings = traces.select(~suspect), findings.select(~suspect)
        self._count(traces, findings)

    def _judge_again(self, traces: Traces) -> None:
        self._count(traces, examine(self._grid, self._timeline, traces, excusing=True))

    def _count(self, traces: Traces, findings: Findings) -> None:
        tally = self._tallies[traces.policy]
        delivered, lost = traces.fate == Fate.DELIVERED, traces.fate == LOST
        tally.delivered += int(delivered.sum())
        tally.lost += int(lost.sum())
        tally.hop_minimal += int(findings.hop_minimal.sum())
        tally.detoured += int(np.count_nonzero(traces.dead_links[delivered]))
        tally.unreachable += int(findings.unreachable.sum())
        tally.fewest_possible += int(findings.fewest_possible[delivered].sum())
        fates, counts = np.unique(traces.fate[~(delivered | lost)], return_counts=True)
        for fate, count in zip(fates.tolist(), counts.tolist(), strict=True):
            tally.drop_reasons[str(reason_of(fate))] += count
        count_values(tally.hop_histogram, (traces.stamps[delivered] - 1).clip(min=0))
        timed = delivered & (traces.stamps > 0)
        tally.add_latencies(traces.ended_ns[timed] - traces.stamp_ns[traces.offsets[:-1][timed]])
        failed = np.flatnonzero(findings.problem)
        undelivered = np.isin(findings.problem[failed], (Problem.LOST, Problem.DROPPED))
        tally.failures += len(failed)
        tally.wrong += int((~undelivered).sum())
        for k in failed[: MAX_OFFENDERS - len(tally.offenders)].tolist():
            (trace,) = traces.select(np.arange(len(traces)) == k).unpack(self._grid.shell)
            problem = findings.describe(traces, k)
            tally.offenders.append(Offender(trace.id, problem, trace.src, trace.dst, trace.path))


def _weight(traces: Traces) -> int:
    return len(traces.sats) + _STAMPS_A_ROW * len(traces)


def _blame(tally: Tally, offender: Offender) -> None:
    tally.failures += 1
    if len(tally.offenders) < MAX_OFFENDERS:
        tally.offenders.append(offender)
