"""The loop that solves a frame and drops its gross errors, with an examination of the model beside it."""

from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from tieline.analysis.bad_data import Suspect, worst_meter
from tieline.arrays import Bools, Floats
from tieline.estimates import Estimate
from tieline.estimators.least_squares import batches, clusters
from tieline.estimators.least_squares.drops import Dropped, is_any_taken_back, unchecked_warnings
from tieline.estimators.least_squares.forecast import Forecast
from tieline.estimators.least_squares.iteration import HeadStart
from tieline.estimators.least_squares.residual_test import ResidualTest, scores_of
from tieline.estimators.least_squares.solver import Solver
from tieline.estimators.least_squares.wild_readings import WILD, without_wild
from tieline.exchange.group import Capability
from tieline.exchange.messages import Steps

_FITS = 3.0  # deviations
_MANY = 8  # so many errors that are far apart are dropped in bulk
_SEVERAL = 4
_UNMOVED = 0.02  # of its score: a reading that the last drops change by less is dropped without a solve in between
_UNEXAMINED = (
    "So many readings were bad that they were dropped together. "
    "A fault of the model that spoils only one reading is then blamed on that reading."
)
_NOTHING = Dropped()


class Situation(NamedTuple):
    """Where the dropping stands."""

    estimate: Estimate  # the solver's latest, assessed
    scores: Floats  # the normalized residuals, as they would be after the drops since then
    suspect: Suspect | None
    turn: int
    errors: int  # about how many the frame has


class Examination(Protocol):
    """The search for another cause than the readings."""

    def corrects(self, situation: Situation) -> Steps[bool]:
        """Before a suspect is dropped, and once none is left: whether the frame is now open under another model."""

    def clears(self, situation: Situation, pull: Floats) -> Steps[bool]:
        """Whether the suspect of a forecast, in which W r is `pull`, is to blame without a closer look."""

    def prepare(self, estimate: Estimate) -> Steps[None]:
        """Many readings are about to be dropped from this estimate."""

    def suspected_buses(self, situation: Situation, readings: int) -> Steps[Bools]:
        """Where this area sees that a fault may be behind some of so many readings, which are all that do not fit."""


