"""Gauss-Newton with step control, in which all areas take the same decisions.

Each iteration is one sweep. The cost and the size of the previous step ride on it, so the iterates are those of
a central estimator. The gain is refactored only while that pays; the gradient is always exact, so the optimum
is the same.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from tieline.arrays import Floats
from tieline.compiled import kernel
from tieline.estimators.least_squares.acceleration import DEPTH, Mixer
from tieline.estimators.least_squares.problem import Problem
from tieline.estimators.least_squares.settings import IterationSettings
from tieline.exchange.messages import Steps
from tieline.exchange.sweep import Totals, agree
from tieline.exchange.tree_system import Solution, TreeSystem

_FAR = 0.5
_LARGE_STEP = 0.03  # the gain changes too much over such a step to be used again
_SLOW = 0.1  # steps that shrink by less than this call for a fresh gain
_WORTH_MIXING, _SLOW_MIXED, _NEW_GAIN = 0.04, 0.5, 0.3
_SAME_GAIN = 1e-3
_NEAR = 1e-2  # after a smaller step, currents and multipliers are handled exactly
_STALLED = 1e-4  # with smaller steps an iteration is at its optimum, in all but the last digits
_NOISE_STEP = 1e-9  # the cost cannot tell whether a smaller step went up or down
_CONSTRAINT = 1e-10


class Minimum(NamedTuple):
    """How an iteration ended. The state is changed in place."""

    cost: float  # this area's share
    iterations: int
    failure: str | None
    stalled: bool = False  # it failed, but near enough for the residuals to show the worst reading


@kernel
def _take(step: Floats, state: Floats) -> float:
    """Move the state, and return the largest change."""
    size = 0.0
    for bus in range(len(state)):
        state[bus, 0] += step[bus, 0]
        state[bus, 1] += step[bus, 1]
        size = max(size, max(abs(step[bus, 0]), abs(step[bus, 1])))
    return size


def factored_solve(
    system: TreeSystem, fill: Callable[[], None], vector: Floats, totals: Totals, *, invert: bool = False
) -> Steps[Solution]:
    """Fill the system and solve it, in twice the precision if a pivot is lost to rounding."""
    fill()
    at_once = invert and system.seat.is_current
    solution = yield from system.solve(vector, factor=True, totals=totals, invert=at_once)
    if solution.left_out and not system.is_wide:
        system.widen()
        return (yield from factored_solve(system, fill, vector, totals, invert=invert))
    if invert and not at_once:
        yield from system.invert()
    return solution


def minimize(
    problem: Problem, state: Floats, settings: IterationSettings, *, factor: bool, warm: bool
) -> Steps[Minimum]:
    """Iterate from `state`. Without `factor`, the system's present factor is tried first.

    A `warm` start that turns out to be far off is given up, as it may lead to the wrong minimum.
    """
    system, seat, tolerance = problem.system, problem.system.seat, settings.tolerance
    step, size, mixer, is_current = state, 0.0, Mixer(), seat.is_current
    best = decrement = earlier = travelled = math.inf
    may_be_done = False
    cost, gradient = problem.gradient(state)
    for iteration in range(1, settings.max_iterations + 1):
        if problem.is_stiff and not problem.coarse:
            system.widen()
        # A stale gain is no guide along a narrow valley, and there the cost rises on the way to the optimum.
        is_narrow = system.is_wide and not problem.coarse
        if factor or is_narrow:
            mixer.forget()
        totals = Totals.of([cost, *mixer.products(gradient)] if mixer else [cost], [size, problem.has_multipliers])
        if factor or is_narrow:
            solution = yield from factored_solve(system, partial(problem.assemble, state), gradient, totals)
        else:
            solution = yield from system.solve(gradient, factor=False, totals=totals)
        (total, *products), (moved, multipliers) = solution.totals.sums.tolist(), solution.totals.maxima.tolist()
        if may_be_done and moved < tolerance and total < 1e199:
            return Minimum(cost, iteration - 1, None)
        if warm and moved > _FAR:
            return Minimum(cost, iteration, "The last state is too far away.")
        if total > min(best * (1 + 1e-12), 1e199) and moved > (_NEAR if is_narrow else _NOISE_STEP):
            kept = min(0.5, 1 / moved)
            state -= (1 - kept) * step
            step, size, factor, decrement, may_be_done = kept * step, kept * size, True, math.inf, False
            cost, gradient = problem.gradient(state)
            continue
        shrink = math.sqrt(solution.decrement / decrement) if decrement else 1.0
        # The cost is then one function from step to step, whose gradient can be trusted to the last digits.
        is_plain = may_be_done = is_current and not (multipliers or is_narrow or problem.coarse)
        step = solution.values
        if is_plain and (mixer or shrink > _WORTH_MIXING) and moved < _NEW_GAIN:
            step = mixer.mixed(step, solution.decrement, products or [0.0] * DEPTH)
        else:
            mixer.forget()
        size = _take(step, state)
        near = (iteration > 1 and moved < _NEAR) or solution.decrement < 1e-6
        expected = moved * min(shrink, 1) if decrement < math.inf else math.inf
        promising = solution.decrement < 1e-6 or expected < 3 * tolerance
        if is_plain:
            promising = seat.alone or expected < 2 * tolerance or (iteration == 1 and promising)
        travelled = 0.0 if factor else travelled + moved
        # Where the state has hardly moved, a fresh gain would be no quicker. A small current's changes all the same.
        is_stale = travelled > _SAME_GAIN or problem.view.has_currents or shrink > 0.9
        if is_plain and not problem.view.has_currents:
            is_slow = shrink > (_SLOW_MIXED if products else 1)
            factor = moved > (_NEW_GAIN if factor else _NEW_GAIN / 3) or (is_stale and is_slow)
        else:
            factor = moved > _LARGE_STEP or (is_stale and (shrink > _SLOW or moved > earlier * 3 * _SLOW > 0))
        # Beside the weight of an exact reading, even a slightly stale gain points the wrong way.
        factor = factor or (multipliers > 0 and (iteration == 1 or moved > _STALLED))
        best, decrement, earlier = total, solution.decrement, moved
        if problem.coarse and near:
            problem.coarse, promising, factor, best, decrement = False, False, True, math.inf, math.inf
        elif multipliers and near:
            problem.tighten(step)
            best = math.inf
        if multipliers or is_narrow:
            cost, gradient = problem.gradient(state)
        if promising and not problem.coarse:
            largest, violation = size, problem.violation()
            if not seat.alone:
                largest, violation = (yield from agree(seat, maxima=[largest, violation])).maxima.tolist()
            if largest < tolerance and violation < _CONSTRAINT and total < 1e199:
                # So short a step lowers the cost by just what the linear model says, which saves an evaluation.
                share = 1 if multipliers or is_narrow or not total else max(1 - solution.decrement / total, 0)
                return Minimum(cost * share, iteration, None)
        if not (multipliers or is_narrow):
            cost, gradient = problem.gradient(state)
    largest, violation = (yield from agree(seat, maxima=[size, problem.violation()])).maxima
    if may_be_done and largest < tolerance and best < 1e199:
        return Minimum(cost, settings.max_iterations, None)
    if largest < 1e3 * tolerance and violation > _CONSTRAINT:
        cause = (
            f"the exact readings (std 0) are still {violation:.1e} pu from being met. They may contradict each other"
        )
    else:
        cause = (
            f"the last step was still {largest:.1e} pu. "
            "Check the readings' units and signs and the switch states, or raise max_iterations"
        )
    failure = f"Not converged after {settings.max_iterations} iterations: {cause}."
    return Minimum(cost, settings.max_iterations, failure, stalled=bool(0 < largest < _STALLED))
