"""How badly a frame fits a lineup: as it is, or once the search for bad data has done what it can."""

import math
from typing import NamedTuple

import numpy as np

from tieline.arrays import Floats, wrapped
from tieline.estimates import Estimate
from tieline.estimators.diagnosis.hypotheses import MARGIN
from tieline.estimators.switched.follower import Follower
from tieline.exchange.collectives import all_reduce
from tieline.exchange.messages import Steps, declared
from tieline.exchange.totals import Sum
from tieline.measurements.meters import Frame, MeterType
from tieline.model_errors import Action
from tieline.stations.operation import Lineup
from tieline.stations.sections import Sections
from tieline.stations.unfed import unfed_readings

# Each degree of freedom is a test that a lineup has passed. Without this, it would pay to leave readings unchecked.
_PER_TEST = 4.0
# A flow that is read where none can be costs so much more than a dropped reading. A closed switch then wins if
# other readings confirm the flow, and loses if they leave it unchecked.
_UNFED_FLOW = MARGIN + 0.75 * _PER_TEST
# A corrected branch costs so much more: where a switch or a position fits about as well, that is the cause.
_BRANCH_FINDING = 3 * MARGIN


@declared
class LineupCost(NamedTuple):
    """The objective, with a price for all that it leaves out."""

    cost: Sum


class Outcome(NamedTuple):
    """The group's cost, which is infinite without an estimate, and this area's part of what it is from."""

    cost: float
    estimate: Estimate
    sections: Sections

    def squares(self) -> Floats:
        """How far each reading is off, in deviations and squared."""
        frame, meters = self.estimate.frame, self.sections.wiring.meters
        off = frame.values - self.estimate.fitted
        off = np.where(meters.of_type(MeterType.VA, MeterType.IA), wrapped(off), off)
        squares = np.nan_to_num(np.minimum(np.abs(off) / np.where(frame.stds > 0, frame.stds, np.inf), 1e30) ** 2)
        rows, unfed = unfed_readings(self.sections, self.estimate)
        squares[rows] = unfed
        return squares


def trial(follower: Follower, frame: Frame, lineup: Lineup, limit: float, *, afresh: bool = False) -> Steps[Outcome]:
    """`limit` is the square of the normalized residual above which a reading is dropped."""
    running = yield from follower.follow(lineup)
    if afresh:
        running.estimator.restart()
    estimate, sections = (yield from running.outline(frame, lineup)), running.formed.reduction.sections
    share = LineupCost(_cost(estimate, sections, limit) if estimate.converged else 0.0)
    total = yield from all_reduce(running.formed.area.group, share)
    return Outcome(total.cost if estimate.converged else math.inf, estimate, sections)


def _cost(estimate: Estimate, sections: Sections, limit: float) -> float:
    wiring, (rows, squares) = sections.wiring, unfed_readings(sections, estimate)
    unfed = np.minimum(squares, limit + _UNFED_FLOW * (wiring.meters.types[rows] != MeterType.VM)).sum()
    dropped = len(set(estimate.dropped[:, 0].tolist()))
    # Both ends of a tie line report what is wrong with it.
    found = sum(
        0.5 if one.is_at_branch and wiring.is_tie[one.at] else 1
        for one in estimate.findings
        if one.action != Action.ALTERNATIVE
    )
    tests = estimate.degrees_of_freedom + len(rows) + dropped
    return float(estimate.objective + unfed + limit * dropped + (limit + _BRANCH_FINDING) * found - _PER_TEST * tests)