class Rejection:
    """Drops readings from the solver's open frame."""

    def __init__(self, solver: Solver, threshold: float | None, examination: Examination | None = None) -> None:
        self._solver = solver
        self._test = ResidualTest(solver, threshold)
        self._examination = examination
        self._dropped = _NOTHING
        self._bulk = _NOTHING  # those of them that went together, and outlast a correction of the model
        self._is_review_due = False  # the readings were dropped under another model
        self._peaks: batches.Suspects | None = None  # counted at the first suspect
        self._may_batch = False
        self._is_rough = False  # beside a wild reading, good ones may be dropped too
        self._has_reviewed = False

    @property
    def has_dropped(self) -> bool:
        """Whether any area has dropped a reading."""
        return self._dropped.turns > 0

    @property
    def errors(self) -> int:
        """About how many gross errors the frame has. Lower peaks beside a few high ones may be only their echoes."""
        if not self._peaks:
            return 0
        return self._peaks.readings if self._peaks.high >= _SEVERAL or self._bulk.turns else self._peaks.high

    def clean(self, head: HeadStart | None = None) -> Steps[Estimate]:
        """Solve, and drop the worst reading until none is above the threshold."""
        solver = self._solver
        first = estimate = yield from solver.solve(head)
        while True:
            # A huge error can keep the iteration from its last digits, which finding that error does not need.
            if estimate.converged or solver.stalled:
                assessed = estimate
                if estimate.normalized_residual is None:
                    assessed = yield from solver.assess(estimate.amended(converged=True))
                if not (following := (yield from self._advance(assessed))):
                    break
                estimate = following
            elif dropped := (yield from without_wild(solver, self._test.threshold, self._dropped)):
                self._dropped, self._is_rough = dropped, True
                estimate = yield from solver.solve()
            else:
                break
        if not estimate.converged:
            return replace(first, converged=False, warnings=(f"{estimate.warnings[0]} No reading was dropped.",))
        if not self.has_dropped:
            return assessed
        warnings = yield from unchecked_warnings(solver)
        if self._bulk.turns and self._examination:
            warnings += (_UNEXAMINED,)
        return self.marked(assessed.amended(warnings=assessed.warnings + warnings))

    def resumed(self) -> Steps[Estimate]:
        """`clean` with the same readings dropped, after the frame was opened again with a slightly different value."""
        self._use(self._dropped)
        self._is_review_due = True
        return (yield from self.clean())

    def repeated_on(self, solver: Solver) -> Steps[Estimate]:
        """`clean` without an examination, for a solver that has the same readings under another model."""
        other = Rejection(solver, self._test.threshold)
        yield from other._begin_with(self._bulk, self._peaks)
        return (yield from other.clean())

    def suspect(self, estimate: Estimate) -> Steps[Suspect | None]:
        """The worst reading above the threshold that is neither critical nor exact."""
        scores = scores_of(estimate)
        return (yield from self._test.suspect(scores, (yield from self._test.worst(scores))))

    def drop(self, suspect: Suspect) -> None:
        """Leave a reading out."""
        self._use(self._dropped.followed_by(suspect.meters))

    def undo(self) -> None:
        """Take the last dropped reading back."""
        self._use(self._dropped.before_last())

    def marked(self, estimate: Estimate) -> Estimate:
        """The solver's latest estimate, with the dropped readings labelled and what they should have read."""
        return self._dropped.marked(self._solver, estimate)

    def _advance(self, estimate: Estimate) -> Steps[Estimate | None]:
        """Take one step from an assessed estimate, and return the next. None if nothing is left to do."""
        solver, scores = self._solver, scores_of(estimate)
        if self._is_review_due and (yield from self._review_inherited(estimate)):
            return (yield from solver.solve())
        worst = yield from self._test.worst(scores)
        if worst and not self._peaks and solver.area.group.can(Capability.BULK_REJECTION):
            self._peaks = yield from batches.peaks(self._test, scores, worst)
            self._may_batch = self._peaks.readings >= _MANY and Forecast.is_possible(solver)
        # One fault of the model can spoil readings far and wide, but it leaves few peaks of a like height.
        if worst and self._may_batch and self._peaks and self._peaks.high >= _MANY:
            return (yield from self._drop_many(estimate, worst))
        suspect = yield from self._test.suspect(scores, worst)
        if self._examination and (yield from self._examination.corrects(self._situation(estimate, suspect))):
            yield from self._begin_with(self._bulk, self._peaks)
        elif suspect and self._may_batch:
            return (yield from self._drop_many(estimate, suspect))
        elif suspect:
            yield from self._drop_run(estimate, scores, suspect)
        elif not (yield from self._review_rough(estimate)):
            return None
        return (yield from solver.solve())

    def _situation(self, estimate: Estimate, suspect: Suspect | None) -> Situation:
        assert estimate.normalized_residual is not None
        return Situation(estimate, estimate.normalized_residual, suspect, self._dropped.turns, self.errors)

    def _use(self, dropped: Dropped) -> None:
        self._dropped = dropped
        self._solver.use(dropped.left(self._solver))

    def _can_spare(self, dropped: Dropped) -> Steps[bool]:
        return self._solver.analysis.suffices(self._solver.topology, dropped.left(self._solver))

    def _begin_with(self, bulk: Dropped, peaks: batches.Suspects | None) -> Steps[None]:
        """The frame has been opened under another model, so all readings count again but those that went together."""
        self._dropped, self._bulk, self._peaks = _NOTHING, _NOTHING, None
        self._may_batch = self._is_rough = False
        bulk = bulk.only(self._solver.topology.used[bulk.meters])
        if bulk.turns and (yield from self._can_spare(bulk)):
            self._bulk, self._peaks, self._is_review_due = bulk, peaks, True
            self._use(bulk)

    def _drop_run(self, estimate: Estimate, scores: Floats, suspect: Suspect) -> Steps[None]:
        """Drop a suspect, and the next ones for as long as the drops before them make no difference."""
        solver = self._solver
        self._is_rough |= suspect.score > WILD
        first = self._dropped = self._dropped.followed_by(suspect.meters)
        has_more = self._peaks is not None and self._peaks.readings > 1
        if has_more and Forecast.is_possible(solver) and not solver.meters.pairs_readings:
            forecast = Forecast(solver, scores)
            yield from forecast.drop(suspect.meters)
            while following := (yield from self._foreseen(estimate, forecast)):
                self._dropped = self._dropped.followed_by(following.meters)
                yield from forecast.drop(following.meters)
        is_sound = self._dropped is first or (yield from self._can_spare(self._dropped))
        self._use(self._dropped if is_sound else first)

    def _foreseen(self, estimate: Estimate, forecast: Forecast) -> Steps[Suspect | None]:
        """The next suspect, if it needs no solve."""
        suspect = yield from self._test.worst(forecast.scores)
        if not suspect or suspect.score < (1 + _UNMOVED) * self._test.limit(suspect.tested):
            return None
        if not (yield from batches.counted(self._solver, forecast.are_unmoved(suspect.meters, _UNMOVED).sum())):
            return None
        situation = self._situation(estimate, suspect)._replace(scores=forecast.scores)
        if self._examination and not (yield from self._examination.clears(situation, forecast.pull)):
            return None
        return suspect

    def _drop_many(self, estimate: Estimate, worst: Suspect) -> Steps[Estimate]:
        """Drop the errors in a few rounds, but for those that need a look of their own."""
        solver, self._may_batch = self._solver, False
        if self._examination:
            yield from self._examination.prepare(estimate)
        bulk, estimate = yield from batches.dropped_in_rounds(self._test, self._dropped, estimate, worst)
        if bulk is self._dropped:
            return estimate
        self._dropped = self._bulk = bulk
        if not estimate.converged:
            return estimate
        self._bulk = bulk.only(bulk.scores(solver, estimate) >= (yield from self._limit_in(estimate)))
        if self._examination:
            is_doubted = yield from clusters.of_one_cause(
                solver, self._bulk.meters, self._bulk.misfits(solver, estimate)
            )
            if count := (yield from batches.counted(solver, is_doubted.sum())):
                estimate = yield from self._examine_doubted(self._examination, is_doubted, count)
        if not (yield from batches.counted(solver, len(np.setxor1d(self._dropped.meters, self._bulk.meters)))):
            return estimate
        self._use(self._bulk)
        return (yield from solver.solve())

    def _examine_doubted(self, examination: Examination, is_doubted: Bools, count: int) -> Steps[Estimate]:
        """Solve with these of the bulk, and then leave out of it all that are near a suspected fault."""
        solver = self._solver
        self._use(self._bulk.only(~is_doubted))
        estimate = yield from solver.assess((yield from solver.solve(may_misfit=True)))
        if estimate.converged:
            suspected = yield from examination.suspected_buses(self._situation(estimate, None), count)
            is_near = yield from clusters.next_to(solver, suspected)
            is_doubted = is_near[solver.area.meters.bus[self._bulk.meters]]
        self._bulk = self._bulk.only(~is_doubted)
        return estimate

    def _review_inherited(self, estimate: Estimate) -> Steps[bool]:
        """Take back what only the other model made look bad, and say whether there was any."""
        self._is_review_due = False
        if not (yield from self._take_back(estimate, (yield from self._limit_in(estimate)))):
            return False
        self._bulk = self._bulk.only(np.isin(self._bulk.meters, self._dropped.meters))
        if self._bulk.turns and (yield from batches.counted(self._solver, len(self._bulk.meters))) < _MANY:
            yield from self._begin_with(_NOTHING, None)
            self._use(_NOTHING)
        return True

    def _review_rough(self, estimate: Estimate) -> Steps[bool]:
        """Once, after a huge error: take back what the estimate agrees with, and say whether there was any."""
        if self._has_reviewed or not self._is_rough or self._dropped.turns < 2:
            return False
        self._has_reviewed = yield from self._take_back(estimate, min(_FITS, self._test.threshold or _FITS))
        return self._has_reviewed

    def _limit_in(self, estimate: Estimate) -> Steps[float]:
        return self._test.limit((yield from worst_meter(self._solver.area, scores_of(estimate))).tested)

    def _take_back(self, estimate: Estimate, below: float) -> Steps[bool]:
        fits = self._dropped.scores(self._solver, estimate) < below
        if is_any := (yield from is_any_taken_back(self._solver, fits)):
            self._use(self._dropped.only(~fits))
        return is_any
