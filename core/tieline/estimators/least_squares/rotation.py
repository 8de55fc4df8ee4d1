"""How far the phasor meters' frame of angles has turned against a state.

Off nominal frequency, all phasors of an island turn together. Nothing but the angle readings notices.
"""

from typing import NamedTuple

import numpy as np

from tieline.analysis.islands import Islands
from tieline.arrays import Floats
from tieline.measurements.meters import Frame, Meters, MeterType


class Turn(NamedTuple):
    """Per island with a `va` meter."""

    angle: Floats
    std: Floats  # of `angle`, from the meters' noise
    spread: Floats  # how much the meters disagree about it

    @classmethod
    def from_sums(cls, sums: Floats) -> "Turn":
        """From the grid-wide sum of `AngleMeters.sums`."""
        cosines, sines, weight = sums.reshape(3, -1)
        weight = np.maximum(weight, 1e-30)
        spread = np.sqrt(np.maximum(2 - 2 * np.hypot(cosines, sines) / weight, 0))
        return cls(np.arctan2(sines, cosines), weight**-0.5, spread)


def by_bus(islands: Islands, angle: Floats) -> Floats:
    """Each bus's share of one angle per island."""
    return np.append(angle, 0.0)[islands.turning]


class AngleMeters:
    """An area's `va` meters."""

    def __init__(self, meters: Meters) -> None:
        self._meters = np.flatnonzero(meters.types == MeterType.VA)
        self._buses = meters.bus[self._meters]

    def sums(self, islands: Islands, frame: Frame, angles: Floats) -> Floats:
        """This area's share of the weighted mean direction from `angles` to the readings."""
        if not islands.turning_count:
            return np.zeros(0)
        offset, island = frame.values[self._meters] - angles[self._buses], islands.turning[self._buses]
        valid = ~np.isnan(offset) & (island >= 0)
        offset, weight = offset[valid], np.maximum(frame.stds[self._meters[valid]], 1e-6) ** -2.0
        parts = (weight * np.cos(offset), weight * np.sin(offset), weight)
        return np.concatenate([np.bincount(island[valid], part, islands.turning_count) for part in parts])
