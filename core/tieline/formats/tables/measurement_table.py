"""Measurements from a user's table, in per unit and in order of time."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from tieline.arrays import Floats
from tieline.formats.grids.pandapower.json_file import is_net, load_net, measurement_frame
from tieline.formats.tables.history import frames_of
from tieline.formats.tables.measurement_output import MeasurementOutput
from tieline.formats.tables.merged_buses import with_summed_parts
from tieline.formats.tables.phases import warn_of_neutral
from tieline.formats.tables.read_options import Reading
from tieline.formats.tables.readings import read_described, read_tagged
from tieline.formats.tables.table import TableSource
from tieline.grid.model import BusType, Grid, Origin
from tieline.measurements.meters import MappedFrames, Measurements, Meters
from tieline.measurements.zero_injections import with_zero_injections

__all__ = [
    "MeasurementOutput",
    "TableMeasurements",
    "load_measurements",
    "metered_grid",
    "read_measurements",
    "with_constraints",
]

# pandapower's estimator holds a star point to this many per unit. With its table we solve the same problem.
_PANDAPOWER_STAR_STD = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class TableMeasurements(Measurements):
    """Measurements that remember their table's conventions."""

    factors: Floats  # what each meter's values were multiplied by, besides their unit
    star_std: float = 0  # how loosely a transformer's star point is held
    grid: Grid | None = None  # the one with equipment to which the meters refer, if they need it


def read_measurements(
    path: TableSource,
    grid: Grid,
    *,
    meters: TableSource | None = None,
    dates: Literal["day-first", "month-first"] | None = None,
    decimal: Literal["point", "comma"] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    timezone: str | None = None,
    align: float | None = None,
    good: str | Iterable[object] | None = None,
    bad: str | Iterable[object] | None = None,
    voltage: Literal["line-to-line", "line-to-neutral"] | None = None,
    coupled: Literal["own", "total"] | None = None,
) -> Measurements:
    """Read measurements from a CSV, .xlsx or Parquet file, a DataFrame, or a pandapower network or its file.

    With a table of `meters`, it is a historian's export. The other keywords settle what a table leaves open.
    """
    reading = Reading(meters, dates, decimal, encoding, sheet, timezone, align, good, bad, voltage, coupled)
    return load_measurements(path, grid, reading)


def load_measurements(source: TableSource, grid: Grid, reading: Reading) -> Measurements:
    """`read_measurements`, with its options as one object."""
    is_file = isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".json"
    if from_net := is_file or is_net(source):
        net = load_net(str(source)) if is_file else source
        source = measurement_frame(net, str(source) if is_file else "The pandapower network")
    read = (read_described if reading.meters is None else read_tagged)(source, grid, reading)
    places, ids = read.places, read.meters.ids if read.ids is None else read.ids
    columns = places.types, places.bus, places.branch, places.devices, places.units, places.scale, places.elements
    meters = Meters(ids, np.arange(len(ids)), *columns)
    measurements = Measurements(meters, frames_of(read.history, read.meters, own_ids=read.ids is None))
    warn_of_neutral(read.source, measurements)
    measurements, kept = with_summed_parts(grid, measurements, places.parts)
    star_std, detailed = from_net * _PANDAPOWER_STAR_STD, None if read.grid.equipment is None else read.grid
    return TableMeasurements(measurements.meters, measurements.frames, read.factors[kept], star_std, detailed)


def metered_grid(grid: Grid, measurements: Measurements, *, seeks_switches: bool = False) -> Grid:
    """The grid on which measurements that were read for `grid` stand: that, or the one with its nodes and equipment.

    With `seeks_switches`, a MATPOWER case keeps its switches even if all are open and none is read.
    """
    if isinstance(measurements, TableMeasurements) and measurements.grid is not None:
        return measurements.grid
    return grid.detailed if seeks_switches and (grid.branches.impedance == 0).any() else grid


def with_constraints(grid: Grid, measurements: Measurements, *, zero_injections: bool) -> Measurements:
    """The measurements, then p = q = 0 at the buses that a conversion added, and then if asked at the passive ones."""
    held = _with_inner_buses(grid, measurements)
    return with_zero_injections(grid, held) if zero_injections else held


def _with_inner_buses(grid: Grid, measurements: Measurements) -> Measurements:
    """The measurements, and p = q = 0 at the star points and open line ends that a conversion added."""
    if not grid.origin.inner:
        return measurements
    inner, types = list(grid.origin.inner), np.full(len(grid.buses), BusType.GENERATOR, np.uint8)
    types[inner] = grid.buses.types[inner]
    meters = measurements.meters
    types[meters.bus[[name.startswith("zero-") for name in meters.ids.tolist()]]] = BusType.GENERATOR  # held already
    held = with_zero_injections(
        replace(grid, buses=replace(grid.buses, types=types), origin=Origin(), equipment=None), measurements
    )
    if not isinstance(measurements, TableMeasurements) or not measurements.star_std:
        return held
    ends = grid.branches.ends()
    open_ends = [ends[end] for end in grid.origin.open_ends]
    at_star = (held.meters.rows >= len(meters)) & ~np.isin(held.meters.bus, open_ends)
    extra = at_star * measurements.star_std
    return Measurements(held.meters, MappedFrames(held.frames, lambda frame: replace(frame, stds=frame.stds + extra)))
