"""The options of `verify`, checked in full before anything is sent or started."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from agent.errors import InputError, unknown
from agent.geometry import Constellation
from agent.packet import MAX_PAYLOAD_BYTES
from groundctl.api.ends import AccessOptions, Ends
from groundctl.model.gazetteer import EndLike
from groundctl.model.inputs import FileName, require_outputs, whole, within
from groundctl.model.patterns import AllPairs, Grounded, Listed, Pattern, Uniform
from groundctl.model.randomness import MAX_SEED
from groundctl.traffic.flow import LARGEST_WINDOW, Sending
from groundctl.traffic.pairs_file import read_pairs

DEFAULT_POLICY = "discoroute"
DEFAULT_PACKETS = 10_000
DEFAULT_SIZE = 32
DEFAULT_TIMEOUT_S = 10.0
MAX_PACKETS = 2_000_000_000
MAX_TIMEOUT_S = 86_400


class TrafficOptions(AccessOptions, total=False):
    """As the flags of `groundctl verify`. `pairs` is a file's name, or the pairs themselves."""

    packets: int
    all_pairs: bool
    pairs: FileName | Iterable[tuple[EndLike, EndLike]]
    policy: str | Sequence[str]
    seed: int
    size: int
    rate: float
    window: int
    timeout_s: float
    no_detour: bool


class VerifyOptions(TrafficOptions, total=False):
    traces: FileName
    report: FileName


def require_known(options: Mapping[str, object], declared: type) -> None:
    for name in options.keys() - declared.__annotations__.keys():
        raise unknown("option", name, declared.__annotations__)


def require_policy(name: str, known: Sequence[str]) -> str:
    if name not in known:
        raise unknown("policy", name, known)
    return name


def require_size(size: int) -> int:
    return whole("payload size (bytes)", size, 0, MAX_PAYLOAD_BYTES)


def require_timeout(timeout_s: float) -> float:
    return within("timeout (seconds)", timeout_s, 0.001, MAX_TIMEOUT_S)


def _among(ends: int, options: VerifyOptions, packets: int | None, seed: int) -> Pattern:
    if not options.get("all_pairs"):
        return Uniform(ends, packets or DEFAULT_PACKETS, seed)
    if ends == 1:
        raise InputError("--all-pairs needs two satellites, and this shell has one")
    within("the number of pairs", ends * (ends - 1), 1, MAX_PACKETS)
    return AllPairs(ends)


def _listed(
    shell: Constellation, ends: Ends, pairs: Iterable[tuple[EndLike, EndLike]], packets: int | None
) -> Pattern:
    found = [ends.names.find(end) for src, dst in pairs for end in (src, dst)]
    if not found:
        raise InputError("there are no pairs to send")
    access = ends.access(found)
    numbers = access.numbers(found)
    pattern = Listed(numbers[0::2], numbers[1::2], packets)
    if numbers.max() >= shell.size:
        pattern.access = access
    return pattern


def _pattern(shell: Constellation, options: VerifyOptions, seed: int) -> Pattern:
    packets, pairs, ends = options.get("packets"), options.get("pairs"), Ends(shell, options)
    if packets is not None:
        packets = whole("the number of packets", packets, 1, MAX_PACKETS)
    if options.get("all_pairs") and (packets is not None or pairs is not None):
        raise InputError("--all-pairs goes with neither --packets nor --pairs")
    has_stations = options.get("stations") is not None
    if isinstance(pairs, str | os.PathLike):
        if has_stations:
            raise InputError("--stations does not go with --pairs, which lists satellites")
        return Listed(*read_pairs(pairs, shell), packets)
    if pairs is not None:
        return _listed(shell, ends, pairs, packets)
    if not has_stations:
        return _among(shell.size, options, packets, seed)
    if len(stations := list(dict.fromkeys(ends.names.stations))) < 2:
        raise InputError(f"--stations needs two stations to send between, and has {len(stations)}")
    return Grounded(_among(len(stations), options, packets, seed), ends.access(stations), stations)


@dataclass(frozen=True)
class Workload:
    pattern: Pattern
    sendings: list[Sending]  # one a policy
    traces: FileName | None
    report: FileName | None


def prepare(shell: Constellation, policies: Sequence[str], options: VerifyOptions) -> Workload:
    require_known(options, VerifyOptions)
    asked = options.get("policy") or DEFAULT_POLICY
    names = dict.fromkeys([asked] if isinstance(asked, str) else asked)
    seed = whole("seed", options.get("seed", 0), 0, MAX_SEED)
    size = require_size(options.get("size", DEFAULT_SIZE))
    timeout_s = require_timeout(options.get("timeout_s", DEFAULT_TIMEOUT_S))
    if (window := options.get("window")) is not None:
        window = whole("window", window, 1, LARGEST_WINDOW)
    sending = Sending("", size, timeout_s, seed, window, no_detour=options.get("no_detour", False))
    if "rate" in options:
        sending = replace(
            sending, rate=within("rate (packets a second)", options["rate"], 0.001, 1e9)
        )
    sendings = [replace(sending, policy=require_policy(name, policies)) for name in names]
    pattern = _pattern(shell, options, seed)
    traces, report = options.get("traces"), options.get("report")
    inputs = {"--pairs": options.get("pairs"), "--stations": options.get("stations")}
    require_outputs(inputs, {"--traces": traces, "--report": report})
    return Workload(pattern, sendings, traces, report)
