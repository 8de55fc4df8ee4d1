"""Axes that turn with the phasors, in which a grid off nominal frequency stands still."""

from collections.abc import Mapping

import numpy as np

from tieline.arrays import Array, Complexes, Floats, Ints, wrapped
from tieline.estimators.horizon.kernels import add_angles
from tieline.estimators.horizon.settings import HorizonSettings, Rotation
from tieline.estimators.least_squares.rotation import Turn

# Phasors that have come this far (radians) from where they began are followed from then on.
_TURNING = 0.1
# The weight of one frame in the mean turn per frame, which bridges frames without an angle.
_SMOOTHING = 0.1


class Turning:
    """The angle of the axes at each bus. Each connected piece of the area has its own."""

    def __init__(self, buses: int, settings: HorizonSettings) -> None:
        self._settings = settings
        self.phase, self._rate = np.zeros(buses), np.zeros(buses)
        self.std = np.zeros(buses)  # of the newest frame's turn
        self._heading, self._follows = 0.0, settings.rotation == Rotation.FOLLOW

    def advance(self, piece: Ints, last: Floats, *angles: tuple[Ints, Floats, Floats]) -> None:
        """Turn for a new frame, from the `last` estimate's angles to the new `angles`: buses, values and deviations."""
        settings = self._settings
        if settings.rotation == Rotation.OFF:
            return
        sums, predicted = np.zeros((3, len(piece))), last + self.phase
        for buses, values, stds in angles:
            add_angles(sums, piece, predicted, buses, values, stds)
        sums = sums.take(piece, axis=1)
        turn = Turn.from_sums(sums.ravel())
        if self._follows:
            measured = sums[2] > 0
            angle = np.where(measured, turn.angle, self._rate)
            self._rate = self._rate + _SMOOTHING * (angle - self._rate)
            self.std = np.where(measured, turn.std, self.std + settings.process_std)
        else:
            clear = np.abs(turn.angle) > np.maximum(6 * np.hypot(turn.std, settings.process_std), 3 * turn.spread)
            angle, self.std = turn.angle * clear, turn.std * clear
        self.phase = wrapped(self.phase + angle)

    def notice(self, before: Complexes, after: Complexes) -> None:
        """Note how the estimate has moved, which shows even the slowest rotation in the end."""
        if not self._follows:
            self._heading += float(np.angle(np.vdot(before, after)))
            self._follows = abs(self._heading) > _TURNING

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
