"""Turns what a user calls an end of a route into a satellite or a place."""

import re
import unicodedata
from collections.abc import Iterable
from difflib import get_close_matches
from functools import cached_property

from agent.errors import InputError, quoted
from agent.geometry import Constellation, Sat
from groundctl.model.places import MAX_NAME_LENGTH, Place, cities
from groundctl.model.presets import SatLike, to_sat
from groundctl.model.stations_file import Station

EndLike = SatLike | Place

# Letters whose marks Unicode does not count as accents.
_PLAIN = str.maketrans(
    dict(zip("øłđðħ\u0131", "olddhi", strict=True)) | {"æ": "ae", "œ": "oe", "þ": "th"}
)
_ACCENTS = re.compile("[\u0300-\u036f]")
_REAL = r"\s*([-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?)\s*"
_GEO = re.compile(f"geo:{_REAL},{_REAL}", re.ASCII | re.IGNORECASE)
_SATELLITE = re.compile(r"[(\[]?\s*[-+]?\d+\s*,\s*[-+]?\d+\s*[)\]]?")
_TWO_NAMES = re.compile(r"([^()]+)\(([^()]+)\)")
_FORMS = "a satellite (0,8), a city, a name from --stations, or geo:LAT,LON"

_Index = dict[str, list[Station]]


def folded(name: str) -> str:
    """`São-Paulo`, `SAO PAULO` and `sao_paulo` are one name."""
    plain = _ACCENTS.sub("", unicodedata.normalize("NFKD", name).casefold()).translate(_PLAIN)
    return "".join(it for it in plain if unicodedata.category(it)[0] in "LMN") or plain


def parse_geo(text: str) -> Place:
    tidy = text.replace("\u2212", "-")
    if len(tidy) > MAX_NAME_LENGTH or not (match := _GEO.fullmatch(tidy)):
        raise InputError(f"{quoted(text)} is not geo:LAT,LON in degrees, such as geo:48.85,2.35")
    return Place(f"geo:{match[1]},{match[2]}", float(match[1]), float(match[2]))


def _index(named: Iterable[tuple[str, Station]]) -> _Index:
    index: _Index = {}
    for name, station in named:
        index.setdefault(folded(name), []).append(station)
    return index


def _halves(name: str) -> tuple[str, ...]:
    """Hypatia's `Mumbai-(Bombay)` answers to either."""
    return match.groups() if (match := _TWO_NAMES.fullmatch(name)) else ()


class Gazetteer:
    """The user's stations come before the built-in cities. `source` names where they are from."""

    def __init__(
        self, shell: Constellation, stations: Iterable[Station] = (), source: str = ""
    ) -> None:
        self._shell, self._stations, self._source = shell, list(stations), source

    @property
    def stations(self) -> list[Place]:
        return [station.place for station in self._stations]

    @cached_property
    def _indexes(self) -> tuple[_Index, ...]:
        return (
            _index((it.place.name, it) for it in self._stations),
            _index((half, it) for it in self._stations for half in _halves(it.place.name)),
            _index((city.name, Station(0, city)) for city in cities()),
        )

    def find(self, end: EndLike) -> Sat | Place:
        if isinstance(end, Place):
            return end
        if not isinstance(end, str) or _SATELLITE.fullmatch(text := end.strip()):
            return to_sat(self._shell, end)
        if text[:4].lower() == "geo:":
            return parse_geo(text)
        key = folded(text[: 2 * MAX_NAME_LENGTH])
        for index in self._indexes:
            if key in index:
                return self._only(text, index[key])
        if _GEO.fullmatch(f"geo:{text[:MAX_NAME_LENGTH]}"):
            raise InputError(f"{quoted(text)} is not a satellite: for a place, write geo:{text}")
        if not any(map(str.isalpha, text)):
            return to_sat(self._shell, end)
        raise InputError(f"unknown place {quoted(text)}: {self._advice(key)}")

    def _only(self, text: str, found: list[Station]) -> Place:
        """Names that differ only in case or accents are told apart by their exact spelling."""
        first, *others = [it for it in found if it.place.name == text] or found
        for other in others:
            if other.place.ecef_km != first.place.ecef_km:
                raise InputError(
                    f"{quoted(text)} is ambiguous: it fits line {first.line} and line "
                    f"{other.line} of {self._source}; rename one, or write geo:LAT,LON"
                )
        return first.place

    def _advice(self, key: str) -> str:
        known = {name: it[0].place for index in self._indexes[::-1] for name, it in index.items()}
        longer = [name for name in known if len(key) > 2 and name.startswith(key)]
        nearest = get_close_matches(key, known, n=1, cutoff=0.7) or longer
        return f"did you mean {known[nearest[0]]}?" if nearest else f"give {_FORMS}"
