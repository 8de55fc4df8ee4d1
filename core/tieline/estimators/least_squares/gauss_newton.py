"""Gauss-Newton with step control, in which all areas take the same decisions.

Each iteration is one sweep. The cost and the size of the previous step ride on it, so the iterates are those of
a central estimator. The gain is refactored only while that pays; the gradient is always exact, so the optimum
is the same.
"""

from typing import NamedTuple

from tieline.arrays import Floats
from tieline.compiled import lean_kernel
from tieline.estimates import Fit
from tieline.estimators.least_squares.acceleration import Mixer
from tieline.estimators.least_squares.gain import Gain, NormalEquations, Staleness
from tieline.estimators.least_squares.iteration import Iteration, Minimum
from tieline.estimators.least_squares.problem import Problem
from tieline.estimators.least_squares.progress import HUGE_COST, Progress
from tieline.estimators.least_squares.settings import IterationSettings
from tieline.estimators.least_squares.watchdog import Watchdog
from tieline.exchange.collectives import all_reduce
from tieline.exchange.group import Capability
from tieline.exchange.messages import Steps, declared, quickly
from tieline.exchange.totals import AnyArea, Count, Max, Sum, Sums
from tieline.exchange.tree_system import Solution
from tieline.linalg.cholesky import BlockCholesky

_FAR = 0.5
_STALLED = 1e-4  # with smaller steps an iteration is at its optimum, in all but the last digits
_FILTER_MARGIN = 4
MET = 1e-10  # an exact reading's residual


@declared
class StepTotals(NamedTuple):
    """What rides on each step's sweep."""

    cost: Sum
    products: Sums
    moved: Max
    has_constraints: AnyArea
    degrees_of_freedom: Count = 0
    strays: AnyArea = False


@declared
class StepCheck(NamedTuple):
    """Whether the step just taken was the last."""

    moved: Max
    violation: Max
    objective: Sum = 0.0
    degrees_of_freedom: Count = 0
    strays: AnyArea = False

    def minimum(self, cost: float, iterations: int) -> Minimum:
        """The outcome if it was."""
        fit = quickly(Fit, (self.objective, self.degrees_of_freedom))
        return quickly(Minimum, (cost, iterations, None, False, fit, self.strays))


@lean_kernel
def _take(step: Floats, state: Floats) -> float:
    """Move the state, and return the largest change."""
    size = 0.0
    for bus in range(len(state)):
        state[bus, 0] += step[bus, 0]
        state[bus, 1] += step[bus, 1]
        size = max(size, max(abs(step[bus, 0]), abs(step[bus, 1])))
    return size


