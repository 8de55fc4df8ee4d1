"""The rows of workbooks, Parquet files and pandas frames, whose cells are spelled as a CSV file would have them."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from typing import Any, BinaryIO

import numpy as np

from tieline.errors import InputError, listed
from tieline.formats.extras import optional
from tieline.formats.files import check_size
from tieline.formats.tables.headers import Wanted
from tieline.formats.tables.packed_cells import cells_between
from tieline.formats.tables.read_options import Reading
from tieline.formats.tables.rows import HEADER_WITHIN, Batch, ByColumn, Row, Rows, best_header, numbered

_CELLS_AT_ONCE = 200_000
_LONG_TABLE, _TALL_BATCH = 20_000, 200  # rows that repay the loading of the kernels, and their calls
_UNCOMPUTED = re.compile(rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^<]*(?:</f>|/>)(?:<v\s*/>|<v></v>)?</c>')


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return repr(float(cell)).removesuffix(".0")
    if isinstance(cell, bytes):
        return cell.decode("utf-8", "surrogateescape")
    return "" if cell is None else str(cell)


@contextmanager
def _refusing(source: str, kind: str) -> Iterator[None]:
    """The libraries raise many kinds of error for a damaged file, and warn of styles that do not matter here."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{source}: not a readable {kind} ({error}). Save it again, or as CSV.") from None


def _spelled(source: str, kind: str, rows: Iterable[Iterable[object]]) -> Iterator[Row]:
    rest = iter(rows)
    while True:
        with _refusing(source, kind):
            batch = [list(map(_text, row)) for row in islice(rest, 100)]
        if not batch:
            return
        yield from batch


def workbook_rows(source: str, file: BinaryIO, wanted: Wanted, reading: Reading) -> Rows:
    """The rows of the one sheet that has the wanted columns, or of the sheet that is named."""
    openpyxl, kind = optional("openpyxl", "tables", f"Reading {source}"), ".xlsx workbook"
    with _refusing(source, kind):
        archive = zipfile.ZipFile(file)
        check_size(source, sum(entry.file_size for entry in archive.infolist()))
        sheets = {sheet.title: sheet for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True)}
    if not sheets or reading.sheet not in (None, *sheets):
        raise InputError(f"{source}: there is no sheet {reading.sheet!r}. It has {listed(list(sheets))}.")
    found = {}
    for name in [reading.sheet] if reading.sheet else sheets:
        sheets[name].reset_dimensions()
        rows = _spelled(source, kind, sheets[name].iter_rows(values_only=True))
        top = list(islice(rows, HEADER_WITHIN))
        found[name] = (*best_header(top, wanted), top or [[]], rows)
    if len(fitting := [name for name in found if found[name][0][0] == 0]) > 1:
        raise InputError(f"{source}: sheets {listed(fitting)} could each be the table. Choose with --read sheet=NAME.")
    name = max(found, key=lambda name: found[name][0])
    with _refusing(source, kind):
        formula = _UNCOMPUTED.search(archive.read(sheets[name]._worksheet_path))
    if formula:
        raise InputError(
            f"{source}, sheet {name}: the formula in {formula[1].decode()} has no stored result. "
            "Open the workbook in a spreadsheet program and save it."
        )
    _, position, top, rows = found[name]
    below = numbered(chain(top[position + 1 :], rows), position + 2)
    return Rows(f"{source}, sheet {name}", "row", position + 1, top[position], below)


def parquet_rows(source: str, file: io.BufferedReader) -> Rows:
    """The rows of a Parquet file, numbered from 1."""
    parquet, kind = optional("pyarrow.parquet", "tables", f"Reading {source}"), "Parquet file"
    with _refusing(source, kind):
        table = parquet.ParquetFile(file)
        # pandas stores an index that has no name under this one.
        names = ["" if name == "__index_level_0__" else name for name in table.schema_arrow.names]
    batches = table.iter_batches(max(2, _CELLS_AT_ONCE // 2 // max(1, len(names))), use_threads=False)
    line = 1

    def take(_count: int) -> Batch:
        nonlocal line
        with _refusing(source, kind):
            batch = next((batch for batch in batches if batch.num_rows), None)
            if batch is None:
                return range(0), []
            is_bulky = table.metadata.num_rows > _LONG_TABLE and batch.num_rows > _TALL_BATCH
            packed = _packed(batch.columns) if is_bulky else None
            columns = packed or [list(map(_text, column.to_pylist())) for column in batch.columns]
        line += batch.num_rows
        return range(line - batch.num_rows, line), ByColumn(columns)

    return Rows(source, "row", 0, names, take)


def _packed(columns: Sequence[Any]) -> Sequence[Sequence[str]] | None:
    """Arrow's columns as text, without an object for each cell. None if one has a line break."""
    arrow, texts = optional("pyarrow", "tables", "Parquet"), []
    for column in columns:
        if arrow.types.is_floating(column.type):
            column = column.cast(arrow.float64())
        elif arrow.types.is_nested(column.type):
            return None
        elif not (arrow.types.is_integer(column.type) or column.type in (arrow.string(), arrow.large_string())):
            column = column.dictionary_encode()
            column = arrow.array(map(_text, column.dictionary.to_pylist()), arrow.string()).take(column.indices)
        texts.append(column.cast(arrow.large_string()).fill_null(""))
    _, offsets, data = arrow.concat_arrays(texts).buffers()
    return cells_between(data.to_pybytes(), np.frombuffer(offsets, np.int64), len(columns), len(columns[0]))


def frame_rows(frame: Any) -> Rows:
    """The rows of a pandas DataFrame, numbered from 0. An index that is named, or holds times, is a column."""
    if any(frame.index.names) or frame.index.dtype.kind == "M":
        names = [name or "time" for name in frame.index.names]
        frame = frame.reset_index(names=names, drop=any(name in frame.columns for name in names))
    step = max(1, _CELLS_AT_ONCE // max(1, frame.shape[1]))
    parts = (frame.iloc[start : start + step] for start in range(0, len(frame), step))
    rows = (row for part in parts for row in part.astype(object).where(part.notna(), None).to_numpy().tolist())
    source = str(frame.attrs.get("source", "The DataFrame"))
    return Rows(source, "row", 0, list(map(str, frame.columns)), numbered(_spelled(source, "table", rows), 0))
