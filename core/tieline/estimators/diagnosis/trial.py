"""Solving a frame again under one hypothesis, on a solver of its own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tieline.arrays import Floats
from tieline.estimates import Estimate
from tieline.estimators.diagnosis.hypotheses import (
    Aspect,
    Change,
    Hypothesis,
    amended_branches,
    amended_frame,
    overruled,
)
from tieline.estimators.diagnosis.open_flows import open_flows
from tieline.estimators.diagnosis.sensitivity import Sensitivity
from tieline.estimators.least_squares.gain import NormalEquations, Staleness
from tieline.estimators.least_squares.rejection import Rejection
from tieline.estimators.least_squares.solver import Solver
from tieline.exchange.collectives import all_reduce
from tieline.exchange.messages import Steps, declared
from tieline.exchange.totals import Count, Max, Sum
from tieline.measurements.meters import Frame

_MOST_STEPS, _LONGEST_STEP = 8, 1.0
_SETTLED = 1e-3  # of the objective, that one more step would gain


@declared
class Misfit(NamedTuple):
    """The objective with the flows that are read on open branches, and the part of it beside a hypothesis."""

    cost: Sum
    degrees_of_freedom: Count
    near_cost: Sum
    near_readings: Count
    near_worst: Max


class Outcome(NamedTuple):
    """How well a hypothesis explains a frame."""

    change: Change
    std: Floats
    misfit: Misfit


def put_changes(solver: Solver, changes: Sequence[Change]) -> None:
    """Let a solver's next frame have these changes of its area's model. All areas must do so together."""
    solver.amend(amended_branches(solver.area.grid.branches, changes))
    solver.analysis.switches.overrule(overruled(changes))


def misfit_of(solver: Solver, estimate: Estimate, hypothesis: Hypothesis) -> Steps[Misfit]:
    """Of the estimate that a solver has just made."""
    meters, frame = solver.area.meters, estimate.frame
    rows, squares = open_flows(meters, frame, estimate.closed)
    buses = solver.area.grid.branches.ends()[hypothesis.branches]
    is_near = np.isin(meters.branch, hypothesis.branches) | ((meters.branch < 0) & np.isin(meters.bus, buses))
    is_near[list(hypothesis.meters)] = True
    near = np.flatnonzero(is_near & solver.selection.used & (frame.stds > 0))
    near_squares = np.append(
        np.square((frame.values[near] - estimate.fitted[near]) / frame.stds[near]), squares[is_near[rows]]
    )
    total = estimate.objective + float(squares.sum()), estimate.degrees_of_freedom + len(rows)
    share = Misfit(*total, float(near_squares.sum()), len(near_squares), float(near_squares.max(initial=0)))
    return (yield from all_reduce(solver.area.group, share))


class Trial:
    """Of hypotheses on one frame, from which the readings that were dropped so far are missing."""

    def __init__(self, solver: Solver, solved: Sensitivity, frame: Frame, changes: Sequence[Change]) -> None:
        main = solved.solver
        self._solver, self._solved, self._changes = solver, solved, changes
        self._frame = frame.without(main.topology.used & ~main.selection.used)
        solver.analysis.switches.restore(main.analysis.switches.readings)

    def run(self, hypothesis: Hypothesis) -> Steps[Outcome | None]:
        """None if it leads to no estimate, or to a model that nobody would believe."""
        if hypothesis.aspect == Aspect.STATUS:
            change = Change(hypothesis, (~self._solved.solver.topology.closed[hypothesis.branches]).astype(float))
            estimate = yield from self._solve(change, None)
            return (
                Outcome(change, np.zeros(0), (yield from misfit_of(self._solver, estimate, hypothesis)))
                if estimate.converged
                else None
            )
        value, sensitivity = np.zeros(hypothesis.aspect.parameters), self._solved
        measured = yield from sensitivity.measure([hypothesis], sensitivity.pull)
        for _ in range(_MOST_STEPS):
            step = measured.of(0, len(value)).value
            step *= min(1, _LONGEST_STEP / max(np.abs(step).max(), 1e-300))
            value = value + step
            if not hypothesis.aspect.is_credible(value):
                return None
            start = sensitivity.state + (yield from sensitivity.move(hypothesis, step))
            if not (estimate := (yield from self._solve(Change(hypothesis, value), start))).converged:
                return None
            sensitivity = yield from self._factored()
            measured = yield from sensitivity.measure([hypothesis], sensitivity.pull)
            if (fitted := measured.of(0, len(value))).gain < _SETTLED:
                break
        if not np.isfinite(fitted.std).all():
            return None
        return Outcome(
            Change(hypothesis, value), fitted.std, (yield from misfit_of(self._solver, estimate, hypothesis))
        )

    def _solve(self, change: Change, start: Floats | None) -> Steps[Estimate]:
        solver, changes = self._solver, [*self._changes, change]
        put_changes(solver, changes)
        solver.start_from(None)
        yield from solver.open(amended_frame(solver.area, self._frame, changes))
        solver.start_from(start)
        return (yield from solver.solve())

    def _factored(self) -> Steps[Sensitivity]:
        solver = self._solver
        assert solver.state is not None
        solver.problem.gradient(solver.state)
        weight = solver.meters.linearize(solver.state)
        yield from solver.gain.solve(
            NormalEquations(lambda matrix: solver.problem.fill(matrix, weight), 0 * solver.state)
        )
        solver.gain.renew(Staleness.USABLE)
        return Sensitivity(solver, self._solved.exposure)


def meters_alone(
    solver: Solver, main: Solver, frame: Frame, changes: Sequence[Change], rejection: Rejection
) -> Steps[Misfit | None]:
    """What is left of a frame under these changes, when nothing more is blamed but its readings.

    `rejection` has just dropped readings from `main`.
    """
    solver.analysis.switches.restore(main.analysis.switches.readings)
    put_changes(solver, changes)
    solver.start_from(None)
    yield from solver.open(amended_frame(solver.area, frame, changes))
    estimate = yield from rejection.repeated_on(solver)
    return (yield from misfit_of(solver, estimate, Hypothesis(Aspect.FLOW))) if estimate.converged else None