class GaussNewton(Iteration):
    """The iteration from `state`. If the gain's factor is usable, that is tried first.

    A `warm` start that turns out to be far off is given up, as it may lead to the wrong minimum.
    """

    def __init__(
        self, problem: Problem, gain: Gain, state: Floats, settings: IterationSettings, *, warm: bool, coarse: bool
    ) -> None:
        meters, group = problem.meters, gain.system.group
        self._problem = problem
        self._system = gain.system
        self._is_alone = group.alone
        self._state = state
        self._settings = settings
        # What a filter's iteration leaves undone is carried into all later frames, so it goes a little further.
        tolerance = settings.tolerance / (_FILTER_MARGIN if problem.terms else 1)
        self._tolerance = max(tolerance, meters.step_noise)
        self._freedom = problem.degrees_of_freedom
        self._is_stiff = meters.is_stiff
        self._has_constraints = meters.constraints.exist
        self._warm = warm
        self._coarse = coarse
        self._progress = Progress(is_sensitive=problem.has_currents or meters.is_uneven)
        self._mixer = Mixer()
        self._is_guarded = group.can(Capability.SCALE_FREE)
        self._watchdog = Watchdog(is_on=self._is_guarded)
        self._was_misled = False  # by a stale gain, so that each step gets a fresh one
        self._is_fresh = False
        self._count = 0
        self._wants_gain = gain.staleness == Staleness.OUTDATED
        self._is_narrow = False  # the cost is a narrow valley, along which a stale gain is no guide
        self._is_plain = False  # the cost is one function from step to step, with a gradient good to the last digits
        self._step = state
        self._size = 0.0
        self._cost, self._gradient = problem.gradient(state, coarse=coarse)

    def assemble(self) -> NormalEquations:
        self._is_narrow = not self._coarse and (self._is_stiff or self._system.is_wide)
        factor = self._is_fresh = self._wants_gain or self._is_narrow or self._was_misled
        if factor:
            self._mixer.forget()
        if self._is_stiff and not self._coarse:
            self._system.widen()
        products = self._mixer.products(self._gradient)
        strays = self._is_plain and self._size < self._tolerance and self._problem.strays(self._state)
        totals = quickly(StepTotals, (self._cost, products, self._size, self._has_constraints, self._freedom, strays))
        return NormalEquations(self._fill if factor else None, self._gradient, totals)

    def step(self, solution: Solution) -> Steps[Minimum | None]:
        totals: StepTotals = solution.totals
        progress, cost, moved = self._progress, totals.cost, totals.moved
        self._count += 1
        if self._is_plain and moved < self._tolerance and cost < HUGE_COST:
            fit = Fit(cost, totals.degrees_of_freedom)
            return Minimum(self._cost, self._count - 1, group_fit=fit, strays=totals.strays)
        if self._warm and moved > _FAR:
            return Minimum(self._cost, self._count, "The last state is too far away.")
        has_risen = progress.has_risen(cost, moved, is_narrow=self._is_narrow, is_mixing=bool(totals.products))
        may_go_on = has_risen and self._watchdog.may_tolerate(cost, moved)
        if self._is_fresh:
            progress.expect(cost - solution.decrement)
        elif self._is_guarded:
            self._was_misled = progress.is_misleading(cost, solution.decrement)
            if self._was_misled or may_go_on:
                # The same state again, with a fresh gain.
                self._wants_gain = True
                self._count -= 1
                return None
        if may_go_on and self._watchdog.tolerates(cost, solution.decrement, progress.best):
            self._watchdog.watch(self._state, self._step, self._size, moved, cost)
            self._was_misled, has_risen = True, False
        elif self._watchdog.first_rise and not has_risen:
            self._watchdog.stand_down(was_wrong=False)
        if has_risen:
            self._shorten(moved)
        elif self._advance(solution) and (minimum := (yield from self._confirm(solution))):
            return minimum
        return (yield from self._last_word()) if self._count == self._settings.max_iterations else None

    def _fill(self, matrix: BlockCholesky) -> None:
        self._problem.fill(matrix, self._problem.meters.step_weights(self._state, coarse=self._coarse))

    def _evaluate(self) -> None:
        self._cost, self._gradient = self._problem.gradient(self._state, coarse=self._coarse)

    def _shorten(self, moved: float) -> None:
        """Take back most of the step at which the cost rose, and all that came after it."""
        if self._watchdog.first_rise:
            self._state[:], self._step, self._size, moved = self._watchdog.first_rise
            self._watchdog.stand_down(was_wrong=True)
        kept = min(0.5, 1 / moved)
        self._state -= (1 - kept) * self._step
        self._step = kept * self._step
        self._size *= kept
        self._wants_gain = True
        self._is_plain = False
        self._evaluate()

    def _advance(self, solution: Solution) -> bool:
        """Take the solution's step, and say whether it is likely to be the last."""
        totals: StepTotals = solution.totals
        progress, mixer = self._progress, self._mixer
        best = progress.best if self._watchdog.first_rise else totals.cost
        progress.note(best, totals.moved, solution.decrement, is_first=self._count == 1, factored=self._wants_gain)
        if self._was_misled and progress.is_slow() and not self._watchdog.first_rise:
            self._was_misled = False  # fresh gains are no cure, and mixing needs an old one
        is_delicate = totals.has_constraints or self._is_narrow
        self._is_plain = not (is_delicate or self._coarse)
        if self._is_plain and not self._was_misled and progress.should_mix():
            self._step = mixer.mixed(solution.values, solution.decrement, totals.products)
        else:
            self._step = mixer.unmixed(solution.values)
        self._size = _take(self._step, self._state)
        is_promising = self._plan_next(totals)
        # The last step needs no evaluation: so short a one lowers the cost by just what the linear model says.
        if is_delicate or not is_promising:
            self._evaluate()
        return is_promising

    def _confirm(self, solution: Solution) -> Steps[Minimum | None]:
        """Ask all areas whether the step just taken was the last."""
        totals: StepTotals = solution.totals
        is_evaluated = totals.has_constraints or self._is_narrow
        share = 1 if is_evaluated or not totals.cost else max(1 - solution.decrement / totals.cost, 0)
        cost = self._cost * share
        check = self._own_check(cost)
        if not self._is_alone:
            check = yield from all_reduce(self._system.group, check)
        if check.moved < self._tolerance and check.violation < MET and totals.cost < HUGE_COST:
            return check.minimum(cost, self._count)
        if not is_evaluated:
            self._evaluate()
        return None

    def _plan_next(self, totals: StepTotals) -> bool:
        """Decide on the next step's gain, model and multipliers, and say whether this step may be the last."""
        progress = self._progress
        if self._is_plain and self._is_alone:
            is_promising = self._size < self._tolerance
        else:
            is_promising = progress.is_promising(self._tolerance, can_wait=self._is_plain)
        # Beside the weight of an exact reading, even a slightly stale gain points the wrong way.
        is_due = totals.has_constraints and (self._count == 1 or totals.moved > _STALLED)
        self._wants_gain = is_due or progress.needs_gain(may_mix=self._is_plain, was_mixed=bool(totals.products))
        if self._coarse:
            if progress.is_near():
                self._coarse = False
                self._wants_gain = True
                progress.begin_again()
            return False
        if totals.has_constraints and progress.is_near():
            self._problem.meters.tighten(self._step)
            progress.forget_cost()
            if self._is_guarded and progress.are_multipliers_creeping():
                self._problem.meters.harden()
                self._is_stiff = True
        return is_promising

    def _own_check(self, cost: float) -> StepCheck:
        problem = self._problem
        violation = problem.violation() if self._has_constraints else 0.0
        strays = problem.strays(self._state)
        return quickly(StepCheck, (self._size, violation, problem.objective(cost), self._freedom, strays))

    def _last_word(self) -> Steps[Minimum]:
        """The outcome when all iterations are spent."""
        tolerance = max(self._settings.tolerance, self._tolerance)
        check = yield from all_reduce(self._system.group, self._own_check(self._cost))
        if self._is_plain and self._progress.best < HUGE_COST and check.moved < tolerance:
            return check.minimum(self._cost, self._count)
        if check.moved < 1e3 * tolerance and check.violation > MET:
            meters = self._problem.meters
            missed = check.violation * meters.precision.scale_on(meters.ports)
            cause = (
                f"the exact readings (std 0) are still {missed:.1e} pu from being met. They may contradict each other"
            )
        else:
            cause = (
                f"the last step was still {check.moved:.1e} pu. "
                "Check the readings' units and signs and the switch states, or raise max_iterations"
            )
        failure = f"Not converged after {self._count} iterations: {cause}."
        return Minimum(self._cost, self._count, failure, stalled=0 < check.moved < _STALLED)
