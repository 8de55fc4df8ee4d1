"""Exact readings, by the method of multipliers.

An exact reading enters with a large but finite weight, and its target is shifted after each step until it is met.
That keeps the system positive definite. Its row stays among the meters', so that one pass evaluates both.
"""

import numpy as np

from tieline.arrays import Floats
from tieline.measurements.functions import VOLTAGE
from tieline.measurements.ports import Ports


class Constraints:
    """The rows whose deviation is 0, as positions in an array of (ports, 2), and their multipliers."""

    def __init__(self, ports: Ports, std: Floats) -> None:
        self._ports = ports
        self.rows = np.flatnonzero(std == 0)
        self.exist = len(self.rows) > 0
        self.shift = np.zeros(len(self.rows))

    def softened(self, std: Floats, finest_std: float) -> Floats:
        """The deviations, with a small one in the place of each 0."""
        ports, port, softened = self._ports, self.rows // 2, std.copy()
        # On a stiff bus the same weight would cost more digits.
        share = np.clip(1e-6 * np.abs(ports.admittance[ports.groups.starts[port]]), 1e-3, 0.05)
        softened.flat[self.rows] = np.where(ports.family[port] == VOLTAGE, 1e-9, share * finest_std)
        return softened

    def release(self) -> None:
        """Forget the multipliers, as the targets are the readings again."""
        if self.exist:
            self.shift = np.zeros(len(self.rows))

    def tighten(self, target: Floats, expected_residual: Floats) -> None:
        """Shift the targets by the residuals that a step is expected to leave."""
        left = expected_residual.flat[self.rows]
        target.flat[self.rows] += left - self.shift
        self.shift = left

    def violation(self, residual: Floats) -> float:
        """How far the exact readings are from being met."""
        return float(np.abs(residual.flat[self.rows] - self.shift).max()) if self.exist else 0.0

    def cost(self, residual: Floats, weight: Floats) -> float:
        """Their share of the cost, which is no part of the estimate's objective."""
        return float(residual.flat[self.rows] ** 2 @ weight.flat[self.rows])
