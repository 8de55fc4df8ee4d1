"""Dropping gross errors one at a time, by the largest normalized residual."""

from dataclasses import replace

import numpy as np

from tieline.analysis.bad_data import Suspect, default_threshold, worst_meter
from tieline.arrays import Bools, Floats
from tieline.estimates import Estimate, MeterStatus
from tieline.estimators.least_squares.solver import Solver
from tieline.exchange.messages import Steps


class Rejection:
    """The readings dropped from the solver's open frame, in order."""

    def __init__(self, solver: Solver, threshold: float | None) -> None:
        self._solver, self._threshold = solver, threshold
        self._dropped: list[tuple[int, int]] = []
        self._turns = 0

    def clean(self) -> Steps[Estimate]:
        """Solve, and drop the worst reading until none is above the threshold."""
        solver = self._solver
        first = estimate = yield from solver.solve()
        # A huge error can keep the iteration from its last digits, which finding that error does not need.
        while estimate.converged or solver.stalled:
            assessed = yield from solver.assess(replace(estimate, converged=True))
            if not (suspect := (yield from self.suspect(assessed))):
                estimate = assessed if estimate.converged else estimate
                break
            self.drop(suspect)
            estimate = yield from solver.solve()
        if estimate.converged:
            return self.marked(estimate)
        return replace(first, converged=False, warnings=(f"{estimate.warnings[0]} No reading was dropped.",))

    def suspect(self, estimate: Estimate) -> Steps[Suspect | None]:
        """The worst reading above the threshold that is neither critical nor exact."""
        solver = self._solver
        assert estimate.normalized_residual is not None
        scores: Floats = np.where(estimate.frame.stds > 0, estimate.normalized_residual, np.nan)
        suspect = yield from self._worst(scores)
        if suspect is None:
            return None
        if (yield from solver.survey.suffices(solver.view, self._without(suspect))):
            return suspect
        scores[(yield from solver.survey.critical(solver.view, solver.used))] = np.nan
        return (yield from self._worst(scores))

    def drop(self, suspect: Suspect) -> None:
        """Leave a reading out."""
        if suspect.meter is not None:
            self._dropped.append((self._turns, suspect.meter))
        self._turns += 1
        self._solver.use(self._without(suspect))

    def undo(self) -> None:
        """Take the last dropped reading back."""
        self._turns -= 1
        used = self._solver.used.copy()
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

    def _without(self, suspect: Suspect) -> Bools:
        used = self._solver.used.copy()
        if suspect.meter is not None:
            used[suspect.meter] = False
        return used

    def _worst(self, scores: Floats) -> Steps[Suspect | None]:
        suspect = yield from worst_meter(self._solver.seat, scores, self._solver.area.meters.rows)
        return suspect if suspect.score > (self._threshold or default_threshold(suspect.tested)) else None
