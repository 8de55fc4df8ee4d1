"""Writing columns as CSV."""

import csv
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import TextIO

import numpy as np

from tieline.arrays import Array

Column = Array | Sequence[object]


def time_text(time: datetime) -> str:
    """ISO 8601, with Z for UTC."""
    return time.isoformat().replace("+00:00", "Z")


def _cells(column: Column) -> Sequence[object]:
    if not isinstance(column, np.ndarray):
        return column
    values: list[object] = column.tolist()
    if column.dtype.kind != "f":
        return values
    return ["" if text == "nan" else text for text in map("{:.12g}".format, (column + 0.0).tolist())]


class CsvOutput:
    """A table that grows frame by frame. Numbers get 12 significant digits, and NaN is an empty cell."""

    def __init__(self, file: TextIO) -> None:
        self._writer = csv.writer(file, lineterminator="\n")
        self._names: list[str] = []

    def append(self, columns: Mapping[str, Column], time: datetime | None = None) -> None:
        """Add rows. The first call decides the columns."""
        count = len(next(iter(columns.values())))
        if time is not None:
            columns = {"time": [time_text(time)] * count, **columns}
        if not self._names:
            self._names = list(columns)
            self._writer.writerow(self._names)
        self._writer.writerows(zip(*(_cells(columns.get(name, [""] * count)) for name in self._names), strict=True))
