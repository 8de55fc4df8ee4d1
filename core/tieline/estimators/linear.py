"""Linear least squares on PMU phasors.

The unknowns are rectangular, in axes that lie along and across each bus's last voltage. In those axes the gain
matrix does not notice when all phasors turn together, and the covariance is that of (vm, va).
"""

from collections.abc import Sequence

import numpy as np

from tieline.analysis.survey import Visibility
from tieline.area import Area
from tieline.arrays import Bools, Floats, wrapped
from tieline.estimators.least_squares.gauss_newton import Minimum
from tieline.estimators.least_squares.problem import Problem
from tieline.estimators.least_squares.settings import LeastSquaresSettings
from tieline.estimators.least_squares.solver import Solver
from tieline.estimators.wls import Wls
from tieline.exchange.messages import Steps
from tieline.exchange.sweep import agree
from tieline.grid.model import Grid
from tieline.measurements import functions
from tieline.measurements.meters import Frame
from tieline.measurements.phasor_model import check_pairs, noise_radius, phasor_coefficients, whole_phasors
from tieline.measurements.ports import Ports

# Up to this relative change of any weight, correcting with the old factor is quicker than a new one.
_SAME_WEIGHTS = 0.05


class _PhasorProblem(Problem):
    """Every port is read as a current that is projected on its measured phasor."""

    def weigh(self, view: Visibility, used: Bools, stds: Floats, typical_std: float) -> None:
        super().weigh(view, used, stds, typical_std)
        family = np.full(len(self.ports), functions.CURRENT, np.uint8)
        self._model = *self.ports.groups, family, phasor_coefficients(self.ports)
        self._magnitude_std = np.where(self.rows[:, 0], self.std[:, 0], 1.0)

    def read(self, frame: Frame) -> None:
        super().read(frame)
        self._at = np.column_stack([noise_radius(self.reading[:, 0], self._magnitude_std), self.reading[:, 1]])

    def assemble(self, state: Floats) -> None:
        self.fill(self.system.matrix, self.linearize(state))

    def drift(self, state: Floats) -> float:
        """About the largest relative change of a phasor's weight matrix since the last factorization."""
        radius, direction = self._axes(state)
        stretch = radius * np.sqrt(self.weight[:, 0] / np.maximum(self.weight[:, 1], 1e-300)) + 1e-300
        turned = np.abs(wrapped(direction - self._factored[1])) * np.abs(stretch - 1 / stretch)
        return float(np.max((2 * np.abs(radius / self._factored[0] - 1) + turned)[self.rows[:, 0]], initial=0))

    def _axes(self, state: Floats) -> tuple[Floats, Floats]:
        return self._at[:, 0], self._at[:, 1] - state[self.ports.bus, 1]

    def _weights(self) -> tuple[Floats, Floats]:
        return self.weight, self._at

    def _evaluate(self, state: Floats, weight: Floats, at: Floats) -> tuple[float, Floats]:
        return functions.gradient(*self._model, state, at, self.reading, weight, self.residual)

    def _differentiate(self, state: Floats, at: Floats) -> None:
        functions.jacobian(*self._model, state, at, self.jacobian)
        self._factored = self._axes(state)


class _LinearSolver(Solver):
    problem: _PhasorProblem
    problem_type = _PhasorProblem

    def readable(self, present: Bools) -> Bools:
        return whole_phasors(self.ports, present)

    def use(self, used: Bools) -> None:
        super().use(whole_phasors(self.ports, used))

    def minimize(self, state: Floats) -> Steps[Minimum]:
        problem, is_cold = self.problem, self.is_cold
        problem.coarse = False
        drift = problem.drift(state) if self.has_factor else 1.0
        drift, multipliers = (yield from agree(self.seat, maxima=[drift, problem.has_multipliers])).maxima
        self.has_factor = bool(drift < _SAME_WEIGHTS)
        if self.has_factor:
            return (yield from super().minimize(state))
        gradient = problem.gradient(state)[1]
        problem.assemble(state)
        solution = yield from self.system.solve(gradient, factor=True)
        along, across = state[:, 0] + solution.values[:, 0], state[:, 0] * solution.values[:, 1]
        state[:, 0], state[:, 1] = np.hypot(along, across), state[:, 1] + np.arctan2(across, along)
        self.has_factor = not is_cold
        # After the long step from a start, rounding in the factor could matter.
        if multipliers or is_cold:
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
