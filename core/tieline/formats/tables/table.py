"""A user's table as columns of text, with the line of each row."""

import io
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from itertools import chain
from typing import Any, Protocol, cast

import numpy as np

from tieline.arrays import Floats
from tieline.errors import InputError, listed
from tieline.formats import limits
from tieline.formats.encodings import as_western, is_undecoded, looks_western
from tieline.formats.files import PathLike, opened
from tieline.formats.problems import Problems, quoted, warn
from tieline.formats.tables.decimals import decimal_marks, parse_number
from tieline.formats.tables.headers import Header, Wanted, plain
from tieline.formats.tables.packed_cells import PackedCells
from tieline.formats.tables.read_options import AS_MARKED, Reading
from tieline.formats.tables.rows import ByColumn, Row, Rows
from tieline.formats.tables.text_rows import text_rows
from tieline.formats.tables.typed_rows import frame_rows, parquet_rows, workbook_rows

_CELLS_AT_ONCE = 100_000
_NEARLY = 0.75  # one wrong letter in four
_BLANKS = " \t\r\n\0\x1a\xa0\ufeff\u200b\u3000"
# How a spreadsheet, and our own CsvOutput, keep text from being taken for a number or a formula.
_PROTECTED = re.compile(r"""'(?='*[-+=@])(.*)|="(.*)\"""", re.DOTALL)
_FOREIGN = {b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password", b"\x1f\x8b": "packed with gzip"}


class DataFrame(Protocol):
    """A pandas DataFrame, as far as a type checker without pandas can tell."""

    def to_numpy(self) -> Any: ...


TableSource = PathLike | DataFrame


@dataclass(frozen=True)
class Habits:
    """What holds for every part of one table."""

    word: str = "line"
    header: Header = field(default_factory=lambda: Wanted([]).header([]))
    decimal: str | None = None
    decimal_comma_possible: bool = False
    marks: dict[str, set[str]] = field(default_factory=dict)  # the decimal marks seen so far in each column
    western: set[str] = field(default_factory=set)  # the columns that were read as Windows-1252


@dataclass(frozen=True)
class Table:
    """Column names are in lower case, with underscores. One that has a usual synonym is there under our name too."""

    source: str
    columns: dict[str, Sequence[str]]
    lines: Sequence[int]
    habits: Habits = field(default_factory=Habits)
    problems: Problems | None = None  # where faults are gathered; without it they are raised

    def __len__(self) -> int:
        return len(self.lines)

    def texts(self, name: str) -> Sequence[str]:
        """A column of stripped cells, which is all empty if the table lacks it."""
        cells = self._cells(name)
        if (isinstance(cells, PackedCells) and cells.is_plain) or not (joined := "".join(cells)):
            return cells
        if is_undecoded(joined):
            cells = [self._decoded(name, row, cell) for row, cell in enumerate(cells)]
        if not joined.isascii():
            cells = [unicodedata.normalize("NFC", cell).replace("\xa0", " ") for cell in cells]
        if not joined.isascii() or not joined.isprintable() or " " in joined:
            cells = [cell.strip(_BLANKS) for cell in cells]
        if "'" in joined or '="' in joined:
            cells = [match[match.lastindex or 0] if (match := _PROTECTED.fullmatch(cell)) else cell for cell in cells]
        return cells

    def _cells(self, name: str) -> Sequence[str]:
        if name in self.habits.header.repeated:
            heading = self.habits.header.cells[self.habits.header.positions[name]]
            raise InputError(f"{self.source}: two columns are called {quoted(heading)}. Remove or rename one.")
        return self.columns[name] if name in self.columns else [""] * len(self)

    def _decoded(self, name: str, row: int, cell: str) -> str:
        if not is_undecoded(cell):
            return cell
        text, cure = as_western(cell), "Name the encoding, as in --read encoding=cp1251, or save the file as UTF-8."
        if not looks_western(cell):
            raise self.error(row, f"{name} {quoted(text)} is in an encoding that the file does not mark. {cure}")
        if not self.habits.western and any(sign.isalpha() for sign in text if not sign.isascii()):
            self.habits.western.add(name)
            warn(f"{self.source} is not UTF-8, and was read as Windows-1252. Is {quoted(text)} wrong? {cure}")
        return text

    def numbers(self, name: str) -> Floats:
        """A column of finite numbers, with NaN for empty cells."""
        cells, habits = self._cells(name), self.habits
        is_packed = isinstance(cells, PackedCells) and "," not in self._other_marks(name)
        if is_packed and (numbers := cast(PackedCells, cells).numbers()) is not None:
            return numbers
        joined = "".join(cells)
        # In a table with decimal commas, 1.234 may be a thousand.
        if "_" not in joined and not ("." in joined and "," in self._other_marks(name)):
            try:
                numbers = np.fromiter(map(float, [cell or "nan" for cell in cells] if "" in cells else cells), float)
                if not np.isinf(numbers).any():
                    return numbers
            except ValueError:
                pass
        texts = self.texts(name)
        marks = habits.marks.setdefault(name, set())
        marks |= decimal_marks(texts[:200]) or decimal_marks(texts)
        if habits.decimal:
            marks = {",", ",,"} if habits.decimal == "comma" else {".", ".."}
        return self._spelled_numbers(name, texts, marks or self._other_marks(name, thorough=True))

    def _other_marks(self, name: str, *, thorough: bool = False) -> set[str]:
        """The decimal marks of the table as a whole."""
        habits = self.habits
        if habits.decimal:
            return {"," if habits.decimal == "comma" else "."}
        if not (thorough or habits.decimal_comma_possible):
            return set()
        if "" not in habits.marks:
            habits.marks[""] = decimal_marks(cell for column in self.columns.values() for cell in column[:50])
        return habits.marks[""] | habits.marks.get(name, set())

    def _spelled_numbers(self, name: str, texts: Sequence[str], marks: set[str]) -> Floats:
        joined = "".join(texts)
        if marks == {","} and not joined.strip("0123456789,-+eE"):
            try:
                numbers = np.array([text.replace(",", ".") or "nan" for text in texts], float)
                if not np.isinf(numbers).any():
                    return numbers
            except ValueError:
                pass
        header, numbers = self.habits.header, np.zeros(len(self))
        heading = header.cells[header.positions[name]].strip() if name.startswith("tag ") else name
        with self.gathering() as table:
            for row, text in enumerate(texts):
                try:
                    number = parse_number(text, marks)
                    numbers[row] = parse_number("inf", marks) if abs(number) == np.inf else number
                except ValueError as error:
                    table.report(row, f"{heading} is {quoted(text)}, {error}")
        return numbers

    def warn_of_misspelled(self, *optional: str) -> None:
        """Point out skipped columns whose names are nearly those of optional ones that the table lacks."""
        header = self.habits.header
        absent = {plain(name): name for name in optional if name not in header.positions}
        for cell in (header.cells[position] for position in header.unread(optional)):
            for near in get_close_matches(plain(cell), absent, 1, _NEARLY):
                warn(f"{self.source}: column {quoted(cell)} is skipped. If it means {absent[near]}, call it that.")

    def take(self, rows: Sequence[int]) -> "Table":
        """The same table with only these rows."""
        at = np.asarray(rows, np.int64) if any(isinstance(one, PackedCells) for one in self.columns.values()) else None
        columns: dict[str, Sequence[str]] = {
            name: cells.take(at) if at is not None and isinstance(cells, PackedCells) else [cells[row] for row in rows]
            for name, cells in self.columns.items()
        }
        return replace(self, columns=columns, lines=[self.lines[row] for row in rows])

    def span(self, first: int, end: int) -> "Table":
        """`take` for a stretch of rows, which is quicker."""
        rows = slice(first, end)
        columns = {
            name: cells.take(rows) if isinstance(cells, PackedCells) else cells[rows]
            for name, cells in self.columns.items()
        }
        return replace(self, columns=columns, lines=self.lines[rows])

    def first(self, name: str) -> str:
        """The first of a column's `texts`."""
        return replace(self, columns={name: self._cells(name)[:1]}, lines=self.lines[:1]).texts(name)[0]

    def error(self, row: int, cause: str) -> InputError:
        """An error that names a row's line."""
        return InputError(f"{self.source}, {self.habits.word} {self.lines[row]}: {cause}")

    def report(self, row: int, cause: str) -> None:
        """Note a fault and go on, if faults are being gathered."""
        if self.problems is None:
            raise self.error(row, cause)
        self.problems.add(self.lines[row], cause)

    @contextmanager
    def gathering(self) -> Iterator["Table"]:
        """The same table, whose faults are raised together at the end of the block."""
        if self.problems is not None:
            yield self
            return
        problems = Problems(self.source, self.habits.word)
        yield replace(self, problems=problems)
        problems.check()


def read_table(path: TableSource, required: Iterable[str], reading: Reading = AS_MARKED) -> Table:
    """Read a whole table that has at least these columns."""
    with whole_table(path, Wanted([[name] for name in required]), reading) as table:
        return replace(table, problems=None)


@contextmanager
def whole_table(source: TableSource, wanted: Wanted, reading: Reading) -> Iterator[Table]:
    """A whole table. Its faults, and those that the block reports, are raised together at the block's end."""
    with table_parts(source, wanted, reading) as stream:
        parts, count = [], 0
        for part in stream:
            parts.append(part)
            if (count := count + len(part)) > limits.TABLE_ROWS:
                raise InputError(f"{part.source}: the table has more than the limit of {limits.TABLE_ROWS:,} rows.")
        columns: dict[str, Sequence[str]] = {
            name: list(chain.from_iterable(part.columns[name] for part in parts)) for name in parts[0].columns
        }
        yield replace(parts[0], columns=columns, lines=list(chain.from_iterable(part.lines for part in parts)))


@contextmanager
def table_parts(source: TableSource, wanted: Wanted, reading: Reading) -> Iterator[Iterator[Table]]:
    """A table of any length, in at least one part. Faults are raised together at the block's end."""
    with _rows(source, wanted, reading) as rows:
        header = wanted.header(rows.header)
        if not any(rows.header):
            raise InputError(f"{rows.source}: the table is empty.")
        if missing := wanted.missing(header):
            line = f", {rows.word} {rows.header_line}" if rows.header_line else ""
            has = listed([quoted(cell) for cell in rows.header], 12)
            raise InputError(f"{rows.source}{line}: there is no column {listed(missing)}. The header has {has}.")
        problems = Problems(rows.source, rows.word)
        habits = Habits(rows.word, header, reading.decimal, rows.decimal_comma_possible)
        yield _parts(rows, habits, problems)
        problems.check()


@contextmanager
def _rows(source: TableSource, wanted: Wanted, reading: Reading) -> Iterator[Rows]:
    if not isinstance(source, str | os.PathLike):
        if not hasattr(source, "iloc") or not hasattr(source, "columns"):
            raise InputError(f"A table is a path or a pandas DataFrame, not a {type(source).__name__}.")
        yield frame_rows(source)
        return
    with opened(source) as binary:
        name, file = str(source), cast(io.BufferedReader, binary)
        start = file.peek(4)[:4]
        for mark, kind in _FOREIGN.items():
            if start.startswith(mark):
                raise InputError(f"{name}: the file is {kind}. Give it as CSV, .xlsx or Parquet.")
        if start == b"PK\3\4":
            yield workbook_rows(name, file, wanted, reading)
        elif start == b"PAR1":
            yield parquet_rows(name, file)
        else:
            with text_rows(name, file, wanted, reading) as rows:
                yield rows


def _parts(rows: Rows, habits: Habits, problems: Problems) -> Iterator[Table]:
    width, positions = len(rows.header), {"": 0} | habits.header.positions
    count, first = max(2, _CELLS_AT_ONCE // width), True
    while (batch := rows.take(count))[0] or first:
        (lines, cells), first = batch, False
        if not isinstance(cells, ByColumn) and set(map(len, cells)) == {width}:
            cells = ByColumn(list(zip(*cells, strict=True)))
        if not isinstance(cells, ByColumn) or not _all_data(cells.columns[0], rows.header):
            by_row = zip(*cells.columns, strict=True) if isinstance(cells, ByColumn) else cells
            kept = [(line, row) for line, row in zip(lines, by_row, strict=True) if _is_data(row, rows.header)]
            if sum(width - len(row) for _, row in kept) > limits.PADDED_CELLS:
                raise InputError(f"{rows.source}: the header has {width:,} cells, and the rows below it far fewer.")
            lines, fitted = _fitted(kept, habits, problems)
            cells = ByColumn(list(zip(*fitted, strict=True)) or [()] * width)
        yield Table(rows.source, {name: cells.columns[at] for name, at in positions.items()}, lines, habits, problems)


def _all_data(first_column: Sequence[str], header: Row) -> bool:
    """The usual case, found quickly."""
    if isinstance(first_column, PackedCells) and first_column.is_plain:
        return "" not in first_column and header[0].strip(_BLANKS) not in first_column
    joined = "".join(first_column)
    cells = (
        first_column if joined.isprintable() and " " not in joined else [cell.strip(_BLANKS) for cell in first_column]
    )
    return "" not in cells and header[0].strip(_BLANKS) not in cells and "#" not in joined and "```" not in joined


def _is_data(row: Row, header: Row) -> bool:
    """Whether a row is not empty, a remark, or the header again where files were joined."""
    if not "".join(row).strip(_BLANKS) or row[0].startswith(("# ", "```")):
        return False
    if row[0].startswith("#") and not any(row[1:]):
        return False
    return row[0].strip(_BLANKS) != header[0].strip(_BLANKS) or list(row[1:]) != list(header[1:])


def _fitted(rows: list[tuple[int, Row]], habits: Habits, problems: Problems) -> tuple[list[int], list[Row]]:
    """The rows at the header's width. Spreadsheets leave off empty cells at the end, or add some."""
    width, lines, cells = len(habits.header.cells), [], list[Row]()
    hashed = [line for line, row in rows if row[0].startswith("#")]
    if habits.word == "line" and 2 * len(hashed) < len(rows):
        for line in hashed:
            problems.add(line, "is this row commented out? Then put a space after its #, or else remove the #.")
    for line, row in rows:
        if "".join(row[width:]).strip(_BLANKS):
            problems.add(line, f"{len(row)} cells, but the header has {width}. Quote a cell that holds the separator.")
        else:
            lines.append(line)
            cells.append([*row[:width], *[""] * (width - len(row))])
    return lines, cells
