"""What dropping some readings would do to the others' normalized residuals, to first order and by the same factor.

With p = W r and its covariance S = W - W H G^-1 H^T W, dropping reading i takes S_ji p_i / S_ii from each p_j, and
S_ji^2 / S_ii from each variance. For readings that do not interact, one solve gives the sum of each.
"""

import math

import numpy as np

from tieline.arrays import Bools, Floats, Ints
from tieline.compiled import lean_kernel
from tieline.estimators.least_squares.solver import Solver
from tieline.exchange.messages import Steps
from tieline.linalg.assembly import times, transposed_times

_LEAST_LEFT = 0.01  # of a variance: less is within the error of the sums


def response_to(solver: Solver, pull: Floats) -> Steps[Floats]:
    """After `assess`: G^-1 H^T `pull`, which is how the state follows errors e of the readings if `pull` is W e."""
    assert solver.state is not None
    push = transposed_times(*solver.ports.groups, solver.meters.jacobian, pull, len(solver.state))
    return (yield from solver.gain.system.solve(push, factor=False)).values


def left_of(solver: Solver, pull: Floats) -> Steps[Floats]:
    """After `assess`: what is left of W e when the state has taken up what it can."""
    move = yield from response_to(solver, pull)
    return np.asarray(pull - solver.meters.weight * times(*solver.ports.groups, solver.meters.jacobian, move))


class Forecast:
    """From a solver that has just given these `scores`, one per meter. Readings without a score never get one."""

    def __init__(self, solver: Solver, scores: Floats) -> None:
        self._solver = solver
        self._first = scores
        self._used = solver.selection.used.copy()
        self.scores = scores.copy()
        self.pull: Floats = solver.meters.weight * solver.meters.residual
        with np.errstate(invalid="ignore", divide="ignore"):
            self._first_variance = np.square(solver.ports.by_meter(self.pull) / scores)
        self._variance = self._first_variance.copy()

    @staticmethod
    def is_possible(solver: Solver) -> bool:
        """Whether the solver is at an optimum, with the factor that its scores are from."""
        is_on_tree = solver.method.posterior is solver.gain.system.matrix
        return is_on_tree and not (solver.stalled or solver.meters.precision.has_fine_readings)

    def drop(self, meters: Ints) -> Steps[None]:
        """Leave out these of our readings, and those that the other areas name."""
        solver, rows = self._solver, self._solver.ports.row_of_meter[meters]
        weight, pull = solver.meters.weight.flat[rows], self.pull.flat[rows]
        errors, units = np.zeros(self.pull.shape), np.zeros(self.pull.shape)
        errors.flat[rows] = weight * pull / self._variance[meters]
        units.flat[rows] = weight / np.sqrt(self._variance[meters])
        self.pull = self.pull - (yield from left_of(solver, errors))
        self.pull.flat[rows] = 0
        self.scores[meters] = np.nan
        if solver.meters.pairs_readings:
            self._used[meters] = False
            self.scores[~solver.meters.completed(self._used)] = np.nan
        spent = yield from left_of(solver, units)
        row_of_meter = solver.ports.row_of_meter
        _rescore(row_of_meter, self.pull.ravel(), spent.ravel(), self._first_variance, self._variance, self.scores)

    def are_unmoved(self, meters: Ints, share: float) -> Bools:
        """Whether the drops have changed these readings' scores by less than a share."""
        return np.asarray(np.abs(self.scores[meters] - self._first[meters]) < share * self._first[meters])


@lean_kernel
def _rescore(row_of_meter: Ints, pull: Floats, spent: Floats, first: Floats, variance: Floats, scores: Floats) -> None:
    for meter, row in enumerate(row_of_meter):
        if scores[meter] > 0:
            variance[meter] = max(variance[meter] - spent[row] ** 2, _LEAST_LEFT * first[meter])
            scores[meter] = abs(pull[row]) / math.sqrt(variance[meter])
