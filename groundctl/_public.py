"""Where the names of `groundctl.__all__` come from."""

from groundctl.api.damage import Damage as Damage
from groundctl.api.lifecycle import attach as attach
from groundctl.api.lifecycle import down as down
from groundctl.api.lifecycle import start as start
from groundctl.api.lifecycle import up as up
from groundctl.api.network import Echo as Echo
from groundctl.api.network import Network as Network
from groundctl.api.scenarios import run_scenario as run_scenario
from groundctl.api.studying import evaluate as evaluate
from groundctl.api.studying import route as route
from groundctl.fleet.messages import AgentInfo as AgentInfo
from groundctl.fleet.messages import HostInfo as HostInfo
from groundctl.fleet.messages import LogLine as LogLine
from groundctl.model.places import Place as Place
from groundctl.model.places import cities as cities
from groundctl.model.sky import AccessLink as AccessLink
from groundctl.model.sky import NoCoverage as NoCoverage
from groundctl.model.stations_file import read_stations as read_stations
from groundctl.model.traces import Trace as Trace
from groundctl.study.results import Study as Study
from groundctl.study.routes import Route as Route
from groundctl.verify.trace_reader import check as check
from groundctl.verify.verdict import Verdict as Verdict
