"""How a problem is minimized and its covariance found. This is Gauss-Newton; the other methods are subclasses."""

from typing import NamedTuple

import numpy as np

from tieline.arrays import Floats
from tieline.estimators.least_squares.changes import FrameChanges
from tieline.estimators.least_squares.gain import Gain, NormalEquations, Staleness
from tieline.estimators.least_squares.gauss_newton import GaussNewton
from tieline.estimators.least_squares.iteration import HeadStart, Iteration, Minimum, iterate
from tieline.estimators.least_squares.problem import Problem
from tieline.estimators.least_squares.settings import IterationSettings
from tieline.exchange.messages import Steps
from tieline.linalg.cholesky import BlockCholesky


class Uncertainty(NamedTuple):
    """What the covariance says of an estimate."""

    covariances: Floats  # of each bus's (vm, va)
    normalized_residuals: Floats | None
    is_singular: bool
    axes: Floats | None = None  # each bus's d(vm, va) by the matrix's variables, if those are others


class Method:
    """All areas make the same calls."""

    begins_with_sweep = True  # so that a frame's changes can ride on `head_start`

    def __init__(self, gain: Gain, settings: IterationSettings) -> None:
        self.gain = gain
        self.settings = settings

    @property
    def posterior(self) -> BlockCholesky:
        """After `uncertainty`: the matrix that holds the covariance."""
        return self.gain.system.matrix

    @property
    def rounds(self) -> int:
        """The longest chain of messages that one linear solve took to reach this area."""
        return self.gain.system.rounds

    def weight_drift(self, problem: Problem) -> float:
        """How much the problem's weights differ from those of the factor that the next step would use."""
        return problem.meters.weight_drift()

    def head_start(self, problem: Problem, state: Floats, changes: FrameChanges) -> Steps[HeadStart]:
        """Make the first sweep from the last state, with this area's changes riding on it. The state stays."""
        iteration = self._iteration(problem, state, cold=False)
        return HeadStart(iteration, (yield from self.gain.sweep(iteration.assemble(), changes)))

    def minimize(self, problem: Problem, state: Floats, *, cold: bool, head: HeadStart | None = None) -> Steps[Minimum]:
        """Move a state to the optimum. It is `cold` if it was not the last estimate."""
        iteration, swept = head or (self._iteration(problem, state, cold=cold), None)
        minimum = yield from iterate(self.gain, iteration, swept)
        # The gain of a start is poor on short lines, which would cost every later frame an iteration.
        self.gain.renew(Staleness.OUTDATED if cold and not problem.meters.is_linear else Staleness.USABLE)
        return minimum

    def uncertainty(self, problem: Problem, state: Floats) -> Steps[Uncertainty]:
        """The exact covariance at the optimum. It leaves the meters' residuals and Jacobian there."""
        problem.gradient(state)
        weight = problem.meters.linearize(state)
        equations = NormalEquations(lambda matrix: problem.fill(matrix, weight), np.zeros(state.shape), invert=True)
        solution = yield from self.gain.solve(equations)
        self.gain.renew(Staleness.USABLE)
        return self._read_off(problem, is_singular=solution.left_out > 0)

    def _read_off(self, problem: Problem, *, is_singular: bool) -> Uncertainty:
        matrix = self.gain.system.matrix
        covariances = matrix.bus_covariances(self.gain.system.group.places.known)
        return Uncertainty(covariances, problem.meters.normalized_residuals(matrix), is_singular)

    def _iteration(self, problem: Problem, state: Floats, *, cold: bool) -> Iteration:
        return GaussNewton(problem, self.gain, state, self.settings, warm=not cold, coarse=cold and is_rough(problem))


def is_rough(problem: Problem) -> bool:
    """Whether the first steps from a cold start need the coarse model."""
    return problem.has_currents or problem.meters.is_stiff
