"""Exact constraints at passive buses."""

from dataclasses import replace

import numpy as np

from tieline.arrays import objects
from tieline.grid.model import BusType, Grid
from tieline.measurements.meters import Frame, MappedFrames, Measurements, Meters, MeterType
from tieline.measurements.units import standard_meters


def zero_injection_meters(grid: Grid) -> Meters:
    """p and q at each bus that has no load, no generator and no generator's bus type in the grid file."""
    buses = grid.buses
    passive = (buses.load == 0) & (buses.generation == 0) & np.isnan(buses.setpoint) & (buses.types == BusType.LOAD)
    if grid.equipment is not None:
        # A meter reads all nodes of a bus of the file. A mere terminal is held whenever it is on its own.
        nodes = grid.equipment.nodes
        _, first, part = np.unique(nodes.part, return_index=True, return_inverse=True)
        is_passive, passive = np.bincount(part, ~passive) == 0, np.zeros_like(passive)
        passive[first[is_passive]] = True
        passive &= nodes.is_bar
    # These have their constraints from the start.
    passive[list(grid.origin.inner)] = False
    bus = np.repeat(np.flatnonzero(passive), 2)
    meters = standard_meters(grid, np.tile([MeterType.P, MeterType.Q], len(bus) // 2), bus, np.full(len(bus), -1))
    return replace(meters, ids=objects([f"zero-{kind}-{label}" for label in buses.labels[passive] for kind in "pq"]))


def with_zero_injections(grid: Grid, measurements: Measurements) -> Measurements:
    """The measurements, and an exact reading of 0 from each of `zero_injection_meters`."""
    added = zero_injection_meters(grid)
    if grid.equipment is not None:  # a unit with a meter counts, even if the file has it out of service
        units, part, read = grid.equipment.units, grid.equipment.nodes.part, set(measurements.meters.elements) - {""}
        metered = units.bus[np.array([name in read for name in units.names], bool)]
        added = added.take(~np.isin(part[added.bus], part[metered]))
        added = replace(added, rows=np.arange(len(added)))
    added = replace(added, rows=len(measurements.meters) + added.rows)

    def extended(frame: Frame) -> Frame:
        values, stds = (np.append(column, np.zeros(len(added))) for column in (frame.values, frame.stds))
        return Frame(values, stds, frame.time, None if frame.ids is None else np.append(frame.ids, added.ids))

    return Measurements(Meters.joined([measurements.meters, added]), MappedFrames(measurements.frames, extended))
