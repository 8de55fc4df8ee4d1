"""How far the phasor meters' frame of angles has turned against a state.

Off nominal frequency, all phasors of an island turn together. Nothing but the angle readings notices.
"""

import math
from typing import NamedTuple

import numpy as np

from tieline.analysis.islands import Islands
from tieline.arrays import Floats, Ints
from tieline.compiled import kernel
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
        return cls(np.array(mean_angles(sums.tolist())), weight**-0.5, spread)


def mean_angles(sums: list[float]) -> list[float]:
    """`Turn.angle` alone."""
    count = len(sums) // 3
    return list(map(math.atan2, sums[count : 2 * count], sums[:count]))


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
        return direction_sums(
            self._meters,
            self._buses,
            frame.values,
            frame.stds,
            np.ascontiguousarray(angles),
            islands.turning,
            islands.turning_count,
        )


@kernel
def direction_sums(
    meters: Ints, buses: Ints, values: Floats, stds: Floats, angles: Floats, island: Ints, count: int
) -> Floats:
    """Per island, the weighted sums that give the mean direction from the buses' `angles` to the meters' `values`.

    A bus whose `island` is negative is left out, and so is NaN.
    """
    sums = np.zeros(3 * count)
    for index, meter in enumerate(meters):
        offset, place = values[meter] - angles[buses[index]], island[buses[index]]
        if place >= 0 and not math.isnan(offset + stds[meter]):
            weight = 1 / max(stds[meter], 1e-6) ** 2
            sums[place] += weight * math.cos(offset)
            sums[count + place] += weight * math.sin(offset)
            sums[2 * count + place] += weight
    return sums
