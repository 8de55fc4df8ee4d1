"""Writing frames as a measurement table."""

from functools import lru_cache
from typing import TextIO

import numpy as np

from tieline.arrays import Objects, objects
from tieline.formats.tables.csv_output import Column, CsvOutput
from tieline.grid.model import Grid
from tieline.measurements.meters import TOTAL, Frame, Meters, MeterType

_TYPE_NAMES, _NO_BRANCH = objects([meter_type.name.lower() for meter_type in MeterType]), objects([""])


def reading_columns(grid: Grid, meters: Meters, frame: Frame) -> dict[str, Column]:
    """A frame's rows of the measurement table, in the user's units."""
    return {
        "id": meters.ids if frame.ids is None else frame.ids,
        **_places(grid, meters),
        "value": frame.values / meters.scale,
        "std": frame.stds / meters.scale,
        "unit": meters.units,
        **({} if grid.equipment is None else {"element": _elements(grid, meters)}),
    }


@lru_cache(maxsize=1)
def _places(grid: Grid, meters: Meters) -> dict[str, Column]:
    numbers = np.append(grid.branches.numbers.astype(object), _NO_BRANCH)
    return {
        "type": _TYPE_NAMES.take(meters.types),
        "bus": grid.buses.labels[meters.bus],
        "branch": numbers[meters.branch],
    }


@lru_cache(maxsize=1)
def _elements(grid: Grid, meters: Meters) -> Objects:
    """The units, changers and switches, where the bus and the branch do not say it all."""
    switches = np.append(np.where(grid.branches.impedance == 0, grid.branches.names, ""), "")
    return np.where(
        meters.elements == TOTAL, "", np.where(meters.elements == "", switches[meters.branch], meters.elements)
    )


class MeasurementOutput:
    """Writes frames as a measurement table."""

    def __init__(self, file: TextIO | CsvOutput, grid: Grid, meters: Meters) -> None:
        self._output = file if isinstance(file, CsvOutput) else CsvOutput(file)
        self._grid, self._meters = grid, meters
        self._extra: dict[str, Column] = {"device": meters.devices} if meters.devices.any() else {}
        # Under its label alone, the injection of buses that are switched together would be read as the first one's.
        labels = grid.buses.labels
        shared = [bus for bus, parts in grid.origin.merged.items() if set(parts) - {str(labels[bus])}]
        totals = np.isin(meters.bus, shared) & (meters.branch < 0) & meters.of_type(MeterType.P, MeterType.Q)
        totals |= meters.elements == TOTAL
        if totals.any():
            self._extra["coupled"] = np.where(totals, "total", "")

    def append(self, frame: Frame) -> None:
        """Add one frame."""
        self._output.append(reading_columns(self._grid, self._meters, frame) | self._extra, frame.time)
