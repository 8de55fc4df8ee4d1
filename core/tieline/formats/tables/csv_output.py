"""Writing columns as CSV."""

import csv
import re
import sys
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import TextIO

import numpy as np

from tieline.arrays import Array
from tieline.errors import printable

Column = Array | Sequence[object]
# A spreadsheet would run such a cell as a formula, unless it is a plain number.
_FORMULA = re.compile(r"(?![-+]?[0-9.]+(?:[eE][-+]?[0-9]+)?\Z)'*[-+=@]|[\t\r]")
_SIGNS = "-+=@\t\r"


def time_text(time: datetime) -> str:
    """ISO 8601, with Z for UTC."""
    return time.isoformat().replace("+00:00", "Z")


def _as_text(cells: Sequence[object]) -> Sequence[object]:
    """The cells, with an apostrophe before text that looks like a formula. Our readers take it off again."""
    joined = "".join([cell for cell in cells if isinstance(cell, str)])
    if not any(sign in joined for sign in _SIGNS):
        return cells
    # Python's csv module leaves a lone carriage return unquoted.
    return [
        "'" * bool(_FORMULA.match(cell)) + cell.replace("\r\n", "\n").replace("\r", "\n")
        if isinstance(cell, str)
        else cell
        for cell in cells
    ]


def _cells(column: Column) -> Sequence[object]:
    if not isinstance(column, np.ndarray):
        return _as_text(column)
    if column.dtype.kind != "f":
        values: list[object] = column.tolist()
        return _as_text(values) if column.dtype.kind in "OU" else values
    return ["" if text == "nan" else text for text in map("{:.12g}".format, (column + 0.0).tolist())]


class _Printed:
    """Standard output, where a name from someone's file must not steer the terminal."""

    def __init__(self, file: TextIO) -> None:
        self._file = file

    def write(self, text: str) -> int:
        return self._file.write(printable(text))


class CsvOutput:
    """A table that grows frame by frame. Numbers get 12 significant digits, and NaN is an empty cell."""

    def __init__(self, file: TextIO) -> None:
        self._writer = csv.writer(_Printed(file) if file is sys.stdout else file, lineterminator="\n")
        self._names: list[str] = []

    def append(self, columns: Mapping[str, Column], time: datetime | None = None) -> None:
        """Add rows. The first call decides the columns."""
        count = len(next(iter(columns.values())))
        if not self._names:
            self._names = ["time"] * (time is not None) + list(columns)
            self._writer.writerow(_as_text(self._names))
        blank = {"time": "" if time is None else time_text(time)}
        cells = (_cells(columns[name]) if name in columns else [blank.get(name, "")] * count for name in self._names)
        self._writer.writerows(zip(*cells, strict=True))
