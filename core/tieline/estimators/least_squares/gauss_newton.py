"""Gauss-Newton with step control, in which all areas take the same decisions.

Each iteration is one sweep. The cost and the size of the previous step ride on it, so the iterates are those of
a central estimator. The gain is refactored only while that pays; the gradient is always exact, so the optimum
is the same.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from tieline.arrays import Floats
from tieline.compiled import kernel
from tieline.estimators.least_squares.acceleration import Mixer
from tieline.estimators.least_squares.problem import Problem
from tieline.estimators.least_squares.progress import HUGE_COST, Progress
from tieline.estimators.least_squares.settings import IterationSettings
from tieline.exchange.messages import Steps
from tieline.exchange.sweep import Tally, tallied
from tieline.exchange.tree_system import Solution, TreeSystem

_FAR = 0.5
_STALLED = 1e-4  # with smaller steps an iteration is at its optimum, in all but the last digits
_FILTER_MARGIN = 4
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
    system: TreeSystem, fill: Callable[[], None], vector: Floats, tally: Tally, *, invert: bool = False
) -> Steps[Solution]:
    """Fill the system and solve it, in twice the precision if a pivot is lost to rounding."""
    fill()
    at_once = invert and system.seat.is_revised
    solution = yield from system.solve(vector, factor=True, tally=tally, invert=at_once)
    if solution.left_out and not system.is_wide:
        system.widen()
        return (yield from factored_solve(system, fill, vector, tally, invert=invert))
    if invert and not at_once:
        yield from system.invert()
    return solution


def minimize(
    problem: Problem, state: Floats, settings: IterationSettings, *, factor: bool, warm: bool
) -> Steps[Minimum]:
    """Iterate from `state`. Without `factor`, the system's present factor is tried first.

    A `warm` start that turns out to be far off is given up, as it may lead to the wrong minimum.
    """
    system, seat = problem.system, problem.system.seat
    # What a filter's iteration leaves undone is carried into all later frames, so it goes a little further.
    tolerance = settings.tolerance / (_FILTER_MARGIN if problem.prior is not None and seat.is_revised else 1)
    progress, mixer = Progress(has_currents=problem.view.has_currents), Mixer()
    step, size, is_plain = state, 0.0, False
    cost, gradient = problem.gradient(state)
    for iteration in range(1, settings.max_iterations + 1):
        # A stale gain is no guide along a narrow valley.
        is_narrow = not problem.coarse and (problem.is_stiff or system.is_wide)
        solution = yield from _sweep(problem, state, gradient, mixer, cost, size, factor=factor or is_narrow)
        (total, *products), (moved, multipliers) = solution.tally
        if is_plain and moved < tolerance and total < HUGE_COST:
            return Minimum(cost, iteration - 1, None)
        if warm and moved > _FAR:
            return Minimum(cost, iteration, "The last state is too far away.")
        if progress.has_risen(total, moved, is_narrow=is_narrow, is_mixing=bool(products)):
            kept = min(0.5, 1 / moved)
            state -= (1 - kept) * step
            step, size, factor, is_plain = kept * step, kept * size, True, False
            cost, gradient = problem.gradient(state)
            continue
        progress.note(total, moved, solution.decrement, is_first=iteration == 1, factored=factor)
        is_delicate = bool(multipliers) or is_narrow
        # The cost is then one function from step to step, whose gradient is good to the last digits.
        is_plain = seat.is_revised and not (is_delicate or problem.coarse)
        mixes = is_plain and progress.should_mix()
        step = mixer.mixed(solution.values, solution.decrement, products) if mixes else mixer.unmixed(solution.values)
        size = _take(step, state)
        promising = size < tolerance if is_plain and seat.alone else progress.is_promising(tolerance, can_wait=is_plain)
        # Beside the weight of an exact reading, even a slightly stale gain points the wrong way.
        factor = multipliers > 0 and (iteration == 1 or moved > _STALLED)
        factor = factor or progress.needs_gain(may_mix=is_plain, was_mixed=bool(products))
        if problem.coarse and progress.is_near():
            problem.coarse, promising, factor = False, False, True
            progress.best = progress.decrement = math.inf
        elif multipliers and progress.is_near():
            problem.tighten(step)
            progress.best = math.inf
        if is_delicate:
            cost, gradient = problem.gradient(state)
        if promising and not problem.coarse:
            largest, violation = (yield from tallied(seat, Tally([], [size, problem.violation()]))).maxima
            if largest < tolerance and violation < _CONSTRAINT and total < HUGE_COST:
                # So short a step lowers the cost by just what the linear model says, which saves an evaluation.
                share = 1 if is_delicate or not total else max(1 - solution.decrement / total, 0)
                return Minimum(cost * share, iteration, None)
        if not is_delicate:
            cost, gradient = problem.gradient(state)
    return (yield from _last_word(problem, settings, cost, size, may_be_done=is_plain and progress.best < HUGE_COST))


def _sweep(
    problem: Problem, state: Floats, gradient: Floats, mixer: Mixer, cost: float, size: float, *, factor: bool
) -> Steps[Solution]:
    """One step's solve, with the cost, the mixer's products and the last step's size riding on it."""
    if not factor:
        tally = Tally([cost, *mixer.products(gradient)], [size, problem.has_multipliers])
        return problem.system.solve(gradient, factor=False, tally=tally)
    mixer.forget()
    if problem.is_stiff and not problem.coarse:
        problem.system.widen()
    tally = Tally([cost], [size, problem.has_multipliers])
    return factored_solve(problem.system, partial(problem.assemble, state), gradient, tally)


def _last_word(
    problem: Problem, settings: IterationSettings, cost: float, size: float, *, may_be_done: bool
) -> Steps[Minimum]:
    """The outcome when all iterations are spent."""
    largest, violation = (yield from tallied(problem.system.seat, Tally([], [size, problem.violation()]))).maxima
    if may_be_done and largest < settings.tolerance:
        return Minimum(cost, settings.max_iterations, None)
    if largest < 1e3 * settings.tolerance and violation > _CONSTRAINT:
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
