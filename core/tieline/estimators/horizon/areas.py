"""Areas that suit the partitioned forms, which need each area to see its own buses."""

import numpy as np

from tieline.grid.model import Grid
from tieline.grid.partition import Partition
from tieline.measurements.functions import CURRENT, POWER
from tieline.measurements.meters import Meters
from tieline.measurements.ports import Ports


def with_their_pmus(grid: Grid, meters: Meters, partition: Partition) -> Partition:
    """Move each bus that no phasor of its own area involves to the area of a current phasor that does."""
    ports, of_bus = Ports(grid, meters), partition.of_bus.copy()
    is_phasor = (ports.family != POWER) & (ports.meter >= 0).all(axis=1)
    involves = ports.per_term(is_phasor) & ((ports.admittance != 0) | ports.per_term(ports.family != CURRENT))
    reader, bus = ports.per_term(ports.bus)[involves], ports.groups.members[involves].astype(np.int64)
    is_seen = np.bincount(bus[of_bus[reader] == of_bus[bus]], minlength=len(of_bus)) > 0
    moved, first = np.unique(bus[~is_seen[bus]], return_index=True)
    of_bus[moved] = of_bus[reader[~is_seen[bus]][first]]
    return Partition.from_names([partition.names[area] for area in of_bus])
