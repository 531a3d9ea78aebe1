"""What `up` tells a new coordinator, and what it hears back."""

from msgspec import Struct

from agent.geometry import Clock, Constellation
from groundctl.fleet.access import BrokerAccess

DETACH = b"detach\n"


class Plan(Struct, frozen=True):
    name: str
    constellation: Constellation
    clock: Clock
    foreground: bool
    broker: BrokerAccess | None = None
    ground_timeout_s: float = 60.0


class Step(Struct, tag=True):
    what: str
    done: int
    total: int


class Ready(Struct, tag=True):
    pass


class Failed(Struct, tag=True):
    reason: str
