"""Measurements from a user's table, in per unit and in order of time."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from tieline.arrays import Floats
from tieline.formats.history import frames_of
from tieline.formats.measurement_output import MeasurementOutput
from tieline.formats.merged_buses import with_summed_parts
from tieline.formats.read_options import Reading
from tieline.formats.readings import read_described, read_tagged
from tieline.formats.table import TableSource
from tieline.grid.model import BusType, Grid, Origin
from tieline.measurements.meters import Measurements, Meters
from tieline.measurements.zero_injections import with_zero_injections

__all__ = ["MeasurementOutput", "TableMeasurements", "load_measurements", "read_measurements", "with_inner_buses"]


@dataclass(frozen=True, eq=False, repr=False)
class TableMeasurements(Measurements):
    """Measurements that remember what each meter's values were multiplied by, besides their unit."""

    factors: Floats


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
) -> Measurements:
    """Read measurements from a CSV, .xlsx or Parquet file or a DataFrame. Rows with one time are one frame.

    With a table of `meters`, it is a historian's export. The other keywords settle what a table leaves open.
    """
    return load_measurements(path, grid, Reading(meters, dates, decimal, encoding, sheet, timezone))


def load_measurements(source: TableSource, grid: Grid, reading: Reading) -> Measurements:
    """`read_measurements`, with its options as one object."""
    read = (read_described if reading.meters is None else read_tagged)(source, grid, reading)
    places, ids = read.places, read.meters.ids if read.ids is None else read.ids
    meters = Meters(
        ids, np.arange(len(ids)), places.types, places.bus, places.branch, places.devices, places.units, places.scale
    )
    measurements = Measurements(meters, frames_of(read.history, read.meters, own_ids=read.ids is None))
    measurements, kept = with_summed_parts(grid, measurements, places.parts)
    return TableMeasurements(measurements.meters, measurements.frames, read.factors[kept])


def with_inner_buses(grid: Grid, measurements: Measurements) -> Measurements:
    """The measurements, and p = q = 0 exactly at the star points and open line ends that a conversion added."""
    if not grid.origin.inner:
        return measurements
    inner, types = list(grid.origin.inner), np.full(len(grid.buses), BusType.GENERATOR, np.uint8)
    types[inner] = grid.buses.types[inner]
    return with_zero_injections(replace(grid, buses=replace(grid.buses, types=types), origin=Origin()), measurements)
