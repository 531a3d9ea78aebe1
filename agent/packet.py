"""What crosses a link: headers, packets and frames. docs/wire.md is the specification."""

import struct
from enum import Enum, IntEnum
from typing import Annotated, Generic, Protocol, TypeVar

import msgspec
from msgspec import Meta, Struct

from agent.geometry import MAX_RING, Constellation, Link

WIRE_VERSION = 1
MAX_PAYLOAD_BYTES = 65_535
MAX_FRAME_BYTES = 1 << 20
MAX_BATCH_PACKETS = 4096
MAX_HOPS = 8192
MAX_FIELDS = 4
MAX_DEAD_LINKS = 1024
MOST_LATE_NS = 60 * 10**9

# One step of a trace: the satellite's index, and its host's monotonic clock in nanoseconds.
STAMP = struct.Struct("<Iq")

U8 = Annotated[int, Meta(ge=0, le=255)]
U32 = Annotated[int, Meta(ge=0, lt=1 << 32)]
U63 = Annotated[int, Meta(ge=0, le=(1 << 63) - 1)]
I32 = Annotated[int, Meta(ge=-(1 << 31), lt=1 << 31)]
HopCount = Annotated[int, Meta(ge=-MAX_RING, le=MAX_RING)]
Payload = Annotated[bytes, Meta(max_length=MAX_PAYLOAD_BYTES)]


def hop_limit(constellation: Constellation) -> int:
    """Sixteen times the longest minimal route or so: room for an echo through heavy damage."""
    return min(MAX_HOPS, 64 + 8 * (constellation.planes + constellation.slots))


class Kind(IntEnum):
    DATA = 0
    ECHO_REQUEST = 1
    ECHO_REPLY = 2


KindNumber = Annotated[int, Meta(ge=0, le=int(max(Kind)))]  # an enum costs more on every hop


class Fate(IntEnum):
    """How a packet ended: delivered, or the reason for which it was dropped."""

    DELIVERED = 0
    BAD_HEADER = 1
    HOP_LIMIT = 2
    QUEUE_FULL = 3
    LINK_DOWN = 4
    SOURCE_DEAD = 5
    POLICY_ERROR = 6
    NO_LINK = 7
    UNREACHABLE = 8
    DEAD_LINK_LIMIT = 9
    LINK_LOSS = 10
    RATE_LIMIT = 11


class Header(Struct, array_like=True, gc=False):
    """The routing fields: all of a packet that a policy sees.

    The counts are what remains of the paper's H_h and H_v. Their signs are the directions:
    positive towards RIGHT and SUCCESSOR. `memo` starts as the packet's random seed. It and
    `fields` (up to four signed 32-bit numbers) are the policy's to rewrite.
    """

    destination: U32
    inter_plane_hops: HopCount
    intra_plane_hops: HopCount
    memo: U32
    fields: Annotated[tuple[I32, ...], Meta(max_length=MAX_FIELDS)]


class Packet(Header, array_like=True, gc=False, forbid_unknown_fields=True):
    policy: U8
    kind: KindNumber
    id: U63
    source: U32
    time_s: float
    trace: Annotated[bytes, Meta(max_length=STAMP.size * MAX_HOPS)]
    payload: Payload
    dead_links: Annotated[tuple[U32, ...], Meta(max_length=MAX_DEAD_LINKS)] = ()
    no_detour: bool = False
    luck: U32 = 0  # its seed, from which lossy links draw
    late_ns: Annotated[int, Meta(ge=0, le=MOST_LATE_NS)] = 0


class Frame(Struct, array_like=True, gc=False, forbid_unknown_fields=True):
    """One message on a link. With no packets it is a hello, a probe or an acknowledgement."""

    version: int
    run: U63
    link: Link  # as the sender calls it
    wants_ack: bool
    sent: U63
    acked: U63
    busy_ms: U32
    packets: Annotated[list[Packet], Meta(max_length=MAX_BATCH_PACKETS)]
    left_ns: U63 = 0  # when it was sent, if the link is shaped and its ends share a clock


class Flaw(Enum):
    """Why a whole message was refused."""

    MALFORMED = "malformed"
    OVERSIZED = "oversized"
    WRONG_VERSION = "wrong_version"
    WRONG_RUN = "wrong_run"


class FrameError(Exception):
    """The peer broke the protocol."""

    def __init__(self, flaw: Flaw, detail: object) -> None:
        super().__init__(f"{flaw.value}: {str(detail)[:200]}")
        self.flaw = flaw


class Versioned(Protocol):
    version: int
    run: int


class _Preamble(Struct, array_like=True):
    version: int


MessageT = TypeVar("MessageT", bound=Versioned)
DECODE_ERRORS = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)
encode = msgspec.msgpack.Encoder().encode
_decode_preamble = msgspec.msgpack.Decoder(_Preamble).decode


class Reader(Generic[MessageT]):
    """Validates messages that begin with the version and the run, once, where they enter."""

    def __init__(self, kind: type[MessageT], max_bytes: int = MAX_FRAME_BYTES) -> None:
        self._decode = msgspec.msgpack.Decoder(kind).decode
        self._max_bytes = max_bytes

    def read(self, data: bytes, run: int) -> MessageT:
        if len(data) > self._max_bytes:
            raise FrameError(Flaw.OVERSIZED, f"{len(data)} bytes, limit {self._max_bytes}")
        try:
            message = self._decode(data)
        except DECODE_ERRORS as error:
            raise _diagnose(data, error) from None
        if message.version != WIRE_VERSION:
            raise FrameError(Flaw.WRONG_VERSION, message.version)
        if message.run != run:
            raise FrameError(Flaw.WRONG_RUN, message.run)
        return message


def _diagnose(data: bytes, error: Exception) -> FrameError:
    """Another version may well have another layout: blame the version, if it can be read."""
    try:
        version = _decode_preamble(data).version
    except DECODE_ERRORS:
        version = WIRE_VERSION
    if version != WIRE_VERSION:
        return FrameError(Flaw.WRONG_VERSION, version)
    return FrameError(Flaw.MALFORMED, error)


read_frame = Reader(Frame).read
