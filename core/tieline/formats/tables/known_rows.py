"""A history describes the same meters again and again. A description that has been read once is only looked up."""

from dataclasses import fields
from itertools import repeat

import numpy as np

from tieline.arrays import Array, Ints, rows_where
from tieline.formats.tables.packed_cells import PackedCells, kernels
from tieline.formats.tables.places import COLUMNS, PlaceReader, Places
from tieline.formats.tables.table import Table

_MOST_BYTES, _BYTES_PER_ROW = 2**28, 200  # of what is remembered, and what a row takes besides its text


class KnownRows:
    """Call `unknown` and then `read` with each part of a table. Nothing is learnt once a row has had a fault."""

    def __init__(self) -> None:
        self.numbers: dict[int, int] = {}  # of the places by their keys, in order of appearance
        self._row_of: dict[bytes, int] | None = None  # made once a description repeats, as none does in one frame
        self._text = bytearray()  # the descriptions that were learnt, a line each
        # Per description, with room to grow: the columns of `Places`, its number, its line's end, and its successor.
        self._columns: list[Array] = []
        self._count, self._last = 0, -1
        self._rows: Ints | None = None  # of the present part, if it is packed
        self._new = b""  # the descriptions of its unknown rows

    def unknown(self, table: Table) -> Table:
        """The rows that have to be read."""
        first, *others = (table.columns[name] for name in COLUMNS if name in table.columns)
        # What a phase column means depends on all its cells.
        if not isinstance(first, PackedCells) or not all(map(first.is_beside, others)) or "phase" in table.columns:
            self._rows = None
            return table
        text = first.lines(*(one for one in others if isinstance(one, PackedCells)))
        if self._row_of is None and self._text and self._text[: self._columns[-2][0]] in text:
            self._index()
        if self._row_of is None:
            self._rows, self._new = np.full(len(table), -1), text
            return table
        rows, count, size = np.empty(len(table), np.int64), 0, 0
        if self._last >= 0:
            known, (ends, successors) = np.frombuffer(self._text, np.uint8), self._columns[-2:]
            count, size = kernels().follow(np.frombuffer(text, np.uint8), known, ends, successors, self._last, rows)
        rest = text[size:].split(b"\n")[:-1]
        rows[count:] = np.fromiter(map(self._row_of.get, rest, repeat(-1)), np.int64, len(rest))
        new = rows_where(rows < 0)
        self._rows, self._new = rows, b"\n".join([*(rest[row - count] for row in new), b""])
        return table if len(new) == len(table) else table.take(new)

    def read(self, reader: PlaceReader, unknown: Table) -> tuple[Places, Ints]:
        """The places of the whole part's rows, and their numbers."""
        if (rows := self._rows) is None or not len(rows):
            return self._numbered(reader, unknown)
        if self._new:
            known = len(self.numbers)
            places, numbers = self._numbered(reader, unknown)
            if self._row_of is None and 2 * (len(self.numbers) - known) < len(numbers):
                self._index()
            ends = len(self._text) + 1 + np.flatnonzero(np.frombuffer(self._new, np.uint8) == ord("\n"))
            columns: list[Array] = [
                *(getattr(places, field.name) for field in fields(Places)),
                numbers,
                ends,
                np.full(len(ends), -1),
            ]
            rows[rows < 0] = new = self._put(columns)
            if not unknown.problems and len(self._text) + _BYTES_PER_ROW * self._count < _MOST_BYTES:
                if self._row_of is not None:
                    self._row_of.update(zip(self._new.split(b"\n"), new.tolist(), strict=False))
                self._text += self._new
                self._count += len(new)
        chain = np.append(self._last, np.where(rows < self._count, rows, -1))
        self._columns[-1][chain[:-1][chain[:-1] >= 0]] = chain[1:][chain[:-1] >= 0]
        self._last = int(chain[-1])
        columns = [column.take(rows) for column in self._columns[:-2]]
        return Places(*columns[:-1]), columns[-1]

    def _index(self) -> None:
        self._row_of = dict(zip(bytes(self._text).split(b"\n"), range(self._count), strict=False))

    def _numbered(self, reader: PlaceReader, table: Table) -> tuple[Places, Ints]:
        (places, keys), numbers = reader.read(table), self.numbers
        return places, np.array([numbers.setdefault(key, len(numbers)) for key in keys.tolist()], np.int64)

    def _put(self, columns: list[Array]) -> Ints:
        """Write rows after those that are remembered, and return where."""
        end = self._count + len(columns[0])
        if not self._columns or end > len(self._columns[0]):
            self._columns = [
                np.concatenate([column[: self._count], np.empty(2 * end - self._count, column.dtype)])
                for column in self._columns or columns
            ]
        for kept, column in zip(self._columns, columns, strict=True):
            kept[self._count : end] = column
        return np.arange(self._count, end)
