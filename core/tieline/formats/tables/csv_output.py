"""Writing columns as CSV."""

import csv
import io
import os
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from itertools import repeat
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple, TextIO, cast

import numpy as np

from tieline.errors import printable
from tieline.formats.backlog import Backlog, backlog
from tieline.formats.tables.csv_bulk import Column, Layout, Layouts, bulk_rows

__all__ = ["Column", "CsvOutput", "csv_file", "time_text"]

# The kernel is worth loading for a table of so many cells, and worth calling for a frame of so many.
_LONG_TABLE, _LARGE_FRAME = 40_000, 100
_CELLS_AT_ONCE = 80_000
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


def _spelled(column: Column) -> list[str]:
    """The cells as the csv module writes them among others."""
    cells: Sequence[object] = column.tolist() if isinstance(column, np.ndarray) else column
    if (kinds := set(map(type, cells))) <= {str, int}:
        texts = cast(list[str], cells) if kinds == {str} else list(map(str, cells))
        if not any(map("".join(texts).__contains__, ',"\n' + _SIGNS)):
            return texts
    cells = _cells(column)
    rows: list[str] = []
    csv.writer(SimpleNamespace(write=rows.append), lineterminator="\n").writerows(zip(cells, repeat("")))
    return [row[:-2] for row in rows]


class _Frame(NamedTuple):
    stamp: list[str]  # its time, if the table has that column
    columns: list[Column]


class _Printed:
    """Standard output, where a name from someone's file must not steer the terminal."""

    def __init__(self, file: TextIO) -> None:
        self._file = file

    def write(self, text: str) -> int:
        return self._file.write(printable(text))


class CsvOutput:
    """A table that grows frame by frame. Numbers get 12 significant digits, and NaN is an empty cell.

    With a backlog, many frames are spelled and written at once. Their columns must not change until then.
    """

    _has_kernels = False  # some table has loaded them

    def __init__(self, file: TextIO, behind: Backlog | None = None) -> None:
        self._file, self._behind = _Printed(file) if file is sys.stdout else file, behind
        self._writer = csv.writer(self._file, lineterminator="\n")
        self._names: list[str] = []
        self._layouts, self._cell_count = Layouts(_spelled), 0
        self._layout: Layout | None = None  # of those that wait
        self._waiting: list[_Frame] = []

    def append(self, columns: Mapping[str, Column], time: datetime | None = None) -> None:
        """Add rows. The first call decides the columns."""
        count = len(next(iter(columns.values())))
        if not self._names:
            self._names = ["time"] * (time is not None) + list(columns)
            self._writer.writerow(_as_text(self._names))
        if not count:
            return
        is_stamped = self._names[0] == "time" and "time" not in columns
        stamp = ["" if time is None else time_text(time)] * is_stamped
        given = [columns[name] if name in columns else [""] * count for name in self._names[is_stamped:]]
        self._cell_count += (size := count * len(given))
        is_long = self._cell_count > _LONG_TABLE * (0.02 if CsvOutput._has_kernels else 1)
        if not (is_long and size > _LARGE_FRAME and len(self._names) > 1):
            self.flush()
            self._write_by_cell(_Frame(stamp, given))
            return
        if (layout := self._layouts.of(given)) is not self._layout:
            self._pass_on()
        self._layout, CsvOutput._has_kernels = layout, True
        self._waiting.append(_Frame(stamp, given))
        if not self._behind or len(self._waiting) * size > _CELLS_AT_ONCE:
            self._pass_on()

    def flush(self) -> None:
        """Return when all rows have been given to the file."""
        if self._behind:
            self._pass_on()
            self._behind.wait()

    def _pass_on(self) -> None:
        frames, self._waiting = self._waiting, []
        if frames and self._behind:
            self._behind.add(self._write_in_bulk, self._layout, frames)
        elif frames and self._layout:
            self._write_in_bulk(self._layout, frames)

    def _write_by_cell(self, frame: _Frame) -> None:
        stamps = [frame.stamp * len(frame.columns[0])] * len(frame.stamp)
        self._writer.writerows(zip(*stamps, *map(_cells, frame.columns), strict=True))

    def _write_in_bulk(self, layout: Layout, frames: Sequence[_Frame]) -> None:
        file, starts = self._file, [",".join([*frame.stamp, ""]) for frame in frames]
        if (rows := bulk_rows(layout, starts, [frame.columns for frame in frames])) is None:
            for frame in frames:
                self._write_by_cell(frame)
        elif isinstance(file, io.TextIOWrapper) and file.encoding == "utf-8" and os.linesep == "\n":
            file.flush()
            file.buffer.write(rows)
        else:
            file.write(str(rows, "utf-8"))


@contextmanager
def csv_file(path: Path) -> Iterator[CsvOutput]:
    """A new file, which another thread writes. It is whole when the block ends well."""
    with path.open("w", newline="", encoding="utf-8") as file, backlog(2) as behind:
        yield (output := CsvOutput(file, behind))
        output.flush()
