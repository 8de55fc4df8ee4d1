"""Results as pandas frames, and readings by name."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tieline.arrays import Objects
from tieline.errors import InputError, listed
from tieline.estimates import Estimate
from tieline.formats.extras import optional
from tieline.formats.results.files import TABLES, Subject
from tieline.grid.model import Grid
from tieline.grid.partition import Partition
from tieline.measurements.meters import Meters


def result_frame(table: str, grid: Grid, meters: Meters, partition: Partition, estimates: Sequence[Estimate]) -> Any:
    """The DataFrame with the columns of a result file."""
    pandas, subject = optional("pandas", "tables", "to_pandas"), Subject.of(grid, meters, partition)
    if table not in TABLES:
        raise InputError(f"There is no table {table!r}. There are {listed(list(TABLES))}.")
    parts = [
        pandas.DataFrame(
            ({"time": estimate.frame.time} if estimate.frame.time else {}) | TABLES[table](subject, estimate)
        )
        for estimate in estimates
    ]
    frame = pandas.concat(parts, ignore_index=True).infer_objects()
    if table == "residuals":
        frame["branch"] = pandas.array([number or None for number in frame["branch"]], "Int64")
    return frame


def in_meter_order(values: Any, ids: Objects) -> Any:
    """Values that are given by meter id, in the meters' order and with NaN for the others. Any other pass."""
    if not hasattr(values, "items") or (hasattr(values, "index") and values.index.dtype.kind != "O"):
        return values
    named, known = {str(name): value for name, value in values.items()}, set(ids.tolist())
    if len(known) < len(ids) or len(named) < len(values):
        raise InputError(
            "Some ids occur twice, so the values cannot be given by id. Give an array in the file's order."
        )
    if unknown := [name for name in named if name not in known]:
        raise InputError(f"There is no meter {listed(unknown)}.")
    return [named.get(name, np.nan) for name in ids.tolist()]
