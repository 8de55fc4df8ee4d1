"""Least absolute value: the state with the least sum of |residual| / std.

A primal-dual interior-point method solves it. With scaled residuals r = u - v and multipliers y in (-1, 1), the
optimum has H^T y = 0, u (1 - y) = 0 and v (1 + y) = 0. Each Newton step is a weighted least-squares solve with
the usual pattern, so it crosses areas in one sweep like any other. It stops when the duality gap is below 2e-8 per
reading, and a step is within `tolerance` or promises less than that gap.

The optimum need not be unique. Areas agree on one because they take the same steps, so rounding must not steer those.
The gain is therefore always factored in twice the precision, a late step is shortened if its linear model misses by
much more than the gap, and the stop test gives little weight to readings that are met.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pydantic import Field

from tieline.arrays import Floats
from tieline.estimates import Estimate
from tieline.estimators.least_squares.gain import Gain, Staleness
from tieline.estimators.least_squares.gauss_newton import StepCheck
from tieline.estimators.least_squares.iteration import HeadStart, Minimum
from tieline.estimators.least_squares.meter_term import MeterTerm
from tieline.estimators.least_squares.method import Method
from tieline.estimators.least_squares.problem import Problem
from tieline.estimators.least_squares.settings import IterationSettings
from tieline.estimators.wls import FrameEstimator
from tieline.exchange.collectives import all_reduce
from tieline.exchange.group import Capability
from tieline.exchange.messages import Steps, declared
from tieline.exchange.totals import AnyArea, Count, Max, Sum
from tieline.linalg.assembly import times, transposed_times
from tieline.measurements.functions import CURRENT
from tieline.measurements.meters import Frame

_CENTRING, _TO_BOUNDARY = 0.15, 0.995
# Bounds on a row's weight in the matrix, relative to least squares. They slow the steps, and leave the optimum.
_HEAVIEST, _LIGHTEST = 1e6, 1e-5
_LEAST_GAP, _NO_CURRENT = 1e-9, 1e-12
# Current phasors keep their polar form for half the iterations, or for this many. A frame usually takes under 25.
_POLAR_ITERATIONS = 40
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


@declared
class CurrentPhasors(NamedTuple):
    """Whether any area reads both halves of a current."""

    any: AnyArea


@declared
class DualityGap(NamedTuple):
    """The sum of the complementary products, and how many there are."""

    total: Sum
    products: Count


@declared
class StepLimits(NamedTuple):
    """The reciprocals of the longest steps that stay inside, and the whole step's size."""

    primal: Max
    dual: Max
    size: Max


@declared
class LateStepLimits(NamedTuple):
    """`StepLimits` near the end, with what the linear model misses of the step and what the step gains."""

    miss: Sum
    gain: Sum
    primal: Max
    dual: Max
    size: Max


def _with_curvature(meters: MeterTerm, weight: Floats, force: Floats) -> Floats:
    """The weights, with what the linear model misses where a lone ammeter pulls a small current down.

    The magnitude is a cone. It resists a turn of the current, and a negative reading cannot be chased through zero.
    """
    ports = np.flatnonzero((meters.ports.family == CURRENT) & meters.rows[:, 0] & ~meters.rows[:, 1])
    weight, pull = weight.copy(), np.zeros_like(weight)
    pull[meters.rows] = np.maximum(-force, 0)
    reading, pull = meters.reading[ports, 0], pull[ports, 0]
    magnitude = np.maximum(reading - meters.residual[ports, 0], _NO_CURRENT)
    weight[ports, 0] += (reading <= 0) * pull / magnitude
    weight[ports, 1] += pull * magnitude
    return weight


