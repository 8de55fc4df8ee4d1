"""The readings that are dropped from a solver's open frame, and what the estimate says of them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tieline.arrays import Bools, Floats, Ints, wrapped
from tieline.estimates import Estimate, MeterStatus
from tieline.estimators.least_squares.solver import Solver
from tieline.exchange.collectives import all_reduce
from tieline.exchange.messages import Steps, declared
from tieline.exchange.totals import AnyArea
from tieline.measurements.meters import MeterType

_NONE = np.zeros((0, 2), np.int64)


@declared
class ReadingsTakenBack(NamedTuple):
    """Whether any area uses a dropped reading again."""

    any: AnyArea


class Dropped(NamedTuple):
    """An area's part of the dropped readings."""

    rows: Ints = _NONE  # of (turn, meter)
    turns: int = 0  # of the whole group

    @property
    def meters(self) -> Ints:
        """In the order in which they were dropped."""
        return self.rows[:, 1]

    def followed_by(self, meters: Ints) -> "Dropped":
        """After one more turn."""
        more = np.column_stack([np.full(len(meters), self.turns), meters])
        return Dropped(np.concatenate([self.rows, more]), self.turns + 1)

    def before_last(self) -> "Dropped":
        """As it was a turn ago."""
        return Dropped(self.rows[self.rows[:, 0] < self.turns - 1], self.turns - 1)

    def only(self, kept: Bools) -> "Dropped":
        """With a mark for each row."""
        return Dropped(self.rows[kept], self.turns)

    def left(self, solver: Solver) -> Bools:
        """The other readings of the solver's frame."""
        used = solver.topology.used.copy()
        used[self.meters] = False
        return used

    def misfits(self, solver: Solver, estimate: Estimate) -> Floats:
        """How far each is from the solver's estimate."""
        misfit = (solver.frame.values - solver.readings_at(estimate.state))[self.meters]
        is_angle = np.isin(solver.area.meters.types[self.meters], (MeterType.VA, MeterType.IA))
        return np.where(is_angle, wrapped(misfit), misfit)

    def scores(self, solver: Solver, estimate: Estimate) -> Floats:
        """After `assess`: the normalized residual that each would have if it alone were used again."""
        variance = solver.gain.system.matrix.row_variances(solver.meters.jacobian)
        variance = variance.flat[solver.ports.row_of_meter[self.meters]] + solver.frame.stds[self.meters] ** 2
        return np.asarray(np.abs(self.misfits(solver, estimate)) / np.sqrt(variance))

    def marked(self, solver: Solver, estimate: Estimate) -> Estimate:
        """The solver's latest estimate, with these labelled and what they should have read."""
        if not len(self.rows):
            return estimate
        status, fitted = estimate.meter_status.copy(), estimate.fitted.copy()
        status[self.meters] = MeterStatus.BAD
        fitted[self.meters] = solver.readings_at(estimate.state)[self.meters]
        return replace(estimate, dropped=self.rows, meter_status=status, fitted=fitted)


def is_any_taken_back(solver: Solver, marked: Bools) -> Steps[bool]:
    """Whether any area has marked a reading."""
    return (yield from all_reduce(solver.area.group, ReadingsTakenBack(bool(marked.any())))).any


def unchecked_warnings(solver: Solver) -> Steps[tuple[str, ...]]:
    """One for each meter that the drops have made critical: an error in it would have looked the same.

    An area knows only its own meters, so a sentence names one, and is the same however the grid is split.
    """
    frame, before = solver.frame, (yield from solver.critical(of_all=True))
    unchecked = np.setdiff1d((yield from solver.critical()), before)
    ids = solver.area.meters.ids if frame.ids is None else frame.ids
    return tuple(
        f"Meter {name} is as suspect as the dropped readings that were its only check. "
        "It is now critical, so an error in it goes into the estimate."
        for name in ids[unchecked[frame.stds[unchecked] > 0]]
    )
