"""The lines of a trace file. docs/traces.md is the specification."""

from typing import Annotated

from msgspec import Meta, Struct

from groundctl.model.faults import Cause, State
from groundctl.model.traces import Outcome, StrayKind

FORMAT = 1
MAX_LINE_BYTES = 1 << 20

Count = Annotated[int, Meta(ge=0, lt=1 << 53)]
Signed = Annotated[int, Meta(gt=-(1 << 53), lt=1 << 53)]
Coordinate = Annotated[int, Meta(gt=-(1 << 31), lt=1 << 31)]
Pair = tuple[Coordinate, Coordinate]
Seconds = Annotated[float, Meta(ge=0, le=1e12)]


class Heading(Struct):
    """Line 1. Each policy in turn is to send `packets` packets, with ids that run on."""

    format: int
    constellation: str
    policies: Annotated[list[str], Meta(min_length=1, max_length=256)]
    packets: Count
    seed: int = 0
    payload_bytes: int = 0


class PacketLine(Struct, omit_defaults=True, gc=False):
    id: Signed
    src: Pair
    dst: Pair
    policy: str
    time_s: float
    outcome: Outcome
    path: list[Pair]
    reason: str | None = None
    sent_us: Signed = 0
    stamps_us: list[Signed] = []
    payload_sent: Signed = 0
    payload_received: Signed = 0
    dead_links: Count = 0
    heard_us: Signed = 0


class StrayLine(Struct, tag_field="kind", tag="stray"):
    why: StrayKind
    id: int
    policy: str


class FinishLine(Struct, tag_field="kind", tag="finish"):
    policy: str
    sent: Count
    seconds: Seconds


class FaultLine(Struct, tag_field="kind", tag="fault", omit_defaults=True):
    at_us: Signed
    cause: Cause
    state: State
    sat: Pair
    to: Pair | None = None


OtherLine = StrayLine | FinishLine | FaultLine
