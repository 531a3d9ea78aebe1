"""Random numbers by position, so that a seed gives the same packets however they are batched."""

import numpy as np

from groundctl.model.traces import Ints

MAX_SEED = (1 << 63) - 1


def _mix(values: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64 (Steele, Lea and Flood, 2014)."""
    values = (values ^ values >> np.uint64(30)) * np.uint64(0xBF58_476D_1CE4_E5B9)
    values = (values ^ values >> np.uint64(27)) * np.uint64(0x94D0_49BB_1331_11EB)
    return np.asarray(values ^ values >> np.uint64(31))


def draw(seed: int, purpose: int, positions: Ints, below: int) -> Ints:
    """One number in 0..below-1 for each position. Each purpose has a sequence of its own."""
    key = _mix(_mix(np.array([seed], np.uint64)) + np.uint64(purpose + 1))
    bits = _mix(key + positions.astype(np.uint64) * np.uint64(0x9E37_79B9_7F4A_7C15))
    return np.asarray(bits % np.uint64(below), np.int64)


def packet_seeds(seed: int, positions: Ints) -> Ints:
    """What the headers of these packets start with, for policies that flip coins."""
    return draw(seed, 0, positions, 1 << 32)
