"""Least absolute value: the state with the least sum of |residual| / std.

A primal-dual interior-point method solves it. With scaled residuals r = u - v and multipliers y in (-1, 1), the
optimum has H^T y = 0, u (1 - y) = 0 and v (1 + y) = 0. Each Newton step is a weighted least-squares solve with
the usual pattern, so it crosses areas in one sweep like any other.
"""

from dataclasses import replace

import numpy as np
from pydantic import Field

from tieline.arrays import Floats
from tieline.estimates import Estimate
from tieline.estimators.least_squares.gauss_newton import Minimum
from tieline.estimators.least_squares.settings import IterationSettings
from tieline.estimators.least_squares.solver import Solver
from tieline.estimators.wls import FrameEstimator
from tieline.exchange.messages import Steps
from tieline.exchange.sweep import agree
from tieline.linalg.assembly import times, transposed_times
from tieline.measurements.meters import Frame

_CENTRING, _TO_BOUNDARY = 0.15, 0.995
# Bounds on a row's weight in the matrix, relative to least squares. They slow the steps, and leave the optimum.
_HEAVIEST, _LIGHTEST = 1e6, 1e-5
_LEAST_GAP = 1e-9


class LavSettings(IterationSettings):
    """For least absolute value."""

    max_iterations: int = Field(300, ge=1, description="give up after this many")


def _overshoot(*pairs: tuple[Floats, Floats]) -> float:
    """The reciprocal of the longest step that keeps each value positive."""
    return max(float(np.max(-change / value, initial=0)) for value, change in pairs)


def _adapted(damping: Floats, change: Floats, last_change: Floats) -> Floats:
    """More damping for rows that swing back and forth, and less for those that creep.

    Between two vertices the linearized cost can be flat, and only the model's curvature, which the matrix
    lacks, places the optimum. The damping stands in for it.
    """
    ratio = change * last_change / (last_change**2 + 1e-18)
    factor: Floats = np.select([ratio < -0.4, ratio > 0.6], [3.0, 0.6], 1.0)
    return np.minimum(np.maximum(damping * factor, _LIGHTEST), 1.0)


class _LavSolver(Solver):
    def minimize(self, state: Floats) -> Steps[Minimum]:
        problem, settings = self.problem, self.settings
        if self.view.has_currents:
            # Least squares brings the currents near enough for their polar form.
            yield from super().minimize(state)
            problem.read(self.frame)
        self.has_factor = False
        rows, groups = problem.rows, self.ports.groups
        scale, spread = np.sqrt(problem.weight[rows]), np.zeros_like(problem.weight)
        problem.gradient(state)
        residual = scale * problem.residual[rows]
        above, below, multiplier = np.maximum(residual, 0) + 1, np.maximum(-residual, 0) + 1, np.zeros(len(scale))
        damping, last_change = np.full(len(scale), _LIGHTEST), np.zeros(len(scale))
        for iteration in range(1, settings.max_iterations + 1):
            products = above @ (1 - multiplier) + below @ (1 + multiplier)
            total, count = (yield from agree(self.seat, [products, 2 * len(scale)])).sums
            gap = total / max(count, 1)
            target = max(_CENTRING * gap, _LEAST_GAP)
            weight = 1 / (above / (1 - multiplier) + below / (1 + multiplier) + 1 / _HEAVIEST)
            unmet = residual - target / (1 - multiplier) + target / (1 + multiplier)
            problem.linearize(state)
            spread[rows] = scale**2 * (weight + damping)
            problem.fill(self.system.matrix, spread)
            spread[rows] = scale * (multiplier + weight * unmet)
            vector = transposed_times(*groups, problem.jacobian, spread, len(state))
            step, decrement, *_ = yield from self.system.solve(vector, factor=True, smallest_pivot=1e-16)
            change = scale * times(*groups, problem.jacobian, step)[rows]
            turn = weight * (unmet - change)
            damping, last_change = _adapted(damping, change, last_change), change
            rise, fall = (
                (target + above * turn) / (1 - multiplier) - above,
                (target - below * turn) / (1 + multiplier) - below,
            )
            limits = [
                _overshoot((above, rise), (below, fall)),
                _overshoot((1 - multiplier, -turn), (1 + multiplier, turn)),
            ]
            *limits, size = (yield from agree(self.seat, maxima=[*limits, np.abs(step).max()])).maxima
            primal, dual = (_TO_BOUNDARY / max(limit, _TO_BOUNDARY) for limit in limits)
            state += primal * step
            above, below, multiplier = above + primal * rise, below + primal * fall, multiplier + dual * turn
            cost = problem.gradient(state)[0]
            residual = scale * problem.residual[rows]
            # The optimum need not be unique, and then the steps can creep on without gaining anything.
            if gap < 10 * _LEAST_GAP and (size < settings.tolerance or decrement < total):
                return Minimum(cost, iteration, None)
        failure = f"Not converged after {settings.max_iterations} iterations. Check the readings' units and signs."
        return Minimum(cost, settings.max_iterations, failure)


class Lav(FrameEstimator[LavSettings]):
    """It has no exact deviations and no chi-square test. A normalized residual is simply |residual| / std."""

    settings_type = LavSettings
    solver_type = _LavSolver

    def step(self, frame: Frame) -> Steps[Estimate]:
        yield from self.solver.open(frame)
        estimate = yield from self.solver.solve()
        normalized = np.abs(frame.values - estimate.fitted) / np.where(frame.stds > 0, frame.stds, np.nan)
        return replace(estimate, normalized_residual=normalized, least_squares=False)