class _InteriorPoint(Method):
    begins_with_sweep = False

    def __init__(self, gain: Gain, settings: IterationSettings) -> None:
        super().__init__(gain, settings)
        self.is_projected = False  # the last `minimize` gave up the polar form of the current phasors

    def minimize(self, problem: Problem, state: Floats, *, cold: bool, head: HeadStart | None = None) -> Steps[Minimum]:
        system = self.gain.system
        if problem.has_currents:
            # Least squares brings the currents near enough for their polar form.
            weight = problem.meters.weight
            yield from super().minimize(problem, state, cold=cold)
            problem.meters.weight = weight  # it may have hardened the exact readings
            problem.meters.release()
        self.gain.renew(Staleness.OUTDATED)
        was_wide = system.is_wide
        # The weights come to span eleven digits, on top of the admittances' own range. In ordinary precision the
        # last steps are then rounding, which follows the order of elimination, and so the areas.
        system.widen()
        minimum = yield from self._polar_or_projected(problem, state)
        if not was_wide:
            system.narrow()
        if system.group.can(Capability.SCALE_FREE):
            check = yield from all_reduce(system.group, StepCheck(0.0, 0.0, strays=problem.strays(state)))
            minimum = minimum._replace(strays=check.strays)
        return minimum

    def _polar_or_projected(self, problem: Problem, state: Floats) -> Steps[Minimum]:
        meters, most, start = problem.meters, self.settings.max_iterations, state.copy()
        polar_iterations, has_phasors = max(_POLAR_ITERATIONS, most // 2), False
        if problem.has_currents and most > polar_iterations:
            whole = meters.rows[meters.ports.family == CURRENT].all(axis=1)
            has_phasors = (yield from all_reduce(self.gain.system.group, CurrentPhasors(bool(whole.any())))).any
        minimum = yield from self._interior_point(problem, state, polar_iterations if has_phasors else most)
        self.is_projected = has_phasors and minimum.failure is not None
        if self.is_projected:
            # A wrong reading of a small current draws the estimate to zero, where any angle fits and there is no
            # optimum. Along and across the readings, the phasors are linear in the voltages. Lone ammeters stay
            # as they are, because `coarse` changes only the residuals here: the weights are not taken from it.
            state[:] = start
            again = yield from self._interior_point(problem, state, most - minimum.iterations, coarse=True)
            minimum = Minimum(problem.gradient(state)[0], minimum.iterations + again.iterations, again.failure)
        return minimum

    def _interior_point(
        self, problem: Problem, state: Floats, iterations: int, *, coarse: bool = False
    ) -> Steps[Minimum]:
        meters, settings, system = problem.meters, self.settings, self.gain.system
        rows, groups = meters.rows, meters.ports.groups
        scale, spread = np.sqrt(meters.weight[rows]), np.zeros_like(meters.weight)
        problem.gradient(state, coarse=coarse)
        residual = scale * meters.residual[rows]
        above, below, multiplier = np.maximum(residual, 0) + 1, np.maximum(-residual, 0) + 1, np.zeros(len(scale))
        damping, last_change = np.full(len(scale), _LIGHTEST), np.zeros(len(scale))
        least_pivot = min(system.matrix.smallest_pivot, 1e-16)
        for iteration in range(1, iterations + 1):
            products = above @ (1 - multiplier) + below @ (1 + multiplier)
            total, count = yield from all_reduce(system.group, DualityGap(float(products), 2 * len(scale)))
            gap = total / max(count, 1)
            target = max(_CENTRING * gap, _LEAST_GAP)
            weight = 1 / (above / (1 - multiplier) + below / (1 + multiplier) + 1 / _HEAVIEST)
            unmet = residual - target / (1 - multiplier) + target / (1 + multiplier)
            meters.linearize(state, coarse=coarse)
            spread[rows] = scale**2 * (weight + damping)
            problem.fill(system.matrix, _with_curvature(meters, spread, scale * multiplier))
            spread[rows] = scale * (multiplier + weight * unmet)
            vector = transposed_times(*groups, meters.jacobian, spread, len(state))
            step, decrement, *_ = yield from system.solve(vector, factor=True, smallest_pivot=least_pivot)
            moves = times(*groups, meters.jacobian, step)
            spread[rows] = scale**2 * np.minimum(weight + damping, _HEAVIEST_GAIN)
            change = scale * moves[rows]
            gain = float(np.vdot(_with_curvature(meters, spread, scale * multiplier), moves**2))
            turn = weight * (unmet - change)
            damping, last_change = _adapted(damping, change, last_change), change
            rise, fall = (
                (target + above * turn) / (1 - multiplier) - above,
                (target - below * turn) / (1 + multiplier) - below,
            )
            own = StepLimits(
                _overshoot((above, rise), (below, fall)),
                _overshoot((1 - multiplier, -turn), (1 + multiplier, turn)),
                float(np.abs(step).max()),
            )
            if gap < _LATE_GAP:
                problem.gradient(state + step, coarse=coarse)
                miss = float(np.abs(scale * meters.residual[rows] - (residual - change)).sum())
                miss, gain, *limits, size = yield from all_reduce(system.group, LateStepLimits(miss, gain, *own))
            else:
                miss, gain, *limits, size = 0.0, decrement, *(yield from all_reduce(system.group, own))
            primal, dual = (_TO_BOUNDARY / max(limit, _TO_BOUNDARY) for limit in limits)
            # A long step along a flat edge would leave the rows that fit, and the way back magnifies rounding.
            if miss > _MISS * total:
                primal = min(primal, np.sqrt(_MISS * total / miss))
            state += primal * step
            above, below, multiplier = above + primal * rise, below + primal * fall, multiplier + dual * turn
            cost = problem.gradient(state, coarse=coarse)[0]
            residual = scale * meters.residual[rows]
            # The optimum need not be unique, and then the steps can creep on without gaining anything.
            if gap < 10 * _LEAST_GAP and (size < settings.tolerance or gain < total):
                return Minimum(cost, iteration, None)
        failure = f"Not converged after {settings.max_iterations} iterations. Check the readings' units and signs."
        return Minimum(cost, iterations, failure)


class Lav(FrameEstimator[LavSettings]):
    """It has no exact deviations and no chi-square test. A normalized residual is simply |residual| / std."""

    settings_type = LavSettings
    method = _InteriorPoint

    def step(self, frame: Frame) -> Steps[Estimate]:
        yield from self.solver.open(frame)
        estimate = yield from self.solver.solve()
        normalized = np.abs(frame.values - estimate.fitted) / np.where(frame.stds > 0, frame.stds, np.nan)
        assert isinstance(self.solver.method, _InteriorPoint)
        warnings = estimate.warnings + (_PROJECTED,) * (estimate.converged and self.solver.method.is_projected)
        return replace(estimate, normalized_residual=normalized, least_squares=False, warnings=warnings)
