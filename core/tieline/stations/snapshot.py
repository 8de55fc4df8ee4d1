"""A whole grid with its switches and taps at rest, for the tools that know only buses and branches."""

from typing import NamedTuple

import numpy as np

from tieline.arrays import Bools, Ints
from tieline.grid.model import Grid
from tieline.measurements.meters import Frame, Meters
from tieline.stations.reduction import Reduction
from tieline.stations.wiring import Wiring


class Snapshot(NamedTuple):
    """The buses and meters on which a frame would be estimated."""

    grid: Grid
    meters: Meters
    frame: Frame
    nodes: Ints  # the first of each bus
    is_bar: Bools  # per bus: it is no mere terminal of a line or a unit
    lost: list[str]  # the meters that these buses have no place for

    @classmethod
    def of(cls, grid: Grid, meters: Meters, frame: Frame) -> "Snapshot":
        """A grid without equipment stays as it is."""
        if grid.equipment is None:
            return cls(grid, meters, frame, np.arange(len(grid.buses)), np.ones(len(grid.buses), bool), [])
        reduction = Reduction.at(Wiring(grid, meters), frame.values)
        is_lost = ~meters.are_settings()
        is_lost[np.append(reduction.passed, reduction.sums.meters)] = False
        is_bar = np.bincount(reduction.bus_of, grid.equipment.nodes.is_bar) > 0
        formed = reduction.grid, reduction.meters, reduction.frame(frame)
        return cls(*formed, reduction.nodes, is_bar, meters.ids[is_lost].tolist())
