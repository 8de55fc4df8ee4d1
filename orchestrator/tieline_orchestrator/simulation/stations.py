"""A meter plan's SCADA meters as IEC 104 stations: one for each area."""

from datetime import datetime

import numpy as np

from tieline.arrays import Bools, Floats
from tieline.grid.model import Grid
from tieline.grid.partition import Partition
from tieline.measurements.meters import Meters, MeterType
from tieline.stations.operation import Taps
from tieline_node.feeds.iec104.asdus import Kind
from tieline_node.feeds.iec104.config import Point, Station
from tieline_orchestrator.simulation.station_server import StationServer

_STEPS = range(-64, 64)


class Stations:
    """The `served` meters, in their own units. Common addresses and points are numbered from 1."""

    def __init__(self, grid: Grid, meters: Meters, served: Bools, partition: Partition, first: Floats) -> None:
        areas, kinds = partition.of_bus[meters.bus], _kinds(grid, meters, first)
        self._meters = meters
        self._rows = [np.flatnonzero(served & (areas == area)) for area in np.unique(areas[served])]
        self.servers = [
            StationServer(number, [kinds[row] for row in rows], self._in_units(first, number - 1))
            for number, rows in enumerate(self._rows, 1)
        ]

    def update(self, values: Floats, time: datetime) -> None:
        """Report a scan's changes."""
        for index, server in enumerate(self.servers):
            server.update(self._in_units(values, index), time)

    def described(self, host: str, ports: list[int]) -> list[Station]:
        """As a channel map has them."""
        return [
            Station(
                host=host,
                port=port,
                common_address=number,
                channels=tuple(Point(meter=str(name), channel=at) for at, name in enumerate(self._meters.ids[rows], 1)),
            )
            for number, (rows, port) in enumerate(zip(self._rows, ports, strict=True), 1)
        ]

    def _in_units(self, values: Floats, index: int) -> list[float]:
        rows = self._rows[index]
        return list((values[rows] / self._meters.scale[rows]).tolist())


def _kinds(grid: Grid, meters: Meters, first: Floats) -> list[Kind]:
    """A tap is a step position only if all of its changer's positions can be one."""
    kinds = [Kind.DOUBLE if one == MeterType.STATUS else Kind.FLOATING for one in meters.types.tolist()]
    for meter, positions in Taps(grid, meters).stepped(first).items() if grid.equipment is not None else ():
        if np.isin(positions, _STEPS).all():
            kinds[meter] = Kind.STEP
    return kinds
