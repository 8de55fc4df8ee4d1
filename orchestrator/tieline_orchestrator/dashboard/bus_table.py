"""A user's table with one row per bus."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tieline.arrays import Array
from tieline.formats.problems import quoted
from tieline.formats.tables.decimals import whole_number
from tieline.formats.tables.read_options import AS_MARKED, Reading
from tieline.formats.tables.table import Table


class TableFile(NamedTuple):
    """A table, and how to read it."""

    path: Path
    reading: Reading = AS_MARKED


def per_bus(table: Table, rows: Iterable[int], values: Array, labels: Sequence[str]) -> Array:
    """The values of some rows in the order of `labels`, with NaN for the buses that they leave out."""
    position, texts = {label: bus for bus, label in enumerate(labels)}, table.texts("bus")
    placed, seen = np.full((len(labels), *values.shape[1:]), np.nan, values.dtype), set()
    for row in rows:
        bus = position.get(texts[row])
        if bus is None and (number := whole_number(texts[row])) is not None:
            bus = position.get(str(number))
        if bus is None:
            raise table.error(row, f"the grid has no bus {quoted(texts[row])}. Is this table for another grid?")
        if bus in seen:
            raise table.error(row, f"bus {labels[bus]} is listed twice.")
        seen.add(bus)
        placed[bus] = values[row]
    return placed
