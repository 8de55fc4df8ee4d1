"""Writing columns as Parquet."""

from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from tieline.arrays import Array, Bools
from tieline.formats.extras import optional
from tieline.formats.tables.csv_bulk import Column, is_numbers

_ROWS_AT_ONCE = 100_000


def parquet_library() -> Any:
    """It comes with an extra."""
    return optional("pyarrow.parquet", "tables", "--format parquet")


class ParquetOutput:
    """A table that grows frame by frame. Numbers keep all their digits, and what is an empty cell in CSV is null."""

    def __init__(self, path: Path) -> None:
        self._parquet, self._arrow = parquet_library(), optional("pyarrow", "tables", "--format parquet")
        self._path = path
        self._writer: Any = None
        self._frames: list[Mapping[str, Column]] = []
        self._times: list[datetime | None] = []
        self._counts: list[int] = []
        self._waiting = 0  # rows
        self._last: dict[str, tuple[list[Any], Any]] = {}  # the latest labels of each column, and their array

    def append(self, columns: Mapping[str, Column], time: datetime | None = None) -> None:
        """Add rows. The first call decides the columns and their types."""
        if self._writer is None:
            fields = [(name, self._type_of(name, column)) for name, column in columns.items()]
            if time is not None:
                fields.insert(0, ("time", self._arrow.timestamp("us", "UTC" if time.tzinfo else None)))
            repeating = [name for name, kind in fields if kind != self._arrow.float64()]
            self._writer = self._parquet.ParquetWriter(self._path, self._arrow.schema(fields), use_dictionary=repeating)
        if count := len(next(iter(columns.values()))):
            self._frames.append(columns)
            self._times.append(time.astimezone(UTC) if time and time.tzinfo else time)
            self._counts.append(count)
            self._waiting += count
        if self._waiting >= _ROWS_AT_ONCE:
            self._write()

    def close(self) -> None:
        """Write what is left."""
        if self._writer is not None:
            self._write()
            self._writer.close()

    def _type_of(self, name: str, column: Column) -> Any:
        """Only an array is sure to hold the same kind of cell in every frame."""
        if not isinstance(column, np.ndarray):
            return self._arrow.string()
        if is_numbers(column):
            return self._arrow.float64()
        given = [cell for cell in column.tolist() if cell != ""]
        is_whole = all(type(cell) is int and abs(cell) < 2**63 for cell in given) and (given or name == "branch")
        return self._arrow.int64() if is_whole else self._arrow.string()

    def _write(self) -> None:
        if self._frames:
            schema = self._writer.schema
            arrays = [self._array(field.name, field.type) for field in schema]
            self._writer.write_table(self._arrow.Table.from_arrays(arrays, schema=schema))
        self._frames, self._times, self._counts, self._waiting = [], [], [], 0

    def _array(self, name: str, kind: Any) -> Any:
        arrow = self._arrow
        if arrow.types.is_timestamp(kind):
            ticks = np.array([time and time.replace(tzinfo=None) for time in self._times], "datetime64[us]")
            ticks = np.repeat(ticks, self._counts)
            return self._of(kind, ~np.isnat(ticks), ticks.view(np.int64))
        blank = np.nan if kind == arrow.float64() else ""
        parts = [
            frame[name] if name in frame else [blank] * n for frame, n in zip(self._frames, self._counts, strict=True)
        ]
        if kind == arrow.float64():
            numbers = np.concatenate([np.asarray(part, float) for part in parts]) + 0.0
            return self._of(kind, ~np.isnan(numbers), numbers)
        return arrow.concat_arrays([self._labels(name, part, kind) for part in parts])

    def _labels(self, name: str, column: Column, kind: Any) -> Any:
        """They seldom change from frame to frame."""
        cells: list[Any] = column.tolist() if isinstance(column, np.ndarray) else list(column)
        if name not in self._last or self._last[name][0] != cells:
            is_given = np.array([cell is not None and cell != "" for cell in cells])
            if kind == self._arrow.string():
                texts = [b"" if cell is None else str(cell).encode() for cell in cells]
                array = self._of(kind, is_given, np.cumsum([0, *map(len, texts)], dtype=np.int32), b"".join(texts))
            else:
                array = self._of(kind, is_given, np.array([cell or 0 for cell in cells], np.int64))
            self._last[name] = cells, array
        return self._last[name][1]

    def _of(self, kind: Any, is_given: Bools, *contents: Array | bytes) -> Any:
        """`pyarrow.array` would import pandas, which takes half a second."""
        buffers = map(self._arrow.py_buffer, (np.packbits(is_given, bitorder="little"), *contents))
        return self._arrow.Array.from_buffers(kind, len(is_given), list(buffers))
