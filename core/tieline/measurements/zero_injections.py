"""Exact constraints at passive buses."""

from dataclasses import replace

import numpy as np

from tieline.arrays import objects
from tieline.grid.model import BusType, Grid
from tieline.measurements.meters import Frame, MappedFrames, Measurements, Meters, MeterType
from tieline.measurements.units import standard_meters


def with_zero_injections(grid: Grid, measurements: Measurements) -> Measurements:
    """The measurements, and p = q = 0 exactly at each bus with no load and no generator in the grid file.

    A bus with a load, a generator or a generator's bus type is never taken for passive, metered or not.
    """
    buses, count = grid.buses, len(measurements.meters)
    passive = (buses.load == 0) & (buses.generation == 0) & np.isnan(buses.setpoint) & (buses.types == BusType.LOAD)
    bus = np.repeat(np.flatnonzero(passive), 2)
    types = np.tile([MeterType.P, MeterType.Q], len(bus) // 2)
    ids = objects(
        [f"zero-{MeterType(code).name.lower()}-{label}" for code, label in zip(types, buses.labels[bus], strict=True)]
    )
    added = replace(standard_meters(grid, types, bus, np.full(len(bus), -1)), ids=ids, rows=count + np.arange(len(bus)))

    def extended(frame: Frame) -> Frame:
        values, stds = (np.append(column, np.zeros(len(bus))) for column in (frame.values, frame.stds))
        return Frame(values, stds, frame.time, None if frame.ids is None else np.append(frame.ids, ids))

    return Measurements(Meters.joined([measurements.meters, added]), MappedFrames(measurements.frames, extended))
