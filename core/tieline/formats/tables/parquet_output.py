"""Writing columns as Parquet."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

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
            self._writer.write_table(self._arrow.table(arrays, schema=schema))
        self._frames, self._times, self._counts, self._waiting = [], [], [], 0

    def _array(self, name: str, kind: Any) -> Any:
        arrow = self._arrow
        if arrow.types.is_timestamp(kind):
            return arrow.array(self._times, kind).take(np.repeat(np.arange(len(self._times)), self._counts))
        blank = np.nan if kind == arrow.float64() else ""
        parts = [
            frame[name] if name in frame else [blank] * n for frame, n in zip(self._frames, self._counts, strict=True)
        ]
        if kind == arrow.float64():
            return arrow.array(np.concatenate([np.asarray(part, float) for part in parts]) + 0.0, from_pandas=True)
        cells = [part.tolist() if isinstance(part, np.ndarray) else list(part) for part in parts]
        # Names seldom change from frame to frame.
        if all(part == cells[0] for part in cells):
            return arrow.concat_arrays([self._labels(cells[0], kind)] * len(cells))
        return self._labels(list(chain.from_iterable(cells)), kind)

    def _labels(self, cells: Sequence[object], kind: Any) -> Any:
        spell: Any = str if kind == self._arrow.string() else int
        return self._arrow.array([None if cell in ("", None) else spell(cell) for cell in cells], kind)
