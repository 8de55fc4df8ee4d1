"""Weighted least squares on the DC model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tieline.analysis.survey import Visibility
from tieline.area import Area
from tieline.arrays import Bools, Floats, wrapped
from tieline.estimates import Estimate
from tieline.estimators.least_squares.problem import Problem
from tieline.estimators.least_squares.settings import LeastSquaresSettings
from tieline.estimators.least_squares.solver import Solver
from tieline.estimators.wls import Wls
from tieline.exchange.messages import Steps
from tieline.grid.model import Grid
from tieline.linalg.assembly import times, transposed_times
from tieline.measurements.dc_model import DcModel, check_reactances, dc_meters


class _DcProblem(Problem):
    def weigh(self, view: Visibility, used: Bools, stds: Floats, finest_std: float) -> None:
        super().weigh(view, used, stds, finest_std)
        self.model = DcModel(self.ports)
        self.jacobian = self.model.jacobian

    def values(self, state: Floats) -> Floats:
        values = times(*self.ports.groups, self.jacobian, state)
        values[:, 0] += self.model.offset
        return values

    def _evaluate(self, state: Floats, weight: Floats, _at: Floats) -> tuple[float, Floats]:
        self.residual = self.reading - self.values(state)
        self.residual[:, 1] = wrapped(self.residual[:, 1])
        weighted = weight * self.residual
        gradient = transposed_times(*self.ports.groups, self.jacobian, weighted, len(state))
        return float(np.vdot(weighted, self.residual)), gradient

    def _differentiate(self, _state: Floats, _at: Floats) -> None:
        """The Jacobian is constant."""


class _DcSolver(Solver):
    problem: _DcProblem
    problem_type = _DcProblem
    angles_only = is_linear = True

    def readable(self, present: Bools) -> Bools:
        return present & dc_meters(self.area.meters)

    def start(self) -> Steps[Floats]:
        state = yield from super().start()
        state[:, 0] = 1
        return state

    def solve(self) -> Steps[Estimate]:
        estimate = yield from super().solve()
        if self.state is None:
            return estimate
        # The estimate's angles are wrapped, which would put a whole turn across some branches.
        angles = np.where(self.view.seen, self.state[:, 1], np.nan)
        return replace(estimate, flows=self.problem.model.flows(angles).astype(complex))


class Dc(Wls):
    """Uses the `p` and `va` readings. Every magnitude is 1 pu."""

    solver_type = _DcSolver

    @classmethod
    def prepare(cls, grid: Grid, areas: Sequence[Area], _settings: LeastSquaresSettings) -> Sequence[Area]:
        check_reactances(grid)
        return areas
