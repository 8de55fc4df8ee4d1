"""Exact readings, and those too fine for the arithmetic, by the method of multipliers.

Such a reading enters with a large but finite weight, and its target is shifted after each step until it pulls as its
own weight would. That keeps the system positive definite. Its row stays among the meters', so one pass evaluates both.
"""

import numpy as np

from tieline.arrays import Floats
from tieline.estimators.least_squares.precision import Precision, flow_rows
from tieline.measurements.functions import VOLTAGE
from tieline.measurements.ports import Ports

# A flow is a difference of terms as large as its admittance, and has their rounding.
_ROUNDING = 16 * np.finfo(float).eps


class Constraints:
    """Those rows, as positions in an array of (ports, 2), and their multipliers. `softened` has all rows' stds."""

    def __init__(self, ports: Ports, std: Floats, precision: Precision) -> None:
        self.softened = std
        self.rows = np.zeros(0, np.int64)
        self.least = self._unit = self._rounding = self._share = np.zeros(0)
        if precision.has_constraints:
            self._soften(ports, std, precision)
        self.exist = len(self.rows) > 0
        self.shift = np.zeros(len(self.rows))

    def _soften(self, ports: Ports, std: Floats, precision: Precision) -> None:
        least, scale = precision.least_stds(ports), precision.scale_on(ports)
        self.rows = rows = np.flatnonzero((std == 0) | (std < least))
        own, admittance, is_flow = std.flat[rows], ports.own_admittance[rows // 2], flow_rows(ports).flat[rows]
        self._unit = np.where(is_flow, scale, 1.0)
        self._rounding = _ROUNDING * admittance * is_flow
        # On a stiff bus the same weight would cost more digits.
        exact = (
            np.clip(1e-6 * admittance / scale, 1e-3, 0.05) * min(precision.finest_std / precision.scale, 1) * self._unit
        )
        exact[ports.family[rows // 2] == VOLTAGE] = 1e-9
        self.softened = std.copy()
        self.softened.flat[rows] = np.maximum(exact * (own == 0), least.flat[rows])
        self.least = np.where(least.flat[rows] > 0, least.flat[rows], self.softened.flat[rows])
        self._share = (own / self.softened.flat[rows]) ** 2  # of a shifted residual that is the reading's own

    def release(self) -> None:
        """Forget the multipliers, as the targets are the readings again."""
        if self.exist:
            self.shift = np.zeros(len(self.rows))

    def tighten(self, target: Floats, expected_residual: Floats) -> None:
        """Shift the targets by the residuals that a step is expected to leave."""
        left = expected_residual.flat[self.rows] * (1 - self._share)
        target.flat[self.rows] += left - self.shift
        self.shift = left

    def rescale(self, target: Floats, factor: Floats) -> None:
        """Keep the multipliers, while the weights are divided by this factor."""
        target.flat[self.rows] += (factor - 1) * self.shift
        self.shift = factor * self.shift

    def violation(self, residual: Floats) -> float:
        """How far the exact readings are from being met beyond rounding, with powers in the group's scale."""
        if not self.exist:
            return 0.0
        missed = (np.abs(residual.flat[self.rows] - self.shift) - self._rounding) / self._unit
        return float(missed[self._share == 0].max(initial=0))

    def cost(self, residual: Floats, weight: Floats) -> float:
        """What of their share of the cost is no part of the estimate's objective."""
        shifted = residual.flat[self.rows]
        return float((shifted**2 - (self._share > 0) * (shifted - self.shift) ** 2) @ weight.flat[self.rows])
