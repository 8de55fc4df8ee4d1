"""Phase drift: how far the phasor meters' frame of angles has turned against a state.

Off nominal frequency, all phasors of an island turn together. Nothing but the angle readings notices. Every
estimator measures that here, as the weighted mean direction from its own angles to the readings.
"""

import math
from typing import NamedTuple

import numpy as np

from tieline.analysis.islands import Islands
from tieline.arrays import Bools, Floats, Ints
from tieline.calls import Call, call
from tieline.compiled import lean_kernel
from tieline.exchange.messages import declared, quickly
from tieline.exchange.totals import Sums
from tieline.measurements.meters import CLEAR, Frame, Meters, MeterType


@declared
class AngleSums(NamedTuple):
    """Per island with a `va` meter: the weighted sums over those meters that give the mean direction."""

    cosines: Sums
    sines: Sums
    weights: Sums

    def angles(self) -> list[float]:
        """How far each island has turned."""
        return list(map(math.atan2, self.sines, self.cosines))

    def stds(self) -> Floats:
        """The deviation of each angle, from the meters' noise."""
        return np.maximum(self.weights, 1e-30) ** -0.5

    def are_clear(self, process_std: float) -> Bools:
        """Which angles are beyond the noise of meters and process, and beyond the meters' disagreement about them."""
        agreement = np.hypot(self.cosines, self.sines) / np.maximum(self.weights, 1e-30)
        spread = np.sqrt(np.maximum(2 - 2 * agreement, 0))
        clear: Bools = np.abs(self.angles()) > np.maximum(CLEAR * np.hypot(self.stds(), process_std), 3 * spread)
        return clear


def by_bus(islands: Islands, angle: Floats) -> Floats:
    """Each bus's share of one angle per island."""
    return np.append(angle, 0.0)[islands.drifting]


class AngleMeters:
    """An area's `va` meters."""

    def __init__(self, meters: Meters) -> None:
        self._meters = np.flatnonzero(meters.types == MeterType.VA.value)
        self._buses = meters.bus[self._meters]

    def sums(self, islands: Islands, frame: Frame, angles: Floats) -> AngleSums:
        """This area's share of the mean direction from `angles` to the readings."""
        readings = self._meters, self._buses, frame.values, frame.stds
        sums = direction_sums(*readings, np.ascontiguousarray(angles), islands.drifting, islands.drifting_count)
        return quickly(AngleSums, sums.tolist())

    def prepared_sums(self, islands: Islands, frame: Frame, angles: Floats, out: Floats) -> Call:
        """`sums`, added to the three rows of `out`."""
        readings = self._meters, self._buses, frame.values, frame.stds
        return call(_add_directions, *readings, angles, islands.drifting, out)


def direction_sums(
    meters: Ints, buses: Ints, values: Floats, stds: Floats, angles: Floats, island: Ints, count: int
) -> Floats:
    """Per island, the `AngleSums` that give the mean direction from the buses' `angles` to the meters' `values`.

    A bus whose `island` is negative is left out, and so is NaN.
    """
    _add_directions(meters, buses, values, stds, angles, island, sums := np.zeros((3, count)))
    return sums


@lean_kernel
def _add_directions(
    meters: Ints, buses: Ints, values: Floats, stds: Floats, angles: Floats, island: Ints, sums: Floats
) -> None:
    for index, meter in enumerate(meters):
        offset, place = values[meter] - angles[buses[index]], island[buses[index]]
        if place >= 0 and not math.isnan(offset + stds[meter]):
            weight = 1 / max(stds[meter], 1e-6) ** 2
            sums[0, place] += weight * math.cos(offset)
            sums[1, place] += weight * math.sin(offset)
            sums[2, place] += weight
