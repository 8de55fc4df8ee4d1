"""The solve of a linear problem in one sweep."""

import math
from typing import NamedTuple

import numpy as np

from tieline.arrays import Floats
from tieline.compiled import lean_kernel
from tieline.estimates import Fit
from tieline.estimators.least_squares.gain import Gain, NormalEquations, Staleness
from tieline.estimators.least_squares.gauss_newton import GaussNewton
from tieline.estimators.least_squares.iteration import HeadStart, Iteration, Minimum, iterate
from tieline.estimators.least_squares.method import Method, Uncertainty
from tieline.estimators.least_squares.problem import Problem
from tieline.estimators.least_squares.progress import HUGE_COST
from tieline.estimators.least_squares.settings import IterationSettings
from tieline.exchange.messages import Steps, declared, quickly
from tieline.exchange.totals import AnyArea, Count, Sum
from tieline.exchange.tree_system import Solution
from tieline.linalg.blocks import load, store
from tieline.linalg.cholesky import BlockCholesky


@declared
class DirectTotals(NamedTuple):
    """What rides on the one sweep of a direct solve."""

    is_absurd: AnyArea
    cost: Sum = 0.0
    degrees_of_freedom: Count = 0


def fit_after(cost: float, decrement: float, degrees_of_freedom: int) -> Fit:
    """The group's, from its cost before the step."""
    return quickly(Fit, (max(cost - decrement, 0.0), degrees_of_freedom))


@lean_kernel
def is_absurd(state: Floats) -> bool:
    """Whether one step from here would lose the answer's digits."""
    count = 0
    for bus in range(len(state)):
        count += not state[bus, 0] < 3
    return count > 0


@lean_kernel
def move(state: Floats, step: Floats, derivative: Floats) -> None:
    """Take a rectangular step, and write each bus's d(new vm, va) / d(step)."""
    for bus in range(len(state)):
        before = state[bus, 0]
        along, across = before + step[bus, 0], before * step[bus, 1]
        after = math.sqrt(along * along + across * across)
        state[bus, 0], state[bus, 1] = after, state[bus, 1] + math.atan2(across, along)
        cosine, sine = along / after, across / after
        derivative[bus, 0, 0], derivative[bus, 0, 1] = cosine, sine * before
        derivative[bus, 1, 0], derivative[bus, 1, 1] = -sine / after, cosine * before / after


@lean_kernel
def carry(derivative: Floats, covariances: Floats) -> None:
    """Turn the covariances of a step into those of the state that it led to."""
    for bus in range(len(derivative)):
        store(covariances, bus, load(derivative, bus) @ load(covariances, bus) @ load(derivative, bus).T)


class _DirectStep(Iteration):
    """One rectangular step with a fresh gain. With `invert`, its sweep also brings the covariance."""

    def __init__(
        self, problem: Problem, gain: Gain, state: Floats, settings: IterationSettings, *, cold: bool, invert: bool
    ) -> None:
        self._problem = problem
        self._gain = gain
        self._state = state
        self._settings = settings
        self._cold = cold
        # After the long step from a start, rounding in the factor could matter.
        self._refines = cold or problem.meters.precision.has_constraints
        self._inverts = invert and not self._refines
        self._cost, self._gradient = problem.gradient(state)
        # If the matrix holds the covariance: whether it is singular, and what `move` wrote.
        self.inversion: tuple[bool, Floats] | None = None

    def assemble(self) -> NormalEquations:
        totals = None
        if not self._refines:
            is_wild = self._cost > HUGE_COST or is_absurd(self._state)
            totals = DirectTotals(is_wild, self._cost, self._problem.degrees_of_freedom)
        return NormalEquations(self._fill, self._gradient, totals, self._inverts)

    def step(self, solution: Solution) -> Steps[Minimum]:
        totals: DirectTotals | None = solution.totals
        if totals and totals.is_absurd:
            return Minimum(self._cost, 1, "The last state, or a reading, is out of all proportion.")
        move(self._state, solution.values, derivative := np.empty((len(self._state), 2, 2)))
        if totals is None:
            self._gain.renew(Staleness.OUTDATED if self._cold else Staleness.USABLE)
            rest = GaussNewton(
                self._problem, self._gain, self._state, self._settings, warm=not self._cold, coarse=False
            )
            minimum = yield from iterate(self._gain, rest)
            return minimum._replace(iterations=minimum.iterations + 1)
        self.inversion = (solution.left_out > 0, derivative) if self._inverts else None
        fit = fit_after(totals.cost, solution.decrement, totals.degrees_of_freedom)
        return Minimum(self._problem.gradient(self._state)[0], 1, group_fit=fit)

    def _fill(self, matrix: BlockCholesky) -> None:
        self._problem.fill(matrix, self._problem.meters.linearize(self._state))


class Direct(Method):
    """The gain does not depend on the state. So where `uncertainty` will follow, one factorization serves both."""

    def __init__(self, gain: Gain, settings: IterationSettings) -> None:
        super().__init__(gain, settings)
        self._will_assess = False
        self._last: Iteration | None = None

    def expect(self, *, assessment: bool) -> None:
        """Say whether `uncertainty` will be asked of the next frame."""
        self._will_assess = assessment

    def weight_drift(self, problem: Problem) -> float:
        return 0.0 if self._inverts(problem) else super().weight_drift(problem)

    def minimize(self, problem: Problem, state: Floats, *, cold: bool, head: HeadStart | None = None) -> Steps[Minimum]:
        minimum = yield from super().minimize(problem, state, cold=cold, head=head)
        if isinstance(self._last, _DirectStep) and self._last.inversion:
            self.gain.renew(Staleness.INVERTED)
        return minimum

    def uncertainty(self, problem: Problem, state: Floats) -> Steps[Uncertainty]:
        if self.gain.staleness > Staleness.INVERTED:
            return (yield from super().uncertainty(problem, state))
        assert isinstance(self._last, _DirectStep)
        assert self._last.inversion is not None
        is_singular, derivative = self._last.inversion
        uncertainty = self._read_off(problem, is_singular=is_singular)
        carry(derivative, uncertainty.covariances)
        return uncertainty._replace(axes=derivative)

    def _inverts(self, problem: Problem) -> bool:
        return self._will_assess and not problem.meters.precision.has_constraints

    def _iteration(self, problem: Problem, state: Floats, *, cold: bool) -> Iteration:
        invert = self._inverts(problem)
        if self.gain.staleness < Staleness.OUTDATED and not invert:
            self._last = GaussNewton(problem, self.gain, state, self.settings, warm=not cold, coarse=False)
        else:
            self._last = _DirectStep(problem, self.gain, state, self.settings, cold=cold, invert=invert)
        return self._last
