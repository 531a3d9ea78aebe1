"""CSV as people and spreadsheets save it."""

import csv
import io
import re
from collections.abc import Iterator
from typing import NamedTuple

from agent.errors import InputError

DELIMITERS = "\t;|,"  # on a tie the comma loses, since it may be a decimal comma
_SAMPLE_LINES = 200
_PADDING = " \t\u00a0\u202f\u200b\ufeff"


class Row(NamedTuple):
    line: int
    cells: list[str]


def _delimiter(text: str, columns: int) -> str:
    """The one that splits the most lines into enough cells."""
    lines = [line for line in text[:100_000].split("\n") if line.strip()][:_SAMPLE_LINES]
    fitting = {mark: sum(line.count(mark) >= columns - 1 for line in lines) for mark in DELIMITERS}
    if not any(fitting.values()):
        fitting = {mark: sum(mark in line for line in lines) for mark in DELIMITERS}
    return max(DELIMITERS, key=fitting.__getitem__)


def trimmed(raw: list[str]) -> list[str]:
    cells = [cell.strip(_PADDING) for cell in raw]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def rows(text: str, name: str, columns: int, delimiter: str | None = None) -> Iterator[Row]:
    """The rows of a table of at least `columns` columns, less blank rows and # comments."""
    delimiter = delimiter or _delimiter(text, columns)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for raw in reader:
            cells = trimmed(raw)
            if cells and not (cells[0].startswith("#") and len(cells) < columns):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, line {line}: {error}") from None


def column_name(cell: str) -> str:
    """`Src Plane`, `src-plane` and `SRC_PLANE` are one name."""
    return re.sub(r"[\W_]+", "", cell.casefold())
