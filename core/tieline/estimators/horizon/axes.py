"""Axes that turn with the phasors, in which a grid off nominal frequency stands still.

They turn by the weighted mean change of the voltage angles in each connected piece of an area. With `rotation=auto`, a
turn is taken when it is more than six deviations, and every turn is once the phasors have come 0.1 rad from where they
began. While the axes turn, the angle that all buses share is as accurate as one frame makes it.
"""

import cmath
import math
from collections.abc import Mapping

import numpy as np

from tieline.analysis.islands import LIVE_VOLTAGE
from tieline.analysis.phase_drift import AngleSums, direction_sums
from tieline.arrays import Array, Bools, Complexes, Floats, Ints
from tieline.compiled import kernel, lean_kernel
from tieline.estimators.horizon.readings import PhasorModel, PhasorReadings
from tieline.estimators.horizon.settings import HorizonSettings, Rotation
from tieline.measurements.meters import CLEAR

# Phasors that have come this far (radians) from where they began are followed from then on.
_CLEAR_DRIFT = 0.1
# The weight of one frame in the mean turn per frame, which bridges frames without an angle.
_SMOOTHING = 0.1
# The deviation of a turn that no meter saw is above this.
_UNMEASURED = 1e14


class Axes:
    """The angle of the axes at each bus. Each connected piece of the area has its own."""

    def __init__(self, buses: int, settings: HorizonSettings) -> None:
        self._settings = settings
        self.phase, self._rate = np.zeros(buses), np.zeros(buses)
        self.std = np.zeros(buses)  # of the newest frame's turn
        self._heading, self._follows = 0.0, settings.rotation == Rotation.FOLLOW

    @property
    def is_drifting(self) -> bool | None:
        """Whether the next frame is expected to turn. None if it never will."""
        if self._settings.rotation == Rotation.OFF:
            return None
        return self._follows or bool(np.count_nonzero(self.std))

    def advance(
        self,
        model: PhasorModel,
        last: Complexes,
        known: Bools,
        ours: PhasorReadings,
        theirs: tuple[Ints, Complexes, Floats],
    ) -> None:
        """Turn for a new frame, from the `last` estimate to our voltage readings and to `theirs`.

        The latter are the neighbours' buses, voltages and variances.
        """
        if self._settings.rotation == Rotation.OFF:
            return
        count = len(ours.used) + len(theirs[0])
        buses, angles, deviations = np.empty(count, np.int64), np.empty(count), np.empty(count)
        predicted = np.empty(len(self.phase))
        _predict_angles(last, known, self.phase, LIVE_VOLTAGE, predicted)
        _read_angles(model.bus, model.is_voltage, *ours, *theirs, LIVE_VOLTAGE, buses, angles, deviations)
        totals = direction_sums(np.arange(count), buses, angles, deviations, predicted, model.piece, len(model.piece))
        if not self.is_drifting and _largest_turn(totals) <= CLEAR * self._settings.process_std:
            return
        sums = AngleSums(*totals.tolist())
        self.phase, self._rate, self.std = _turned(
            self.phase,
            self._rate,
            self.std,
            model.piece,
            np.array(sums.angles()),
            sums.stds(),
            sums.are_clear(self._settings.process_std),
            self._follows,
            self._settings.process_std,
        )

    def notice(self, before: Complexes, phase: Floats, after: Complexes, known: Bools) -> None:
        """Note how the estimate has moved, which shows even the slowest rotation in the end.

        It was `before` in axes at `phase`, and is `after` in the meters' angles.
        """
        if not self._follows:
            self._heading += _mean_turn(before, phase, after, known)
            self._follows = abs(self._heading) > _CLEAR_DRIFT

    def snapshot(self) -> dict[str, Array]:
        """All that `restore` needs."""
        return {
            "turning": np.array([self.phase, self._rate, self.std]),
            "heading": np.array([self._heading, self._follows]),
        }

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        """Continue from a snapshot."""
        self.phase, self._rate, self.std = snapshot["turning"]
        self._heading, self._follows = float(snapshot["heading"][0]), bool(snapshot["heading"][1])


@lean_kernel
def _predict_angles(last: Complexes, known: Bools, phase: Floats, least: float, predicted: Floats) -> None:
    """A voltage below the `least` has no angle."""
    for bus in range(len(predicted)):
        has_angle = bus < len(last) and known[bus] and last[bus].real ** 2 + last[bus].imag ** 2 > least**2
        predicted[bus] = cmath.phase(last[bus]) + phase[bus] if has_angle else math.nan


@lean_kernel
def _read_angles(
    bus_of: Ints,
    is_voltage: Bools,
    values: Floats,
    stds: Floats,
    used: Bools,
    heard_buses: Ints,
    heard: Complexes,
    heard_variances: Floats,
    least: float,
    buses: Ints,
    angles: Floats,
    deviations: Floats,
) -> None:
    """Our phasors and then the neighbours' voltages, with NaN for those that show no voltage's angle."""
    for row in range(len(used)):
        has_angle = used[row] and is_voltage[row] and values[row, 0] > least
        buses[row], angles[row], deviations[row] = bus_of[row], values[row, 1] if has_angle else math.nan, stds[row, 1]
    for index in range(len(heard)):
        row = len(used) + index
        buses[row], angles[row] = heard_buses[index], cmath.phase(heard[index])
        # A neighbour's errors are mostly common to its buses, so together they count as one.
        deviations[row] = math.sqrt(heard_variances[index] * len(heard))


@lean_kernel
def _largest_turn(sums: Floats) -> float:
    largest = 0.0
    for piece in range(sums.shape[1]):
        largest = max(largest, abs(math.atan2(sums[1, piece], sums[0, piece])))
    return largest


@kernel
def _turned(
    phase: Floats,
    rate: Floats,
    std: Floats,
    piece: Ints,
    turn: Floats,
    turn_std: Floats,
    clear: Bools,
    follows: bool,
    process_std: float,
) -> tuple[Floats, Floats, Floats]:
    """Each bus's new phase, rate and deviation, from its piece's turn."""
    phase, rate, std = phase.copy(), rate.copy(), std.copy()
    for bus, at in enumerate(piece):
        if not follows:
            angle, std[bus] = turn[at] * clear[at], turn_std[at] * clear[at]
        elif turn_std[at] < _UNMEASURED:
            angle, std[bus] = turn[at], turn_std[at]
            rate[bus] += _SMOOTHING * (angle - rate[bus])
        else:
            angle, std[bus] = rate[bus], std[bus] + process_std
        phase[bus] += angle - math.tau * np.rint((phase[bus] + angle) / math.tau)
    return phase, rate, std


@lean_kernel
def _mean_turn(before: Complexes, phase: Floats, after: Complexes, known: Bools) -> float:
    total = 0j
    for bus in range(len(before)):
        if known[bus]:
            total += (before[bus] * cmath.rect(1.0, phase[bus])).conjugate() * after[bus]
    return cmath.phase(total)
