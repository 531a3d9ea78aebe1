"""Writes a trace file as the traces arrive."""

import gzip
import os
from itertools import pairwise, repeat
from typing import Self

import msgspec
import numpy as np

from agent.geometry import Constellation
from groundctl.model.faults import Fault
from groundctl.model.inputs import FileName, file_error
from groundctl.model.traces import Ints, Stray, Traces, outcome_of, reason_of
from groundctl.verify.trace_format import FaultLine, FinishLine, Heading, PacketLine, StrayLine
from groundctl.verify.verifier import Evidence, Finish

_encode_lines = msgspec.json.Encoder().encode_lines


class TraceWriter:
    """Use as a context manager. Times in the file count from `origin_ns` on the ground's clock."""

    def __init__(
        self, path: FileName, shell: Constellation, heading: Heading, origin_ns: int
    ) -> None:
        self._path, self._shell, self._origin_ns = path, shell, origin_ns
        self._spelled = np.empty(shell.size, object)
        for index in range(shell.size):
            self._spelled[index] = msgspec.Raw(b"[%d,%d]" % shell.sat(index))
        try:
            zipped = os.fspath(path).lower().endswith(".gz")
            self._file = gzip.GzipFile(path, "wb", compresslevel=1) if zipped else open(path, "wb")  # noqa: SIM115
        except OSError as error:
            raise file_error(path, error) from None
        self._write([heading])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self._file.close()
        except OSError as error:
            raise file_error(self._path, error) from None

    def add(self, evidence: Evidence) -> None:
        match evidence:
            case Traces():
                self._write(self._packet_lines(evidence))
            case Stray(kind, packet_id, policy):
                self._write([StrayLine(kind, packet_id, policy)])
            case Finish(policy, seconds, sent):
                self._write([FinishLine(policy, sent, seconds)])
            case Fault(at_ns, cause, state, near, far):
                ends = self._shell.sat(near), None if far is None else self._shell.sat(far)
                self._write([FaultLine((at_ns - self._origin_ns) // 1000, cause, state, *ends)])

    def _write(self, lines: list[object]) -> None:
        try:
            self._file.write(_encode_lines(lines))
            self._file.flush()
        except OSError as error:
            raise file_error(self._path, error) from None

    def _spell(self, indices: Ints) -> list[object]:
        if indices.max(initial=0) >= self._shell.size:  # a faulty agent's stamp is evidence too
            return [self._shell.sat(index) for index in indices.tolist()]
        spelled: list[object] = self._spelled[indices].tolist()
        return spelled

    def _packet_lines(self, traces: Traces) -> list[object]:
        spans = [slice(*ends) for ends in pairwise(traces.offsets.tolist())]
        after_us = (traces.stamp_ns - np.repeat(traces.sent_ns, traces.stamps)) // 1000
        fates = traces.fate.tolist()
        lines = map(
            PacketLine,
            traces.id.tolist(),
            self._spell(traces.src),
            self._spell(traces.dst),
            repeat(traces.policy),
            traces.time_s.tolist(),
            map(outcome_of, fates),
            map(self._spell(traces.sats).__getitem__, spans),
            map(reason_of, fates),
            ((traces.sent_ns - self._origin_ns) // 1000).tolist(),
            map(after_us.tolist().__getitem__, spans),
            traces.digest_sent.tolist(),
            traces.digest_received.tolist(),
            traces.dead_links.tolist(),
            np.where(traces.fate, (traces.ended_ns - traces.sent_ns) // 1000, 0).tolist(),
        )
        return list(lines)
