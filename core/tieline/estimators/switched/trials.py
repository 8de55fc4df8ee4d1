"""How badly a frame fits a lineup: as it is, or once the search for bad data has done what it can."""

import math
from typing import NamedTuple

import numpy as np

from tieline.analysis.bad_data import is_misfit
from tieline.arrays import Floats, wrapped
from tieline.estimates import Estimate
from tieline.estimators.diagnosis.hypotheses import MARGIN
from tieline.estimators.switched.follower import Follower
from tieline.exchange.collectives import all_reduce
from tieline.exchange.messages import Steps, declared
from tieline.exchange.totals import Count, Max, Sum
from tieline.measurements.meters import Frame, MeterType
from tieline.model_errors import Action
from tieline.stations.operation import Lineup
from tieline.stations.sections import Sections
from tieline.stations.unfed import unfed_readings

# Each degree of freedom is a test that a lineup has passed. Without this, it would pay to leave readings unchecked.
_PER_TEST = 4.0
# A flow or a voltage that is read where none can be costs so much more than a dropped reading, so that a closed switch
# wins if other readings confirm it. The voltage at a unit is no such evidence: a generator has one before it is on.
_UNFED = 3 * MARGIN
# A corrected branch costs so much more: where a switch or a position fits about as well, that is the cause.
_BRANCH_FINDING = 3 * MARGIN


@declared
class LineupCost(NamedTuple):
    """The objective, with a price for all that it leaves out."""

    cost: Sum
    tests: Count
    worst: Max


class Outcome(NamedTuple):
    """The group's cost, which is infinite without an estimate, and this area's part of what it is from."""

    cost: float
    tests: int  # the degrees of freedom, and the readings that were left out
    worst: float  # if it was assessed: the square of the largest normalized residual
    estimate: Estimate
    sections: Sections

    @property
    def excess(self) -> float:
        """How much more it costs than clean readings do on average."""
        return self.cost + (_PER_TEST - 1) * self.tests

    @property
    def is_misfit(self) -> bool:
        """Whether that is more than noise can explain."""
        return is_misfit(self.excess + self.tests, self.tests)

    def squares(self) -> Floats:
        """How far each reading is off, in deviations and squared."""
        frame, meters = self.estimate.frame, self.sections.wiring.meters
        off = frame.values - self.estimate.fitted
        off = np.where(meters.of_type(MeterType.VA, MeterType.IA), wrapped(off), off)
        squares: Floats = np.nan_to_num(
            np.minimum(np.abs(off) / np.where(frame.stds > 0, frame.stds, np.inf), 1e30) ** 2
        )
        rows, unfed = unfed_readings(self.sections, self.estimate)
        squares[rows] = unfed
        return squares


def trial(follower: Follower, frame: Frame, lineup: Lineup, limit: float, *, assessed: bool = False) -> Steps[Outcome]:
    """`limit` is the square of the normalized residual above which a reading is dropped."""
    running = yield from follower.follow(lineup)
    estimate, dropped = yield from running.outline(frame, lineup, assessed=assessed)
    sections = running.formed.reduction.sections
    share = _share(estimate, dropped, sections, limit) if estimate.converged else LineupCost(0.0, 0, 0.0)
    cost, tests, worst = yield from all_reduce(running.formed.area.group, share)
    return Outcome(cost if estimate.converged else math.inf, tests, worst, estimate, sections)


def _share(estimate: Estimate, dropped: int, sections: Sections, limit: float) -> LineupCost:
    wiring, (rows, squares) = sections.wiring, unfed_readings(sections, estimate)
    has_no_unit = ~np.isin(sections.first[wiring.meters.bus[rows]], sections.first[wiring.injector_node])
    unfed = np.minimum(squares, limit + _UNFED * (has_no_unit | (wiring.meters.types[rows] != MeterType.VM))).sum()
    # Both ends of a tie line report what is wrong with it.
    found = sum(
        0.5 if one.is_at_branch and wiring.is_tie[one.at] else 1
        for one in estimate.findings
        if one.action != Action.ALTERNATIVE
    )
    tests = estimate.degrees_of_freedom + len(rows) + dropped
    cost = estimate.objective + unfed + limit * dropped + (limit + _BRANCH_FINDING) * found - _PER_TEST * tests
    scores = (
        np.zeros(0) if estimate.normalized_residual is None else estimate.normalized_residual[estimate.frame.stds > 0]
    )
    return LineupCost(float(cost), int(tests), float(np.nanmax(np.abs(scores), initial=0)) ** 2)
