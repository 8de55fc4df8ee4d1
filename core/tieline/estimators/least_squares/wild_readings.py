"""Dropping the readings that are so wrong that least squares finds no optimum."""

from typing import NamedTuple

import numpy as np

from tieline.estimators.least_squares.drops import Dropped
from tieline.estimators.least_squares.residual_test import ResidualTest
from tieline.estimators.least_squares.screening import robust_state
from tieline.estimators.least_squares.solver import Solver
from tieline.exchange.collectives import all_reduce
from tieline.exchange.messages import Steps, declared
from tieline.exchange.totals import Count

WILD = 30.0  # deviations
# Of the readings that a robust fit misses, those go at once that are within this factor of the worst.
_AS_WILD = 10.0
# With more wild readings than this share, and than this number, the fault is in the model or the units.
_FEW_SHARE, _FEW = 0.1, 10


@declared
class WildReadings(NamedTuple):
    """How many readings a robust fit misses by far, and how many it was tested on."""

    wild: Count
    tested: Count


def without_wild(solver: Solver, threshold: float | None, before: Dropped) -> Steps[Dropped | None]:
    """Also drop the readings that are furthest from a robust fit, and start from that. None if there are none."""
    state, stds = (yield from robust_state(solver)), solver.frame.stds
    misfit = np.abs(solver.ports.by_meter(solver.meters.residual))
    scores = misfit / np.where(solver.selection.used & (stds > 0), stds, np.nan)
    least = max(WILD, threshold or 0)
    own = WildReadings(int(np.sum(scores > least)), int(np.sum(scores >= 0)))
    wild, tested = yield from all_reduce(solver.area.group, own)
    if before.turns + wild > max(_FEW_SHARE * tested, _FEW):
        return None
    dropped, test = before, ResidualTest(solver, least)
    while suspect := (yield from test.dispensable(scores, (yield from test.worst(scores)))):
        dropped = dropped.followed_by(suspect.meters)
        solver.use(dropped.left(solver))
        scores[~solver.selection.used] = np.nan
        least = max(least, suspect.score / _AS_WILD)
        test = ResidualTest(solver, least)
    if dropped is before:
        return None
    solver.start_from(state)
    return dropped
