"""Walkernet's satellite: the paper's model, on-board routing, and the process that flies it."""

from agent.errors import InputError, WalkernetError
from agent.geometry import Constellation, Link, Sat

__all__ = ["Constellation", "InputError", "Link", "Sat", "WalkernetError"]
