"""Dropping gross errors by the largest normalized residual, many at once if need be, and wild ones by a robust fit."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tieline.analysis.bad_data import Suspect, threshold_in, worst_meter
from tieline.arrays import Bools, Floats, rows_where, wrapped
from tieline.estimates import Estimate, MeterStatus
from tieline.estimators.least_squares import batches
from tieline.estimators.least_squares.fine_readings import fine_scores
from tieline.estimators.least_squares.iteration import HeadStart
from tieline.estimators.least_squares.screening import robust_state
from tieline.estimators.least_squares.solver import Solver
from tieline.exchange.collectives import all_reduce
from tieline.exchange.group import Capability
from tieline.exchange.messages import Steps, declared
from tieline.exchange.totals import AnyArea, Count
from tieline.measurements.meters import MeterType

# Of the readings that a robust fit misses, those go at once that are within this factor of the worst.
_AS_WILD = 10.0
_WILD, _FITS = 30.0, 3.0  # deviations
# With more wild readings than this share, and than this number, the fault is in the model or the units.
_FEW_SHARE, _FEW = 0.1, 10
# So many errors that are far apart are dropped together: in each turn, those within this factor of the worst.
_MANY, _TOGETHER = 8, 3.0
_UNEXAMINED = (
    "So many readings were bad that they were dropped together. "
    "A fault of the model that spoils only one reading is then blamed on that reading."
)


@declared
class WildReadings(NamedTuple):
    """How many readings a robust fit misses by far, and how many it was tested on."""

    wild: Count
    tested: Count


@declared
class ReadingsTakenBack(NamedTuple):
    """Whether any area uses a dropped reading again."""

    any: AnyArea


Examine = Callable[[Estimate, Suspect | None, int], Steps[bool]]


def _scores(estimate: Estimate) -> Floats:
    """The normalized residuals of the readings that are not exact."""
    assert estimate.normalized_residual is not None
    return np.where(estimate.frame.stds > 0, estimate.normalized_residual, np.nan)


class Rejection:
    """The readings dropped from the solver's open frame, in order.

    `examine` sees each estimate with its suspect, if it has one, and the turn. If it says that it has corrected the
    model and opened the frame again, all readings count again.
    """

    def __init__(self, solver: Solver, threshold: float | None, examine: Examine | None = None) -> None:
        self._solver, self._threshold, self._examine = solver, threshold, examine
        self._dropped: list[tuple[int, int]] = []
        self._turns = 0
        self._was_batched = False

    @property
    def has_dropped(self) -> bool:
        """Whether any area has dropped a reading."""
        return self._turns > 0

    def clean(self, head: HeadStart | None = None) -> Steps[Estimate]:
        """Solve, and drop the worst reading until none is above the threshold."""
        solver = self._solver
        first = estimate = yield from solver.solve(head)
        is_rough, has_reviewed = False, False  # beside a wild reading, good ones may be dropped too
        may_be_many = may_batch = solver.area.group.can(Capability.BULK_REJECTION)
        while True:
            # A huge error can keep the iteration from its last digits, which finding that error does not need.
            if estimate.converged or solver.stalled:
                assessed = yield from solver.assess(estimate.amended(converged=True))
                suspect = yield from self.suspect(assessed)
                # One fault of the model can spoil readings far and wide, but it leaves few peaks of a like height.
                if (
                    suspect
                    and may_be_many
                    and (yield from self._drop_many(assessed, suspect, suspect.score / _TOGETHER))
                ):
                    may_be_many = False
                elif self._examine and (yield from self._examine(assessed, suspect, self._turns)):
                    self._dropped, self._turns, is_rough, may_be_many = [], 0, False, may_batch
                elif suspect and may_be_many and (yield from self._drop_many(assessed, suspect, 0)):
                    may_be_many = False
                elif suspect:
                    may_be_many = False
                    self.drop(suspect)
                    is_rough |= suspect.score > _WILD
                elif is_rough and self._turns > 1 and not has_reviewed and (yield from self._take_back(estimate)):
                    has_reviewed = True
                else:
                    estimate = assessed if estimate.converged else estimate
                    break
            elif (yield from self._drop_wild()):
                is_rough = True
            else:
                break
            estimate = yield from solver.solve()
        if estimate.converged:
            doubts = (yield from self._doubts()) + (_UNEXAMINED,) * (self._was_batched and bool(self._examine))
            return self.marked(estimate.amended(warnings=estimate.warnings + doubts) if doubts else estimate)
        return replace(first, converged=False, warnings=(f"{estimate.warnings[0]} No reading was dropped.",))

    def suspect(self, estimate: Estimate) -> Steps[Suspect | None]:
        """The worst reading above the threshold that is neither critical nor exact."""
        scores = _scores(estimate)
        suspect, precision = (yield from self._dispensable(scores, self._threshold)), self._solver.meters.precision
        if suspect and precision.has_fine_readings:
            scores = np.fmax(scores, (yield from fine_scores(self._solver)))
            return (yield from self._dispensable(scores, self._threshold)) or suspect
        return suspect

    def drop(self, suspect: Suspect) -> None:
        """Leave a reading out."""
        if suspect.meter is not None:
            self._dropped.append((self._turns, suspect.meter))
        self._turns += 1
        self._solver.use(self._without(suspect))

    def undo(self) -> None:
        """Take the last dropped reading back."""
        self._turns -= 1
        used = self._solver.selection.used.copy()
        if self._dropped and self._dropped[-1][0] == self._turns:
            used[self._dropped.pop()[1]] = True
        self._solver.use(used)

    def marked(self, estimate: Estimate) -> Estimate:
        """The solver's latest estimate, with the dropped readings labelled and what they should have read."""
        if not self._dropped:
            return estimate
        dropped, status, fitted = np.array(self._dropped), estimate.meter_status.copy(), estimate.fitted.copy()
        status[dropped[:, 1]] = MeterStatus.BAD
        fitted[dropped[:, 1]] = self._solver.readings_at(estimate.state)[dropped[:, 1]]
        return replace(estimate, dropped=dropped, meter_status=status, fitted=fitted)

    def _doubts(self) -> Steps[tuple[str, ...]]:
        """A warning for each meter that the drops have made critical: an error in it would have looked the same.

        An area knows only its own meters, so a sentence names one, and is the same however the grid is split.
        """
        solver, frame = self._solver, self._solver.frame
        if not self._turns:
            return ()
        before = yield from solver.critical(of_all=True)
        unchecked = np.setdiff1d((yield from solver.critical()), before)
        ids = solver.area.meters.ids if frame.ids is None else frame.ids
        return tuple(
            f"Meter {name} is as suspect as the dropped readings that were its only check. "
            "It is now critical, so an error in it goes into the estimate."
            for name in ids[unchecked[frame.stds[unchecked] > 0]]
        )

    def _drop_wild(self) -> Steps[bool]:
        """Drop the readings that are furthest from a robust fit, and say whether there were any."""
        solver, turns = self._solver, self._turns
        state, stds = (yield from robust_state(solver)), solver.frame.stds
        misfit = np.abs(solver.ports.by_meter(solver.meters.residual))
        scores = misfit / np.where(solver.selection.used & (stds > 0), stds, np.nan)
        least = max(_WILD, self._threshold or 0)
        own = WildReadings(int(np.sum(scores > least)), int(np.sum(scores >= 0)))
        wild, tested = yield from all_reduce(solver.area.group, own)
        if turns + wild > max(_FEW_SHARE * tested, _FEW):
            return False
        while suspect := (yield from self._dispensable(scores, least)):
            self.drop(suspect)
            scores[~solver.selection.used] = np.nan
            least = max(least, suspect.score / _AS_WILD)
        if self._turns > turns:
            solver.start_from(state)
        return self._turns > turns

    def _take_back(self, estimate: Estimate) -> Steps[bool]:
        """After `assess`: use again the dropped readings that the estimate agrees with. Say whether there were any."""
        misfit, variance = self._misfits(estimate)
        fits = misfit**2 < min(_FITS, self._threshold or _FITS) ** 2 * variance
        own = ReadingsTakenBack(any(fits[meter] for _, meter in self._dropped))
        if not (yield from all_reduce(self._solver.area.group, own)).any:
            return False
        self._use_again(fits)
        return True

    def _misfits(self, estimate: Estimate) -> tuple[Floats, Floats]:
        """After `assess`: how far each dropped reading is from the estimate, and a good one's variance."""
        solver, frame = self._solver, self._solver.frame
        misfit = frame.values - solver.readings_at(estimate.state)
        misfit = np.where(solver.area.meters.of_type(MeterType.VA, MeterType.IA), wrapped(misfit), misfit)
        variance = solver.ports.by_meter(solver.gain.system.matrix.row_variances(solver.meters.jacobian))
        return misfit, frame.stds**2 + variance

    def _use_again(self, readings: Bools) -> None:
        self._dropped = [(turn, meter) for turn, meter in self._dropped if not readings[meter]]
        used = self._solver.topology.used.copy()
        used[[meter for _, meter in self._dropped]] = False
        self._solver.use(used)

    def _drop_many(self, estimate: Estimate, suspect: Suspect, least: float) -> Steps[bool]:
        """If many errors are above `least`, drop them in a few turns, but for those that need a look of their own."""
        solver, worst, turns = self._solver, suspect.score, self._turns
        limit, dropped = (
            self._threshold or threshold_in(solver.area, suspect.tested),
            np.zeros(len(estimate.fitted), bool),
        )
        if not estimate.converged or solver.meters.precision.has_fine_readings:
            return False
        if (
            yield from batches.counted(
                solver, (yield from batches.worst_nearby(solver, _scores(estimate), max(limit, least)))
            )
        ) < _MANY:
            return False
        start = estimate.state if solver.state is None else solver.state.copy()
        model = solver.analysis.unit_model()
        while worst > limit:
            chosen = yield from batches.worst_nearby(solver, _scores(estimate), max(limit, worst / _TOGETHER))
            chosen = yield from batches.dispensable(solver, model, chosen)
            if not (yield from batches.counted(solver, chosen)):
                break
            self._dropped += [(self._turns, meter) for meter in rows_where(chosen)]
            self._turns, dropped = self._turns + 1, dropped | chosen
            solver.use(solver.selection.used & ~chosen)
            if not (estimate := (yield from solver.assess((yield from solver.solve(may_misfit=True))))).converged:
                self._use_again(dropped)
                solver.start_from(start)
                return True
            worst = (yield from worst_meter(solver.area, _scores(estimate))).score
        if self._turns > turns:
            misfit, variance = self._misfits(estimate)
            doubted = misfit**2 < limit**2 * variance
            if self._examine:
                doubted |= yield from batches.of_one_cause(solver, dropped, misfit)
            self._use_again(dropped & doubted)
            self._was_batched = True
        return self._turns > turns

    def _dispensable(self, scores: Floats, threshold: float | None) -> Steps[Suspect | None]:
        solver = self._solver
        suspect = yield from self._worst(scores, threshold)
        if suspect is None:
            return None
        if (yield from solver.analysis.suffices(solver.topology, self._without(suspect))):
            return suspect
        scores[(yield from solver.critical())] = np.nan
        return (yield from self._worst(scores, threshold))

    def _without(self, suspect: Suspect) -> Bools:
        used = self._solver.selection.used.copy()
        if suspect.meter is not None:
            used[suspect.meter] = False
        return used

    def _worst(self, scores: Floats, threshold: float | None) -> Steps[Suspect | None]:
        area = self._solver.area
        suspect = yield from worst_meter(area, scores)
        return suspect if suspect.score > (threshold or threshold_in(area, suspect.tested)) else None
