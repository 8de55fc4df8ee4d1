"""Least absolute value: the state with the least sum of |residual| / std.

A primal-dual interior-point method solves it. With scaled residuals r = u - v and multipliers y in (-1, 1), the
optimum has H^T y = 0, u (1 - y) = 0 and v (1 + y) = 0. Each Newton step is a weighted least-squares solve with
the usual pattern, so it crosses areas in one sweep like any other.
"""

from dataclasses import replace

import numpy as np
from pydantic import Field

from tieline.arrays import Floats, Ints
from tieline.estimates import Estimate
from tieline.estimators.least_squares.gauss_newton import Minimum
from tieline.estimators.least_squares.settings import IterationSettings
from tieline.estimators.least_squares.solver import Solver
from tieline.estimators.wls import FrameEstimator
from tieline.exchange.messages import Steps
from tieline.exchange.sweep import agree
from tieline.linalg.assembly import times, transposed_times
from tieline.measurements.functions import CURRENT
from tieline.measurements.meters import Frame

_CENTRING, _TO_BOUNDARY = 0.15, 0.995
# Bounds on a row's weight in the matrix, relative to least squares. They slow the steps, and leave the optimum.
_HEAVIEST, _LIGHTEST = 1e6, 1e-5
_LEAST_GAP, _NO_CURRENT = 1e-9, 1e-12
# Current phasors keep their polar form for half the iterations, or for this many. A frame usually takes under 25.
_PATIENCE = 40
# Below this mean gap, what the linear model misses of a step may be at most so many times the whole gap.
_LATE_GAP, _MISS = 1e-4, 30.0
# The bound on a row's weight in the test for the end. At `_HEAVIEST`, the residuals' rounding would decide that test.
_HEAVIEST_GAIN = 1e2
_PROJECTED = (
    "The cost with current phasors in polar form did not settle, as when a small current is read wrongly. "
    "This estimate minimizes their residuals along and across their readings instead."
)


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
    is_projected = False  # the last `minimize` gave up the polar form of the current phasors

    def minimize(self, state: Floats) -> Steps[Minimum]:
        if self.view.has_currents:
            # Least squares brings the currents near enough for their polar form.
            yield from super().minimize(state)
            self.problem.read(self.frame)
        self.has_factor, self.problem.coarse, was_wide = False, False, self.system.is_wide
        if self.seat.is_revised:
            # The weights come to span eleven digits, on top of the admittances' own range. In ordinary precision the
            # last steps are then rounding, which follows the order of elimination, and so the areas.
            self.system.widen()
        minimum = yield from self._polar_or_projected(state)
        if not was_wide:
            self.system.narrow()
        return minimum

    def _polar_or_projected(self, state: Floats) -> Steps[Minimum]:
        problem, most = self.problem, self.settings.max_iterations
        start = state.copy()
        patience = max(_PATIENCE, most // 2)
        may_fall_back = self.seat.is_revised and self.view.has_currents and most > patience
        has_phasors = may_fall_back and (yield from self._has_current_phasors())
        minimum = yield from self._interior_point(state, patience if has_phasors else most)
        self.is_projected = has_phasors and minimum.failure is not None
        if self.is_projected:
            # A wrong reading of a small current draws the estimate to zero, where any angle fits and there is no
            # optimum. Along and across the readings, the phasors are linear in the voltages. Lone ammeters stay
            # as they are, because `coarse` changes only the residuals here: the weights are not taken from it.
            state[:], spent, problem.coarse = start, minimum.iterations, True
            minimum = yield from self._interior_point(state, most - spent)
            problem.coarse = False
            minimum = Minimum(problem.gradient(state)[0], spent + minimum.iterations, minimum.failure)
        return minimum

    def _has_current_phasors(self) -> Steps[bool]:
        """Whether any area reads both halves of a current."""
        whole = self.problem.rows[self.ports.family == CURRENT].all(axis=1)
        return bool((yield from agree(self.seat, maxima=[whole.any()])).maxima[0])

    def _ammeters(self) -> Ints:
        """The ports at which a current's magnitude is read without its angle."""
        rows = self.problem.rows
        return np.flatnonzero((self.ports.family == CURRENT) & rows[:, 0] & ~rows[:, 1])

    def _with_curvature(self, weight: Floats, force: Floats) -> Floats:
        """The weights, with what the linear model misses where an ammeter pulls a small current down.

        The magnitude is a cone. It resists a turn of the current, and a negative reading cannot be chased through zero.
        """
        problem, ports, weight, pull = self.problem, self._ammeters(), weight.copy(), np.zeros_like(weight)
        pull[problem.rows] = np.maximum(-force, 0)
        reading, pull = problem.reading[ports, 0], pull[ports, 0]
        magnitude = np.maximum(reading - problem.residual[ports, 0], _NO_CURRENT)
        weight[ports, 0] += (reading <= 0) * pull / magnitude
        weight[ports, 1] += pull * magnitude
        return weight

    def _miss(self, state: Floats, expected: Floats, scale: Floats) -> float:
        """How far the scaled residuals at a state are from the expected ones, in sum."""
        self.problem.gradient(state)
        return float(np.abs(scale * self.problem.residual[self.problem.rows] - expected).sum())

    def _interior_point(self, state: Floats, iterations: int) -> Steps[Minimum]:
        problem, settings = self.problem, self.settings
        rows, groups = problem.rows, self.ports.groups
        scale, spread = np.sqrt(problem.weight[rows]), np.zeros_like(problem.weight)
        problem.gradient(state)
        residual = scale * problem.residual[rows]
        above, below, multiplier = np.maximum(residual, 0) + 1, np.maximum(-residual, 0) + 1, np.zeros(len(scale))
        damping, last_change = np.full(len(scale), _LIGHTEST), np.zeros(len(scale))
        least_pivot = min(self.system.matrix.smallest_pivot, 1e-16)
        for iteration in range(1, iterations + 1):
            products = above @ (1 - multiplier) + below @ (1 + multiplier)
            total, count = (yield from agree(self.seat, [products, 2 * len(scale)])).sums
            gap = total / max(count, 1)
            target = max(_CENTRING * gap, _LEAST_GAP)
            weight = 1 / (above / (1 - multiplier) + below / (1 + multiplier) + 1 / _HEAVIEST)
            unmet = residual - target / (1 - multiplier) + target / (1 + multiplier)
            problem.linearize(state)
            spread[rows] = scale**2 * (weight + damping)
            problem.fill(self.system.matrix, self._with_curvature(spread, scale * multiplier))
            spread[rows] = scale * (multiplier + weight * unmet)
            vector = transposed_times(*groups, problem.jacobian, spread, len(state))
            step, decrement, *_ = yield from self.system.solve(vector, factor=True, smallest_pivot=least_pivot)
            moves = times(*groups, problem.jacobian, step)
            spread[rows] = scale**2 * np.minimum(weight + damping, _HEAVIEST_GAIN)
            change = scale * moves[rows]
            gain = float(np.vdot(self._with_curvature(spread, scale * multiplier), moves**2))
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
            is_late = self.seat.is_revised and gap < _LATE_GAP
            shares = [self._miss(state + step, residual - change, scale), gain] if is_late else []
            sums, (*limits, size) = yield from agree(self.seat, shares, [*limits, np.abs(step).max()])
            miss, gain = sums if is_late else (0.0, decrement)
            primal, dual = (_TO_BOUNDARY / max(limit, _TO_BOUNDARY) for limit in limits)
            # A long step along a flat edge would leave the rows that fit, and the way back magnifies rounding.
            if miss > _MISS * total:
                primal = min(primal, np.sqrt(_MISS * total / miss))
            state += primal * step
            above, below, multiplier = above + primal * rise, below + primal * fall, multiplier + dual * turn
            cost = problem.gradient(state)[0]
            residual = scale * problem.residual[rows]
            # The optimum need not be unique, and then the steps can creep on without gaining anything.
            if gap < 10 * _LEAST_GAP and (size < settings.tolerance or gain < total):
                return Minimum(cost, iteration, None)
        failure = f"Not converged after {settings.max_iterations} iterations. Check the readings' units and signs."
        return Minimum(cost, iterations, failure)


class Lav(FrameEstimator[LavSettings]):
    """It has no exact deviations and no chi-square test. A normalized residual is simply |residual| / std."""

    solver: _LavSolver
    settings_type = LavSettings
    solver_type = _LavSolver

    def step(self, frame: Frame) -> Steps[Estimate]:
        yield from self.solver.open(frame)
        estimate = yield from self.solver.solve()
        normalized = np.abs(frame.values - estimate.fitted) / np.where(frame.stds > 0, frame.stds, np.nan)
        warnings = estimate.warnings + (_PROJECTED,) * (estimate.converged and self.solver.is_projected)
        return replace(estimate, normalized_residual=normalized, least_squares=False, warnings=warnings)
