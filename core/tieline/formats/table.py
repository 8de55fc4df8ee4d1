"""A user's table as columns of text, with the line of each row."""

import csv
import io
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from tieline.arrays import Floats, rows_where
from tieline.errors import InputError, listed
from tieline.formats.files import PathLike, read_bytes


@dataclass(frozen=True)
class Table:
    """Cells are stripped, and column names are in lower case."""

    source: str
    columns: dict[str, Sequence[str]]
    lines: Sequence[int]

    def __len__(self) -> int:
        return len(self.lines)

    def texts(self, name: str) -> Sequence[str]:
        """A column, which is all empty if the table lacks it."""
        return self.columns.get(name, [""] * len(self))

    def numbers(self, name: str) -> Floats:
        """A column of finite numbers, with NaN for empty cells."""
        numbers = np.full(len(self), np.nan)
        for row, text in enumerate(self.texts(name)):
            try:
                numbers[row] = float(text or "nan")
            except ValueError:
                raise self.error(row, f"{name} is {text!r}, which is not a number.") from None
        for row in rows_where(np.isinf(numbers)):
            raise self.error(row, f"{name} is infinite. Leave the cell empty if there is no reading.")
        return numbers

    def error(self, row: int, cause: str) -> InputError:
        """An error that names a row's line."""
        return InputError(f"{self.source}, line {self.lines[row]}: {cause}")


def read_table(path: PathLike, required: Iterable[str]) -> Table:
    """Read a CSV file that has at least these columns."""
    try:
        reader = csv.reader(io.StringIO(read_bytes(path).decode("utf-8-sig"), newline=""))
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader if any(row)]
    except (UnicodeDecodeError, csv.Error) as error:
        raise InputError(f"{path}: not a CSV file in UTF-8 ({error}).") from None
    header = [name.lower() for name in rows[0][1]] if rows else []
    if missing := [name for name in required if name not in header]:
        raise InputError(f"{path}, line 1: there is no column {listed(missing)}. The header has: {', '.join(header)}.")
    for line, cells in rows[1:]:
        if len(cells) != len(header):
            raise InputError(f"{path}, line {line}: {len(cells)} cells, but the header has {len(header)}.")
    columns: dict[str, Sequence[str]] = {
        name: [cells[index] for _, cells in rows[1:]] for index, name in enumerate(header)
    }
    return Table(str(path), columns, [line for line, _ in rows[1:]])
