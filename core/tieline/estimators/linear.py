"""Linear least squares on PMU phasors.

The unknowns are rectangular, in axes that lie along and across each bus's last voltage. In those axes the gain
matrix does not notice when all phasors turn together, and the covariance is that of (vm, va).
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from tieline.analysis.survey import Visibility
from tieline.area import Area
from tieline.arrays import Bools, Floats, Ints
from tieline.compiled import kernel
from tieline.estimators.least_squares.gauss_newton import Minimum, factored_solve
from tieline.estimators.least_squares.problem import Problem
from tieline.estimators.least_squares.settings import LeastSquaresSettings
from tieline.estimators.least_squares.solver import Solver
from tieline.estimators.wls import Wls
from tieline.exchange.messages import Steps
from tieline.exchange.sweep import Totals
from tieline.grid.model import Grid
from tieline.measurements import functions
from tieline.measurements.phasor_model import check_pairs, noise_radius, phasor_coefficients, whole_phasors
from tieline.measurements.ports import Ports


@kernel
def _drift(ports: Ints, now: Floats, then: Floats, aspect: Floats) -> float:
    """Phasors are (radius, angle), and radius times `aspect` is the ratio of their two deviations."""
    largest = 0.0
    for index, port in enumerate(ports):
        # The first port is a voltage, so this takes off the turn that all phasors share.
        turned = (now[port, 1] - then[port, 1]) - (now[ports[0], 1] - then[ports[0], 1])
        turned -= math.pi * np.rint(turned / math.pi)
        stretch = now[port, 0] * aspect[index]
        largest = max(largest, 2 * abs(now[port, 0] / then[port, 0] - 1) + abs(turned * (stretch - 1 / stretch)))
    return largest


class _PhasorProblem(Problem):
    """Every port is read as a current that is projected on its measured phasor."""

    def weigh(self, view: Visibility, used: Bools, stds: Floats, finest_std: float) -> None:
        super().weigh(view, used, stds, finest_std)
        family = np.full(len(self.ports), functions.CURRENT, np.uint8)
        self._model = *self.ports.groups, family, phasor_coefficients(self.ports)
        self._magnitude_std = np.where(self.rows[:, 0], self.std[:, 0], 1.0)
        self._used = np.flatnonzero(self.rows[:, 0])
        self._aspect = np.sqrt(self.weight[self._used, 0] / self.weight[self._used, 1])

    def _projections(self) -> Floats:
        at = self.reading.copy()
        at[:, 0] = noise_radius(at[:, 0], self._magnitude_std)
        return at

    def assemble(self, state: Floats) -> None:
        self.fill(self.system.matrix, self.linearize(state))

    def drift(self) -> float:
        """About the largest relative change of a phasor's weight matrix since the last factorization."""
        return _drift(self._used, self._at, self._factored_at, self._aspect)

    def _weights(self) -> tuple[Floats, Floats]:
        return self.weight, self._at

    def _evaluate(self, state: Floats, weight: Floats, at: Floats) -> tuple[float, Floats]:
        return functions.gradient(*self._model, state, at, self.reading, weight, self.residual)

    def _differentiate(self, state: Floats, at: Floats) -> None:
        functions.jacobian(*self._model, state, at, self.jacobian)
        self._factored_at = at


class _LinearSolver(Solver):
    problem: _PhasorProblem
    problem_type = _PhasorProblem
    _whole: tuple[bytes | None, Bools] = None, np.zeros(0, bool)

    def readable(self, present: Bools) -> Bools:
        if (key := present.tobytes()) != self._whole[0]:
            self._whole = key, whole_phasors(self.ports, present)
        return self._whole[1]

    def use(self, used: Bools) -> None:
        super().use(whole_phasors(self.ports, used))

    def drift(self) -> float:
        return self.problem.drift()

    def minimize(self, state: Floats) -> Steps[Minimum]:
        problem = self.problem
        problem.coarse = False
        if self.has_factor:
            return (yield from super().minimize(state))
        gradient = problem.gradient(state)[1]
        solution = yield from factored_solve(self.system, partial(problem.assemble, state), gradient, Totals.of())
        along, across = state[:, 0] + solution.values[:, 0], state[:, 0] * solution.values[:, 1]
        state[:, 0], state[:, 1] = np.hypot(along, across), state[:, 1] + np.arctan2(across, along)
        self.has_factor = not self.is_cold
        # After the long step from a start, rounding in the factor could matter.
        if self.has_exact or self.is_cold:
            minimum = yield from super().minimize(state)
            return minimum._replace(iterations=minimum.iterations + 1)
        return Minimum(problem.gradient(state)[0], 1, None)


class Linear(Wls):
    """Uses the phasors that have both magnitude and angle. Other readings are reported as unused."""

    solver_type = _LinearSolver

    @classmethod
    def prepare(cls, _grid: Grid, areas: Sequence[Area], _settings: LeastSquaresSettings) -> Sequence[Area]:
        for area in areas:
            check_pairs(Ports(area.grid, area.meters), area.meters)
        return areas
