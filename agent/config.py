"""What an agent's process is started with."""

from msgspec import Struct

from agent.geometry import Sat
from agent.satellite import Constants


class Wiring(Struct, frozen=True):
    """Where one satellite listens, and where its neighbours do, in the order of Link."""

    sat: Sat
    listen: tuple[str, ...]
    neighbours: tuple[str, str, str, str]


class Settings(Struct, frozen=True):
    """What all the agents of a host have in common."""

    constants: Constants
    supervisor: str
