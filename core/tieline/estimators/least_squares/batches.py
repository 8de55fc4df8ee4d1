"""Which gross errors are so far apart that they can be dropped together.

An error shows most in its own reading and fades with distance. So a reading that is the worst of all that share a bus
with it is one that the search would also come to by itself. Only where two are all but tied can the order tell.
"""

from typing import NamedTuple

import numpy as np

from tieline.analysis.bad_data import Suspect, is_misfit, rounded_scores
from tieline.analysis.observability import MOVES, UnitModel
from tieline.arrays import Bools, Floats, Ints, any_in_row
from tieline.estimates import Estimate
from tieline.estimators.least_squares.drops import Dropped
from tieline.estimators.least_squares.forecast import Forecast
from tieline.estimators.least_squares.residual_test import ResidualTest, scores_of
from tieline.estimators.least_squares.solver import Solver
from tieline.exchange.collectives import all_reduce, max_by_bus
from tieline.exchange.messages import Steps, declared
from tieline.exchange.totals import Count
from tieline.measurements.ports import Ports

_ROWS = 2**24
_HIGH = 3.0  # a peak within this factor of the worst is no mere echo of it
_TOGETHER = 1.5  # from one level of peaks to the next
_UNMOVED = 0.1  # of its score: a reading that the larger errors change by more waits for the next round


@declared
class Suspects(NamedTuple):
    """A number of readings, and of those among them that are nearly as bad as the worst."""

    readings: Count
    high: Count = 0


def counted(solver: Solver, own: int | np.integer) -> Steps[int]:
    """A number of readings, summed over all areas."""
    return (yield from all_reduce(solver.area.group, Suspects(int(own)))).readings


def peaks(test: ResidualTest, scores: Floats, worst: Suspect) -> Steps[Suspects]:
    """How many readings above the threshold are the worst at all their buses."""
    meters = yield from _worst_nearby(test.solver, scores, test.limit(worst.tested))
    own = Suspects(len(meters), int(np.count_nonzero(scores[meters] > worst.score / _HIGH)))
    return (yield from all_reduce(test.solver.area.group, own))


def dropped_in_rounds(
    test: ResidualTest, before: Dropped, estimate: Estimate, worst: Suspect | None
) -> Steps[tuple[Dropped, Estimate]]:
    """Drop readings from an assessed estimate, with one solve for each round, and return the last estimate, assessed.

    If a round leads to no estimate, nothing is dropped, and the estimate is not assessed.
    """
    solver, dropped = test.solver, before
    assert solver.state is not None
    start, model, scores = solver.state.copy(), solver.analysis.unit_model(), scores_of(estimate)
    while worst:
        chosen = yield from _apart(solver, scores, worst.score, test.limit(worst.tested))
        is_spared = yield from _dispensable(solver, model, chosen)
        if not (yield from counted(solver, is_spared.sum())):
            break
        dropped = dropped.followed_by(chosen[is_spared])
        solver.use(dropped.left(solver))
        estimate = yield from solver.solve(may_misfit=True)
        if not estimate.converged:
            solver.use(before.left(solver))
            solver.start_from(start)
            return before, (yield from solver.solve())
        estimate = yield from solver.assess(estimate)
        scores = scores_of(estimate)
        worst = yield from test.worst(scores)
    if dropped is not before and (fit := estimate.group_fit) and is_misfit(fit.objective, fit.degrees_of_freedom):
        # The rounds took a poor fit for granted, but this one may be a wrong minimum.
        estimate = yield from solver.assess((yield from solver.solve()))
    return dropped, estimate


def _apart(solver: Solver, scores: Floats, worst: float, limit: float) -> Steps[Ints]:
    """One round's readings: the highest peaks, and then lower and lower ones that dropping those would not change."""
    forecast, least = Forecast(solver, scores), max(worst / _TOGETHER, limit)
    chosen = meters = yield from _worst_nearby(solver, scores, least)
    while least > limit:
        if (yield from counted(solver, len(meters))):
            yield from forecast.drop(meters)
        least = max(least / _TOGETHER, limit)
        meters = yield from _worst_nearby(solver, forecast.scores, least)
        # A peak that has to wait is still dropped from the forecast, so that those which it changes wait too.
        is_sure = forecast.are_unmoved(meters, _UNMOVED) & (forecast.scores[meters] > (1 + _UNMOVED) * limit)
        chosen = np.append(chosen, meters[is_sure])
    return np.sort(chosen)


def _worst_nearby(solver: Solver, scores: Floats, least: float) -> Steps[Ints]:
    """The readings above `least` that are the worst at all their buses. Among equals the first row is."""
    meters = np.flatnonzero(scores > least)
    ranks = rounded_scores(scores[meters]) * _ROWS - solver.area.meters.rows[meters] % _ROWS
    owner, buses = _buses_of(solver.ports, meters)
    highest = np.zeros(len(solver.area.grid.buses))
    np.maximum.at(highest, buses, ranks[owner])
    highest = yield from max_by_bus(solver.area.group, highest)
    return meters.compress(np.bincount(owner, highest[buses] > ranks[owner], len(meters)) == 0)


def _dispensable(solver: Solver, model: UnitModel, meters: Ints) -> Steps[Bools]:
    """Which of these the grid can spare all at once: readings far apart may be each other's only check."""
    ports, topology, is_spared = solver.ports, solver.topology, np.ones(len(meters), bool)
    for is_last in (False, True):
        used = solver.selection.used.copy()
        used[meters[is_spared]] = False
        left = ports.by_port(solver.meters.completed(used), blank=False)
        moves = yield from model.null_vector(left, topology.known | ~topology.seen[:, None])
        if not model.missing_rank:
            break
        floating = ports.touching(any_in_row(np.abs(moves) > MOVES))
        is_spared &= ~(floating[ports.row_of_meter[meters] // 2] | is_last)
    return is_spared


def _buses_of(ports: Ports, meters: Ints) -> tuple[Ints, Ints]:
    """The buses that each meter's reading depends on, with the meter's position in the list for each."""
    port = ports.row_of_meter[meters] // 2
    owner, terms = ports.terms_at(port)
    # A split leaves open tie lines out, so no open branch may count.
    is_real = (ports.admittance[terms] != 0) | (terms == ports.groups.starts[port][owner])
    return owner[is_real], ports.groups.members[terms[is_real]].astype(np.int64)
